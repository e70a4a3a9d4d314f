"""Choosing the preconditioner of a Newton system whose Hessian is known by its action."""

from dataclasses import dataclass
from enum import Enum
from functools import partial

from sparsecontrol.composite.smooth import CHEAP_KKT, Hessian
from sparsecontrol.linalg.collective import global_any, global_max
from sparsecontrol.linalg.matrices import Action
from sparsecontrol.linalg.space import Array, Mat, Space, Vec
from sparsecontrol.linalg.subspace import Subspace
from sparsecontrol.penalties.term import TermHessian
from sparsecontrol.solvers.newton.assembled import KKTSystem, SparseNewtonMatrix
from sparsecontrol.solvers.newton.border import bordered
from sparsecontrol.solvers.newton.local import LocalKKT
from sparsecontrol.solvers.newton.sparse_inverses import group_inverse, is_mass_like, sparse_inverse

# Longer groups would make dense blocks.
_LONGEST_BLOCK = 16


@dataclass(eq=False)
class NewtonMatrix:
    """H + diag(d) + Σ CᵀDC on a subspace. The ``dense`` curvatures are those of `DenseRows`."""

    hessian: Hessian
    diagonal: Vec
    curvatures: list[TermHessian]
    dense: list[TermHessian]
    subspace: Subspace

    @property
    def on_state(self) -> bool:
        """Whether a barrier acts on the state of a PDE."""
        return any(c.term.on_state for c in self.curvatures)

    def has_derivatives(self) -> bool:
        """Whether it has operators or stiffness, which no pointwise inverse can match."""
        sparse = self.hessian.sparse
        with_operator = any(c.term.operator is not None for c in self.curvatures)
        return with_operator or (sparse is not None and not is_mass_like(sparse))


class Stage(Enum):
    """The sparse part with a low-rank model, `LocalKKT`, or the whole KKT system."""

    REDUCED, LOCAL, COUPLED = range(3)


