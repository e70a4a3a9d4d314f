"""The constraints of a problem beyond its bounds: smooth rows, and budgets."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import allreduce, global_any, global_max
from sparsecontrol.linalg.space import Array, Space, Vec
from sparsecontrol.penalties.term import Term, ratio


@dataclass(eq=False)
class Limit(ABC):
    """``lower`` ≤ c(x) ≤ ``upper`` in this rank's rows. All methods are collective.

    Attributes:
        name: What messages call it.
        measure: The weight of each row in a norm of the violation.
        linear: Whether c is affine.
    """

    name: str
    space: Space
    lower: Array
    upper: Array
    measure: Array
    linear: bool

    @property
    def through_state(self) -> bool:
        """Whether c takes the solution of a PDE."""
        return True

    @abstractmethod
    def values(self, x: Vec) -> Array:
        """c(x)."""

    @abstractmethod
    def jacobian(self, x: Vec) -> Term:
        """A new term whose operator is the derivative of c at ``x``."""

    @abstractmethod
    def size(self, x: Vec) -> float:
        """The size of the terms that add up to c(x)."""

    def overshoot(self, x: Vec) -> Array:
        """By how much each row lies above its upper limit, or, if negative, below its lower."""
        values = self.values(x)
        return values - np.clip(values, self.lower, self.upper)

    def violation(self, x: Vec) -> float:
        """The worst overshoot, relative to the limit, or to `size` for a limit near zero."""
        if not global_any(self.space.comm, over := self.overshoot(x)):
            return 0.0
        size = self.size(x)
        # Terms that cancel leave the error of the PDE solve.
        least = 1e-4 * size * self.through_state
        limit = np.abs(np.where(over > 0, self.upper, np.where(over < 0, self.lower, 0)))
        scale = np.where(limit > 1e-8 * size, np.maximum(limit, least), size or np.abs(over))
        return global_max(self.space.comm, ratio(np.abs(over), scale))


@dataclass(eq=False)
class AbsoluteLimit:
    """``fixed`` + Σ w |x| ≤ ``limit`` at each step, where the weights of x are w times its length.

    Attributes:
        fixed: What values that are not in x use at each step.
        steps: The step of each of this rank's entries.
        lengths: The length of each step. A steady problem has one, of length 1.
    """

    name: str
    space: Space
    limit: float
    fixed: Array
    steps: np.ndarray
    lengths: Array

    def sums(self, values: Array) -> Array:
        """The weighted sum of ``values`` at each step, on every rank."""
        mine = np.bincount(self.steps, self.space.weights * values, len(self.lengths))
        return allreduce(self.space.comm, mine) / self.lengths

    def spare(self, sizes: Array) -> Array:
        """What is left at each step where the entries have these ``sizes``."""
        return self.limit - self.fixed - self.sums(sizes)

    def violation(self, x: Vec) -> float:
        """The worst overshoot, relative to the limit."""
        over = max(0.0, -self.spare(np.abs(x.array_r)).min())
        return over / (self.limit or over or 1.0)


@dataclass(eq=False)
class Limits:
    """All constraints of a problem.

    Attributes:
        hessian: Takes x, and the multipliers of each `Limit`, to the Hessian of the Lagrangian.
        unreachable: The name and the violation of limits on values that x cannot change.
    """

    items: list[Limit | AbsoluteLimit]
    hessian: Callable[[Vec, dict[Limit, Array]], Hessian]
    unreachable: dict[str, float]

    def violations(self, x: Vec) -> dict[str, float]:
        """The relative violation of each constraint, by name."""
        fixed = self.unreachable
        return {each.name: max(each.violation(x), fixed.get(each.name, 0)) for each in self.items}
