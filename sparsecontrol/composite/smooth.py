"""What a method may ask of the smooth part f of the objective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from sparsecontrol.linalg.low_rank import LowRank
from sparsecontrol.linalg.matrices import Action, product
from sparsecontrol.linalg.space import Mat, Vec, filled

CHEAP_KKT = 60


@dataclass(eq=False)
class KKTBlocks:
    """The sparse blocks behind a reduced Hessian R + SᵀQS + SᵀN + NᵀS, where S = −A⁻¹B.

    Attributes:
        state: A, the derivative of the state equation by the state.
        control: B, its derivative by the control.
        state_state: Q.
        state_control: N, or None for zero.
        count: To be called for each solve with the coupled system.
    """

    state: Mat
    control: Mat
    state_state: Mat
    state_control: Mat | None
    count: Callable[[], None]


@dataclass(eq=False)
class Hessian:
    """The second derivative of f at a point.

    Attributes:
        apply: Takes a step to the change of the gradient.
        sparse: The part R that is known as a symmetric matrix, if any. It preconditions the rest.
        complete: Whether ``sparse`` is all of the Hessian.
        dimension: That of the mesh behind the matrices, which decides how much factors fill in.
        kkt: Gives the rest in sparse blocks, where factorising them is affordable.
        kkt_cost: About as many CG iterations as cost half of that factorisation.
        blocks: The same blocks of a steady problem of any size, where a part may be factorised.
        low_rank: What is known of the rest, where that is constant and positive semidefinite.
        stand_in: Whether ``sparse`` is no part of the Hessian, but has its diagonal.
    """

    apply: Action
    sparse: Mat | None = None
    complete: bool = False
    dimension: int = 2
    kkt: Callable[[], KKTBlocks] | None = None
    low_rank: LowRank | None = None
    stand_in: bool = False
    kkt_cost: float = CHEAP_KKT
    blocks: KKTBlocks | None = None

    @property
    def has_cheap_kkt(self) -> bool:
        """Whether it is that of a steady problem, and small enough to be factorised freely."""
        return self.kkt is not None and self.blocks is not None and self.kkt_cost < math.inf

    @property
    def knows_diagonal(self) -> bool:
        """Whether ``sparse`` has the diagonal of the whole Hessian."""
        return self.complete or self.stand_in

    def rest(self, step: Vec, image: Vec) -> Vec:
        """The share of ``image``, the product with ``step``, that ``sparse`` does not give."""
        return image if self.sparse is None else image - product(self.sparse, step)

    def apply_approximate(self, step: Vec) -> Vec:
        """The product with ``step`` by the low-rank model, and the true one while that is empty."""
        if self.low_rank is not None and self.low_rank.rank:
            image = filled(step, self.low_rank.apply(step.array_r))
            return image if self.sparse is None else image + product(self.sparse, step)
        image = self.apply(step)
        if self.low_rank is not None:
            self.low_rank.update(step.array_r, self.rest(step, image).array_r)
        return image


class PointCache[T]:
    """What was computed at the ``size`` points last asked for, as pairs with the latest first."""

    def __init__(self, size: int) -> None:
        self._size, self.known = size, list[tuple[Vec, T]]()

    def at(self, x: Vec, compute: Callable[[Vec], T]) -> T:
        """The value for ``x``. If it is not known, ``compute`` gets a copy that it may keep."""
        pair = next((pair for pair in self.known if pair[0].equal(x)), None)
        pair = pair or (copy := x.copy(), compute(copy))
        self.known = [pair, *(other for other in self.known if other is not pair)][: self._size]
        return pair[1]


class Smooth(ABC):
    """The function f. All methods are collective, and may raise `SolveError`.

    Asking for several things at one point repeats no solve. Callers own the vectors returned.

    Attributes:
        quadratic: Whether the Hessian is constant.
        convex: Whether f is known to be convex.
        has_hessian: Whether `hessian` may be called.
        pde_solves: The state, adjoint and linearised solves so far.
    """

    quadratic: bool = False
    convex: bool = False
    has_hessian: bool = True
    pde_solves: int = 0

    @abstractmethod
    def value(self, x: Vec) -> float:
        """f(x)."""

    @abstractmethod
    def gradient(self, x: Vec) -> Vec:
        """The partial derivatives of f at ``x``."""

    @abstractmethod
    def hessian(self, x: Vec) -> Hessian:
        """The Hessian at ``x``. It stays valid until the next Hessian is asked for."""

    def inexact(self, x: Vec) -> "Smooth | None":
        """A far cheaper f, if there is one. It is exact at ``x``, and where iterates settle."""
        return None
