"""The box-constrained quadratic program (MinSub) of GSOM: the smallest subgradient."""

from dataclasses import dataclass

import numpy as np

from sparsecontrol.linalg.collective import global_any
from sparsecontrol.linalg.space import Array, Space
from sparsecontrol.penalties.separable import Separable
from sparsecontrol.solvers.gsom.projection import RowProjection
from sparsecontrol.solvers.gsom.stacked_operator import StackedOperator
from sparsecontrol.solvers.newton.globalization import backtrack

_SWEEP = 50
_MOST_ROUNDS = 40
_MOST_HALVINGS = 12


@dataclass(eq=False)
class MinSub:
    """Minimises ‖∇f + Cᵀ(weights ξ)‖ over the ξ that are subgradients of |·| at C x.

    Bounds and penalties on x itself are minimised over in closed form. As in the method of Moré
    and Toraldo, projected gradient steps choose the ξ that sit at ±1, and a linear solve finds
    the others. Every ξ on the way gives a subgradient, so an early end only overstates its norm.

    Attributes:
        slope: That of f at ``x``.
        signs: ξ so far. It begins as a guess.
        smallest: The subgradient for that ξ, as a slope.
        norm: Its norm.
    """

    space: Space
    rows: StackedOperator
    separable: Separable
    projection: RowProjection
    x: Array
    slope: Array
    signs: Array

    def __post_init__(self) -> None:
        rows = self.rows
        self.image = rows.image(self.x)
        self.active = (self.image == 0) & (rows.weights > 0)
        self._low = np.where(self.active, -1, np.sign(self.image))
        self._high = np.where(self.active, 1, np.sign(self.image))
        self._step = self.active / np.where(rows.overlaps > 0, rows.overlaps, 1)
        self._smooth = self.separable.smooth_at(self.x)
        self._shift = self.separable.pseudo_gradient(self.x, np.zeros_like(self.x))
        self._kinks = global_any(self.space.comm, ~self._smooth)
        self.smallest, self.norm = self.slope, np.inf
        self.offer(self.signs)

    def subgradient(self, signs: Array) -> Array:
        """The smallest subgradient with ξ = ``signs``."""
        slope = self.slope + self.rows.slope_of(signs)
        return self.separable.pseudo_gradient(self.x, slope) if self._kinks else slope + self._shift

    def offer(self, signs: Array) -> bool:
        """Take the nearest admissible ξ to ``signs`` if it gives a smaller subgradient."""
        signs = np.clip(signs, self._low, self._high)
        smallest = self.subgradient(signs)
        if better := (norm := self.space.norm(smallest)) < self.norm:
            self.signs, self.smallest, self.norm = signs, smallest, norm
        return better

    def solve(self, enough: float, progress: float) -> None:
        """Go on until the norm is ``enough``, or a round lowers it by under ``progress`` of it."""
        if not global_any(self.space.comm, self.active):
            return
        for _ in range(_MOST_ROUNDS):
            before = self.norm
            for improve in (self._descend, self._solve_face, self._descend):
                if self.norm > enough:
                    improve()
            if self.norm >= (1 - progress) * before:
                return

    def _descend(self) -> None:
        """Accelerated projected gradient steps."""
        signs = ahead = self.signs
        for k in range(_SWEEP):
            step = self._step * self.rows.apply(self.subgradient(ahead))
            signs, earlier = np.minimum(np.maximum(ahead - step, self._low), self._high), signs
            ahead = signs + k / (k + 3) * (signs - earlier)
        self.offer(signs)

    def _solve_face(self) -> None:
        """A projected search toward the minimum over the ξ that are inside their box."""
        inside, weights = self.active & (np.abs(self.signs) < 1), self.rows.weights
        free = self._smooth | (self.smallest != 0)
        multipliers = self.projection.multipliers(self.smallest, inside, free)
        change = np.divide(multipliers, weights, out=np.zeros_like(multipliers), where=inside)
        backtrack(lambda length: self.offer(self.signs + length * change), _MOST_HALVINGS)
