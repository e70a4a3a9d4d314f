"""Problems with no PDE."""

from typing import Any

import numpy as np

from sparsecontrol.arrays.smooth import Loss
from sparsecontrol.arrays.terms import array_term
from sparsecontrol.arrays.user_loss import OwnSmooth, as_function
from sparsecontrol.composite.problem import Composite, Iterate, Problem, split_bounds
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Space, Vec, lasting
from sparsecontrol.penalties.penalty import as_list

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
        self, smooth: Any, penalty: Any = None, bounds: Any = None, x0: Any = None
    ) -> None:
        self.smooth, self.penalty, self.bounds = smooth, penalty, bounds
        self.x = self._x0 = x0
        self._show(self._discretize(LinearOptions()).start)

    def _discretize(self, options: LinearOptions) -> Composite:
        if isinstance(self.smooth, Loss):
            smooth = self.smooth._bind()
        else:
            smooth = OwnSmooth(as_function(self.smooth), self._x0)
        if options.kind == "direct":
            smooth.dense_limit = _DIRECT_LIMIT
        layout = self._layout = smooth.layout
        space = Space(lasting(layout.comm), np.ones(layout.local))
        terms = [array_term(each, space, layout) for each in as_list(self.penalty)]
        lower, upper = (
            layout.read(bound, "A bound", number=True, finite=False)
            for bound in split_bounds(self.bounds)
        )
        start = layout.read(0.0 if self.x is None else self.x, "x0", number=True)
        return Composite(space, smooth, terms, lower, upper, space.vector(start))

    def _show(self, x: Vec) -> None:
        self.x = self._layout.whole(x.array_r)

    def _finish(self, problem: Composite, last: Iterate) -> dict[str, Any]:
        self._show(last.x)
        return {"x": self.x.copy()}
