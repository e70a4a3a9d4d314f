"""Which search serves a job, and on which model of its equation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.model.coarse import Coarse, coarsen, loosened
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.linearisation import Linearisation
from sparsecontrol.placement.model.sources import Source
from sparsecontrol.placement.model.system import Trajectory
from sparsecontrol.placement.screened.coarse_cost import CoarseQuadratic
from sparsecontrol.placement.screened.reduced_cost import ReducedQuadratic
from sparsecontrol.placement.screened.search import Search
from sparsecontrol.placement.search.finder import Finder

# By dimension, the unknowns above which the screened search works on a coarse model. The general
# one takes far fewer solves, and follows at this many times as much.
_LARGE, _GENERAL = {1: float("inf"), 2: 50_000, 3: 12_000}, 4
_MOST_SITES = 3000


class Strategy:
    """Finds the devices for one count after another. All methods are collective.

    Attributes:
        general: The search that serves any job.
    """

    def __init__(self, job: Job, candidates: Candidates) -> None:
        self._job, self._candidates, self.general = job, candidates, Finder(job, candidates)
        self._search: Search | None = None
        self._prepared = 0
        limits, system = job.limits[0], job.system
        # The screened search needs one quadratic cost in strengths that have only their own limits.
        self._screened = (
            candidates.device.shape is None
            and len(system.lengths) == len(job.rest) == 1
            and not (job.free or candidates.room.others or candidates.room.obstacles)
            and not (limits.soft or limits.budget < float("inf") or system.functionals)
        )

    @property
    def scans(self) -> int:
        """The scans of all sites and the local searches so far."""
        return self.general.scans + (self._search.screening.scans if self._search else 0)

    @cached_property
    def _models(self) -> dict[Linearisation, Coarse]:
        """A coarse model for each linearisation, or none at all."""
        equation, candidates = self._job.system.equation, self._candidates
        if equation.dofs.size <= _LARGE[equation.dimension] * (1 if self._screened else _GENERAL):
            return {}
        if not all(rest.linearisation.invariant for rest in self._job.rest):
            return {}
        rest, models = self._job.rest[0], {}
        adjoint = loosened(rest.linearisation).adjoint(rest.gradient)
        probes = candidates.steepest([adjoint], 0.1234 * self._job.sources.extent)
        for linear in dict.fromkeys(rest.linearisation for rest in self._job.rest):
            if not (model := coarsen(linear, probes, equation.dimension)):
                return {}
            models[linear] = model
        return models

    def _bases(self, change: Callable[[Linearisation], Linearisation]) -> list[Trajectory]:
        changed = {linear: change(linear) for linear in self._models}
        return [replace(r, linearisation=changed[r.linearisation]) for r in self._job.rest]

    @cached_property
    def _coarse_bases(self) -> list[Trajectory]:
        return self._bases(lambda linear: self._models[linear].of(linear))

    @cached_property
    def _pitch(self) -> float:
        """About how far apart the coarse model's nodes are in the region."""
        job, model = self._job, next(iter(self._models.values()))
        equation, region = job.system.equation, job.system.problem.variable.region
        nodes = min(model.prolongation.getSize()[1] // equation.dofs.block, _MOST_SITES)
        measure = global_sum(job.sources.comm, job.sources.weights)
        return (measure / nodes) ** (1 / (equation.dimension - region.on_boundary))

    def find(self, count: int, earlier: Sequence[Source], last: bool) -> tuple[list[Source], bool]:
        """At most ``count`` devices for a linear equation, and whether the search came to rest.

        After a search on a coarse model, those of the ``last`` count move on the mesh itself.
        """
        if self._screened:
            found, settled = self._screen(count, earlier, last or not self._models)
        else:
            bases = self._coarse_bases if self._models else self._job.rest
            found, settled = self.general.find(count, earlier, bases, not self._models)
        if self._models and last:
            return self.general.finish_on_mesh(found, self._bases(loosened), self._pitch)
        return found, settled

    def _screen(
        self, count: int, earlier: Sequence[Source], thorough: bool
    ) -> tuple[list[Source], bool]:
        candidates, rest = self._candidates, self._job.rest[0]
        if self._search is None:
            cost = (
                CoarseQuadratic(rest, candidates, self._models[rest.linearisation], self._pitch)
                if self._models
                else ReducedQuadratic(rest, candidates)
            )
            self._search = Search(cost, candidates.room.spacing, exact=not self._models)
        search = self._search
        while self._prepared < count:
            self._prepared += 1
            search.prepare(self._prepared)
        sites = [search.sites.nearest(source.centre) for source in earlier]
        fit, settled = search.improve(
            search.refit([site for site in sites if site]), count, thorough
        )
        found = [candidates.at(search.working.sites[member].point) for member in fit.members]
        return [source for source in found if source], settled
