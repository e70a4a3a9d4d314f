"""What a picture shows, as plain arrays: the view, and each panel's cells, values and scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.elements.shapes import corner_keys
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.numbering import distinct

_ARROWS_ACROSS = 18


class DeviceMarkers(NamedTuple):
    """A row of three coordinates and a row of strengths for each device."""

    points: NDArray
    strengths: NDArray
    radius: float | None


@dataclass
class Panel:
    """One field on some cells or facets.

    Attributes:
        title: What to call it.
        dim: The dimension of the pieces.
        pieces: The corners of the cells or facets, in the order of VTK.
        values: The value or the magnitude at each point, or on each piece.
        per_piece: Which of the two.
        sparse: Whether the field is zero on much of the mesh.
        limits: The ends of the colour scale.
        arrows: The tails and the vectors of arrows, scaled to the mesh; none for a scalar.
    """

    title: str
    dim: int
    pieces: NDArray
    values: NDArray
    per_piece: bool
    sparse: bool
    limits: tuple[float, float]
    arrows: NDArray

    @property
    def colours(self) -> str:
        """The name of a Matplotlib colour map, pale at zero wherever zero matters."""
        low, high = self.limits
        if low == -high:
            return "RdBu_r"
        return "viridis" if not self.sparse else "Reds" if high > 0 else "Blues_r"


@dataclass
class Scene:
    """A mesh of straight cells seen in parallel projection, and the panels drawn on it.

    Attributes:
        data: The mesh.
        points: Its points, with three coordinates.
        axes: The directions to the right, upward and toward the viewer, as rows.
        window: The left, right, bottom and top of the view along the first two.
        panels: The fields.
        hatched: The cells to mark.
        devices: The devices to mark.
    """

    data: MeshData
    points: NDArray
    axes: NDArray
    window: tuple[float, float, float, float]
    panels: list[Panel]
    hatched: NDArray
    devices: DeviceMarkers

    @property
    def flat(self) -> bool:
        """Whether the mesh lies in the plane of the picture."""
        return self.data.points.shape[1] < 3

    @cached_property
    def outline(self) -> NDArray:
        """The corners of the exterior facets."""
        return rim(self.data, np.arange(len(self.data.cells)))

    @property
    def aspect(self) -> float:
        """The height of the view over its width."""
        left, right, bottom, top = self.window
        return (top - bottom) / (right - left)


def make_scene(
    data: MeshData, titles: list[str], hatched: NDArray, devices: DeviceMarkers
) -> Scene:
    """The scene for fields of ``data``; a group named like a field confines that field."""
    points = _three(data.points)
    axes = oblique() if data.points.shape[1] == 3 else np.eye(3)
    panels = [make_panel(data, points, title) for title in titles]
    _share_scales(panels)
    seen = np.vstack([points, *(panel.arrows.sum(axis=0) for panel in panels)]) @ axes[:2].T
    margin = 0.04 * np.ptp(seen, axis=0).max()
    (left, bottom), (right, top) = seen.min(axis=0) - margin, seen.max(axis=0) + margin
    return Scene(data, points, axes, (left, right, bottom, top), panels, hatched, devices)


def oblique(above: bool = True) -> NDArray:
    """The directions to the right, upward and toward the viewer, for a view over a corner."""
    toward = np.array([0.5, -0.7, 0.55 if above else -0.55])
    right = np.cross([0, 0, 1], toward)
    axes = np.array([right, np.cross(toward, right), toward])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def sides(data: MeshData, facets: NDArray) -> NDArray:
    """The corners of facets, given as in ``MeshData.boundaries``, in the order of VTK."""
    cells, local = np.divmod(facets, len(data.cell.facets))
    corners = data.cells[cells[:, None], data.cell.facets[local]]
    return corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners


def rim(data: MeshData, cells: NDArray) -> NDArray:
    """The corners of the facets that bound these cells."""
    count = len(data.cell.facets)
    corners = sides(data, (cells[:, None] * count + np.arange(count)).ravel())
    keys = corner_keys(corners, len(data.points))
    _, first, copies = np.unique(keys, return_index=True, return_counts=True)
    return corners[first[copies == 1]]


def skin(data: MeshData, cells: NDArray) -> NDArray:
    """The corners of what can be seen of these cells: themselves, or of a solid its surface."""
    return rim(data, cells) if data.cell.dim == 3 else data.ordered("vtk")[cells]


def _three(rows: NDArray) -> NDArray:
    return np.pad(rows, [(0, 0), (0, 3 - rows.shape[1])])


def make_panel(data: MeshData, points: NDArray, title: str) -> Panel:
    """The field of this title. A group of the same name confines it."""
    if (facets := data.boundaries.get(Label(title))) is not None:
        dim, cells, pieces = data.cell.dim - 1, facets // len(data.cell.facets), sides(data, facets)
    else:
        cells = data.regions.get(Label(title), np.arange(len(data.cells)))
        dim, pieces = data.cell.dim, data.ordered("vtk")[cells]
    per_piece = title in data.cell_fields
    if per_piece:
        field = used = data.cell_fields[title][cells]
        places = points[pieces].mean(axis=1)
    else:
        field, nodes = data.node_fields[title], distinct(pieces)
        used, places = field[nodes], points[nodes]

    def scalar(rows: NDArray) -> NDArray:
        return rows[:, 0] if rows.shape[1] == 1 else np.linalg.norm(rows, axis=1)

    finite = np.isfinite(used).all(axis=1)
    shown = scalar(used[finite])
    low, high = (float(shown.min()), float(shown.max())) if len(shown) else (0.0, 0.0)
    if min(-low, high) >= 0.1 * max(-low, high):
        high = max(-low, high) or 1.0
        low = -high
    elif high - low <= 1e-9 * abs(high):
        low, high = low - 0.05 * abs(high), high + 0.05 * abs(high)
    sparse = bool(np.sum(shown == 0) > 0.4 * len(shown))
    arrows = np.zeros((2, 0, 3))
    if field.shape[1] in (2, 3) and shown.any():
        spacing = np.ptp(points, axis=0).max() / _ARROWS_ACROSS
        arrows = _arrows(places[finite], _three(used[finite]), spacing)
    return Panel(title, dim, pieces, scalar(field), per_piece, sparse, (low, high), arrows)


def _arrows(places: NDArray, vectors: NDArray, spacing: float) -> NDArray:
    """The longest vector in each box of a grid, so that no sparse force goes unseen."""
    lengths = np.linalg.norm(vectors, axis=1)
    order = np.argsort(-lengths)[: np.sum(lengths > 0.03 * lengths.max())]
    while True:
        boxes = ((places[order] - places.min(axis=0)) // spacing).astype(int)
        keys = boxes @ (_ARROWS_ACROSS + 1) ** np.arange(3)
        chosen = order[np.unique(keys, return_index=True)[1]]
        if len(chosen) <= _ARROWS_ACROSS**2:
            break
        spacing *= 1.25
    longest = spacing * (1.0 if len(chosen) > 40 else 2.0)
    return np.array([places[chosen], vectors[chosen] * longest / lengths.max()])


def _share_scales(panels: list[Panel]) -> None:
    """Give panels of nearly the same range, such as a state and its target, the same colours."""
    for i, panel in enumerate(panels):
        for other in panels[:i]:
            (low, inner_low), (inner_high, high) = np.sort([panel.limits, other.limits], axis=0).T
            alike = (panel.colours, panel.sparse) == (other.colours, other.sparse)
            if alike and inner_high - inner_low > 0.6 * (high - low):
                for each in [p for p in panels if p.limits in (panel.limits, other.limits)]:
                    each.limits = (float(low), float(high))
