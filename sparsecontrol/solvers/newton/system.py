"""The linear system of every second-order method: the Hessian of f, enriched by the penalty."""

from collections.abc import Sequence

import numpy as np

from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.krylov import INDEFINITE, Krylov, Reason, check_outcome
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mask, Space, Vec
from sparsecontrol.linalg.subspace import Subspace
from sparsecontrol.penalties.term import DenseRows, TermHessian
from sparsecontrol.solvers.newton.assembled import SparseNewtonMatrix
from sparsecontrol.solvers.newton.preconditioner import NewtonMatrix, Preconditioner, Stage

_SUBJECT = "the Newton system"
_MOST_ITERATIONS = 1000
_MOST_REFINEMENTS = 25


class NewtonSystem:
    """Solves (H + diag(d) + Σ CᵀDC) step = rhs on the free entries, with zero on the rest.

    If H is a sparse matrix, the sum is assembled and goes to the linear solver that the user
    chose. Otherwise CG runs on the action of H, with a `Preconditioner`. `DenseRows` border that,
    and are never assembled. One object serves a whole run, and keeps its symbolic factors.

    Attributes:
        indefinite: Whether the last solve showed that the matrix is not positive definite. Its
            step may then be zero or point uphill.
        iterations: The Krylov iterations so far.
    """

    def __init__(self, space: Space, options: LinearOptions) -> None:
        self._space, self._options = space, options
        self._enriched = SparseNewtonMatrix()
        self._assembled: LinearSolver | None = None
        chosen = {"pc_type", "ksp_max_it"} & set(options.petsc)
        self._preconditioner = Preconditioner(space, may_factorise=not chosen)
        nothing = Subspace(space, space.weights < 0)
        self._matrix = NewtonMatrix(Hessian(lambda step: 0 * step), space.vector(), [], [], nothing)
        self._krylov: Krylov | None = None
        self._mark = 0
        self.indefinite = False
        self.iterations = 0

    def update(
        self,
        hessian: Hessian,
        diagonal: Array | float = 0.0,
        curvatures: Sequence[TermHessian] = (),
        free: Mask | None = None,
    ) -> None:
        """Set the matrix. ``diagonal`` includes the weights."""
        dense = [c for c in curvatures if isinstance(c.term, DenseRows)]
        sparse, subspace = [c for c in curvatures if c not in dense], Subspace(self._space, free)
        self._matrix = NewtonMatrix(hessian, self._space.vector(diagonal), sparse, dense, subspace)
        self._mark = hessian.low_rank.compressions if hessian.low_rank else 0
        if not subspace.size:
            return
        if hessian.complete:
            self._set_up_assembled()
        else:
            self._krylov = self._preconditioner.inverse = None  # Their factors would be held twice.
            self._preconditioner.set_up(self._matrix)
            self._set_up_krylov()

    def prefer_factors(self, cost: float = np.inf) -> None:
        """From now on take the KKT system at once, if its `Hessian.kkt_cost` is below ``cost``."""
        self._preconditioner.preferred_below = max(self._preconditioner.preferred_below, cost)

    @property
    def is_factorised(self) -> bool:
        """Whether a solve takes a few substitutions, and so costs far less than an `update`."""
        coupled = self._preconditioner.stage is Stage.COUPLED
        return coupled or bool(self._assembled and self._assembled.direct)

    def largest_factor(self) -> tuple[int, int]:
        """The rows and entries of the largest factor held for an assembled matrix, or zeros."""
        return self._assembled.largest_factor() if self._assembled else (0, 0)

    def apply(self, step: Vec) -> Vec:
        """The whole matrix times ``step``, on all entries."""
        matrix = self._matrix
        image = matrix.hessian.apply(step)
        if not matrix.hessian.complete:
            self._preconditioner.observe(matrix.hessian, step, image)
        image += matrix.diagonal * step
        for curvature in matrix.curvatures + matrix.dense:
            image += curvature.apply(step)
        return image

    def recall(self, step: Vec) -> Vec:
        """H times the step of the last solve. It costs no PDE solve if CG's products were kept."""
        hessian = self._matrix.hessian
        kept = hessian.low_rank and hessian.low_rank.compressions == self._mark
        if kept and self._preconditioner.stage is Stage.REDUCED:
            return hessian.apply_approximate(step)
        return hessian.apply(step)

    def solve(
        self,
        rhs: Vec,
        rtol: float,
        fixed: Array | None = None,
        cap: float = np.inf,
        energy: float = 0.0,
    ) -> Vec:
        """The step, which is ``fixed`` off the free entries, or zero there.

        Where the solver gets that far, its residual is ``rtol`` times the right-hand side, or
        times ``cap`` if that is smaller. With ``energy``, CG on the action of H ends instead when
        the square of its error, in the norm of the matrix, is about that.
        """
        known = None if fixed is None else self._space.vector(fixed)
        rhs = rhs - self.apply(known) if known is not None and known.norm() else rhs
        if cap < np.inf:
            rtol = max(rtol * cap / max(self._space.dual_norm(rhs), cap), 1e-12)
        subspace, self.indefinite = self._matrix.subspace, False
        b = subspace.restrict(rhs)
        if not subspace.size or not b.norm():
            step = self._space.vector()
        elif self._matrix.hessian.complete:
            step = subspace.extend(self._solve_assembled(b, rtol))
        else:
            step = subspace.extend(self._solve_by_action(b, rtol, energy))
        return step if known is None else known + step

    def _set_up_krylov(self) -> None:
        inverse, sparse = self._preconditioner.inverse, self._preconditioner.sparse
        options = dict(self._options.petsc)
        self._krylov = inverse and Krylov(self._matrix.subspace, inverse, sparse, options, _SUBJECT)

    def _solve_by_action(self, b: Vec, rtol: float, energy: float) -> Vec:
        matrix, preconditioner = self._matrix, self._preconditioner
        if self._krylov is None or preconditioner.inverse is None:
            self.indefinite = True
            return 0 * b
        coupled, patience = preconditioner.stage is Stage.COUPLED, matrix.hessian.kkt_cost
        patient = preconditioner.may_couple(matrix.hessian) and patience < _MOST_ITERATIONS
        most = _MOST_REFINEMENTS if coupled else int(patience) if patient else _MOST_ITERATIONS
        action = matrix.subspace.restricted(self.apply)
        step, reason, iterations = self._krylov.solve(action, b, rtol, most, energy)
        self.iterations += iterations
        preconditioner.note(matrix, iterations, patient)
        # Woodbury's formula loses all digits where the rest is nearly singular, and needs a shift.
        if coupled and matrix.dense and reason < 0:
            self.indefinite = (action(step) - b).norm() > max(rtol, 1e-10) ** 0.5 * b.norm()
            return step
        if coupled:  # The inertia is right, so only rounding can have misled CG.
            return step if step.norm() or reason not in INDEFINITE else preconditioner.inverse(b)
        if patient and reason in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_INDEFINITE_PC):
            preconditioner.escalate(matrix, too_slow=reason == Reason.DIVERGED_MAX_IT)
            self._set_up_krylov()
            return self._solve_by_action(b, rtol, energy)
        self.indefinite = reason in INDEFINITE
        return step

    def _set_up_assembled(self) -> None:
        hessian, diagonal = self._matrix.hessian, self._matrix.diagonal
        whole = self._enriched.assemble(hessian.sparse, diagonal, self._matrix.curvatures)
        matrix = self._matrix.subspace.submatrix(whole)
        if self._assembled and self._assembled.matrix is matrix:
            self._assembled.update(matrix)
        else:
            self._assembled = LinearSolver(
                matrix,
                self._options,
                _SUBJECT,
                dimension=hessian.dimension,
                symmetric=True,
                after=self._assembled,
            )

    def _solve_assembled(self, b: Vec, rtol: float) -> Vec:
        assert self._assembled is not None
        step, reason = self._assembled.attempt(b, rtol=min(rtol, 0.9))
        self.iterations += self._assembled.ksp.getIterationNumber()
        singular = self._assembled.direct and (reason < 0 or not np.isfinite(step.norm()))
        if singular:
            step.set(0.0)
        else:
            check_outcome(reason, step, _SUBJECT)
        self.indefinite = singular or reason in INDEFINITE or self._assembled.negative_pivots() > 0
        return step
