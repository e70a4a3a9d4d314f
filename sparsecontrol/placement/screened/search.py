"""The search for the best devices, one count after another."""

import numpy as np

from sparsecontrol.placement.geometry.sites import Site, mismatch
from sparsecontrol.placement.screened.exchange import Exchange
from sparsecontrol.placement.screened.lasso_path import SparsePath
from sparsecontrol.placement.screened.reduced_cost import Quadratic
from sparsecontrol.placement.screened.screening import Screening
from sparsecontrol.placement.screened.working_set import Fit, WorkingSet

# Sites that cover the region: some to begin with, and more with each count.
_COVER, _COVER_PER_DEVICE = 32, 6
_ROUNDS, _PERTURBATIONS, _RESTARTS = 3, 30, 3
# On a coarse model a site must promise this many times the least gain that counts, over the count.
_COARSE = 20_000
# Arrangements are alike if they differ by at most this many times the widest gap of the cover.
# The odd figure keeps the distances of a regular mesh from tying with it.
_ALIKE = 1.4567
_ALTERNATIVES, _WALK_PER_DEVICE = 3, 3
# Scans in a row that may bring sites of which none helps, and all scans for one count.
_PATIENCE, _MOST_SCANS = 3, 2000
# What further scans may win, as a multiple of what the last one did.
_OUTLOOK = 4
# A round must win this many times the least gain that counts, for another to follow.
_NOTABLE = 1000


