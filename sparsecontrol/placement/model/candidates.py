"""The devices that may be added: one at each node, or as near to it as the rules allow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, global_max
from sparsecontrol.linalg.matrices import product, transposed_product
from sparsecontrol.linalg.space import Array, Vec, filled
from sparsecontrol.placement.devices import Device
from sparsecontrol.placement.geometry.body import Body
from sparsecontrol.placement.geometry.room import Room
from sparsecontrol.placement.geometry.sites import Sites, distances, first
from sparsecontrol.placement.model.channels import Channel
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.linearisation import Adjoint, Linearisation
from sparsecontrol.placement.model.sources import Source, Sources

# Nodes, spread over the region, that are tried before it is taken that no device fits.
_ATTEMPTS = 200
_PEAKS = 3


@dataclass(frozen=True, eq=False)
class Nodal:
    """Strengths at all nodes of a channel, by step, node and number.

    Attributes:
        directions: Those of `Source`, for each of this rank's nodes.
        lower: The least strength at each.
        upper: The greatest.
    """

    channel: Channel
    directions: Array
    lower: Array
    upper: Array

    def densities(self, strengths: Array) -> Array:
        """The channel's values by step, node and component."""
        return np.einsum("kna,nac->knc", strengths, self.directions) / self.channel.weights[:, None]

    def strengths(self, by_density: Array) -> Array:
        """The transpose of `densities`."""
        return (
            np.einsum("knc,nac->kna", by_density, self.directions) / self.channel.weights[:, None]
        )

    def loads(self, linear: Linearisation, strengths: Array) -> Iterator[Vec]:
        """The load at each step."""
        like = self.channel.dofs.vector()
        for step, density in zip(linear.steps, self.densities(strengths), strict=True):
            yield product(step.channels[self.channel], filled(like, density.ravel()))

    def derivatives(self, adjoint: Adjoint) -> Array:
        """Those by the strengths, through the state."""
        return self.strengths(adjoint.by_density(self.channel))


@dataclass(frozen=True, eq=False)
class Candidates:
    """Devices like ``device`` in a ``room``. All methods are collective.

    Attributes:
        nodal: Such a device at each node, as if it were a point.
        sites: The same nodes.
        slides: Whether the devices may stand off the nodes.
        dropped: The rules that no device could keep.
    """

    sources: Sources
    device: Device
    room: Room
    nodal: Nodal
    sites: Sites
    slides: bool
    dropped: tuple[str, ...] = ()

    def at(self, point: Array) -> Source | None:
        """The device at a node, or with a shape near any point, if the rules allow one."""
        if not (bodies := self.room.settle(point[None])):
            return None
        if self.device.shape is None:
            return self.sources.point(self.device, point)
        return self.shaped(bodies[0])

    def shaped(self, body: Body) -> Source | None:
        """The device with this body, unless it covers nothing or its limits cross."""
        source = self.sources.shaped(self.device, body)
        return source if source and np.all(source.lower <= source.upper) else None

    def steepest(self, adjoints: list[Adjoint], apart: float) -> list[Source]:
        """A few devices, far enough ``apart``, at the nodes where a weak one would help most."""
        sites, found = self.sites, list[Source | None]()
        rates = np.zeros(len(sites.points))
        for slope in map(self.nodal.derivatives, adjoints):
            rates += np.sum(np.maximum(sites.descents(slope), 0) ** 2, axis=(0, 2))
        while len(found) < _PEAKS and (site := sites.best(rates, 0.0)):
            rates *= distances(sites.points, site.point) > apart
            found.append(self.at(site.point))
        return [source for source in found if source]


def find_candidates(
    job: Job, device: Device, spacing: float, clearance: float, overhang: bool
) -> Candidates:
    """The candidates. If no place keeps all the rules, as few as possible are dropped."""
    sources, comm = job.sources, job.sources.comm
    others = [source.body for source in job.given if source.body]
    filled = {s: r for s in job.given if not s.body and (r := sources.obstacle(s.device))}
    if spacing:
        others += [Body(sources.centre(source)) for source in filled]
    terrain = sources.terrain if device.shape else None
    room = Room(device.shape, terrain, spacing, clearance, overhang, others, [*filled.values()])
    if device.shape is None:
        nodal = Nodal(sources.channels.vertices, *sources.vertex_ranges(device))
        slides = False
    else:
        points = sources.channels.field.points
        body = room.body(first(comm, points, np.ones(len(points), bool))[2][0])
        nodal = Nodal(sources.channels.field, *sources.node_ranges(device, body.measure))
        slides = not sources.is_speck(body)
    sites = Sites(comm, nodal.channel.points, nodal.lower, nodal.upper, _usable(job, nodal))
    found = Candidates(sources, device, room, nodal, sites, slides)
    *stricter, loosest = _relaxations(found)
    return next(filter(_has_room, stricter), loosest)


def _relaxations(strict: Candidates) -> list[Candidates]:
    """These candidates, and then with ever more of their rules dropped."""
    room, levels = strict.room, [strict]
    if room.clearance:
        levels.append(replace(strict, room=replace(room, clearance=0.0), dropped=("clearance",)))
    if room.terrain and not room.overhang:
        dropped = (*levels[-1].dropped, "lying inside the region")
        levels.append(replace(strict, room=replace(room, overhang=True), dropped=dropped))
    if not room.obstacles:
        return levels
    rule = "keeping clear of the given devices"
    return levels + [
        replace(each, room=replace(each.room, obstacles=[]), dropped=(*each.dropped, rule))
        for each in levels
    ]


def _has_room(candidates: Candidates) -> bool:
    """Whether a device fits near one of the nodes that are tried."""
    alone = replace(candidates.room, others=[])
    tried = islice(candidates.sites.spread(), _ATTEMPTS)
    return any(alone.settle(site.point[None]) for site, _ in tried)


def _usable(job: Job, nodal: Nodal) -> np.ndarray:
    """The nodes at which a device has an effect, and limits that can be kept."""
    linear, comm = job.rest[0].linearisation, job.sources.comm
    probe = filled(linear.states.vector(), 1 + np.random.default_rng(0).random(linear.size))
    matrices = {id(m): m for m in (step.channels[nodal.channel] for step in linear.steps)}
    shape = 1, len(nodal.lower), nodal.channel.dofs.block
    effect = sum(
        np.abs(nodal.strengths(transposed_product(matrix, probe).array.reshape(shape))[0])
        for matrix in matrices.values()
    ).max(axis=1, initial=0)  # type: ignore[union-attr]
    usable = effect > 1e-12 * global_max(comm, effect)
    if not global_any(comm, usable):
        raise SparseControlError(
            "No device in the control's region has any effect: the boundary conditions fix the "
            "state at all its nodes. Choose another region, or refine the mesh."
        )
    usable &= (nodal.lower <= nodal.upper).all(axis=1)
    if not global_any(comm, usable):
        raise SparseControlError(
            "The limits cross what the control's bounds allow. Give both sides of limits."
        )
    return usable
