"""The screened search, in terms of sources."""

from collections.abc import Sequence

from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.sources import Source
from sparsecontrol.placement.screened.reduced_cost import ReducedQuadratic
from sparsecontrol.placement.screened.search import Search


def suits(job: Job, candidates: Candidates) -> bool:
    """Whether the cost is one quadratic in the strengths of point sources, each with a range."""
    limits, system = job.limits[0], job.system
    return (
        candidates.device.shape is None
        and system.linear
        and len(system.lengths) == len(job.rest) == 1
        and not (job.free or candidates.room.others or candidates.room.obstacles)
        and not (limits.soft or limits.budget < float("inf") or system.functionals)
    )


class ScreenedFinder:
    """Finds the point sources for one count after another. Its methods are collective."""

    def __init__(self, job: Job, candidates: Candidates) -> None:
        self._rest, self._candidates = job.rest[0], candidates
        self._search: Search | None = None
        self._prepared = 0

    @property
    def scans(self) -> int:
        """How often all sites were scanned."""
        return self._search.screening.scans if self._search else 0

    def find(self, count: int, earlier: Sequence[Source]) -> tuple[list[Source], bool]:
        """At most ``count`` devices, and whether the search came to rest."""
        candidates, rest = self._candidates, self._rest
        if self._search is None:
            slope = candidates.nodal.derivatives(rest.linearisation.adjoint(rest.gradient))[0]
            self._search = Search(
                ReducedQuadratic(rest, candidates, slope), candidates.room.spacing
            )
        search = self._search
        while self._prepared < count:
            self._prepared += 1
            search.prepare(self._prepared)
        sites = [candidates.sites.nearest(source.centre) for source in earlier]
        fit, settled = search.improve(search.refit([site for site in sites if site]), count)
        found = [candidates.at(search.working.sites[member].point) for member in fit.members]
        return [source for source in found if source], settled
