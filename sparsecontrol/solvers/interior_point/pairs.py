"""Slacks of linear inequalities with their multipliers, and the products that a step aims for."""

import numpy as np

from sparsecontrol.linalg.space import Array

# Gondzio's corrector moves the products into this range, as multiples of their target.
_LOW, _HIGH = 0.1, 10.0


class Pairs:
    """Positive slacks and multipliers, whose products are μ · ``size`` on the central path.

    Sums are over this rank, with ``weights``. A pair without weight stays as it is.

    Attributes:
        slack_step, multiplier_step: The latest Newton step, which the barrier sets.
    """

    def __init__(self, slack: Array, size: Array | float, weights: Array) -> None:
        self.slack, self.multiplier = slack, size / slack
        self._size, self._weights = size, weights
        self.slack_step = self.multiplier_step = self._goal = 0 * slack
        self._uncorrected = self._goal, self.slack_step, self.multiplier_step

    def aim(self, mu: float, correct: bool) -> None:
        """Aim at ``mu``, with Mehrotra's correction for the latest step if ``correct``."""
        self._goal = mu * self._size - correct * self.slack_step * self.multiplier_step

    def recentre(self, mu: float, length: float) -> None:
        """Aim so that no product is an outlier after the latest step at this ``length``."""
        products, centre = self._products(length), mu * self._size
        change = np.clip(products, _LOW * centre, _HIGH * centre) - products
        self._uncorrected = self._goal, self.slack_step, self.multiplier_step
        self._goal = self._goal + np.maximum(change, -_HIGH * centre)

    def weigh_corrector(self, weight: float) -> None:
        """Keep this share of what the last `recentre` added to the aim."""
        self._goal = self._uncorrected[0] + weight * (self._goal - self._uncorrected[0])

    def longest_by_weight(self, weights: Array) -> Array:
        """The `longest`, up to 1, that each of these shares of the latest corrector would give."""
        values = np.append(self.slack, self.multiplier)
        old = np.append(self._uncorrected[1], self._uncorrected[2]) / values
        change = np.append(self.slack_step, self.multiplier_step) / values - old
        blocking = np.minimum(old, old + weights.max() * change) < -1
        rates = old[blocking] + weights[:, None] * change[blocking]
        return -1 / rates.min(axis=1, initial=-1)

    def target(self) -> Array:
        """The step of each slack if its multiplier stood still."""
        return self._goal / self.multiplier - self.slack

    def ratio(self) -> Array:
        """Each slack over its multiplier."""
        return self.slack / self.multiplier

    def longest(self) -> float:
        """The length at which the latest step takes a slack or a multiplier to zero."""
        rates = self.slack_step / self.slack, self.multiplier_step / self.multiplier
        fastest = min(np.min(each, initial=0) for each in rates)
        return -1 / fastest if fastest else np.inf

    def _products(self, length: float) -> Array:
        slack = self.slack + length * self.slack_step
        return slack * (self.multiplier + length * self.multiplier_step)

    def total(self, values: Array | float) -> float:
        """The weighted sum of a value for each pair."""
        return float(np.sum(np.broadcast_to(self._weights * values, self.slack.shape)))

    def initial_complementarity(self) -> float:
        """The sum of the products at μ = 1."""
        return self.total(self._size)

    def complementarity(self, length: float) -> float:
        """The sum of the products after the latest step at this ``length``."""
        return self.total(self._products(length))

    def barrier_change(self, length: float, mu: float) -> float:
        """The change of the logarithmic barrier along that step."""
        return -mu * self.total(self._size * np.log1p(length * self.slack_step / self.slack))

    def advance(self, length: float) -> None:
        """Take that step."""
        self.slack = self.slack + length * self.slack_step
        self.multiplier = self.multiplier + length * self.multiplier_step


def central_parts(z: Array, size: Array | float) -> Array:
    """The p and n with p − n = z that minimise p + n − size · log pn."""
    small = size / 2 + size**2 / (2 * (np.hypot(size, z) + np.abs(z)))
    return small + np.maximum([z, -z], 0)
