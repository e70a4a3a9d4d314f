"""The search for one count: exchanges among sites that cover the region, then local moves."""

from collections.abc import Sequence

import numpy as np
import scipy

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.placement.geometry.sites import distances, mismatch
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.sources import Source
from sparsecontrol.placement.model.system import Trajectory
from sparsecontrol.placement.search.exchange import Exchange
from sparsecontrol.placement.search.hop import hop
from sparsecontrol.placement.search.pool import Fit, Pool
from sparsecontrol.placement.search.slide import slide
from sparsecontrol.placement.strengths.responses import Knots

# Sites that cover the region: some to begin with, and more with each count. Few nodes all do.
_COVER, _COVER_PER_DEVICE, _FEW_NODES = 32, 6, 200
# The cover stays within this many numbers for its responses, and this many variables.
_MOST_NUMBERS, _MOST_VARIABLES = 150_000_000, 5000
# A schedule has this many variables while places are compared, and all have at most so many
# for the last moves to be made with every step.
_VARIABLES, _MOST_FOR_EVERY_STEP = 12, 500
_ROUNDS, _PERTURBATIONS, _RESTARTS, _SQUEEZES = 3, 30, 2, 4
# Arrangements are alike if they differ by at most this many times the widest gap of the cover.
_ALIKE = 1.0345
# The share of the merit that a slide need not win, and the neighbours that a hop may try in vain:
# to compare arrangements, in the end, and in the end on a large mesh.
_ROUGH, _FINE, _FRUGAL = (1e-3, 1), (1e-5, 6), (1e-3, 2)


