"""The places where a device may stand, spread over the ranks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy

from sparsecontrol.linalg.collective import allreduce, global_max, global_min
from sparsecontrol.linalg.space import Array, Mask

# Scores this close are tied. It is far above the rounding that differs between partitions.
TIE = 1e-7
# No two nodes of a real mesh have the same component along this, so it puts them in order.
_ORDER = np.array([1.0, np.pi / 7, np.e / 11])


@dataclass(frozen=True, eq=False)
class Site:
    """One place, known to every rank.

    Attributes:
        rank: Its owner.
        index: Its number there.
        point: Its three coordinates.
        lower: The least strength of a device there, by component.
        upper: The greatest.
    """

    rank: int
    index: int
    point: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Sites:
    """This rank's places, one a row. Sites that are not ``usable`` have no effect on the state."""

    comm: MPI.Comm
    points: Array
    lower: Array
    upper: Array
    usable: Mask

    def best(self, scores: Array, floor: float) -> Site | None:
        """The usable site with the highest score, if that is above ``floor``. Collective."""
        scores = np.where(self.usable, scores, -np.inf)
        top = global_max(self.comm, scores, floor)
        if top <= floor:
            return None
        rank, index, rows = first(
            self.comm, self.points, scores >= top - TIE * abs(top), self.lower, self.upper
        )
        return Site(rank, index, *rows)

    def nearest(self, point: Array) -> Site | None:
        """The usable site that is nearest to ``point``. Collective."""
        return self.best(-distances(self.points, point), -np.inf)

    def spread(self) -> Iterator[tuple[Site, float]]:
        """The usable sites, each the farthest from those before it, with that distance."""
        gaps = np.full(len(self.points), np.finfo(float).max)
        while site := self.best(gaps, 0.0):
            yield site, global_max(self.comm, gaps[self.usable])
            gaps = np.minimum(gaps, distances(self.points, site.point))

    def descents(self, gradient: Array) -> Array:
        """How steeply a weak device lowers the cost, with the signs that its limits allow."""
        return np.maximum(gradient * (self.lower < 0), -gradient * (self.upper > 0))

    def scatter(self, sites: Sequence[Site], strengths: Array) -> Array:
        """The strengths at this rank's sites, from those of a few devices."""
        everywhere = np.zeros(self.lower.shape)
        for site, strength in zip(sites, strengths, strict=True):
            if site.rank == self.comm.rank:
                everywhere[site.index] = strength
        return everywhere

    def gather(self, sites: Sequence[Site], values: Array) -> Array:
        """The rows of ``values`` at these sites, on every rank."""
        rows = np.zeros((len(sites), *values.shape[1:]))
        mine = [k for k, site in enumerate(sites) if site.rank == self.comm.rank]
        rows[mine] = values[[sites[k].index for k in mine]]
        return allreduce(self.comm, rows)


def nearest(comm: MPI.Comm, points: Array, point: Array) -> tuple[int, int, Array]:
    """The owner, the index and the coordinates of the nearest of all ranks' points."""
    gaps = distances(points, point)
    rank, index, rows = first(comm, points, gaps <= (1 + TIE) * global_min(comm, gaps))
    return rank, index, rows[0]


def first(comm: MPI.Comm, points: Array, among: Mask, *more: Array) -> tuple[int, int, list[Array]]:
    """The owner and the index of the first point ``among`` those of all ranks, and its rows.

    The rows are those of ``points`` and ``more``. The order depends on coordinates alone, so it is
    the same on any number of ranks.
    """
    offers = []
    if len(indices := np.flatnonzero(among)):
        index = int(indices[np.argmin(points[indices] @ _ORDER)])
        rows = [array[index] for array in (points, *more)]
        offers.append((float(points[index] @ _ORDER), comm.rank, index, rows))
    return min(offer for part in comm.allgather(offers) for offer in part)[1:]


def mismatch(first: Array, second: Array) -> float:
    """The greatest distance from a point of one set to the other set."""
    if not (len(first) and len(second)):
        return np.inf if len(first) + len(second) else 0.0
    gaps = scipy.spatial.distance.cdist(first, second)
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max())


def distances(points: Array, point: Array) -> Array:
    """How far each of ``points`` is from ``point``."""
    offsets = points - point
    return np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
