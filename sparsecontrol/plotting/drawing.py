"""What the pictures of a report show, as plain arrays: the part, its fields and its devices."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.groups import Label
from sparsecontrol.plotting.patches import Patch, creases, normals, section
from sparsecontrol.plotting.scene import Panel, oblique, skin

#: The view along each axis, as the directions to the right, upward and toward the viewer.
_X, _Y, _Z = np.eye(3)
ALONG = np.array([[_Y, _Z, _X], [_X, _Z, -_Y], [_X, _Y, _Z]])
_MOST_DOTS = 3000  # More would hide each other.
_FLAT = 0.95  # A surface that turns this share of its area to one axis is seen along it.


@dataclass(frozen=True)
class Layer:
    """One field on a surface, in a section or at some points.

    Attributes:
        title: What it is.
        unit: That of its values.
        patch: Where it is, with its values.
        limits: The ends of the colour scale.
        colours: The name of a Matplotlib colour map.
        view: The directions to the right, upward and toward the viewer.
        arrows: The tails and the vectors of arrows.
        whole: Whether it covers the part's surface, and so hides what is inside.
        marked: Whether to show the drawing's marked cells on it.
    """

    title: str
    unit: str
    patch: Patch
    limits: tuple[float, float]
    colours: str
    view: NDArray
    arrows: NDArray = field(default_factory=lambda: np.zeros((2, 0, 3)))
    whole: bool = False
    marked: bool = False


@dataclass(frozen=True)
class Marker:
    """A device.

    Attributes:
        name: Its name.
        centre: Three coordinates.
        force: Three components, if its strength is a force.
        sinks: Whether its strength is a negative number.
        shape: Its surface, unless it is a point.
        convex: Whether that is a convex hull, and not a part of the mesh.
    """

    name: str
    centre: NDArray
    force: NDArray | None
    sinks: bool
    shape: Patch | None
    convex: bool


@dataclass(frozen=True)
class Drawing:
    """All that is shown of one result.

    Attributes:
        dimension: The number of the mesh's coordinates.
        unit: That of lengths.
        part: The surface of a solid, or else all cells.
        layers: The fields.
        markers: The devices.
        marked: The same as ``part`` of some cells, such as those that reach a limit.
        region: The same of where devices may stand, if that is not everywhere.
    """

    dimension: int
    unit: str
    part: Patch
    layers: list[Layer]
    markers: list[Marker]
    marked: Patch | None
    region: Patch | None

    @cached_property
    def size(self) -> float:
        """The longest side of a box around the part."""
        return float(np.ptp(self.part.points, axis=0).max())

    def window(self, directions: NDArray) -> NDArray:
        """For each direction, the least and the greatest coordinate to show."""
        shapes = [each.shape.points for each in self.markers if each.shape]
        seen = np.vstack([self.part.points, self.forces()[0], *shapes]) @ directions.T
        margin = 0.04 * self.size
        return np.array([seen.min(axis=0) - margin, seen.max(axis=0) + margin]).T

    def forces(self) -> NDArray:
        """The tails and the vectors of the devices' arrows, which end at their centres."""
        rows = [(each.centre, each.force) for each in self.markers if each.force is not None]
        centres, vectors = np.reshape(rows, (-1, 2, 3)).swapaxes(0, 1)
        vectors = vectors * 0.12 * self.size / (np.linalg.norm(vectors, axis=1).max(initial=0) or 1)
        return np.array([centres - vectors, vectors])


def outline(patch: Patch, view: NDArray) -> NDArray:
    """The ends of the lines that show a surface in a view, in the view's coordinates."""
    seen = patch.points @ view.T
    return seen[creases(seen, patch.pieces)]


def group_patch(data: MeshData, points: NDArray, cells: NDArray) -> Patch:
    """What can be seen of some cells."""
    return Patch.of(points, skin(data, cells))


def layers_of(
    panel: Panel, data: MeshData, points: NDArray, part: Patch, like: Layer, cut: bool
) -> list[Layer]:
    """The views of a field. ``like`` gives their words and colours.

    A field in a solid is shown where it is not zero if that is a small part. Else it is shown on
    its surface, and if it is to be ``cut``, in a section through its greatest value.
    """
    values, pieces = panel.values, panel.pieces
    if data.points.shape[1] < 3 or panel.dim < 3:
        patch = (
            Patch.loose(points[pieces], values[:, None])
            if panel.per_piece
            else Patch.of(points, pieces, values)
        )
        whole = panel.dim == data.cell.dim and len(pieces) == len(data.cells)
        view = best_view(patch, part) if data.points.shape[1] == 3 else ALONG[2]
        return [replace(like, patch=patch, view=view, whole=whole)]
    axis = 2 - int(np.argmin(np.ptp(part.points, axis=0)[::-1] * [0.999, 1, 1]))  # the thinnest way
    used = np.arange(len(values)) if panel.per_piece else np.unique(pieces)
    places = points[pieces].mean(axis=1) if panel.per_piece else points[used]
    found = np.nan_to_num(values[used])
    if panel.sparse and np.count_nonzero(found) <= _MOST_DOTS:
        dots = Patch.loose(places[found != 0, None], found[found != 0, None])
        return [replace(like, patch=dots, view=ALONG[axis])]
    layers = []
    if not panel.per_piece:
        cells = data.regions.get(Label(panel.title))
        surface = part if cells is None else group_patch(data, points, cells)
        assert surface.numbers is not None
        surface = replace(surface, values=values[surface.numbers])
        if np.ptp(surface.values) > 1e-9 * np.ptp(
            like.limits
        ):  # Not where it is held at one value.
            layer = replace(like, patch=surface, view=oblique(), whole=cells is None)
            # A peak inside would leave the surface all of one colour.
            own = float(surface.values.min()), float(surface.values.max())
            layers.append(replace(layer, limits=own) if like.colours == "viridis" else layer)
    if cut or not layers:
        signed = like.limits[0] == -like.limits[1]
        level = places[np.argmax(abs(found) if signed else found), axis]
        # A little inside, since that value often lies on a face.
        low, high = points[pieces, axis].min(), points[pieces, axis].max()
        inside = level + 1e-6 * (high - low) * (1 if level < (low + high) / 2 else -1)
        patch = section(points, pieces, values, panel.per_piece, axis, inside)
        level = 0.0 if abs(level) < 1e-9 * (high - low) else level
        title = f"{like.title}, section at {'xyz'[axis]} = {level:.4g}"
        arrows = np.zeros((2, 0, 3))
        layers.append(replace(like, title=title, patch=patch, view=ALONG[axis], arrows=arrows))
    return layers


def best_view(patch: Patch, part: Patch) -> NDArray:
    """Along an axis if a surface faces that way, and else over a corner on its side."""
    if patch.pieces.shape[1] == 3:
        first, second, third = patch.points[patch.pieces.T]
        areas = np.linalg.norm(np.cross(second - first, third - first), axis=1)
        shares = areas @ abs(normals(patch.points, patch.pieces)) / areas.sum()
        axis = int(shares.argmax())
        # Two faces, one behind the other, would look like one.
        if shares[axis] > _FLAT and np.ptp(patch.points[:, axis]) < 0.2 * np.ptp(
            part.points[:, axis]
        ):
            return ALONG[axis]
    heights = part.points[:, 2]
    return oblique(patch.points[:, 2].mean() >= heights.min() + 0.3 * np.ptp(heights))