class Finder:
    """Finds devices for any job. Its methods are collective.

    What a count adds to the cover is forgotten afterwards, so the devices for a count depend only
    on those for the count before it.

    Attributes:
        scans: How many arrangements were moved to their nearest minimum.
    """

    def __init__(self, job: Job, candidates: Candidates) -> None:
        self._job, self._candidates, self.scans = job, candidates, 0
        self._width = candidates.sites.lower.shape[1]
        self._knots = Knots(job.system.lengths, max(_VARIABLES // self._width, 4))
        self._spread = candidates.sites.spread()
        self._cover: list[tuple[Source | None, float]] = []
        self._lasting: Pool | None = None
        self._taken, self._complete, self.pitch = 0, False, 0.0

    def _pool(self, bases: Sequence[Trajectory], knots: Knots) -> Pool:
        pool = Pool(self._job, bases, knots)
        for source in self._job.free:
            pool.add(source)
        return pool

    def _next_site(self) -> bool:
        """Extend the cover by a node, which gives no device if that would be next to another."""
        if (found := next(self._spread, None)) is None:
            return False
        source = self._candidates.at(found[0].point)
        centres = np.reshape([each.centre for each, _ in self._cover if each], (-1, 3))
        if source and np.any(distances(centres, source.centre) < 0.2345 * found[1]):
            source = None
        self._cover.append((source, found[1]))
        return True

    def _covering(self, count: int, bases: Sequence[Trajectory]) -> Pool:
        """A new pool with the cover for this count."""
        if self._lasting is None or self._lasting.bases is not bases:
            self._lasting, self._taken = self._pool(bases, self._knots), 0
        pool, sites, wanted = (
            self._lasting,
            self._candidates.sites,
            _COVER + _COVER_PER_DEVICE * count,
        )
        if not self._candidates.slides and global_sum(sites.comm, sites.usable) <= _FEW_NODES:
            wanted = max(wanted, _FEW_NODES + 1)
        while (size := len(pool.sources) - pool.given) < wanted and self._taken < 8 * wanted:
            if size >= 8 + 2 * count:
                numbers, variables = pool.footprint()
                if size * numbers > _MOST_NUMBERS or size * variables > _MOST_VARIABLES:
                    break
            if self._taken == len(self._cover) and not self._next_site():
                self._complete = not self._candidates.slides
                break
            source, self.pitch = self._cover[self._taken]
            self._taken += 1
            if source:
                pool.add(source)
        self.pitch = min(self.pitch, self._job.sources.extent)
        return pool.subset(range(pool.given, len(pool.sources)))

    def find(
        self, count: int, earlier: Sequence[Source], bases: Sequence[Trajectory], exact: bool = True
    ) -> tuple[list[Source], bool]:
        """At most ``count`` devices, and whether the search came to rest.

        Unless the ``bases`` are ``exact``, the last small moves would mean nothing.
        """
        pool, random = self._covering(count, bases), np.random.default_rng(count)
        exchange = Exchange(pool, self._candidates.room)
        start = exchange.fit(self._admit(pool, source) for source in earlier)
        self._admit_steepest(pool, start)
        grown = exchange.descend(exchange.grow(start, count), count)
        best = exchange.best([start, self._refine(exchange, grown)])
        best = exchange.best([best, *self._squeeze(exchange, best, count)])
        seen = [grown, best]
        for _ in range(_ROUNDS):
            if pool.is_exact(best):
                break
            before = best
            self._admit_steepest(pool, best)
            for restart in self._restarts(exchange, best, count, random, seen):
                seen.append(self._refine(exchange, restart))
                best = exchange.best([best, seen[-1]])
            if best.merit >= before.merit - pool.margin(before, 1e-6 if self._complete else 1e-2):
                break
        best = exchange.prune(best)
        if exact:
            return self._finish(pool, best)
        return [pool.sources[member] for member in best.members], True

    def adjust(
        self, sources: Sequence[Source], bases: Sequence[Trajectory]
    ) -> tuple[list[Source], bool]:
        """The same devices at the nearest minimum, and whether they came to rest."""
        pool = self._pool(bases, self._knots)
        return self._finish(pool, Exchange(pool, self._candidates.room).fit(map(pool.add, sources)))

    def finish_on_mesh(
        self, sources: Sequence[Source], bases: Sequence[Trajectory], radius: float
    ) -> tuple[list[Source], bool]:
        """`adjust` within about ``radius``, with as few solves as will do."""
        pool = self._pool(bases, self._knots)
        fit = Exchange(pool, self._candidates.room).fit(map(pool.add, sources))
        pool, fit, settled = self._move(pool, fit, radius, _FRUGAL)
        return [pool.sources[member] for member in fit.members], settled

    @staticmethod
    def _admit(pool: Pool, source: Source, known: Pool | None = None) -> int:
        """The number of the device in the pool, or of one in the same place."""
        for number, other in enumerate(pool.sources[pool.given :], pool.given):
            if np.array_equal(other.centre, source.centre):
                return number
        return pool.add(source, known)

    def _admit_steepest(self, pool: Pool, fit: Fit) -> None:
        """Take in the nodes at which a small device would help most, which the cover may miss."""
        if not self._complete:
            for source in self._candidates.steepest(pool.adjoints(fit), _ALIKE * self.pitch):
                self._admit(pool, source)

    def _move(
        self, pool: Pool, fit: Fit, radius: float, effort: tuple[float, int]
    ) -> tuple[Pool, Fit, bool]:
        self.scans += 1
        if self._candidates.slides:
            return slide(pool, fit, self._candidates, radius, effort[0])
        return *hop(pool, fit, self._candidates, radius, effort[1]), True

    def _refine(self, exchange: Exchange, fit: Fit) -> Fit:
        """The fit at the nearest minimum, whose devices join the pool."""
        if self._complete:
            return fit
        other, moved, _ = self._move(exchange.pool, fit, self.pitch / 2, _ROUGH)
        members = [self._admit(exchange.pool, other.sources[m], other) for m in moved.members]
        return exchange.fit(members, moved)

    def _squeeze(self, exchange: Exchange, fit: Fit, count: int) -> list[Fit]:
        """Fits with one more device that pushes the others aside, if no site is left for it."""
        pool, candidates, fits = exchange.pool, self._candidates, list[Fit]()
        if not (candidates.slides and 0 < len(fit.members) < count):
            return fits
        centres = np.array([source.centre for source in pool.sources[pool.given :]])
        taken = centres[np.array(fit.members) - pool.given]
        gaps = np.round(scipy.spatial.distance.cdist(centres, taken).min(axis=1) / self.pitch, 6)
        gaps[pool.forecasts(fit)[pool.given :] <= pool.margin(fit)] = 0
        for site in np.argsort(-gaps, kind="stable")[: min(_SQUEEZES, np.count_nonzero(gaps))]:
            bodies = candidates.room.settle(np.vstack([taken, centres[site]])) or []
            if sources := list(filter(None, map(candidates.shaped, bodies))):
                squeezed = exchange.fit((self._admit(pool, each) for each in sources), fit)
                fits.append(self._refine(exchange, squeezed))
        return fits

    def _restarts(
        self,
        exchange: Exchange,
        best: Fit,
        count: int,
        random: np.random.Generator,
        seen: list[Fit],
    ) -> list[Fit]:
        """The best other arrangements in the pool, which join those ``seen``.

        They stand on coarser sites than ``best``, so one with a higher merit may end lower.
        """
        found, leader = [exchange.descend(best, count)], best
        for _ in range(_PERTURBATIONS // (3 if len(self._knots.steps) > 1 else 1)):
            leader = exchange.best([leader, found[-1]])
            found.append(exchange.perturb(leader, count, random))
        restarts = [leader] if (leader := exchange.best([leader, found[-1]])) is not best else []
        seen += restarts
        while len(restarts) < _RESTARTS:
            found = [f for f in found if not any(self._alike(exchange.pool, f, o) for o in seen)]
            if not found:
                break
            restarts.append(exchange.best(found))
            seen.append(restarts[-1])
        return restarts

    def _alike(self, pool: Pool, fit: Fit, other: Fit) -> bool:
        """Whether two fits differ by less than the cover resolves."""
        points = (np.array([pool.sources[m].centre for m in e.members]) for e in (fit, other))
        return mismatch(*points) <= _ALIKE * self.pitch

    def _finish(self, pool: Pool, fit: Fit) -> tuple[list[Source], bool]:
        """Make the last moves, with a strength for every step if that is affordable."""
        lengths, sources = self._job.system.lengths, [pool.sources[m] for m in fit.members]
        variables = len(lengths) * sum(source.width for source in self._job.free + sources)
        invariant = all(base.linearisation.invariant for base in pool.bases)
        if (
            len(self._knots.steps) < len(lengths)
            and invariant
            and variables <= _MOST_FOR_EVERY_STEP
        ):
            pool = self._pool(pool.bases, Knots(lengths))
            fit = Exchange(pool, self._candidates.room).fit(map(pool.add, sources), fit)
        pool, fit, settled = self._move(pool, fit, self.pitch / 8, _FINE)
        return [pool.sources[member] for member in fit.members], settled
