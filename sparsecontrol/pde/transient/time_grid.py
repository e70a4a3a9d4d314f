"""The times of a scheme, and the user's data that follow them."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, user_code
from sparsecontrol.mesh.dirichlet import refresh_conditions


class TimeGrid:
    """Sets the time, the step length, whatever ``before_step`` updates, and then the ``bcs``.

    Attributes:
        times: That of the initial state, then the end of each step.
        lengths: The step lengths. Those that agree to rounding are equal, and share factors.
        constants: The Constants that are set.
    """

    def __init__(
        self,
        times: Any,
        time: fem.Constant | None,
        step_length: fem.Constant | None,
        before_step: Callable[[float], None] | None,
        bcs: list[fem.DirichletBC],
        comm: MPI.Comm,
    ) -> None:
        for name, constant in (("time", time), ("step_length", step_length)):
            if constant is not None and not isinstance(constant, fem.Constant):
                raise SparseControlError(f"{name} must be a dolfinx.fem.Constant.")
        try:
            self.times = np.array(times, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            self.times = np.empty(0)
        self.lengths = lengths = np.diff(self.times)
        if lengths.ndim != 1 or not len(lengths) or not np.all((lengths > 0) & (lengths < np.inf)):
            raise SparseControlError("times must be two or more finite numbers that increase.")
        rounding = 1e-14 * np.abs(self.times).max()
        for k in range(1, len(lengths)):
            if abs(lengths[k] - lengths[k - 1]) <= rounding:
                lengths[k] = lengths[k - 1]
        self._time, self._step_length, self._before_step = time, step_length, before_step
        self.constants = [each for each in (time, step_length) if each is not None]
        self._bcs, self._comm = bcs, comm
        self._has_hook = global_any(comm, before_step is not None)

    def enter(self, k: int) -> None:
        """Make the data those of step k, counted from 0."""
        if self._time is not None:
            self._time.value = self.times[k + 1]
        if self._step_length is not None:
            self._step_length.value = self.lengths[k]
        if self._has_hook:
            with user_code(self._comm):
                if self._before_step is not None:
                    self._before_step(float(self.times[k + 1]))
        refresh_conditions(self._bcs)
