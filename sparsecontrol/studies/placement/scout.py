"""The scan of all sites for those that are worth taking into the pool."""

import numpy as np

from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.studies.placement.forecast import Candidates, Forecast
from sparsecontrol.studies.placement.plant import Plant
from sparsecontrol.studies.placement.pool import Fit, Pool
from sparsecontrol.studies.placement.sites import Site

_MOST_ROWS = 1200
_MOST_NUMBERS = 100_000_000
# A column with less than this share of its curvature left would add only rounding to the factor.
_NEW = 1e-8
_CHUNK = 8192


class Scout:
    """Fills a pool, and keeps a partial Cholesky factor U of the Hessian H over all sites.

    A site costs two PDE solves a component, which give its columns of H. UᵀU has the columns that
    it has absorbed, and nowhere exceeds H. A forecast made with it is therefore never too low: a
    site that it rejects need not be tried. Each rank holds the columns of U for its own sites.

    Attributes:
        scans: How often all sites were scanned.
    """

    def __init__(self, plant: Plant, pool: Pool) -> None:
        self._plant, self._pool, self._devices = plant, pool, plant.devices
        self._sites, c = plant.devices.sites, pool.components
        size = self._sites.comm.allreduce(plant.slope.size)
        self._capacity = min(max(_MOST_NUMBERS // size, 16 * c), _MOST_ROWS)
        self._factor = np.empty((self._capacity, c, len(plant.slope)))
        self._rank, self._absorbed = 0, set[int]()
        self._own = np.zeros((c, c, len(plant.slope)))
        self._mark = (0, 0, set[int](), self._own.copy())
        self.scans = 0

    def mark(self) -> None:
        """Note what is known now, as the state that `rewind` returns to."""
        if 2 * self._rank > self._capacity:  # The other half is for the search.
            self._forget()
        self._mark = (len(self._pool.sites), self._rank, set(self._absorbed), self._own.copy())

    def rewind(self) -> None:
        """Forget all sites that came after the last `mark`."""
        self._pool.truncate(self._mark[0])
        self._forget()

    def _forget(self) -> None:
        self._rank, self._absorbed = self._mark[1], set(self._mark[2])
        self._own = self._mark[3].copy()

    def admit(self, site: Site) -> int:
        """Take a site into the pool unless it is there, and return its number."""
        if (number := self._pool.find(site)) is not None:
            return number
        columns = self._columns(site)
        rows = self._devices.gather([*self._pool.sites, site], columns)
        slope = self._devices.gather([site], self._plant.slope)
        self._pool.add(site, slope, rows.reshape(-1, self._pool.components))
        self._absorb(len(self._pool.sites) - 1, columns)
        return len(self._pool.sites) - 1

    def _columns(self, site: Site) -> Array:
        units = np.eye(self._pool.components)
        return np.stack([self._plant.curvature([site], unit[None]) for unit in units], axis=2)

    def _at(self, members: tuple[int, ...]) -> Array:
        """The columns of U for the variables of these sites, as rows, on every rank."""
        sites = [self._pool.sites[member] for member in members]
        rows = self._devices.gather(sites, self._factor[: self._rank].transpose(2, 1, 0))
        return rows.reshape(len(sites) * self._pool.components, self._rank)

    def _times(self, rows: Array) -> Array:
        shape = self._factor.shape[1:]
        flat = self._factor[: self._rank].reshape(self._rank, shape[0] * shape[1])
        return (rows @ flat).reshape(len(rows), *shape)

    def _absorb(self, member: int, columns: Array) -> None:
        if self._rank + self._pool.components > len(self._factor):
            return
        for a, variable in enumerate(self._pool.variables([member])):
            known, energy = self._at((member,))[a], self._pool.gram[variable, variable]
            if (news := energy - known @ known) > _NEW * energy + self._pool.floor:
                row = (columns[:, :, a].T - self._times(known[None])[0]) / np.sqrt(news)
                self._factor[self._rank] = row
                self._own += row[:, None] * row
                self._rank += 1
        self._absorbed.add(member)

    def _know(self, members: tuple[int, ...]) -> None:
        """Have U absorb these sites, at the cost of the latest others if it is full."""
        needed = len(members) * self._pool.components
        if self._rank + needed > len(self._factor) and not self._absorbed.issuperset(members):
            self._forget()
            if (lack := self._rank + 3 * needed - len(self._factor)) > 0:
                self._factor = np.pad(self._factor, ((0, lack), (0, 0), (0, 0)))
        for member in sorted(set(members) - self._absorbed):
            self._absorb(member, self._columns(self._pool.sites[member]))

    def outside(self) -> Mask:
        """Which of this rank's sites are not in the pool."""
        outside, rank = np.ones(len(self._sites.points), bool), self._sites.comm.rank
        outside[[site.index for site in self._pool.sites if site.rank == rank]] = False
        return outside

    def gradient(self, fit: Fit) -> Array:
        """The gradient of the cost at this rank's sites."""
        sites = [self._pool.sites[member] for member in fit.members]
        return self._plant.slope + self._plant.curvature(sites, fit.strengths)

    def scan(self, fit: Fit, spacing: float, margin: float, moves: slice) -> int:
        """Admit the most promising site for each of these ``moves``, and tell how many came.

        The moves are those of a `Forecast`. A site must promise more than ``margin``.
        """
        self.scans += 1
        self._know(fit.members)
        sites, forecast = self._sites, Forecast(self._pool, fit)
        gradient, cross = self.gradient(fit).T, self._times(self._at(fit.members))
        gains = np.empty((len(fit.members) + 1, len(sites.points)))
        for begin in range(0, len(sites.points), _CHUNK):
            part = slice(begin, begin + _CHUNK)
            arrays = (gradient, cross, self._own, sites.lower.T, sites.upper.T)
            candidates = Candidates(sites.points[part], *(array[..., part] for array in arrays))
            gains[:, part] = forecast.gains(candidates, spacing)
        gains[:, ~self.outside()] = -np.inf
        known = len(self._pool.sites)
        for scores in gains[moves]:
            if site := sites.best(scores, margin):
                self.admit(site)
        return len(self._pool.sites) - known
