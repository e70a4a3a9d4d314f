"""Add, drop and exchange the devices of a pool while the merit falls."""

from collections.abc import Iterable

import numpy as np

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.space import Mask
from sparsecontrol.placement.geometry.room import Room
from sparsecontrol.placement.search.pool import Fit, Pool

# How many of the best forecasts are checked by a fit at least and at most, as limits belie them.
_LEAST_TRIALS, _MOST_TRIALS = 2, 10


class Exchange:
    """Moves within a pool, which may grow. They take no PDE solve."""

    def __init__(self, pool: Pool, room: Room) -> None:
        self.pool, self._room = pool, room
        self._fits: dict[tuple[int, ...], Fit] = {}
        self._additions: dict[tuple[object, ...], Fit | None] = {}
        self._clashes: dict[int, list[bool]] = {}

    def _try(self, members: Iterable[int], near: Fit | None, cutoff: float = np.inf) -> Fit | None:
        key = tuple(sorted(members))
        if key not in self._fits and (found := self.pool.fit(key, near, cutoff)):
            self._fits[key] = found
        return self._fits.get(key)

    def fit(self, members: Iterable[int], near: Fit | None = None) -> Fit:
        """The fit of these devices, or of as many of the first as can be fitted."""
        members = list(members)
        for size in range(len(members), -1, -1):
            if found := self._try(members[:size], near):
                return found
        raise SolveError("The quadratic program for the strengths could not be solved.")

    def best(self, fits: Iterable[Fit]) -> Fit:
        """The fit with the lowest merit, and the first of those that tie."""
        fits = list(fits)
        lowest = min(fits, key=lambda fit: fit.merit)
        return next(fit for fit in fits if not self.pool.better(lowest, fit))

    def open_to(self, members: Iterable[int]) -> Mask:
        """The candidates that may stand beside these devices."""
        sources, given = self.pool.sources, self.pool.given
        allowed = np.arange(len(sources)) >= given
        for member in members:
            known, body = self._clashes.setdefault(member, [True] * given), sources[member].body
            for other in sources[len(known) :]:
                assert body is not None and other.body is not None
                known.append(self._room.clash(body, other.body) is not None)
            allowed &= ~np.array(known)
        return allowed

    def extend(self, fit: Fit) -> Fit | None:
        """The best fit with one more device, if any can stand."""
        key = fit.members, len(self.pool.sources)
        if key not in self._additions:
            gains = np.where(self.open_to(fit.members), self.pool.forecasts(fit), -np.inf)
            bound = any(len(c.keys) or c.budget.any() or c.rates.any() for c in fit.cases)
            best: Fit | None = None
            for trial in range(_MOST_TRIALS):
                if (top := gains.max(initial=-np.inf)) == -np.inf:
                    break
                hope = (4 if bound else 1.5) * top
                if best and trial >= _LEAST_TRIALS and fit.merit - hope >= best.merit:
                    break
                member = int(np.argmax(gains >= top - 1e-7 * abs(top)))
                gains[member] = -np.inf
                new = self._try([*fit.members, member], best or fit, best.merit if best else np.inf)
                if new and (best is None or self.pool.better(new, best)):
                    best = new
            self._additions[key] = best
        return self._additions[key]

    def without(self, fit: Fit, gone: Iterable[int]) -> Fit:
        """The fit of the other devices."""
        gone = set(gone)
        return self.fit([member for member in fit.members if member not in gone], fit)

    def grow(self, fit: Fit, count: int) -> Fit:
        """Add the most useful device, until there are ``count`` or none can stand."""
        while len(fit.members) < count and (more := self.extend(fit)):
            fit = more
        return fit

    def shrink(self, fit: Fit, count: int) -> Fit:
        """Drop the least useful device, until there are ``count``."""
        while len(fit.members) > count:
            fit = self.best(self.without(fit, [member]) for member in fit.members)
        return fit

    def prune(self, fit: Fit) -> Fit:
        """Drop the devices that do not lower the merit."""
        while fit.members and not self.pool.better(
            fit, fewer := self.shrink(fit, len(fit.members) - 1)
        ):
            fit = fewer
        return fit

    def descend(self, fit: Fit, count: int) -> Fit:
        """Replace one device after another by the best there is, for as long as that helps."""
        while True:
            before = fit
            if len(fit.members) < count and (more := self.extend(fit)):
                fit = self.best([fit, more])
            for member in before.members:
                if member in fit.members and (other := self.extend(self.without(fit, [member]))):
                    fit = self.best([fit, other])
            if fit is before:
                return fit

    def perturb(self, fit: Fit, count: int, random: np.random.Generator) -> Fit:
        """Leave a local minimum by a random change of several devices, and descend again."""
        several = int(random.integers(1, 4))
        if not fit.members or random.random() < 0.2:
            return self.descend(self.shrink(self.grow(fit, count + several), count), count)
        members = random.permutation(fit.members)[several:].tolist()
        while len(members) < len(fit.members) and (allowed := self.open_to(members)).any():
            members.append(int(random.choice(np.flatnonzero(allowed))))
        return self.descend(self.grow(self.fit(members, fit), count), count)