class Preconditioner:
    """Moves on to a dearer `Stage` as the systems of one run get harder.

    Args:
        space: Where the steps live.
        may_factorise: False where the user has chosen a preconditioner or a limit for CG.

    Attributes:
        inverse: Its action, or None where the KKT system shows the matrix to be indefinite.
        sparse: What a preconditioner of the user's choice is built from.
        preferred_below: The `Hessian.kkt_cost` up to which the KKT system is taken at once.
    """

    def __init__(self, space: Space, may_factorise: bool) -> None:
        self._space, self._may_factorise = space, may_factorise
        self._enriched, self._local = SparseNewtonMatrix(), LocalKKT()
        self._kkt: KKTSystem | None = None
        self._unresolved, self._refine = 0.0, False
        self.stage, self.preferred_below = Stage.REDUCED, 0.0
        self.inverse: Action | None = None
        self.sparse: Mat | None = None

    def may_couple(self, hessian: Hessian) -> bool:
        """Whether the whole KKT system is at hand."""
        return hessian.kkt is not None and self._may_factorise

    def set_up(self, matrix: NewtonMatrix) -> None:
        """Take a new matrix."""
        hessian, may_couple = matrix.hessian, self.may_couple(matrix.hessian)
        # CG would do badly with derivatives, and a barrier on the state defeats it.
        if may_couple and (matrix.on_state or (hessian.has_cheap_kkt and matrix.has_derivatives())):
            self._set_up_coupled(matrix)
        elif not self._set_up_local(matrix):
            couple = may_couple and (self._kkt or hessian.kkt_cost < self.preferred_below)
            (self._set_up_coupled if couple else self._set_up_reduced)(matrix)

    def escalate(self, matrix: NewtonMatrix, too_slow: bool) -> None:
        """Go on to factors after CG has failed, or has been ``too_slow``."""
        if not (too_slow and self._set_up_local(matrix)):
            self._set_up_coupled(matrix)

    def note(self, matrix: NewtonMatrix, iterations: int, may_escalate: bool) -> None:
        """Learn from the iterations of a solve."""
        if iterations >= CHEAP_KKT and (self.stage is Stage.LOCAL or not may_escalate):
            self._local.widen()
        # A huge D multiplies the error in its own row of the step, which shows late in a run.
        stiff = bool(matrix.dense) or matrix.on_state
        self._refine |= self.stage is Stage.COUPLED and iterations > (1 if stiff else 3)

    def observe(self, hessian: Hessian, step: Vec, image: Vec) -> None:
        """Update the low-rank model by a product with H, and note what it lacked."""
        if self.stage is not Stage.REDUCED:
            return
        rest = hessian.rest(step, image)
        if hessian.low_rank is None:
            missing = rest.dot(step)
        else:
            missing = hessian.low_rank.update(step.array_r, rest.array_r)
        if length := self._space.dot(step.array_r, step.array_r):
            self._unresolved = max(missing / length, 0.0)

    def _sparse_part(
        self, matrix: NewtonMatrix, curvatures: list[TermHessian], shift: float = 0.0
    ) -> Mat:
        diagonal = matrix.diagonal + self._space.vector(shift * self._space.weights)
        return self._enriched.assemble(matrix.hessian.sparse, diagonal, curvatures)

    def _set_up_coupled(self, matrix: NewtonMatrix) -> None:
        hessian, subspace = matrix.hessian, matrix.subspace
        assert hessian.kkt is not None
        on_control = [c for c in matrix.curvatures if not c.term.on_state]
        on_state = [c for c in matrix.curvatures if c.term.on_state]
        # Time counts as a dimension of the factors.
        dimension = min(hessian.dimension + (not hessian.has_cheap_kkt), 3)
        self._kkt = kkt = self._kkt or KKTSystem(self._space, dimension)
        kkt.factorise(hessian.kkt(), self._sparse_part(matrix, on_control), on_state, subspace.free)
        self.stage, self.inverse, self.sparse = Stage.COUPLED, None, None
        if kkt.negative is not None and (kkt.negative <= 0 or matrix.dense):
            inverse = subspace.restricted(partial(kkt.solve, refine=self._refine))
            inverse, removed = bordered(inverse, matrix.dense, subspace)
            self.inverse = inverse if kkt.negative <= removed else None

    def _set_up_local(self, matrix: NewtonMatrix) -> bool:
        """Set up `LocalKKT`, and tell whether it suits."""
        short = all(c.term.group <= _LONGEST_BLOCK for c in matrix.curvatures)
        if not (
            self._may_factorise and short and self._local.may_suit(matrix.hessian, self._space)
        ):
            return False
        if matrix.dense or matrix.has_derivatives():
            return False
        sparse = self._sparse_part(matrix, matrix.curvatures)
        if inverse := self._local.inverse(matrix.hessian, sparse, matrix.subspace):
            self.stage, self.inverse, self.sparse = Stage.LOCAL, inverse, None
        return inverse is not None

    def _set_up_reduced(self, matrix: NewtonMatrix) -> None:
        hessian, subspace = matrix.hessian, matrix.subspace
        usable = [c for c in matrix.curvatures if not c.term.on_state]
        groups = [c for c in usable if c.term.operator is None and c.axis is not None][:1]
        apart = [c for c in groups if c.term.group > _LONGEST_BLOCK or not matrix.has_derivatives()]
        short = [c for c in usable if c not in apart]
        whole = self._sparse_part(matrix, short, self._unresolved)
        if global_any(self._space.comm, (diagonal := whole.getDiagonal().array_r) <= 0):
            whole = self._sparse_part(matrix, short, self._safe_shift(hessian, diagonal))
        self.stage, self.sparse = Stage.REDUCED, subspace.submatrix(whole)
        if apart:
            inverse = group_inverse(subspace, whole.getDiagonal(), apart[0])
        else:
            inverse = sparse_inverse(self.sparse, hessian.dimension)
        if hessian.low_rank is not None:
            inverse = hessian.low_rank.corrected(inverse, subspace.free, subspace.vector())
        self.inverse = bordered(inverse, matrix.dense, subspace)[0]

    def _safe_shift(self, hessian: Hessian, diagonal: Array) -> float:
        """A multiple of the weights that makes a diagonal positive, and is of its size."""
        size = self._space.norm(diagonal / self._space.weights) / self._space.norm(1.0)
        if not size:  # Only H can then tell the units.
            ones = self._space.vector(1.0)
            size = self._space.dual_norm(hessian.apply(ones)) / self._space.norm(1.0)
        deficit = global_max(self._space.comm, -diagonal / self._space.weights)
        return self._unresolved + 2 * deficit + (1e-3 * size or 1.0)
