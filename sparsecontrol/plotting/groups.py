"""A picture of each region and boundary under its name, so that users can pick them."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sparsecontrol.files.archive import replacing
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.plotting.figure import GREY, INK, styled
from sparsecontrol.plotting.patches import creases, normals
from sparsecontrol.plotting.scene import DeviceMarkers, Scene, make_scene, sides, skin

_COLOURS = {"region": "#3b8bd0", "boundary": "#e8552d"}
_PER_PAGE, _MOST_PAGES = 48, 20


class _Tile(NamedTuple):
    kind: str
    names: list[str]
    members: NDArray


def draw_groups(path: Path, data: MeshData) -> list[Path]:
    """Write a tile for each group, going on in ``name-2.png`` and so on. Return the files."""
    alike: dict[tuple[str, bytes], _Tile] = {}
    for kind, groups in (("region", data.regions), ("boundary", data.boundaries)):
        for label, at in groups.items():
            alike.setdefault((kind, at.tobytes()), _Tile(kind, [], at)).names.append(label.name)
    tiles = list(alike.values()) or [_Tile("region", ["(no groups)"], np.arange(len(data.cells)))]
    if len(tiles) > (most := _PER_PAGE * _MOST_PAGES):
        warnings.warn(f"Only the first {most} of {len(tiles)} groups are drawn.", stacklevel=2)
    none = np.zeros((0, 3))
    scene, files = make_scene(data, [], none, DeviceMarkers(none, none, None)), []
    edges = creases(scene.points @ scene.axes.T, skin(data, np.arange(len(data.cells))))
    for page, start in enumerate(range(0, min(len(tiles), most), _PER_PAGE), 1):
        files.append(path.with_stem(f"{path.stem}-{page}") if start else path)
        _draw_page(files[-1], scene, edges, tiles[start : start + _PER_PAGE])
    return files


def _draw_page(path: Path, scene: Scene, edges: NDArray, tiles: list[_Tile]) -> None:
    columns = min(len(tiles), 6, math.ceil(math.sqrt(len(tiles))))
    rows, high = math.ceil(len(tiles) / columns), 3 * np.clip(scene.aspect, 0.3, 1.3)
    tile = np.array([3.2, high + 0.75])  # inches, with the name above and the extent below
    with styled():
        size = tile * [columns, rows]
        figure = Figure(tuple(size), dpi=120)
        for number, each in enumerate(tiles):
            row, column = divmod(number, columns)
            corner = tile * [column, rows - 1 - row] + [0.1, 0.35]
            axes = figure.add_axes((*corner / size, 3 / size[0], high / size[1]))
            _draw_tile(axes, scene, edges, each)
        with replacing(path) as scratch:
            figure.savefig(scratch, facecolor="white")


def _draw_tile(axes: Axes, scene: Scene, edges: NDArray, tile: _Tile) -> None:
    data, seen, colour = scene.data, scene.points @ scene.axes.T, _COLOURS[tile.kind]
    pieces = skin(data, tile.members) if tile.kind == "region" else sides(data, tile.members)
    if scene.flat and data.cell.dim == 2:
        body = list(seen[data.ordered("vtk"), :2])
        axes.add_collection(PolyCollection(body, color=GREY, linewidths=0.3))
    if pieces.shape[1] > 2:
        pieces = pieces[np.argsort(seen[pieces, 2].mean(axis=1))]
        light = 0.6 + 0.4 * abs(normals(seen, pieces) @ [0.2, 0.4, 0.89])
        shades = light[:, None] * to_rgb(colour)
        axes.add_collection(PolyCollection(list(seen[pieces, :2]), color=shades, linewidths=0.3))
    elif pieces.shape[1] == 2:
        marks = LineCollection(list(seen[pieces, :2]), colors=colour, linewidths=3, zorder=3)
        marks.set_capstyle("round")
        axes.add_collection(marks)
    # The body is a wire frame, paler further back, so that groups inside and behind it show.
    depth = seen[edges, 2].mean(axis=1) - seen[:, 2].max()
    opacity = 0.9 + 0.7 * depth / (np.ptp(seen[:, 2]) or 1)
    lines = LineCollection(list(seen[edges, :2]), colors=INK, linewidths=0.6)
    lines.set_alpha(opacity if len(edges) else 1)
    axes.add_collection(lines)
    corners = seen[pieces.ravel(), :2]
    if np.ptp(corners, axis=0).max() < 0.04 * (scene.window[1] - scene.window[0]):
        axes.plot(*corners.mean(axis=0), "o", color=colour, fillstyle="none", markersize=16)
    if not scene.flat:
        for name, direction in zip("xyz", 14 * scene.axes[:2].T, strict=True):
            arrow = {"arrowstyle": "-", "color": INK, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
            coordinates = {"xycoords": "axes fraction", "textcoords": "offset points"}
            style = {"arrowprops": arrow, "size": 7, "ha": "center", "va": "center", **coordinates}
            axes.annotate(name, (0.02, 0.06), 1.4 * direction, **style)  # type: ignore[arg-type]
    title = f"{tile.kind} {' = '.join(map(repr, tile.names))}"
    axes.set_title(title, fontsize=min(11, max(5, 380 / len(title))), color=INK, y=1, pad=2)
    extent = _extent(data, pieces)
    axes.text(0.5, -0.03, extent, transform=axes.transAxes, ha="center", va="top", size=7)
    axes.set(xlim=scene.window[:2], ylim=scene.window[2:], aspect="equal")
    axes.set_axis_off()


def _extent(data: MeshData, pieces: NDArray) -> str:
    points = data.points[pieces.ravel()]
    points[abs(points) < 1e-6 * np.ptp(data.points, axis=0).max()] = 0
    spans = []
    for axis, values in zip("xyz", points.T, strict=False):
        low, high = f"{values.min():.4g}", f"{values.max():.4g}"
        spans.append(f"{axis} = {low}" if low == high else f"{axis} {low} to {high}")
    return ", ".join(spans)
