"""The search for the best devices, one count after another."""

import numpy as np

from sparsecontrol.studies.placement.exchange import Exchange
from sparsecontrol.studies.placement.plant import Plant
from sparsecontrol.studies.placement.pool import Fit, Pool
from sparsecontrol.studies.placement.scout import Scout
from sparsecontrol.studies.placement.sites import Site, distances
from sparsecontrol.studies.placement.sparse_path import SparsePath

P = dict(cover=48, per=8, shakes=40, rivals=2, patience=3, rounds=3, over=1)
_MOST_SCANS = 200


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
        self._covering = 0

    def prepare(self, count: int) -> None:
        """Extend the lasting part of the pool for the next count."""
        self.scout.rewind()
        while self._covering < P["cover"] + P["per"] * count:
            if not (site := self._sites.best(self._gaps, 0.0)):
                break
            self.scout.admit(site)
            self._gaps = np.minimum(self._gaps, distances(self._sites.points, site.point))
            self._covering += 1
        self._support = self._sparse.support(2 * count)
        self.scout.mark()

    def refit(self, sites: list[Site]) -> Fit:
        """The best strengths at these sites."""
        return self.pool.fit([self.scout.admit(site) for site in sites])

    def improve(self, earlier: Fit, count: int) -> tuple[Fit, bool]:
        """The best fit with at most ``count`` devices, and whether the search came to rest."""
        exchange, random = self._exchange, np.random.default_rng(count)
        self._last_scan = self.scout.scans + _MOST_SCANS * 5
        starts = [
            exchange.grow(earlier, count),
            exchange.shrink(self.pool.fit(self._support), count),
        ]
        best = exchange.best(self._settle(start, count) for start in starts)
        seen = {best.members}
        for _ in range(P["rounds"]):
            before = best
            for rival in self._rivals(best, count, random, seen):
                best = exchange.best([best, self._settle(rival, count)])
            best = exchange.best([best, self._overshoot(best, count)])
            if best is before:
                break
        return self._lean(exchange.best([earlier, best])), self.scout.scans < self._last_scan

    def _settle(self, fit: Fit, count: int) -> Fit:
        """Move and exchange devices over all sites while the cost falls."""
        exchange, idle = self._exchange, 0
        fit = exchange.descend(fit, count)
        while idle < P["patience"] and self.scout.scans < self._last_scan:
            if not self.scout.scan(fit, exchange.spacing, exchange.margin(fit), slice(count)):
                break
            moved = exchange.descend(fit, count)
            fit, idle = moved, idle + 1 if moved is fit else 0
        return fit

    def _rivals(self, best, count, random, seen):
        exchange, found, current = self._exchange, {}, best
        for _ in range(P["shakes"]):
            self._plant.pause()
            fit = exchange.shake(current, count, random)
            if fit.members not in seen:
                found[fit.members] = fit
            current = exchange.best([current, fit])
        seen.update(found)
        rivals = []
        while found and len(rivals) < P["rivals"]:
            rivals.append(found.pop(exchange.best(found.values()).members))
        return rivals

    def _overshoot(self, fit: Fit, count: int) -> Fit:
        """Add devices beyond the count and drop the weakest, which moves several at once."""
        exchange, wide = self._exchange, fit
        for size in range(len(fit.members), (1 + P["over"]) * count):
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
