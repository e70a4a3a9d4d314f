"""The linear system of every second-order method: the Hessian of f, enriched by the penalty."""

from collections.abc import Sequence

import numpy as np

from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import anywhere, largest
from sparsecontrol.linalg.krylov import INDEFINITE, Krylov, Reason, check_outcome
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.matrices import Action
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mask, Mat, Space, Vec
from sparsecontrol.linalg.subspace import Subspace
from sparsecontrol.penalties.term import Curvature
from sparsecontrol.solvers.newton.assembled import CoupledSystem, EnrichedMatrix
from sparsecontrol.solvers.newton.preconditioners import group_inverse, is_mass_like, sparse_inverse

_SUBJECT = "the Newton system"
# About as many CG iterations as cost half a factorisation of the coupled system.
_PATIENCE = 60
_MOST_ITERATIONS = 1000
_MOST_REFINEMENTS = 25
# Longer groups would make dense blocks.
_LONGEST_BLOCK = 16


class NewtonSystem:
    """Solves (H + diag(d) + Σ CᵀDC) step = rhs on the free entries, with zero on the rest.

    If H is a sparse matrix, the sum is assembled and goes to the linear solver that the user
    chose. Otherwise CG runs on the action of H. Its preconditioner is the sparse part of the
    sum with what is learnt of the rest, and, once that needs too many iterations, the coupled
    state and adjoint system. One object serves a whole run, and keeps its symbolic factors.

    Attributes:
        indefinite: Whether the last solve showed that the matrix is not positive definite. Its
            step may then be zero or point uphill.
        iterations: The Krylov iterations so far.
    """

    def __init__(self, space: Space, options: LinearOptions) -> None:
        self._space, self._options = space, options
        self._enriched = EnrichedMatrix()
        self._assembled: LinearSolver | None = None
        self._coupled: CoupledSystem | None = None
        self._unresolved = 0.0
        self.indefinite = False
        self.iterations = 0

    def update(
        self,
        hessian: Hessian,
        diagonal: Array | float = 0.0,
        curvatures: Sequence[Curvature] = (),
        free: Mask | None = None,
    ) -> None:
        """Set the matrix. ``diagonal`` includes the weights."""
        self._hessian, self._curvatures = hessian, list(curvatures)
        self._diagonal = self._space.vector(diagonal)
        self._subspace = Subspace(self._space, free)
        self._mark = hessian.learnt.forgettings if hessian.learnt else 0
        if not self._subspace.size:
            return
        if hessian.complete:
            self._set_up_assembled()
        elif self._may_couple() and (self._coupled or self._has_derivatives()):
            self._set_up_coupled()
        else:
            self._set_up_reduced()

    def apply(self, step: Vec) -> Vec:
        """The whole matrix times ``step``, on all entries."""
        image = self._hessian.apply(step)
        self._observe(step, image)
        image += self._diagonal * step
        for curvature in self._curvatures:
            image += curvature.apply(step)
        return image

    def recall(self, step: Vec) -> Vec:
        """H times the step of the last solve. It costs no PDE solve if CG's products were kept."""
        hessian = self._hessian
        if hessian.learnt is None or self._coupled or hessian.learnt.forgettings != self._mark:
            return hessian.apply(step)
        return hessian.estimate(step)

    def solve(self, rhs: Vec, rtol: float) -> Vec:
        """The step, with a residual of ``rtol`` times ``rhs`` where the solver gets that far."""
        subspace, self.indefinite = self._subspace, False
        b = subspace.restrict(rhs)
        if not subspace.size or not b.norm():
            return self._space.vector()
        if self._hessian.complete:
            return subspace.extend(self._solve_assembled(b, rtol))
        patient = self._coupled is None and self._may_couple()
        most = _PATIENCE if patient else _MOST_REFINEMENTS if self._coupled else _MOST_ITERATIONS
        step, reason, iterations = self._krylov.solve(
            subspace.restricted(self.apply), b, rtol, most
        )
        self.iterations += iterations
        if patient and reason == Reason.DIVERGED_MAX_IT:
            self._set_up_coupled()
            return self.solve(rhs, rtol)
        self.indefinite = reason in INDEFINITE or bool(self._coupled and self._coupled.indefinite)
        return subspace.extend(step)

    def _sparse_part(self, curvatures: list[Curvature], shift: float = 0.0) -> Mat:
        diagonal = self._diagonal + self._space.vector(shift * self._space.weights)
        return self._enriched.assemble(self._hessian.sparse, diagonal, curvatures)

    def _set_up_assembled(self) -> None:
        matrix = self._subspace.submatrix(self._sparse_part(self._curvatures))
        if self._assembled and self._assembled.matrix is matrix:
            self._assembled.update(matrix)
        else:
            self._assembled = LinearSolver(
                matrix, self._options, _SUBJECT, dimension=self._hessian.dimension, symmetric=True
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
        chosen = {"pc_type", "ksp_max_it"} & set(self._options.petsc)
        return self._hessian.coupling is not None and not chosen

    def _has_derivatives(self) -> bool:
        """Whether the matrix has operators or stiffness, which no pointwise inverse can match."""
        sparse = self._hessian.sparse
        with_operator = any(c.term.operator is not None for c in self._curvatures)
        return with_operator or (sparse is not None and not is_mass_like(sparse))

    def _set_up_coupled(self) -> None:
        assert self._hessian.coupling is not None
        on_control = [c for c in self._curvatures if not c.term.on_state]
        on_state = [c for c in self._curvatures if c.term.on_state]
        self._coupled = self._coupled or CoupledSystem(self._space, self._hessian.dimension)
        self._coupled.factorise(
            self._hessian.coupling, self._sparse_part(on_control), on_state, self._subspace.free
        )
        self._set_up_krylov(self._subspace.restricted(self._coupled.solve), None)

    def _set_up_reduced(self) -> None:
        hessian, subspace = self._hessian, self._subspace
        usable = [c for c in self._curvatures if not c.term.on_state]
        groups = [c for c in usable if c.term.operator is None and c.axis is not None][:1]
        apart = [c for c in groups if c.term.group > _LONGEST_BLOCK or not self._has_derivatives()]
        short = [c for c in usable if c not in apart]
        whole = self._sparse_part(short, self._unresolved)
        if anywhere(self._space.comm, (diagonal := whole.getDiagonal().array_r) <= 0):
            whole = self._sparse_part(short, self._safe_shift(diagonal))
        sparse = subspace.submatrix(whole)
        if apart:
            inverse = group_inverse(subspace, whole.getDiagonal(), apart[0])
        else:
            inverse = sparse_inverse(sparse, hessian.dimension)
        if hessian.learnt is not None:
            inverse = hessian.learnt.corrected(inverse, subspace.free, subspace.vector())
        self._set_up_krylov(inverse, sparse)

    def _safe_shift(self, diagonal: Array) -> float:
        """A multiple of the weights that makes a diagonal positive, and is of its size."""
        size = self._space.norm(diagonal / self._space.weights) / self._space.norm(1.0)
        deficit = largest(self._space.comm, -diagonal / self._space.weights)
        return self._unresolved + 2 * deficit + (1e-3 * size or 1.0)

    def _set_up_krylov(self, inverse: Action, sparse: Mat | None) -> None:
        options = dict(self._options.petsc)
        self._krylov = Krylov(self._subspace, inverse, sparse, options, _SUBJECT)

    def _observe(self, step: Vec, image: Vec) -> None:
        """Learn from a product with H, and note how much of it the preconditioner lacks."""
        hessian = self._hessian
        if hessian.complete or self._coupled:
            return
        rest = hessian.rest(step, image)
        if hessian.learnt is None:
            missing = rest.dot(step)
        else:
            missing = hessian.learnt.learn(step.array_r, rest.array_r)
        if length := self._space.dot(step.array_r, step.array_r):
            self._unresolved = max(missing / length, 0.0)
