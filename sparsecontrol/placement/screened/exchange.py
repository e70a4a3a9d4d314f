"""The search in a working set: add, drop and exchange devices while the cost falls."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.geometry.sites import distances
from sparsecontrol.placement.screened.swap_gains import Candidates, SwapGains
from sparsecontrol.placement.screened.working_set import Fit, WorkingSet

# A move must win this share of the cost that is left, and more than rounding could.
_WORTHWHILE, _ROUNDING = 1e-6, 1e-12
# How many of the best forecasts are checked by a fit, since limits can belie them.
_TRIALS = 6


class Exchange:
    """Moves within a working set. They take no PDE solve.

    Args:
        working: The sites.
        uncontrolled: The cost with no device.
        spacing: The least distance between two devices.
        pause: Called before each forecast. It may raise to end the work.
    """

    def __init__(
        self, working: WorkingSet, uncontrolled: float, spacing: float, pause: Callable[[], None]
    ) -> None:
        self._working, self._uncontrolled, self.spacing = working, uncontrolled, spacing
        self._pause = pause

    def margin(self, fit: Fit) -> float:
        """The least fall of the cost from ``fit`` that counts."""
        won = abs(fit.change)
        return _WORTHWHILE * min(abs(self._uncontrolled + fit.change), won) + _ROUNDING * won

    def is_exact(self, fit: Fit) -> bool:
        """Whether only rounding is left of the cost."""
        return abs(self._uncontrolled + fit.change) <= _ROUNDING * abs(fit.change)

    def better(self, new: Fit, old: Fit) -> bool:
        """Whether ``new`` has the lower cost, by more than a tie."""
        return new.change < old.change - self.margin(old)

    def best(self, fits: Iterable[Fit]) -> Fit:
        """The fit with the lowest cost, and the first of those that tie."""
        fits = list(fits)
        lowest = min(fits, key=lambda fit: fit.change)
        return next(fit for fit in fits if not self.better(lowest, fit))

    def _gains(self, fit: Fit) -> Array:
        self._pause()
        working, c = self._working, self._working.components
        rows, size = working.gram[working.variables(fit.members)], len(working.sites)
        own = np.arange(size * c).reshape(size, c).T
        candidates = Candidates(
            working.points,
            (working.slope + fit.strengths.ravel() @ rows)[own],
            rows[:, own],
            working.gram[own[:, None], own[None]],
            working.lower[own],
            working.upper[own],
        )
        gains = SwapGains(working, fit).gains(candidates, self.spacing)
        gains[:, list(fit.members)] = -np.inf
        return gains

    def grow(self, fit: Fit, count: int) -> Fit:
        """Add the most useful device, until there are ``count`` or no site is left."""
        while len(fit.members) < count:
            gains = self._gains(fit)[-1]
            leaders = _leaders(gains, -np.inf, self.margin(fit))
            if not leaders:
                break
            fit = self._working.fit([*fit.members, leaders[0]], fit)
        return fit

    def shrink(self, fit: Fit, count: int) -> Fit:
        """Drop the least useful device, until there are ``count`` and they keep their spacing."""
        while (crowded := self._crowded(fit)).any() or len(fit.members) > count:
            self._pause()
            losses = SwapGains(self._working, fit).losses[:-1]
            scores = np.where(crowded | ~crowded.any(), -losses, -np.inf)
            fit = self.without(fit, _leaders(scores, -np.inf, self.margin(fit))[:1])
        return fit

    def _crowded(self, fit: Fit) -> NDArray[np.bool_]:
        points = self._working.points[list(fit.members)]
        gaps = np.linalg.norm(points - points[:, None], axis=2) + np.diag([np.inf] * len(points))
        return (gaps < self.spacing * (1 - 1e-12)).any(axis=1)

    def without(self, fit: Fit, devices: Iterable[int]) -> Fit:
        """The fit of the other devices."""
        return self._working.fit(np.delete(np.array(fit.members), list(devices)).tolist(), fit)

    def descend(self, fit: Fit, count: int) -> Fit:
        """Make the best exchange, or addition up to ``count``, for as long as one helps."""
        while True:
            gains = self._gains(fit)[: count if len(fit.members) >= count else None]
            for move in _leaders(gains.ravel(), self.margin(fit), self.margin(fit)):
                if self.better(new := self._swap(fit, *divmod(move, gains.shape[1])), fit):
                    fit = new
                    break
            else:
                return fit

    def tabu_search(self, fit: Fit, count: int, steps: int) -> Fit:
        """The best fit on a walk of exchanges, uphill too, that returns to no site it has left.

        Devices on a mesh can be stuck where two must step aside together.
        """
        best, left = fit, list[int]()
        for _ in range(steps):
            gains = self._gains(fit)[:-1]
            gains[:, left] = -np.inf
            if not (moves := _leaders(gains.ravel(), -np.inf, self.margin(fit))):
                break
            device, site = divmod(moves[0], gains.shape[1])
            left.append(fit.members[device])
            fit = self._swap(fit, device, site)
            best = self.best([best, fit])
        return self.descend(best, count)

    def _swap(self, fit: Fit, device: int, site: int) -> Fit:
        return self._working.fit([*fit.members[:device], *fit.members[device + 1 :], site], fit)

    def perturb(self, fit: Fit, count: int, random: np.random.Generator) -> Fit:
        """Leave a local minimum by a random change of several devices, and descend again."""
        size, points = len(fit.members), self._working.points
        several = int(random.integers(1, 4))
        if not size or random.random() < 0.3:
            return self.descend(self.shrink(self.grow(fit, count + several), count), count)
        gone = random.permutation(size)[:several]
        fit = self.without(fit, gone)
        for site in random.integers(len(points), size=len(gone)).tolist():
            gaps = distances(points[list(fit.members)], points[site])
            if site not in fit.members and (gaps >= self.spacing * (1 - 1e-12)).all():
                fit = self._working.fit([*fit.members, site], fit)
        return self.descend(self.grow(fit, count), count)


def _leaders(scores: Array, floor: float, tie: float) -> list[int]:
    """The few highest scores above ``floor``. Of those within ``tie``, the earliest comes first."""
    scores, leaders = scores.copy(), list[int]()
    while len(leaders) < _TRIALS and (top := scores.max(initial=floor)) > floor:
        leaders.append(int(np.argmax(scores >= top - max(0.1 * tie, 1e-9 * abs(top)))))
        scores[leaders[-1]] = -np.inf
    return leaders
