"""Problems with no PDE."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from sparsecontrol.arrays.losses import LeastSquares
from sparsecontrol.arrays.partition import Partition
from sparsecontrol.arrays.smooth import Loss
from sparsecontrol.arrays.terms import array_term
from sparsecontrol.arrays.user_loss import OwnSmooth, SmoothFunction, as_function
from sparsecontrol.composite.problem import Composite, Iterate, Problem, as_error, split_bounds
from sparsecontrol.composite.result import Result
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Space, Vec, persistent_comm
from sparsecontrol.penalties.penalty import Penalties, as_list
from sparsecontrol.typing import Bounds, VectorLike

# The largest dense Hessian for a user who asks for a factorisation. It takes a few gigabytes.
_DIRECT_LIMIT = 6000


class ArrayProblem(Problem):
    """Minimise ``smooth`` plus ``penalty`` over a vector x.

    With a PETSc matrix in the loss, the problem is distributed on that matrix's communicator.
    Otherwise each rank solves a problem of its own. A vector is given as a whole array or as a
    PETSc vector. ``smooth``, ``penalty``, ``bounds`` and ``x`` may be replaced between solves.

    Args:
        smooth: A loss such as `LeastSquares`, or the user's own `SmoothFunction`.
        penalty: A penalty, or a list of them. A weight may be a vector, with zeros for entries
            that go free.
        bounds: The pair (lower, upper). Each is a number, a vector or None.
        x0: The first start. The default is zero.

    Attributes:
        x: The whole vector, as a NumPy array on every rank: the iterate during a callback, and
            afterwards the solution, from which the next solve starts.
    """

    def __init__(
        self,
        smooth: Loss | SmoothFunction | Sequence[Callable],
        penalty: Penalties = None,
        bounds: Bounds = None,
        x0: VectorLike | None = None,
    ) -> None:
        self.smooth, self.penalty, self.bounds = smooth, penalty, bounds
        self._x0, self._partition = x0, Partition(MPI.COMM_SELF, 0)
        self.x: Array = x0  # type: ignore[assignment]
        self.set_iterate(self.discretize(LinearOptions()).start)

    def discretize(self, options: LinearOptions) -> Composite:
        if isinstance(self.smooth, Loss):
            smooth = self.smooth._bind()
        else:
            smooth = OwnSmooth(as_function(self.smooth), self._x0)
        if options.kind == "direct":
            smooth.dense_limit = _DIRECT_LIMIT
        partition = self._partition = smooth.partition
        self.comm = persistent_comm(partition.comm)
        space = Space(self.comm, np.ones(partition.local))
        terms = [array_term(each, space, partition) for each in as_list(self.penalty)]
        lower, upper = (
            partition.read(bound, "A bound", number=True, finite=False)
            for bound in split_bounds(self.bounds)
        )
        start = partition.read(0.0 if self.x is None else self.x, "x0", number=True)
        return Composite(space, smooth, terms, lower, upper, space.vector(start))

    def set_iterate(self, x: Vec) -> None:
        self.x = self._partition.whole(x.array_r)

    def finalize(self, problem: Composite, last: Iterate) -> dict[str, Any]:
        self.set_iterate(last.x)
        return {"x": self.x.copy()}

    @contextmanager
    def preserved(self) -> Iterator[None]:
        x = self.x
        try:
            yield
        finally:
            self.x = x

    def tracking_error(self, solved: Composite, result: Result) -> float | None:
        tracks = isinstance(self.smooth, LeastSquares)
        return as_error(solved.smooth.value(solved.start)) if tracks else None

    def count_components(self, solved: Composite) -> int:
        group = max((term.group for term in solved.terms if term.operator is None), default=1)
        used = solved.significant_start().reshape(-1, group).any(axis=1)
        return int(global_sum(solved.space.comm, used))
