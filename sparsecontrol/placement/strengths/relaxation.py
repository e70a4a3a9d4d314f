"""The convex problem that holds every layout: strengths at all nodes, beside the given devices."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from sparsecontrol.composite.problem import as_error
from sparsecontrol.linalg.collective import (
    allreduce,
    global_any,
    global_max,
    global_min,
    global_sum,
)
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.devices import Device
from sparsecontrol.placement.model.candidates import Candidates, Nodal
from sparsecontrol.placement.model.job import Job

# A shape's control may exceed its strength over its measure by the error of its quadrature.
_QUADRATURE = {1: 1.02, 2: 1.02, 3: 1.1}
_BISECTIONS = 30


def relaxed_nodes(job: Job, candidates: Candidates | None) -> tuple[Nodal, float]:
    """Limits for the nodes that any number of candidates keep, or else any control.

    The number is the least size of a strength per unit of the sum of its components' sizes.
    """
    sources, channel = job.sources, job.sources.channels.field
    if candidates is None:
        nodal = Nodal(channel, *sources.node_ranges(Device(position=[0]), 1.0))
        factor: Array | float = channel.weights[:, None]
    elif candidates.device.shape is None:
        nodal, factor = candidates.nodal, 1.0
    else:
        # Shapes do not overlap, so their control is nowhere above that of the strongest. Its
        # limits may come from other nodes, and overhang leaves it any measure.
        nodal, comm = candidates.nodal, sources.comm
        lower = np.array([global_min(comm, column) for column in nodal.lower.T])
        upper = np.array([global_max(comm, column) for column in nodal.upper.T])
        if (candidates.room.overhang and candidates.device.limits) or not candidates.slides:
            lower, upper = np.where(lower < 0, -np.inf, 0), np.where(upper > 0, np.inf, 0)
        ones = np.ones_like(nodal.lower)
        nodal = replace(nodal, lower=lower * ones, upper=upper * ones)
        factor = (
            _QUADRATURE[sources.pieces.dimension] * channel.weights[:, None] / candidates.measure
        )
    lower, upper = factor * np.minimum(nodal.lower, 0), factor * np.maximum(nodal.upper, 0)
    nodal = replace(nodal, lower=lower, upper=upper)
    if candidates and candidates.device.shape and candidates.device.direction == "normal":
        return _any_normal(nodal)
    return nodal, 1.0


def _any_normal(nodal: Nodal) -> tuple[Nodal, float]:
    """On a curved boundary a shape pushes along its mean normal, which is not that of a node."""
    comm, normals = nodal.channel.dofs.comm, nodal.directions[:, 0]
    ends = np.array([[global_min(comm, c), -global_min(comm, -c)] for c in normals.T]).T
    if np.ptp(ends, axis=0).max() < 1e-9:
        return nodal, 1.0
    ends = np.clip(1.1 * ends, -1, 1)  # A mean of normals is longer once it is made a unit vector.
    corners = [
        np.where(end == 0, 0, side * np.where(end == 0, 1, end))
        for side in (nodal.lower, nodal.upper)
        for end in ends
    ]
    count, size = normals.shape
    directions = np.broadcast_to(np.eye(size), (count, size, size))
    box = np.min(corners, axis=0), np.max(corners, axis=0)
    return Nodal(nodal.channel, directions, *box), float(1 / np.sqrt(size))


class Relaxation:
    """One case as a function of v, which has a row for each step. Methods are collective.

    A row holds this rank's nodes and, on rank 0, the free given devices. Under a budget it holds
    them twice, as a positive and a negative part. Rates are not limited.

    Attributes:
        lower: The least v.
        upper: The greatest.
        signs: The factor on each entry of a row in the total that the ``budget`` limits.
        unbounded: Where v has a side with no limit.
    """

    def __init__(self, job: Job, case: int, relaxed: tuple[Nodal, float]) -> None:
        self._nodal, self._given = relaxed[0], job.free
        self.rest, self.limits = job.rest[case], job.limits[case]
        self._linear, self._comm, self._lengths = (
            self.rest.linearisation,
            self.limits.comm,
            job.system.lengths,
        )
        nodal, held = self._nodal, self._given if self._comm.rank == 0 else []
        lower = np.concatenate([nodal.lower.ravel(), *(source.lower for source in held)])
        upper = np.concatenate([nodal.upper.ravel(), *(source.upper for source in held)])
        self._count, self._size = nodal.lower.size, len(lower)
        shares = np.full(self._size, global_sum(self._comm, job.sources.weights) / 32)
        weights = np.where(np.isfinite(nodal.channel.weights), nodal.channel.weights, 1)
        shares[: self._count] = np.repeat(weights, nodal.lower.shape[1])
        self.signs = np.where(np.arange(self._size) < self._count, relaxed[1], 1.0)
        self.budget = np.maximum(self.limits.budget - self.limits.spent, 0)
        if self.limits.budget < np.inf:
            lower, upper = (np.append(np.maximum(s, 0), np.minimum(s, 0)) for s in (lower, upper))
            self.signs, shares = np.append(self.signs, -self.signs), np.tile(shares, 2)
        self.lower, self.upper = (np.tile(s, (len(self._lengths), 1)) for s in (lower, upper))
        self.unbounded = np.isinf(self.lower) | np.isinf(self.upper)
        self._shares = shares
        # The control that shows a point source is not known at other nodes than the control's.
        self._direct = nodal.channel.dofs is job.sources.channels.control.dofs
        functionals = [pair for step in self._linear.steps for pair in step.functionals]
        if not self._direct and any(by_control.norm() for _, by_control in functionals):
            self.limits = self.limits.on_state_alone()

    def _by_control(self) -> Array:
        """The functionals' derivatives by step, functional, node and component."""
        steps, block = self._linear.steps, self._nodal.channel.dofs.block
        rows = [[by_control.array_r for _, by_control in step.functionals] for step in steps]
        return np.reshape(rows, (len(steps), len(rows[0]), len(self._nodal.lower), block))

    def _change(self, v: Array) -> Array:
        linear, nodal, steps = self._linear, self._nodal, len(v)
        v = v.reshape(steps, 1 + (self.limits.budget < np.inf), self._size).sum(axis=1)
        widths = [source.width for source in self._given]
        given = allreduce(
            self._comm,
            v[:, self._count :] if self._comm.rank == 0 else np.zeros((steps, sum(widths))),
        )
        devices = list(zip(self._given, np.split(given, np.cumsum(widths), axis=1), strict=False))
        field = v[:, : self._count].reshape(steps, *nodal.lower.shape)
        parts = zip(nodal.loads(linear, field), linear.loads(devices), strict=True)
        states = linear.march(load if more is None else load + more for load, more in parts)
        change = linear.observe(np.array([*states]), devices)
        if self._direct and linear.width > linear.size:
            direct = np.einsum("kfnc,knc->kf", self._by_control(), nodal.densities(field))
            change[:, linear.size :] += allreduce(self._comm, direct) * (self._comm.rank == 0)
        return change

    def forward(self, v: Array) -> tuple[float, Array, Array]:
        """The cost, what is observed, and the cost's derivative by that."""
        change, rest = self._change(v), self.rest
        image = self._linear.weigh(change)
        cost = rest.cost + global_sum(self._comm, change * (rest.gradient + 0.5 * image))
        return cost, rest.observed + change, rest.gradient + image

    def backward(self, derivative: Array) -> Array:
        """The derivative by v, from that by what is observed."""
        linear, adjoint = self._linear, self._linear.adjoint(derivative)
        by_density = adjoint.by_density(self._nodal.channel)
        if self._direct and linear.width > linear.size:
            factors = allreduce(self._comm, derivative[:, linear.size :])
            by_density = by_density + np.einsum("kf,kfnc->knc", factors, self._by_control())
        parts = [self._nodal.strengths(by_density).reshape(len(derivative), self._count)]
        parts += [adjoint.by_strength(source) for source in self._given]
        return np.tile(np.hstack(parts)[:, : self._size], 1 + (self.limits.budget < np.inf))

    def units(self) -> Array:
        """Sizes of v in which its metric is that of L², and the cost has a curvature near 1."""
        units = np.sqrt(self._shares / self._lengths[:, None])
        steepest = units * self.backward(self.rest.gradient)
        change = self._change(units * steepest)
        curvature = global_sum(self._comm, change * self._linear.weigh(change))
        ratio = global_sum(self._comm, steepest**2) / curvature if curvature > 0 else 1.0
        return units.ravel() * np.sqrt(self.limits.cost_scale * ratio)

    def implied_cap(self, error: float) -> tuple[Array, float] | None:
        """A rule hᵀv ≤ cap that limits v where the box does not, and that any v with a smaller
        error keeps. It is ⟨e, r⟩ ≤ ‖e‖ error, for the response e to all of those at once.
        """
        signs = np.isinf(self.upper) * 1.0 - np.isinf(self.lower)
        if self.limits.budget < np.inf or not global_any(self._comm, signs):
            return None
        change = self._change(signs * self._shares)
        image = self._linear.weigh(change)
        normal = self.backward(image)
        # Where h is zero, as at a node that is held, v has no effect.
        idle = self.unbounded & (normal == 0) & (self.backward(self.rest.gradient) == 0)
        if global_any(self._comm, (signs * normal <= 0) & self.unbounded & ~idle):
            return None
        self.unbounded &= ~idle
        size = as_error(0.5 * global_sum(self._comm, change * image))
        return normal, size * error - global_sum(self._comm, change * self.rest.gradient)

    def best_prices(self, gradient: Array) -> Array:
        """For each step the price of the budget from which the v that minimises gᵀv keeps it."""
        worth, comm = -gradient / self.signs, self._comm
        room = np.abs(self.signs) * (self.upper - self.lower)
        budget = self.budget - allreduce(
            comm, np.abs(self.signs * np.clip(0, self.lower, self.upper)).sum(axis=1)
        )
        low = np.zeros(len(gradient))
        high = allreduce(comm, np.where(room > 0, worth, 0).max(axis=1, initial=0), MPI.MAX) * (
            1 + 1e-12
        )
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fits = (
                allreduce(comm, np.where(worth >= middle[:, None], room, 0).sum(axis=1)) <= budget
            )
            low, high = np.where(fits, low, middle), np.where(fits, middle, high)
        return high
