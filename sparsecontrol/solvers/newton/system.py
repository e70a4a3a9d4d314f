"""The linear system of every second-order method: the Hessian of f, enriched by the penalty."""

from collections.abc import Sequence
from enum import Enum
from functools import partial

import numpy as np

from sparsecontrol.composite.smooth import CHEAP_KKT, Hessian
from sparsecontrol.linalg.collective import global_any, global_max
from sparsecontrol.linalg.krylov import INDEFINITE, Krylov, Reason, check_outcome
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.matrices import Action
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mask, Mat, Space, Vec
from sparsecontrol.linalg.subspace import Subspace
from sparsecontrol.penalties.term import DenseRows, TermHessian
from sparsecontrol.solvers.newton.assembled import KKTSystem, SparseNewtonMatrix
from sparsecontrol.solvers.newton.border import bordered
from sparsecontrol.solvers.newton.local import LocalKKT
from sparsecontrol.solvers.newton.preconditioners import group_inverse, is_mass_like, sparse_inverse

_SUBJECT = "the Newton system"
_MOST_ITERATIONS = 1000
_MOST_REFINEMENTS = 25
# Longer groups would make dense blocks.
_LONGEST_BLOCK = 16


class _Stage(Enum):
    """The preconditioner of CG."""

    REDUCED, LOCAL, COUPLED = range(3)