class Search:
    """Finds the devices for the counts 1, 2, … in turn.

    The working set has a lasting part: the support of the sparse solution, and sites that cover
    the region evenly. What one count adds to that is forgotten before the next. So it stays
    small, and the devices for a count depend only on those for the count before it.

    Args:
        reduced: The cost.
        spacing: The least distance between two devices.
        exact: Whether the cost is so exact that the choice among neighbouring sites matters.

    Attributes:
        sites: All sites.
        working: The sites that the latest fit refers to.
        screening: What fills it.
    """

    def __init__(self, reduced: Quadratic, spacing: float, exact: bool) -> None:
        self.sites, self._exact = reduced.sites, exact
        self.working = WorkingSet(reduced.slope.shape[1])
        self.screening = Screening(reduced, self.working)
        self._exchange = Exchange(self.working, reduced.uncontrolled, spacing, reduced.pause)
        self._sparse = SparsePath(reduced, self.screening, self.working)
        self._spread = self.sites.spread()
        self._next = next(self._spread, None)
        self._covering = self._last_scan = 0
        self._pitch, self._support = 0.0, list[int]()

    def prepare(self, count: int) -> None:
        """Extend the lasting part of the working set for the next count."""
        self.screening.rewind()
        cover = []
        while self._next and self._covering < _COVER + _COVER_PER_DEVICE * count:
            cover.append(self._next[0])
            self._next, self._covering = next(self._spread, None), self._covering + 1
        self.screening.admit(cover)
        self._pitch = self._next[1] if self._next else 0.0
        self._support = self._sparse.support(2 * count)
        self.screening.mark()

    def refit(self, sites: list[Site]) -> Fit:
        """The best strengths at these sites, or at as many as keep their spacing."""
        fit = self.working.fit(set(self.screening.admit(sites)))
        return self._exchange.shrink(fit, len(sites))

    def improve(self, earlier: Fit, count: int, thorough: bool) -> tuple[Fit, bool]:
        """The best fit with at most ``count`` devices, and whether the search came to rest.

        A ``thorough`` search starts again from other arrangements.
        """
        exchange, random = self._exchange, np.random.default_rng(count)
        self._last_scan = self.screening.scans + _MOST_SCANS
        starts = (
            exchange.grow(earlier, count),
            exchange.shrink(self.working.fit(self._support), count),
        )
        grown, sparse = (exchange.descend(start, count) for start in starts)
        ahead, behind = (sparse, grown) if exchange.better(sparse, grown) else (grown, sparse)
        best = self._local_search(ahead, count)
        best = exchange.best([best, self._local_search(behind, count, best)])
        seen, notable = list[Fit](), _NOTABLE * (1 if self._exact else 10)
        for _ in range(_ROUNDS * thorough):
            if exchange.is_exact(best):
                break
            before = best
            seen.append(best)
            for restart in self._restarts(best, count, random, seen):
                seen.append(self._local_search(restart, count, best))
                best = exchange.best([best, seen[-1]])
            if self._exact:
                best = exchange.best([best, self._add_and_drop(best, count)])
                best = self._refine_sites(best, count)
            if best.change >= before.change - notable * exchange.margin(before):
                break
        return self._prune(exchange.best([earlier, best])), self.screening.scans < self._last_scan

    def _local_search(self, fit: Fit, count: int, leader: Fit | None = None) -> Fit:
        """Move and exchange devices over all sites while the cost falls.

        The steps shrink quickly, so it gives up when they are too small to catch a ``leader``.
        """
        exchange, idle, factor = self._exchange, 0, 1 if self._exact else _COARSE / count
        fit = exchange.descend(fit, count)
        while idle < _PATIENCE and self.screening.scans < self._last_scan:
            if not self.screening.scan(
                fit, exchange.spacing, factor * exchange.margin(fit), slice(count)
            ):
                break
            moved = exchange.descend(fit, count)
            outlook = _OUTLOOK * (fit.change - moved.change) + exchange.margin(moved)
            if leader and moved.change - leader.change > outlook:
                return moved
            fit, idle = moved, idle + 1 if moved is fit else 0
        return fit

    def _restarts(
        self, best: Fit, count: int, random: np.random.Generator, seen: list[Fit]
    ) -> list[Fit]:
        """The best other arrangements in the working set, which join those ``seen``.

        They stand on coarser sites than ``best``, so one with a higher cost may end lower.
        """
        exchange, found, restarts = self._exchange, [], list[Fit]()
        for _ in range(_PERTURBATIONS):
            found.append(exchange.perturb(best, count, random))
            best = exchange.best([best, found[-1]])
        while len(restarts) < _RESTARTS:
            found = [fit for fit in found if not any(self._alike(fit, other) for other in seen)]
            if not found:
                break
            restarts.append(exchange.best(found))
            seen.append(restarts[-1])
        return [best, *restarts] if best not in seen else restarts

    def _alike(self, fit: Fit, other: Fit) -> bool:
        """Whether two fits differ by less than the covering sites resolve."""
        points = (self.working.points[list(each.members)] for each in (fit, other))
        return mismatch(*points) <= _ALIKE * self._pitch

    def _refine_sites(self, fit: Fit, count: int) -> Fit:
        """Take in the next best sites for each device, and walk among them."""
        exchange = self._exchange
        for _ in range(_ALTERNATIVES):
            self.screening.scan(fit, exchange.spacing, -np.inf, slice(-1))
        moved = exchange.tabu_search(fit, count, _WALK_PER_DEVICE * count)
        return self._local_search(moved, count) if exchange.better(moved, fit) else fit

    def _add_and_drop(self, fit: Fit, count: int) -> Fit:
        """Add devices beyond the count and drop the weakest, which moves several at once."""
        exchange, wide = self._exchange, fit
        for size in range(len(fit.members), 2 * count):
            self.screening.scan(wide, exchange.spacing, exchange.margin(wide), slice(-1, None))
            wide = exchange.grow(wide, size + 1)
        narrow = exchange.descend(exchange.shrink(wide, count), count)
        return self._local_search(narrow, count) if exchange.better(narrow, fit) else fit

    def _prune(self, fit: Fit) -> Fit:
        """Drop the devices that do not lower the cost."""
        exchange = self._exchange
        while fit.members and not exchange.better(
            fit, fewer := exchange.shrink(fit, len(fit.members) - 1)
        ):
            fit = fewer
        return fit
