"""The functions through which a caller watches a long run and ends it."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, shared_errors, user_code


class Hooks:
    """A ``callback`` for each finished part and a ``stop`` for in between.

    Either may be None, on all ranks or on some.

    Attributes:
        has_callback: Whether any rank has a callback.
    """

    def __init__(self, comm: MPI.Comm, callback: Any, stop: Any) -> None:
        with shared_errors(comm):
            for name, hook in (("callback", callback), ("stop", stop)):
                if hook is not None and not callable(hook):
                    raise SparseControlError(f"{name} must be a function, not {hook!r}.")
        self._comm, self._callback, self._stop = comm, callback, stop
        self.has_callback = global_any(comm, callback is not None)
        self._has_stop = global_any(comm, stop is not None)

    def report(self, *finished: Any) -> bool:
        """Call the callback, and tell whether it asks to stop on any rank."""
        return self.has_callback and self._ask(self._callback, *finished)

    def stopped(self) -> bool:
        """Whether ``stop`` asks to on any rank."""
        return self._has_stop and self._ask(self._stop)

    def _ask(self, hook: Callable[..., Any] | None, *arguments: Any) -> bool:
        with user_code(self._comm):
            answer = None if hook is None else hook(*arguments)
        return global_any(self._comm, answer is True or answer is np.True_)
