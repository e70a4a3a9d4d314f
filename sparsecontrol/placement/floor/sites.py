"""The sites of the convex problem, each of which may hold a device of any allowed strength."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from mpi4py import MPI

import numpy as np
import scipy.sparse

from sparsecontrol.linalg.collective import allreduce, global_any, global_min, global_sum
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.placement.devices import Device
from sparsecontrol.placement.geometry.body import PARALLEL, Body
from sparsecontrol.placement.geometry.pieces import Indices
from sparsecontrol.placement.geometry.sites import distances
from sparsecontrol.placement.model.candidates import Candidates, Nodal
from sparsecontrol.placement.model.channels import Channel, Profile
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.linearisation import Adjoint
from sparsecontrol.placement.model.sources import Source

_COVER = 256


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Sites, one a row, whose limits allow zero. All methods are collective.

    Attributes:
        comm: That over which they are spread. Every rank knows all sites of shapes.
        shown: Whether the channel's density is the control.
        densities: A column for each site, at the channel's nodes.
        weights: In what proportion the sites of a group share its strength.
        rate: The ``max_rate`` of a site, which may be infinite.
        cells: For shapes, the sites of one number share the limits and the rate of one.
    """

    comm: MPI.Comm
    channel: Channel
    shown: bool
    points: Array
    densities: scipy.sparse.csc_array
    directions: Array
    lower: Array
    upper: Array
    weights: Array
    rate: float
    cells: Indices | None = None

    def group(self, among: Mask) -> Source:
        """These sites as one device, whose strength is their total."""
        total = global_sum(self.comm, self.weights[among])
        shares, (_, width, block) = among * self.weights / total, self.directions.shape
        directions, values = np.eye(block), self.densities @ shares
        if width < block:
            directions = np.ones((1, block))
            values = self.densities @ (shares[:, None] * self.directions[:, 0])
        density = Profile.of(values)
        lower, upper = (
            np.array([global_min(self.comm, column[among] / shares[among]) for column in side.T])
            for side in (-self.lower, self.upper)
        )
        rate = global_min(self.comm, self.rate / shares[among]) if self.cells is None else np.inf
        device = Device(position=[0], max_rate=rate if rate < np.inf else None)
        control = density if self.shown else Profile.of(np.empty(0))
        return Source(device, self.channel, density, control, directions, -lower, upper, None)

    def derivatives(self, adjoints: Sequence[Adjoint]) -> Array:
        """Those by the strengths, by site, case, step and component."""
        channel = self.channel
        fields = np.array(
            [a.by_density(channel) + (a.by_control(channel) if self.shown else 0) for a in adjoints]
        )
        cases, steps, nodes, block = fields.shape
        sums = self.densities.T @ np.moveaxis(fields, 2, 0).reshape(nodes, cases * steps * block)
        if self.cells is not None:
            sums = allreduce(channel.dofs.comm, sums)
        return np.einsum("sckb,sab->scka", sums.reshape(-1, cases, steps, block), self.directions)


def at_nodes(job: Job, candidates: Candidates | None) -> Relaxation:
    """A device at each node, or with no candidates any control within its bounds."""
    sources, field = job.sources, job.sources.channels.field
    if candidates is None:
        nodal = Nodal(field, *sources.node_ranges(Device(position=[0]), 1.0))
        kept, weights, rate = np.arange(len(field.weights)), field.weights, np.inf
    else:
        nodal, kept = candidates.nodal, np.flatnonzero(candidates.sites.usable)
        weights, rate = np.ones(len(kept)), _rate(candidates)
    lower = weights[:, None] * np.minimum(nodal.lower[kept], 0)
    upper = weights[:, None] * np.maximum(nodal.upper[kept], 0)
    if candidates and candidates.device.shape:  # Any number of specks fit around a node.
        lower, upper, rate = np.where(lower, -np.inf, 0), np.where(upper, np.inf, 0), np.inf
    channel = nodal.channel
    densities = scipy.sparse.diags_array(1 / channel.weights).tocsc()[:, kept]
    shown, points, ways = channel.dofs is field.dofs, channel.points[kept], nodal.directions[kept]
    return Relaxation(
        sources.comm, channel, shown, points, densities, ways, lower, upper, weights, rate
    )


def _rate(candidates: Candidates) -> float:
    """That of a site, which starts from zero. It is left out if the devices cannot."""
    sites = candidates.sites
    always_on = global_any(sites.comm, (sites.lower > 0) | (sites.upper < 0))
    return np.inf if always_on else candidates.device.max_rate or np.inf


