"""The search for the best devices, one count after another."""

import numpy as np
from scipy.spatial.distance import cdist

from sparsecontrol.linalg.collective import largest
from sparsecontrol.placement.exchange import Exchange
from sparsecontrol.placement.lasso_path import SparsePath
from sparsecontrol.placement.reduced_cost import Plant
from sparsecontrol.placement.screening import Scout
from sparsecontrol.placement.sites import Site, distances
from sparsecontrol.placement.working_set import Fit, Pool

# Sites that cover the region: some to begin with, and more with each count.
_COVER, _COVER_PER_DEVICE = 32, 6
_ROUNDS, _SHAKES, _RIVALS = 3, 30, 3
# Arrangements are alike if they differ by at most this many times the widest gap of the cover.
# The odd figure keeps the distances of a regular mesh from tying with it.
_ALIKE = 1.4567
_ALTERNATIVES, _WALK_PER_DEVICE = 3, 3
# Scans in a row that may bring sites of which none helps, and all scans for one count.
_PATIENCE, _MOST_SCANS = 3, 2000
# What further scans may win, as a multiple of what the last one did.
_HOPE = 4
# A round must win this many times the least gain that counts, for another to follow.
_NOTABLE = 1000


class Search:
    """Finds the devices for the counts 1, 2, … in turn.

    The pool has a lasting part: the support of the sparse solution, and sites that cover the
    region evenly. What one count adds to that is forgotten before the next. So the pool stays
    small, and the devices for a count depend only on those for the count before it.

    Attributes:
        pool: The sites that the latest fit refers to.
        scout: What fills it.
    """

    def __init__(self, plant: Plant, spacing: float) -> None:
        self._plant, self._sites = plant, plant.devices.sites
        self.pool = Pool(plant.devices.components)
        self.scout = Scout(plant, self.pool)
        self._exchange = Exchange(self.pool, plant.at_rest, spacing)
        self._sparse = SparsePath(self._sites, self.scout, self.pool)
        self._gaps = np.full(len(self._sites.points), np.finfo(float).max)
        self._covering = self._last_scan = 0
        self._pitch, self._support = 0.0, list[int]()

    def prepare(self, count: int) -> None:
        """Extend the lasting part of the pool for the next count."""
        self.scout.rewind()
        cover = []
        while self._covering < _COVER + _COVER_PER_DEVICE * count:
            if not (site := self._sites.best(self._gaps, 0.0)):
                break
            cover.append(site)
            self._gaps = np.minimum(self._gaps, distances(self._sites.points, site.point))
            self._covering += 1
        self.scout.admit(cover)
        self._pitch = largest(self._sites.comm, self._gaps[self._sites.usable])
        self._support = self._sparse.support(2 * count)
        self.scout.mark()

    def refit(self, sites: list[Site]) -> Fit:
        """The best strengths at these sites."""
        return self.pool.fit(self.scout.admit(sites))

    def improve(self, earlier: Fit, count: int) -> tuple[Fit, bool]:
        """The best fit with at most ``count`` devices, and whether the search came to rest."""
        exchange, random = self._exchange, np.random.default_rng(count)
        self._last_scan = self.scout.scans + _MOST_SCANS
        starts = exchange.grow(earlier, count), exchange.shrink(self.pool.fit(self._support), count)
        grown, sparse = (exchange.descend(start, count) for start in starts)
        ahead, behind = (sparse, grown) if exchange.better(sparse, grown) else (grown, sparse)
        best = self._settle(ahead, count)
        best = exchange.best([best, self._settle(behind, count, best)])
        seen: list[Fit] = []
        for _ in range(_ROUNDS):
            if exchange.is_exact(best):
                break
            before = best
            seen.append(best)
            for rival in self._rivals(best, count, random, seen):
                seen.append(self._settle(rival, count, best))
                best = exchange.best([best, seen[-1]])
            best = exchange.best([best, self._overshoot(best, count)])
            best = self._nudge(best, count)
            if best.change >= before.change - _NOTABLE * exchange.margin(before):
                break
        return self._lean(exchange.best([earlier, best])), self.scout.scans < self._last_scan

    def _settle(self, fit: Fit, count: int, leader: Fit | None = None) -> Fit:
        """Move and exchange devices over all sites while the cost falls.

        The steps shrink quickly, so it gives up when they are too small to catch a ``leader``.
        """
        exchange, idle = self._exchange, 0
        fit = exchange.descend(fit, count)
        while idle < _PATIENCE and self.scout.scans < self._last_scan:
            if not self.scout.scan(fit, exchange.spacing, exchange.margin(fit), slice(count)):
                break
            moved = exchange.descend(fit, count)
            hope = _HOPE * (fit.change - moved.change) + exchange.margin(moved)
            if leader and moved.change - leader.change > hope:
                return moved
            fit, idle = moved, idle + 1 if moved is fit else 0
        return fit

    def _rivals(
        self, best: Fit, count: int, random: np.random.Generator, seen: list[Fit]
    ) -> list[Fit]:
        """The best other arrangements in the pool, which join those ``seen``.

        They stand on coarser sites than ``best``, so a rival that is behind may yet win.
        """
        exchange, found, rivals = self._exchange, [], list[Fit]()
        for _ in range(_SHAKES):
            self._plant.pause()
            found.append(exchange.shake(best, count, random))
            best = exchange.best([best, found[-1]])
        while len(rivals) < _RIVALS:
            found = [fit for fit in found if not any(self._alike(fit, other) for other in seen)]
            if not found:
                break
            rivals.append(exchange.best(found))
            seen.append(rivals[-1])
        return [best, *rivals] if best not in seen else rivals

    def _alike(self, fit: Fit, other: Fit) -> bool:
        """Whether two fits differ by less than the covering sites resolve."""
        if not (fit.members and other.members):
            return fit.members == other.members
        gaps = cdist(*(self.pool.points[list(each.members)] for each in (fit, other)))
        return max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) <= _ALIKE * self._pitch

    def _nudge(self, fit: Fit, count: int) -> Fit:
        """Take in the next best sites for each device, and walk among them."""
        exchange = self._exchange
        for _ in range(_ALTERNATIVES):
            self.scout.scan(fit, exchange.spacing, -np.inf, slice(-1))
        moved = exchange.wander(fit, count, _WALK_PER_DEVICE * count)
        return self._settle(moved, count) if exchange.better(moved, fit) else fit

    def _overshoot(self, fit: Fit, count: int) -> Fit:
        """Add devices beyond the count and drop the weakest, which moves several at once."""
        exchange, wide = self._exchange, fit
        for size in range(len(fit.members), 2 * count):
            self.scout.scan(wide, exchange.spacing, exchange.margin(wide), slice(-1, None))
            wide = exchange.grow(wide, size + 1)
        narrow = exchange.descend(exchange.shrink(wide, count), count)
        return self._settle(narrow, count) if exchange.better(narrow, fit) else fit

    def _lean(self, fit: Fit) -> Fit:
        """Drop the devices that do not lower the cost."""
        exchange = self._exchange
        while fit.members and not exchange.better(
            fit, fewer := exchange.shrink(fit, len(fit.members) - 1)
        ):
            fit = fewer
        return fit
