"""Convex penalties on the unknown itself, with the bounds: all that has a cheap proximal map."""

import numpy as np

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array, Mask, Space
from sparsecontrol.penalties.term import Term, TermHessian, magnitudes, ratio


class Separable:
    """Σ w β|x| + Σ w β_group |x_group| on lower ≤ x ≤ upper, in the metric of the space.

    Every method takes and returns this rank's entries.

    Attributes:
        threshold: β for each entry.
        groups: The term on groups, if there is one.
    """

    def __init__(self, space: Space, terms: list[Term], lower: Array, upper: Array) -> None:
        self._space, self.lower, self.upper = space, lower, upper
        single = sum(term.weights * term.scale for term in terms if term.group == 1)
        self.threshold: Array = single / space.weights
        self.groups = next((term for term in terms if term.group > 1), None)

    @staticmethod
    def covers(terms: list[Term]) -> bool:
        """Whether these terms have this form."""
        plain = all(term.operator is None and term.penalty.convex for term in terms)
        return plain and sum(term.group > 1 for term in terms) <= 1

    def _norms(self, x: Array) -> Array:
        assert self.groups is not None
        return magnitudes((self.groups.scale * x).reshape(-1, self.groups.group))

    def _spread(self, per_group: np.ndarray) -> np.ndarray:
        assert self.groups is not None
        return np.repeat(per_group, self.groups.group)

    def change(self, x: Array, new: Array) -> float:
        """The penalty at ``new`` less that at ``x``, without the rounding of two large sums."""
        change = (self._space.weights * self.threshold) @ (np.abs(new) - np.abs(x))
        if self.groups is not None:
            squares = (self.groups.scale**2 * (new - x) * (new + x)).reshape(-1, self.groups.group)
            sizes = self._norms(new) + self._norms(x)
            change += self.groups.weights @ ratio(squares.sum(axis=1), sizes)
        return global_sum(self._space.comm, change)

    def prox(self, z: Array, step: float) -> Array:
        """The minimiser of ‖x − z‖²/(2 step) plus the penalty, within the bounds."""
        x = np.sign(z) * np.maximum(np.abs(z) - step * self.threshold, 0) + 0.0
        if self.groups is not None:
            x *= self._spread(self._shrinkage(x, step * self.groups.weights / self.groups.measure))
        return np.clip(x + 0.0, self.lower, self.upper)

    def _shrinkage(self, x: Array, cut: Array) -> Array:
        """The θ of each group with θ = r / (r + cut), where r is the norm of θx in its bounds."""
        blocked = ((x < 0) & (self.lower == 0)) | ((x > 0) & (self.upper == 0))
        x = np.where(blocked, 0, x)
        theta = np.maximum(1 - ratio(cut, self._norms(x)), 0)
        shrunk = self._spread(theta) * x
        clipped = self._norms(np.clip(shrunk, self.lower, self.upper) - shrunk) > 0
        if not clipped.any():
            return theta
        assert self.groups is not None
        x, lower, upper, scale = (
            np.broadcast_to(values, x.shape).reshape(len(cut), -1)[clipped]
            for values in (x, self.lower, self.upper, self.groups.scale)
        )
        low, width = np.zeros(len(x)), 1.0
        for _ in range(54):
            width /= 2
            middle = low + width
            norms = magnitudes(scale * np.clip(middle[:, None] * x, lower, upper))
            low = np.where((1 - middle) * norms >= middle * cut[clipped], middle, low)
        theta[clipped] = low
        return theta

    def pseudo_gradient(self, x: Array, slope: Array) -> Array:
        """The smallest subgradient of the objective, where f has ``slope``."""
        smallest = np.clip(0, *self._interval(x, slope))
        if self.groups is not None:
            cut, norms = self.groups.weights / self.groups.measure, self._norms(x)
            kept = np.maximum(1 - ratio(cut, self._norms(smallest)), 0)
            smallest *= self._spread(np.where(norms > 0, 1, kept))
        return smallest

    def _interval(self, x: Array, slope: Array) -> tuple[Array, Array]:
        """The least and the greatest subgradient in each entry, where vanishing groups add none."""
        slope = slope + self._group_slope(x)
        least = slope + np.where(x > 0, self.threshold, -self.threshold)
        most = slope + np.where(x < 0, -self.threshold, self.threshold)
        least[x <= self.lower], most[x >= self.upper] = -np.inf, np.inf
        return least, most

    def room(self, x: Array, slope: Array) -> Array:
        """How far ``slope`` may change while the entry stays optimal on its kink or bound."""
        least, most = self._interval(x, slope)
        room = np.maximum(np.minimum(-least, most), 0)
        if self.groups is None:
            return room
        spare = self.groups.weights / self.groups.measure - self._norms(np.clip(0, least, most))
        return np.maximum(room, self._spread(spare * (self._norms(x) == 0)) / self.groups.scale)

    def snap(self, x: Array, distance: float) -> Array:
        """``x`` with the entries that lie within ``distance`` of a kink or a bound put on it."""
        kink = np.where(self.threshold > 0, np.clip(0, self.lower, self.upper), np.inf)
        edges = np.array([kink, self.lower, self.upper])
        nearest = np.take_along_axis(edges, np.abs(edges - x).argmin(axis=0)[None], 0)[0]
        near = np.where(np.abs(nearest - x) <= distance, nearest, x)
        if self.groups is None:
            return near
        small = self._spread(
            (self._norms(x) <= self._norms(0 * x + distance)) & (self.groups.weights > 0)
        )
        return np.where(small, np.clip(0, self.lower, self.upper), near)

    def smooth_at(self, x: Array) -> Mask:
        """The entries that sit neither on a bound nor on a kink of the penalty."""
        smooth = (x > self.lower) & (x < self.upper) & ((x != 0) | (self.threshold == 0))
        if self.groups is not None:
            smooth &= self._spread((self._norms(x) > 0) | (self.groups.weights == 0))
        return smooth

    def orthant(self, x: Array, pseudo_gradient: Array) -> tuple[Array, Array]:
        """The box around ``x`` on which |·| is linear, chosen downhill at a kink.

        It shrinks to a point for an entry that is optimal on its kink or bound.
        """
        side = np.where(x != 0, np.sign(x), -np.sign(pseudo_gradient)) * (self.threshold > 0)
        held = ~self.smooth_at(x) & (pseudo_gradient == 0)
        low = np.where(side > 0, np.maximum(self.lower, 0), self.lower)
        high = np.where(side < 0, np.minimum(self.upper, 0), self.upper)
        return np.where(held, x, low), np.where(held, x, high)

    def slope_in(self, x: Array, slope: Array, low: Array, high: Array) -> Array:
        """The slope of the objective within the `orthant` from ``low`` to ``high``."""
        slope = slope + np.where(low >= 0, self.threshold, np.where(high <= 0, -self.threshold, 0))
        return slope + self._group_slope(x)

    def _group_slope(self, x: Array) -> Array | float:
        if self.groups is None:
            return 0.0
        return self._spread(ratio(self.groups.weights / self.groups.measure, self._norms(x))) * x

    def curvatures(self, x: Array) -> list[TermHessian]:
        """The Hessian of the penalty where it is smooth."""
        if self.groups is None:
            return []
        norms = self._norms(x)
        axis = (self.groups.scale * x).reshape(-1, self.groups.group) * ratio(1.0, norms)[:, None]
        return [TermHessian(self.groups, ratio(self.groups.weights, norms), 0 * norms, axis)]