class Cover:
    """Devices with a shape all over the region, beside those that are ``placed``. Collective."""

    def __init__(
        self, candidates: Candidates, placed: Sequence[Source], pause: Callable[[], None]
    ) -> None:
        self._candidates, self.sources, self._pause = candidates, list(placed), pause
        nodes, gaps = zip(*islice(candidates.sites.spread(), _COVER), strict=True)
        self._pitch = self._step = min(gaps[-1], candidates.sources.extent)
        self._extend(node.point for node in nodes)

    def _extend(self, points: Iterable[Array]) -> None:
        for point in points:
            self._pause()
            for body in self._candidates.room.settle(point[None]) or []:
                centres = np.reshape([source.centre for source in self.sources], (-1, 3))
                if np.all(distances(centres, body.centre) > 0.2345 * self._step):
                    self.sources += filter(None, [self._candidates.shaped(body)])

    def refine(self, around: Iterable[int]) -> None:
        """Add sites next to these, half as far away as the last that were added."""
        self._step /= 2
        bodies = [body for site in around if (body := self.sources[site].body)]
        self._extend(
            body.centre + self._step * way
            for body in bodies
            for way in (*body.tangents, *-body.tangents)
        )

    def relaxation(self) -> Relaxation:
        """That with the sites so far."""
        sources, channel = self.sources, self._candidates.nodal.channel
        profiles, points = [s.density for s in sources], np.array([s.centre for s in sources])
        densities = scipy.sparse.csc_array(
            (
                np.concatenate([profile.values for profile in profiles]),
                np.concatenate([profile.nodes for profile in profiles]),
                np.cumsum([0] + [len(profile.nodes) for profile in profiles]),
            ),
            shape=(len(channel.nodes), len(sources)),
        )
        cells, capacity = self._cells(points)
        return Relaxation(
            comm=MPI.COMM_SELF,
            channel=channel,
            shown=True,
            points=points,
            densities=densities,
            directions=np.array([source.directions for source in sources]),
            lower=capacity * np.minimum([source.lower for source in sources], 0),
            upper=capacity * np.maximum([source.upper for source in sources], 0),
            weights=np.ones(len(sources)),
            rate=capacity * _rate(self._candidates),
            cells=cells,
        )

    def _cells(self, points: Array) -> tuple[Indices, float]:
        """The cell of a grid that each centre lies in, and how many devices a cell can hold.

        Two devices whose centres lie in one of the `_boxes` would collide. A cell is a block of
        such boxes that is large enough to hold a site.
        """
        bodies = [source.body for source in self.sources if source.body]
        grids = []
        for axes, sides in _boxes(bodies, self._candidates.room.spacing):
            along = points @ axes.T
            grids.append((np.floor((along - along.min(axis=0)) / sides + 1e-6), sides))
        boxes, sides = min(grids, key=lambda grid: np.prod(grid[0].max(axis=0) + 1))
        block = np.minimum(np.ceil(2 * self._pitch / sides), boxes.max(axis=0) + 1)
        faces, layers = _faces(bodies)
        cells = np.unique(np.column_stack([boxes // block, faces]), axis=0, return_inverse=True)[1]
        return cells, float(layers * block.prod())


def _faces(bodies: Sequence[Body]) -> tuple[Indices, int]:
    """A number for the smooth face of each, and how often a face can pass one of the `_boxes`."""
    if bodies[0].normal is None:
        return np.zeros(len(bodies), np.intp), 1
    normals, centres = np.array([[each.normal, each.centre] for each in bodies]).swapaxes(0, 1)
    apart = np.array([~each.faces(centres, normals) for each in bodies])
    near = scipy.spatial.distance.cdist(centres, centres) < 2 * bodies[0].outer_radius
    joined = ~apart & (normals @ normals.T > PARALLEL)
    faces = scipy.sparse.csgraph.connected_components(joined, directed=False)[1]
    return faces, 1 + int(np.any(near & apart & (faces[:, None] == faces)))


def _boxes(bodies: Sequence[Body], spacing: float) -> list[tuple[Array, Array]]:
    """The axes and sides of boxes that hold at most one centre, by overlap and by spacing."""
    body = bodies[0]
    offsets = np.array([other.centre - body.centre for other in bodies])
    off_plane = np.abs(offsets - offsets @ body.tangents.T @ body.tangents).max()
    turned = max(np.abs(other.tangents - body.tangents).max() for other in bodies)
    if max(off_plane / body.outer_radius, turned) > 1e-6:
        body = Body(body.centre, radius=float(body.extents.min()))
    dimension, flat = len(body.tangents), len(body.half)
    sides = 2 * body.extents
    sides[flat:] /= np.sqrt(max(dimension - flat, 1))
    found = [(body.frame[:dimension] if flat else body.tangents, sides)]
    return found + [(body.tangents, np.full(dimension, spacing / dimension**0.5))] * bool(spacing)
