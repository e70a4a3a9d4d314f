"""What a device is to the equation: a load, the control that shows it, and limits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import allreduce, global_min, global_sum
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.weights import LumpedWeights, Region
from sparsecontrol.pde.unknown import Unknown
from sparsecontrol.placement.devices import Device
from sparsecontrol.placement.geometry.body import Body
from sparsecontrol.placement.geometry.coverage import Coverage
from sparsecontrol.placement.geometry.pieces import Indices, Pieces, entities_of, measure_of
from sparsecontrol.placement.geometry.room import Terrain
from sparsecontrol.placement.geometry.simplices import unit
from sparsecontrol.placement.geometry.sites import distances, nearest
from sparsecontrol.placement.model.channels import Channel, Channels, Profile
from sparsecontrol.placement.model.ranges import strength_range

# A shape below this share of the smallest cell, centred on a node, is that node's basis function.
_SPECK = 0.05


@dataclass(frozen=True, eq=False)
class Source:
    """A device on the mesh.

    Attributes:
        device: Its description, with the position that it really has.
        channel: What takes its density to a load.
        density: That of unit strength, at the channel's nodes.
        control: The control that shows unit strength.
        directions: A row of the control's components for each number in its strength.
        lower: The least value of each such number.
        upper: The greatest.
        body: Its place, unless it fills a region.
    """

    device: Device
    channel: Channel
    density: Profile
    control: Profile
    directions: Array
    lower: Array
    upper: Array
    body: Body | None

    @property
    def width(self) -> int:
        """How many numbers make its strength."""
        return len(self.directions)

    @property
    def centre(self) -> Array:
        """The three coordinates of one that has a position."""
        assert self.body is not None
        return self.body.centre


class Sources:
    """Makes the sources of one problem. All methods are collective.

    Args:
        channels: The problem's channels.
        bounds: The control's lower and upper bounds, by node and component.
    """

    def __init__(self, channels: Channels, bounds: tuple[Array, Array]) -> None:
        self.channels, self._bounds = channels, bounds
        self._control: Unknown = channels.control
        self.comm, self._mesh = channels.comm, self._control.region.mesh
        self.weights = self._control.space.weights[:: channels.components]

    @cached_property
    def _entities(self) -> np.ndarray:
        return entities_of(self._control.region)

    @cached_property
    def pieces(self) -> Pieces:
        """The control's region."""
        return Pieces(self._mesh, self._entities)

    @cached_property
    def terrain(self) -> Terrain:
        """The same, as every rank knows it."""
        return Terrain.of(self.pieces)

    @cached_property
    def extent(self) -> float:
        """The diagonal of a box around the mesh."""
        sides = [
            global_min(self.comm, c) + global_min(self.comm, -c) for c in self._mesh.geometry.x.T
        ]
        return float(np.linalg.norm(sides))

    @cached_property
    def _coverage(self) -> Coverage:
        return Coverage(self._control.function.function_space, self.pieces)

    @cached_property
    def _places(self) -> Indices:
        """Where each owned node of the control's space lies among the free ones, or −1."""
        places = np.full(self._control.function.function_space.dofmap.index_map.size_local, -1)
        places[self.channels.field.nodes] = np.arange(len(self.weights))
        return places

    @cached_property
    def _tightest(self) -> list[Array]:
        """The bounds that hold at every node, for places at which they are not known."""
        return [
            np.array([sign * global_min(self.comm, sign * column) for column in side.T])
            for sign, side in zip((-1, 1), self._bounds, strict=True)
        ]

    def _mean_bounds(self, control: Profile) -> list[Array]:
        shares = control.values * self.weights[control.nodes]
        if not (total := global_sum(self.comm, shares)):
            return self._tightest
        used = shares > 0
        nodes = control.nodes[used]
        return [allreduce(self.comm, shares[used] @ side[nodes]) / total for side in self._bounds]

    def _directions(self, device: Device, normals: Array | None) -> Array:
        """The rows of `Source.directions`, behind the leading axes of the outward ``normals``."""
        components = self.channels.components
        if device.direction is None:
            return np.eye(components)
        if normals is not None:
            return -unit(normals)[..., None, :]
        if components == 1 or len(device.direction) < components:
            raise SparseControlError(
                f"direction needs a vector control, and as many numbers. It has {components}."
            )
        if any(device.direction[components:]):
            raise SparseControlError(f"The direction {device.direction} leaves the mesh's plane.")
        return unit(np.array(device.direction[:components]))[None]

    def _source(
        self,
        device: Device,
        channel: Channel,
        density: Profile,
        control: Profile,
        totals: list[Array],
        body: Body | None,
    ) -> Source:
        normal = None
        if device.direction == "normal":
            normal = allreduce(self.comm, density.dot(channel.normals))
            if np.linalg.norm(normal) < 1e-6:
                raise SparseControlError(
                    f"The normals under {title(device)} cancel. Give its direction as a vector."
                )
        directions = self._directions(device, normal)
        if body is not None:
            device = replace(device, position=body.centre[: self._mesh.geometry.dim].tolist())
        lower, upper = strength_range(device, directions, *totals)
        return Source(device, channel, density, control, directions, lower, upper, body)

    def vertex_ranges(self, device: Device) -> tuple[Array, Array, Array]:
        """The directions and the limits of such a point source at each of this rank's vertices."""
        channel = self.channels.vertices
        directions = self._directions(device, self._normals(device, channel))
        directions = np.broadcast_to(directions, (len(channel.points), *directions.shape[-2:]))
        return directions, *strength_range(device, directions, *self._vertex_totals())

    def node_ranges(self, device: Device, measure: float) -> tuple[Array, Array, Array]:
        """The same for a shape of this measure around each node of the control."""
        channel = self.channels.field
        directions = self._directions(device, self._normals(device, channel))
        directions = np.broadcast_to(directions, (len(channel.points), *directions.shape[-2:]))
        return directions, *strength_range(device, directions, *(measure * b for b in self._bounds))

    @staticmethod
    def _normals(device: Device, channel: Channel) -> Array | None:
        return channel.normals if device.direction == "normal" else None

    def _vertex_totals(self) -> list[Array]:
        channel, measure = self.channels.vertices, global_sum(self.comm, self.weights)
        sides = self._bounds if channel.dofs is self._control.dofs else self._tightest
        shape = len(channel.points), self.channels.components
        return [measure * np.broadcast_to(side, shape) for side in sides]

    def _spike(self, channel: Channel, point: Array) -> tuple[Profile, Array]:
        """The basis function of the nearest node, scaled to the integral 1, and that node."""
        rank, index, node = nearest(self.comm, channel.points, point)
        nodes = np.array([index] * (rank == self.comm.rank), np.intp)
        return Profile(nodes, 1 / channel.weights[nodes]), node

    def point(self, device: Device, point: Array) -> Source:
        """A Dirac load at the nearest vertex."""
        channel = self.channels.vertices
        density, vertex = self._spike(channel, point)
        control = density
        if channel.dofs is not self._control.dofs:
            control = self._spike(self.channels.field, vertex)[0]
        totals = [allreduce(self.comm, s[density.nodes].sum(axis=0)) for s in self._vertex_totals()]
        return self._source(device, channel, density, control, totals, Body(vertex))

    def is_speck(self, body: Body) -> bool:
        """Whether a body is so small that the mesh cannot tell it from a point."""
        return body.outer_radius < _SPECK * self.pieces.smallest

    def shaped(self, device: Device, body: Body) -> Source | None:
        """The control ∫_shape φ_i / ∫φ_i scaled to the integral 1, or None if it is zero."""
        channel = self.channels.field
        if self.is_speck(body) and (
            global_min(self.comm, distances(channel.points, body.centre))
            < 1e-9 * self.pieces.largest
        ):
            density, covered = self._spike(channel, body.centre)[0], body.measure
        else:
            nodes, shares, covered = self._coverage.shares(body)
            nodes = self._places[nodes]
            nodes, shares = nodes[nodes >= 0], shares[nodes >= 0]
            if not (total := global_sum(self.comm, shares * self.weights[nodes])):
                return None
            density = Profile(nodes, shares / total)
        cut = covered < 0.995 * body.measure and self.terrain.excludes(body, inside=True)
        measure = covered if cut else body.measure
        totals = [measure * side for side in self._mean_bounds(density)]
        return self._source(device, channel, density, density, totals, body)

    def _filling(self, device: Device) -> Source:
        entities = self._entities_of(device)
        channel = self.channels.over(entities)
        if not (measure := global_sum(self.comm, channel.weights)):
            raise SparseControlError(f"The region of {title(device)} is empty.")
        shown = np.zeros(len(self.weights))
        if entities.shape[1] == self._entities.shape[1]:
            keys = [rows @ [8, 1][-rows.shape[1] :] for rows in (entities, self._entities)]
            common = Region(measure_of(self._mesh, entities[np.isin(*keys)]), self._mesh, {})
            weights = LumpedWeights(self._control.function.function_space, common).values()
            shown = weights[self._control.dofs.indices][:: self.channels.components] / self.weights
        control, density = Profile.of(shown / measure), Profile.of((channel.weights > 0) / measure)
        totals = [measure * side for side in self._mean_bounds(control)]
        return self._source(device, channel, density, control, totals, None)

    def _entities_of(self, device: Device) -> np.ndarray:
        return entities_of(Region(device.region, self._mesh, self.channels.tags))

    def centre(self, source: Source) -> Array:
        """A device's position, or the centroid of the region that it fills."""
        if source.body:
            return source.centre
        moments = source.channel.weights[:, None] * source.channel.points
        return allreduce(self.comm, source.density.dot(moments))

    def obstacle(self, device: Device) -> Terrain | None:
        """The region that a device fills, if others could overlap it."""
        entities = self._entities_of(device)
        alike = entities.shape[1] == self._entities.shape[1]
        return Terrain.of(Pieces(self._mesh, entities)) if alike else None

    def _is_behind_a_wall(self, point: Array) -> bool:
        """Whether a point lies on the far side of the part from the control's boundary."""
        if not self.pieces.on_boundary:
            return False
        whole = Pieces(self._mesh, entities_of(Region(ufl.ds(self._mesh), self._mesh, {})))
        (far, normal), (near, other) = self.pieces.nearest(point), whole.nearest(point)
        return bool(near < far / 2 and normal @ other < -0.5)

    def given(self, device: Device) -> Source:
        """The source of a device that a user has described."""
        if device.position is None:
            return self._filling(device)
        point = np.pad(device.position, (0, 3 - len(device.position)))
        source: Source | None
        if device.shape is None:
            source = self.point(device, point)
        else:
            point[self._mesh.geometry.dim :] = 0
            source = self.shaped(device, self.terrain.body(device.shape, point))
        gdim = self._mesh.geometry.dim
        if len(device.position) < gdim:
            raise SparseControlError(f"The position of {title(device)} needs {gdim} coordinates.")
        if source and source.body:
            moved = np.linalg.norm((source.body.centre - point)[:gdim])
            if moved <= 1e-12 * np.linalg.norm(point):
                return source
            if moved <= self.pieces.size_at(point) and not self._is_behind_a_wall(point):
                return source
        raise SparseControlError(
            f"The position {list(device.position)} of {title(device)} lies outside the control's "
            "region. Check its unit and its face."
        )


def title(device: Device) -> str:
    """What a message calls a device."""
    return f"the device {device.name!r}" if device.name else "a device"
