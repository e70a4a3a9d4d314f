"""Lay out a scene's panels with titles, scales and markers, and draw those not rendered."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib import patheffects, rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from sparsecontrol.files.archive import replacing
from sparsecontrol.mesh.groups import Label
from sparsecontrol.plotting.scene import Panel, Scene, rim

INK, GREY, _PUSH, _PULL = "#30343a", "#e6e8eb", "#d6301f", "#2166ac"
# Titles come from users' files, so a dollar sign in one is not mathematics.
_STYLE = {"text.parse_math": False, "text.usetex": False, "font.size": 9, "hatch.linewidth": 0.6}


@contextmanager
def styled() -> Iterator[None]:
    """The settings under which every figure is made and saved."""
    with rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save_figure(path: Path, scene: Scene, images: list[NDArray | None]) -> None:
    """Write the picture, using the rendered image of each panel that has one."""
    count, graphs = len(scene.panels), scene.data.points.shape[1] == 1
    aspect = 0.65 if graphs else scene.aspect
    columns = 1 if aspect < 0.25 else count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    # All lengths are in inches. A tile is a panel with its title above and its scale below.
    width = min(8.0 if aspect < 0.25 else 4.4, 5.0 / aspect)
    tile = np.array([max(width, 3.0) + (0.9 if graphs else 0.2), width * aspect + 1.15])
    size = tile * [columns, rows]
    with styled():
        figure = Figure(tuple(size), dpi=150)

        def add_axes(number: int, bottom: float, across: float, high: float) -> Axes:
            row, column = divmod(number, columns)
            corner = tile * [column + 0.5, rows - 1 - row] + [0.2 * graphs - across / 2, bottom]
            return figure.add_axes((*corner / size, across / size[0], high / size[1]))

        for i, (panel, image) in enumerate(zip(scene.panels, images, strict=True)):
            axes = add_axes(i, 0.7, width, width * aspect)
            axes.set_title(panel.title, fontsize=12, color=INK, y=1)
            if graphs:
                _draw_graph(axes, scene, panel)
                continue
            scale = ScalarMappable(Normalize(*panel.limits), panel.colours)
            _draw_map(axes, scene, panel, scale, image)
            bar = figure.colorbar(scale, add_axes(i, 0.5, 2.8, 0.12), orientation="horizontal")
            bar.set_ticks(MaxNLocator(5, steps=[1, 2, 5, 10]))
            bar.ax.ticklabel_format(axis="x", scilimits=(-3, 5))
            bar.ax.spines[:].set_linewidth(0.4)
        with replacing(path) as scratch:
            figure.savefig(scratch, facecolor="white")


def _draw_graph(axes: Axes, scene: Scene, panel: Panel) -> None:
    x = scene.points[:, 0]
    heights = panel.values[:, None] if panel.per_piece else panel.values[panel.pieces]
    segments = np.stack(np.broadcast_arrays(x[panel.pieces], heights), axis=-1)
    if panel.dim == 0:
        axes.plot(*segments[:, 0].T, "o", color=_PULL)
    else:
        axes.add_collection(LineCollection(list(segments), colors=_PULL, capstyle="round"))
    for start, end in x[scene.data.cells[scene.hatched]]:
        axes.axvspan(start, end, color=GREY, linewidth=0, zorder=0)
    for place in scene.devices.points[:, 0]:
        axes.axvline(place, color=_PUSH, linestyle=":", linewidth=1)
    axes.autoscale_view()
    axes.set(xlim=scene.window[:2], xlabel="x")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_map(
    axes: Axes, scene: Scene, panel: Panel, scale: ScalarMappable, image: NDArray | None
) -> None:
    data, seen = scene.data, scene.points @ scene.axes.T
    if image is None:
        _draw_plainly(axes, scene, panel, scale)
    else:
        axes.imshow(image, extent=scene.window, interpolation="antialiased")
    if scene.flat and data.cell.dim == 2:
        _draw_lines(axes, seen[scene.outline], colors=INK, linewidths=0.8)
        if (region := data.regions.get(Label(panel.title))) is not None:
            _draw_lines(axes, seen[rim(data, region)], colors=INK, linewidths=0.4)
        if len(scene.hatched):
            corners = seen[data.ordered("vtk")[scene.hatched], :2]
            hatch = {"hatch": "////", "facecolors": "none", "edgecolors": INK, "linewidths": 0}
            axes.add_collection(PolyCollection(list(corners), **hatch))  # type: ignore[arg-type]
            _draw_lines(axes, seen[rim(data, scene.hatched)], colors=_PUSH, linewidths=1.0)
    if scene.flat or image is None:
        tails, vectors = panel.arrows @ scene.axes.T
        draw_arrows(axes, tails, vectors, INK)
    _draw_devices(axes, scene)
    axes.set(xlim=scene.window[:2], ylim=scene.window[2:], aspect="equal")
    axes.set_axis_off()


def _draw_plainly(axes: Axes, scene: Scene, panel: Panel, scale: ScalarMappable) -> None:
    """Paint the pieces from back to front, one colour each; of a solid, only its surface."""
    data, seen = scene.data, scene.points @ scene.axes.T
    if data.cell.dim > 1:
        body = scene.outline if data.cell.dim == 3 else data.ordered("vtk")
        axes.add_collection(PolyCollection(list(seen[body, :2]), color=GREY, linewidths=0.3))
    pieces = panel.pieces
    values = panel.values if panel.per_piece else panel.values[pieces].mean(axis=1)
    if panel.dim == 3:
        cells = data.regions.get(Label(panel.title), np.arange(len(data.cells)))
        shown = values != 0 if panel.sparse else np.ones(len(cells), dtype=bool)
        at_points = np.zeros(len(seen))
        at_points[pieces[shown]] = values[shown, None]
        pieces = rim(data, cells[shown])
        values = (at_points if panel.per_piece else panel.values)[pieces].mean(axis=1)
    order = np.argsort(seen[pieces, 2].mean(axis=1))
    corners, colours = seen[pieces[order]], scale.to_rgba(values[order])
    if panel.dim == 1:
        _draw_lines(axes, corners, colors=INK, linewidths=6.2)
        _draw_lines(axes, corners, colors=colours, linewidths=5)
    else:
        axes.add_collection(PolyCollection(list(corners[..., :2]), color=colours, linewidths=0.3))


def _draw_lines(axes: Axes, ends: NDArray, colors: str | NDArray, linewidths: float) -> None:
    lines = LineCollection(list(ends[..., :2]), colors=colors, linewidths=linewidths)
    lines.set(capstyle="round", zorder=2 if linewidths < 2 else 3)
    axes.add_collection(lines)


def draw_arrows(
    axes: Axes, tails: NDArray, vectors: NDArray, colour: str, width: float = 0.004
) -> None:
    """Arrows at their true length."""
    if len(tails):
        axes.quiver(
            *tails[:, :2].T,
            *vectors[:, :2].T,
            angles="xy",
            scale_units="xy",
            scale=1,
            width=width,
            color=colour,
            edgecolor="white",
            linewidth=0.3,
            zorder=4,
            clip_on=False,
        )


def _draw_devices(axes: Axes, scene: Scene) -> None:
    """Numbered dots, sized by strength and blue if it is negative, with arrows for forces."""
    points, strengths, radius = scene.devices
    seen, sizes = points @ scene.axes.T, np.linalg.norm(strengths, axis=1)
    largest = sizes.max(initial=0) or 1.0
    if strengths.shape[1] in (2, 3):
        forces = strengths @ scene.axes.T[: strengths.shape[1]]
        longest = 0.12 * (scene.window[1] - scene.window[0])
        draw_arrows(axes, seen, forces * longest / largest, _PUSH, width=0.008)
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    for number, ((x, y, _), strength) in enumerate(zip(seen, strengths, strict=True), start=1):
        colour = _PULL if len(strength) == 1 and strength[0] < 0 else _PUSH
        size = 4 + 5 * math.sqrt(sizes[number - 1] / largest)
        axes.plot(x, y, "o", color=colour, markersize=size, markeredgecolor="white", zorder=5)
        if radius:
            axes.add_patch(
                Circle((x, y), radius, fill=False, color=colour, linewidth=0.8, zorder=5)
            )
        axes.annotate(
            str(number), (x, y), (4, 4), textcoords="offset points", path_effects=halo, zorder=6
        )
