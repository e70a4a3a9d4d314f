"""The convex problem with sites in groups, each of which acts as one device."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from sparsecontrol.linalg.collective import allreduce, global_any, global_min
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.placement.floor.sites import Relaxation
from sparsecontrol.placement.geometry.pieces import Indices
from sparsecontrol.placement.geometry.sites import TIE, first
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.system import Trajectory
from sparsecontrol.placement.search.pool import Fit, Pool
from sparsecontrol.placement.strengths.responses import Knots

# A group is split if it has at least this share of the steepest descent.
_STEEP = 0.15
_ROUNDING = 1e-7


class Groups:
    """A partition of the sites. All methods are collective.

    Arrays of strengths are by site or group, case, step and component.

    Attributes:
        sites: The sites.
        pool: The free given devices, and then the groups.
    """

    def __init__(self, job: Job, bases: Sequence[Trajectory], sites: Relaxation) -> None:
        self.pool, self._lengths = Pool(job, bases, Knots(job.system.lengths)), job.system.lengths
        for source in job.free:
            self.pool.add(source)
        self._labels = np.empty(0, int)
        self._fit: Fit | None = None
        self.extend(sites)

    def __len__(self) -> int:
        return len(self.pool.sources) - self.pool.given

    def extend(self, sites: Relaxation) -> None:
        """Go on with sites that begin with the present ones. The others make a new group."""
        self.sites, new = sites, len(sites.points) - len(self._labels)
        # The limits of cells that have been violated: by kind, cell, step and component.
        self._keys = np.empty((0, 4), int)
        if global_any(sites.comm, new):
            self._labels = np.append(self._labels, np.full(new, len(self)))
            self.pool.add(sites.group(self._labels == len(self)))

    def _shares(self) -> Array:
        """Each site's part in the strength of its group."""
        weights = self.sites.weights
        totals = allreduce(self.sites.comm, np.bincount(self._labels, weights, len(self)))
        return weights / totals[self._labels]

    def strengths(self, fit: Fit) -> Array:
        """Those of the sites."""
        return self._shares()[:, None, None, None] * self.pool.schedules(fit)[self._labels]

    def solve(self) -> Fit | None:
        """The best strengths of the groups, unless the solver fails."""
        members = range(self.pool.given, len(self.pool.sources))
        while fit := self.pool.fit(members, self._fit, shared=self._rows()):
            self._fit = fit
            if not len(new := self._violated(fit)):
                break
            self._keys = np.vstack([self._keys, new])
        return fit

    def _sides(self) -> Array:
        """The limits of each cell on its total, its opposite, its rise and its fall."""
        sites, cells = self.sites, self.sites.cells
        assert cells is not None
        sides = np.zeros((4, cells.max() + 1, len(self._lengths), sites.lower.shape[1]))
        np.maximum.at(sides[0], cells, sites.upper[:, None])
        np.maximum.at(sides[1], cells, -sites.lower[:, None])
        sides[2:] = sites.rate * self._lengths[:, None]
        return sides

    def _violated(self, fit: Fit) -> Indices:
        if self.sites.cells is None:
            return self._keys
        strengths, sides = self.strengths(fit), self._sides()
        totals = np.zeros((sides.shape[1], *strengths.shape[1:]))
        np.add.at(totals, self.sites.cells, strengths)
        rises = np.diff(totals, axis=2, prepend=0)
        values = np.array([totals, -totals, rises, -rises]).max(axis=2)
        over = values > sides + _ROUNDING * np.abs(totals).max()
        over[tuple(self._keys.T)] = False
        return np.argwhere(over)

    def _rows(self) -> tuple[Array, Array] | None:
        """The limits of the keys as rows and sides of the program."""
        if self.sites.cells is None or not len(self._keys):
            return None
        sides, (kinds, cells, steps, components) = self._sides(), self._keys.T
        parts = np.zeros((sides.shape[1], len(self)))
        np.add.at(parts, (self.sites.cells, self._labels), self._shares())
        rows, each = np.zeros((len(kinds), len(self), *sides.shape[2:])), np.arange(len(kinds))
        rows[each, :, steps, components] = signed = (-1.0) ** kinds[:, None] * parts[cells]
        rows[each, :, steps - 1, components] -= signed * ((kinds > 1) & (steps > 0))[:, None]
        given = len(self._lengths) * sum(source.width for source in self.pool.job.free)
        return np.pad(rows.reshape(len(kinds), -1), ((0, 0), (given, 0))), sides[*self._keys.T]

    def reactions(self, fit: Fit) -> Array:
        """What the rates and the limits of the cells add to the Lagrangian's derivatives."""
        schedules = self.pool.schedules(fit)
        if self.sites.cells is None:
            rates = np.array([case.rates[-schedules[:, 0].size :] for case in fit.cases])
            rates = rates.reshape(len(rates), len(self), *schedules.shape[2:]).swapaxes(0, 1)
            on_rises = rates * np.sign(np.diff(schedules, axis=2, prepend=0))
            on_totals, owners = 0 * on_rises, self._labels
        else:
            found = np.zeros((*self._sides().shape, len(fit.cases)))
            found[*self._keys.T] = np.transpose([case.shared for case in fit.cases])
            on_totals, on_rises = np.moveaxis(found[::2] - found[1::2], -1, 2)
            owners = self.sites.cells
        reactions = on_totals - np.diff(on_rises, axis=2, append=0)
        return (self.pool.job.weights[:, None, None] * reactions)[owners]

    def split(self, descents: Array, most: int) -> bool:
        """Split up to ``most`` groups whose sites would rather differ, and tell if there was one.

        ``descents`` are the steepest that the limits allow.
        """
        comm, labels, count = self.sites.comm, self._labels, len(self)
        descents = descents.reshape(len(labels), math.prod(descents.shape[1:]))
        sizes, tops = np.linalg.norm(descents, axis=1), np.zeros(count)
        np.maximum.at(tops, labels, sizes)
        tops, halves = allreduce(comm, tops, MPI.MAX), list[tuple[int, Mask]]()
        for group in np.argsort(-tops, kind="stable").tolist():
            if len(halves) == most or tops[group] <= (_STEEP * tops[halves[0][0]] if halves else 0):
                break
            own = labels == group
            steepest = own & (sizes >= (1 - TIE) * tops[group])
            pattern = first(comm, self.sites.points, steepest, descents)[2][1]
            likeness = descents[own] @ pattern / tops[group] ** 2
            if (least := global_min(comm, likeness)) < 0.999:
                own[own] = likeness > 0.5123 + 0.4877 * least
                halves.append((group, own))
        for number, (_, half) in enumerate(halves, count):
            labels[half] = number
        changed = [group for group, _ in halves]
        kept = [group for group in range(count) if group not in changed]
        self._labels = np.argsort([*kept, *changed, *range(count, count + len(halves))])[labels]
        self.pool = self.pool.subset(self.pool.given + group for group in kept)
        while len(self) < count + len(halves):
            self.pool.add(self.sites.group(self._labels == len(self)))
        return bool(halves)