class NewtonSystem:
    """Solves (H + diag(d) + Σ CᵀDC) step = rhs on the free entries, with zero on the rest.

    If H is a sparse matrix, the sum is assembled and goes to the linear solver that the user
    chose. Otherwise CG runs on the action of H. Its preconditioner is the sparse part of the
    sum with a low-rank model of the rest. Where that is not enough it is the coupled state and
    adjoint system: near the free entries, or whole once CG needs too many iterations. `DenseRows`
    border that preconditioner, and are never assembled.
    One object serves a whole run, and keeps its symbolic factors.

    Attributes:
        indefinite: Whether the last solve showed that the matrix is not positive definite. Its
            step may then be zero or point uphill.
        iterations: The Krylov iterations so far.
    """

    def __init__(self, space: Space, options: LinearOptions) -> None:
        self._space, self._options = space, options
        self._enriched = SparseNewtonMatrix()
        self._assembled: LinearSolver | None = None
        self._kkt: KKTSystem | None = None
        self._local, self._stage = LocalKKT(), _Stage.REDUCED
        self._distrusted = False
        self._hessian, self._curvatures = Hessian(lambda step: 0 * step), list[TermHessian]()
        self._dense: list[TermHessian] = []
        self._diagonal, self._subspace = space.vector(), Subspace(space, space.weights < 0)
        self._krylov: Krylov | None = None  # None where the KKT system shows it to be of no use.
        self._inverse: Action = lambda residual: residual
        self._unresolved, self._mark, self._refine = 0.0, 0, False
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
        self._hessian = hessian
        self._dense = [c for c in curvatures if isinstance(c.term, DenseRows)]
        self._curvatures = [c for c in curvatures if c not in self._dense]
        self._diagonal = self._space.vector(diagonal)
        self._subspace = Subspace(self._space, free)
        self._mark = hessian.low_rank.compressions if hessian.low_rank else 0
        if not self._subspace.size:
            return
        if hessian.complete:
            self._set_up_assembled()
        elif self._may_couple() and self._needs_coupling():
            self._set_up_coupled()
        elif not self._set_up_local():
            couple = self._kkt or (self._distrusted and hessian.kkt_cost <= 2 * CHEAP_KKT)
            self._set_up_coupled() if couple and self._may_couple() else self._set_up_reduced()

    def distrust(self) -> None:
        """Prefer cheap factors to CG from now on. One huge eigenvalue can mislead it."""
        self._distrusted = True

    @property
    def _coupled(self) -> bool:
        return self._stage is _Stage.COUPLED

    @property
    def is_factorised(self) -> bool:
        """Whether a solve takes a few substitutions, and so costs far less than an `update`."""
        return self._coupled or bool(self._assembled and self._assembled.direct)

    def largest_factor(self) -> tuple[int, int]:
        """The rows and entries of the largest factor held for an assembled matrix, or zeros."""
        return self._assembled.largest_factor() if self._assembled else (0, 0)

    def apply(self, step: Vec) -> Vec:
        """The whole matrix times ``step``, on all entries."""
        image = self._hessian.apply(step)
        self._observe(step, image)
        image += self._diagonal * step
        for curvature in self._curvatures + self._dense:
            image += curvature.apply(step)
        return image

    def recall(self, step: Vec) -> Vec:
        """H times the step of the last solve. It costs no PDE solve if CG's products were kept."""
        hessian = self._hessian
        kept = hessian.low_rank and hessian.low_rank.compressions == self._mark
        if not kept or self._stage is not _Stage.REDUCED:
            return hessian.apply(step)
        return hessian.apply_approximate(step)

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
        times ``cap`` if that is smaller. With ``energy``, CG without the whole KKT system ends
        instead when the square of its error, in the norm of the matrix, is about that.
        """
        known = None if fixed is None else self._space.vector(fixed)
        rhs = rhs - self.apply(known) if known is not None and known.norm() else rhs
        if cap < np.inf:
            rtol = max(rtol * cap / max(self._space.dual_norm(rhs), cap), 1e-12)
        step = self._solve(rhs, rtol, energy)
        return step if known is None else known + step

    def _solve(self, rhs: Vec, rtol: float, energy: float) -> Vec:
        subspace, self.indefinite = self._subspace, False
        b = subspace.restrict(rhs)
        if not subspace.size or not b.norm():
            return self._space.vector()
        if self._hessian.complete:
            return subspace.extend(self._solve_assembled(b, rtol))
        if self._krylov is None:
            self.indefinite = True
            return self._space.vector()
        patience = self._hessian.kkt_cost
        patient = not self._coupled and self._may_couple() and patience < _MOST_ITERATIONS
        most = (
            int(patience) if patient else _MOST_REFINEMENTS if self._coupled else _MOST_ITERATIONS
        )
        step, reason, iterations = self._krylov.solve(
            subspace.restricted(self.apply), b, rtol, most, energy
        )
        self.iterations += iterations
        if iterations >= CHEAP_KKT and (self._stage is _Stage.LOCAL or not patient):
            self._local.widen()
        # A huge D multiplies the error in its own row of the step, which shows late in a run.
        stiff = self._dense or any(c.term.on_state for c in self._curvatures)
        self._refine |= bool(self._coupled and stiff and iterations > 1)
        if patient and reason in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_INDEFINITE_PC):
            if reason != Reason.DIVERGED_MAX_IT or not self._set_up_local():
                self._set_up_coupled()
            return self._solve(rhs, rtol, energy)
        if self._coupled and reason in INDEFINITE:  # The inertia is right, so rounding misled CG.
            return subspace.extend(step if step.norm() else self._inverse(b))
        self.indefinite = reason in INDEFINITE
        return subspace.extend(step)

    def _sparse_part(self, curvatures: list[TermHessian], shift: float = 0.0) -> Mat:
        diagonal = self._diagonal + self._space.vector(shift * self._space.weights)
        return self._enriched.assemble(self._hessian.sparse, diagonal, curvatures)

    def _set_up_assembled(self) -> None:
        matrix = self._subspace.submatrix(self._sparse_part(self._curvatures))
        if self._assembled and self._assembled.matrix is matrix:
            self._assembled.update(matrix)
        else:
            self._assembled = LinearSolver(
                matrix,
                self._options,
                _SUBJECT,
                dimension=self._hessian.dimension,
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

    def _may_couple(self) -> bool:
        return self._hessian.kkt is not None and not self._is_chosen()

    def _is_chosen(self) -> bool:
        return bool({"pc_type", "ksp_max_it"} & set(self._options.petsc))

    def _needs_coupling(self) -> bool:
        """Whether CG would do badly without the KKT system. A barrier on the state defeats it."""
        on_state = any(c.term.on_state for c in self._curvatures)
        return on_state or (self._hessian.has_cheap_kkt and self._has_derivatives())

    def _has_derivatives(self) -> bool:
        """Whether the matrix has operators or stiffness, which no pointwise inverse can match."""
        sparse = self._hessian.sparse
        with_operator = any(c.term.operator is not None for c in self._curvatures)
        return with_operator or (sparse is not None and not is_mass_like(sparse))

    def _set_up_coupled(self) -> None:
        assert self._hessian.kkt is not None
        on_control = [c for c in self._curvatures if not c.term.on_state]
        on_state = [c for c in self._curvatures if c.term.on_state]
        # Time counts as a dimension of the factors.
        dimension = min(self._hessian.dimension + (not self._hessian.has_cheap_kkt), 3)
        self._kkt, self._stage = self._kkt or KKTSystem(self._space, dimension), _Stage.COUPLED
        self._kkt.factorise(
            self._hessian.kkt(), self._sparse_part(on_control), on_state, self._subspace.free
        )
        self._krylov, negative = None, self._kkt.negative
        if negative is not None and (negative <= 0 or self._dense):
            solve = partial(self._kkt.solve, refine=self._refine)
            inverse = self._subspace.restricted(solve)
            if negative > self._set_up_krylov(inverse, None):
                self._krylov = None

    def _set_up_local(self) -> bool:
        """Set up `LocalKKT`, and tell whether it suits."""
        hessian, short = self._hessian, [c.term.group <= _LONGEST_BLOCK for c in self._curvatures]
        if not (hessian.blocks and hessian.low_rank and all(short)) or self._dense:
            return False
        if self._is_chosen() or self._has_derivatives():
            return False
        sparse = self._sparse_part(self._curvatures)
        if inverse := self._local.inverse(self._hessian, sparse, self._subspace):
            self._stage = _Stage.LOCAL
            self._set_up_krylov(inverse, None)
        return inverse is not None

    def _set_up_reduced(self) -> None:
        self._stage = _Stage.REDUCED
        hessian, subspace = self._hessian, self._subspace
        usable = [c for c in self._curvatures if not c.term.on_state]
        groups = [c for c in usable if c.term.operator is None and c.axis is not None][:1]
        apart = [c for c in groups if c.term.group > _LONGEST_BLOCK or not self._has_derivatives()]
        short = [c for c in usable if c not in apart]
        whole = self._sparse_part(short, self._unresolved)
        if global_any(self._space.comm, (diagonal := whole.getDiagonal().array_r) <= 0):
            whole = self._sparse_part(short, self._safe_shift(diagonal))
        sparse = subspace.submatrix(whole)
        if apart:
            inverse = group_inverse(subspace, whole.getDiagonal(), apart[0])
        else:
            inverse = sparse_inverse(sparse, hessian.dimension)
        if hessian.low_rank is not None:
            inverse = hessian.low_rank.corrected(inverse, subspace.free, subspace.vector())
        self._set_up_krylov(inverse, sparse)

    def _safe_shift(self, diagonal: Array) -> float:
        """A multiple of the weights that makes a diagonal positive, and is of its size."""
        size = self._space.norm(diagonal / self._space.weights) / self._space.norm(1.0)
        deficit = global_max(self._space.comm, -diagonal / self._space.weights)
        return self._unresolved + 2 * deficit + (1e-3 * size or 1.0)

    def _set_up_krylov(self, inverse: Action, sparse: Mat | None) -> int:
        """Set up CG, and return how many negative eigenvalues the dense rows take away."""
        options = dict(self._options.petsc)
        self._inverse, removed = bordered(inverse, self._dense, self._subspace)
        self._krylov = Krylov(self._subspace, self._inverse, sparse, options, _SUBJECT)
        return removed

    def _observe(self, step: Vec, image: Vec) -> None:
        """Update the low-rank model by a product with H, and note what it lacked."""
        hessian = self._hessian
        if hessian.complete or self._stage is not _Stage.REDUCED:
            return
        rest = hessian.rest(step, image)
        if hessian.low_rank is None:
            missing = rest.dot(step)
        else:
            missing = hessian.low_rank.update(step.array_r, rest.array_r)
        if length := self._space.dot(step.array_r, step.array_r):
            self._unresolved = max(missing / length, 0.0)
