"""The scan of all sites for those that are worth taking into the working set."""

from collections.abc import Iterable, Sequence

import numpy as np

from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.placement.geometry.sites import Site
from sparsecontrol.placement.screened.reduced_cost import Quadratic
from sparsecontrol.placement.screened.swap_gains import Candidates, SwapGains
from sparsecontrol.placement.screened.working_set import Fit, WorkingSet

_MOST_ROWS = 1200
_MOST_NUMBERS = 100_000_000
# A column with less than this share of its curvature left would add only rounding to the factor.
_NEW = 1e-8
_CHUNK = 8192


class Screening:
    """Fills a working set, and keeps a partial Cholesky factor U of the Hessian H over all sites.

    A site costs two PDE solves a component, which give its columns of H. UᵀU has the columns that
    it has absorbed, and nowhere exceeds H. A forecast made with it is therefore never too low: a
    site that it rejects need not be tried. Each rank holds the columns of U for its own sites.

    Attributes:
        scans: How often all sites were scanned.
    """

    def __init__(self, reduced: Quadratic, working: WorkingSet) -> None:
        self._reduced, self._working = reduced, working
        self._sites, c = reduced.sites, working.components
        size = self._sites.comm.allreduce(reduced.slope.size)
        self._capacity = min(max(_MOST_NUMBERS // size, 16 * c), _MOST_ROWS)
        self._factor = np.empty((self._capacity, c, len(reduced.slope)))
        self._rank, self._absorbed = 0, set[int]()
        self._own = np.zeros((c, c, len(reduced.slope)))
        self._mark = (0, 0, set[int](), self._own.copy())
        self.scans = 0

    def mark(self) -> None:
        """Note what is known now, as the state that `rewind` returns to."""
        if 2 * self._rank > self._capacity:  # The other half is for the search.
            self._forget()
        self._mark = (len(self._working.sites), self._rank, set(self._absorbed), self._own.copy())

    def rewind(self) -> None:
        """Forget all sites that came after the last `mark`."""
        self._working.truncate(self._mark[0])
        self._forget()

    def _forget(self) -> None:
        self._rank, self._absorbed = self._mark[1], set(self._mark[2])
        self._own = self._mark[3].copy()

    def admit(self, sites: Sequence[Site]) -> list[int]:
        """Take sites into the working set unless they are there, and return their numbers."""
        working, numbers, fresh = self._working, [], dict[int, Array]()
        for site in sites:
            if (number := working.find(site)) is None:
                number, columns = len(working.sites), self._columns(site)
                rows = self._sites.gather([*working.sites, site], columns)
                slope = self._sites.gather([site], self._reduced.slope)
                working.add(site, slope, rows.reshape(-1, working.components))
                fresh[number] = columns
            numbers.append(number)
        self._absorb(fresh)
        return numbers

    def _columns(self, site: Site) -> Array:
        units = np.eye(self._working.components)
        return np.stack(
            [self._reduced.hessian_columns([site], unit[None]) for unit in units], axis=2
        )

    def _at(self, members: Iterable[int], rows: slice) -> Array:
        """These rows of U at the variables of some sites, transposed, on every rank."""
        sites, part = [self._working.sites[member] for member in members], self._factor[rows]
        entries = self._sites.gather(sites, part.transpose(2, 1, 0))
        return entries.reshape(len(sites) * self._working.components, len(part))

    def _product(self, members: Iterable[int], rows: slice) -> Array:
        """What these rows of U give of the columns of H for some sites."""
        entries, part = self._at(members, rows), self._factor[rows]
        flat = part.reshape(len(part), self._reduced.slope.size)
        return (entries @ flat).reshape(len(entries), *part.shape[1:])

    def _absorb(self, columns: dict[int, Array]) -> None:
        """Extend U by the columns of these sites, as far as it has room."""
        working, c, old = self._working, self._working.components, self._rank
        members = list(columns)[: (len(self._factor) - old) // c]
        if not members:
            return
        # One pass over the old rows serves all the sites. It takes longer than a PDE solve.
        explained = self._product(members, slice(old))
        for k, variable in enumerate(working.variables(members)):
            member, a = members[k // c], k % c
            known, energy = (
                self._at([member], slice(self._rank))[a],
                working.gram[variable, variable],
            )
            if (pivot := energy - known @ known) > _NEW * energy + working.floor:
                recent = self._product([member], slice(old, self._rank))[a]
                row = (columns[member][:, :, a].T - explained[k] - recent) / np.sqrt(pivot)
                self._factor[self._rank] = row
                self._own += row[:, None] * row
                self._rank += 1
        self._absorbed.update(members)

    def _know(self, members: tuple[int, ...]) -> None:
        """Have U absorb these sites, at the cost of the latest others if it is full."""
        needed = len(members) * self._working.components
        if self._rank + needed > len(self._factor) and not self._absorbed.issuperset(members):
            self._forget()
            if (lack := self._rank + 3 * needed - len(self._factor)) > 0:
                self._factor = np.pad(self._factor, ((0, lack), (0, 0), (0, 0)))
        missing = sorted(set(members) - self._absorbed)
        self._absorb({member: self._columns(self._working.sites[member]) for member in missing})

    def outside(self) -> Mask:
        """Which of this rank's sites are not in the working set."""
        outside, rank = np.ones(len(self._sites.points), bool), self._sites.comm.rank
        outside[[site.index for site in self._working.sites if site.rank == rank]] = False
        return outside

    def gradient(self, fit: Fit) -> Array:
        """The gradient of the cost at this rank's sites."""
        sites = [self._working.sites[member] for member in fit.members]
        return self._reduced.slope + self._reduced.hessian_columns(sites, fit.strengths)

    def scan(self, fit: Fit, spacing: float, margin: float, moves: slice) -> bool:
        """Admit the most promising site for each of these ``moves``, and tell whether any came.

        The moves are those of a `SwapGains`. A site must promise more than ``margin``.
        """
        self.scans += 1
        self._know(fit.members)
        sites, swaps = self._sites, SwapGains(self._working, fit)
        gradient, cross = self.gradient(fit).T, self._product(fit.members, slice(self._rank))
        gains = np.empty((len(fit.members) + 1, len(sites.points)))
        for begin in range(0, len(sites.points), _CHUNK):
            part = slice(begin, begin + _CHUNK)
            arrays = (gradient, cross, self._own, sites.lower.T, sites.upper.T)
            candidates = Candidates(sites.points[part], *(array[..., part] for array in arrays))
            gains[:, part] = swaps.gains(candidates, spacing)
        gains[:, ~self.outside()] = -np.inf
        found = [site for scores in gains[moves] if (site := sites.best(scores, margin))]
        return bool(self.admit(found))
