"""The functions through which a caller watches a long run and ends it."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, shared_errors


class Hooks:
    """A ``callback`` for each finished part and a ``stop`` for in between. Both may be None."""

    def __init__(self, comm: MPI.Comm, callback: Any, stop: Any) -> None:
        for name, hook in (("callback", callback), ("stop", stop)):
            if hook is not None and not callable(hook):
                raise SparseControlError(f"{name} must be a function, not {hook!r}.")
        self._comm, self._callback, self._stop = comm, callback, stop

    def report(self, *finished: Any) -> bool:
        """Call the callback, and tell whether it asks to stop on any rank."""
        return self._ask(self._callback, *finished)

    def stopped(self) -> bool:
        """Whether ``stop`` asks to on any rank."""
        return self._ask(self._stop)

    def _ask(self, hook: Callable[..., Any] | None, *arguments: Any) -> bool:
        if hook is None:
            return False
        with shared_errors(self._comm):
            answer = hook(*arguments)
        return global_any(self._comm, answer is True or answer is np.True_)
