"""A drawing on paper: its fields side by side, and its devices in plan and elevation."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection, TriMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.tri import Triangulation
from numpy.typing import NDArray

from sparsecontrol.plotting.drawing import ALONG, Drawing, Layer, Marker, outline
from sparsecontrol.plotting.figure import GREY, INK, draw_arrows
from sparsecontrol.plotting.patches import Patch, hull, normals
from sparsecontrol.plotting.scene import oblique

SOURCE, SINK, MARKED = "#d6301f", "#2166ac", "#c2188f"
_REGION = "#f3e3b5"
_MOST_TRIANGLES, _FEWEST_TRIANGLES, _MOST_DOTS = 100_000, 1_500, 20_000
_QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]

type _Outline = Callable[[bytes], NDArray]


def fields_figure(drawing: Drawing) -> Figure:
    """Each layer with its scale. Lengths in here are in inches."""
    windows = [drawing.window(layer.view[:2]) for layer in drawing.layers]
    aspects = [0.5 if drawing.dimension == 1 else _aspect(window) for window in windows]
    columns = 1 if max(aspects) < 0.25 else min(len(aspects), 2)
    width = 9.6 if max(aspects) < 0.25 else 4.3
    highs = [
        min(width * max(aspects[i : i + columns]), 4.0) for i in range(0, len(aspects), columns)
    ]
    tops = np.cumsum([0, *(high + 1.45 for high in highs)])
    figure, edges = Figure((columns * (width + 1.0), tops[-1])), _outlines(drawing)
    for number, (layer, window) in enumerate(zip(drawing.layers, windows, strict=True)):
        row, column = divmod(number, columns)
        left, bottom = column * (width + 1.0) + 0.75, tops[-1] - tops[row + 1]
        axes = _add_axes(figure, left, bottom + 1.05, width, highs[row])
        title = layer.title + (f" ({layer.unit})" if layer.unit else "")
        place = (left + width / 2, bottom + highs[row] + 1.15)
        style = {"ha": "center", "size": min(11, max(6, 130 * width / len(title))), "color": INK}
        figure.text(*place, title, transform=figure.dpi_scale_trans, **style)  # type: ignore[arg-type]
        if drawing.dimension == 1:
            _draw_graph(axes, drawing, layer)
            continue
        scale = ScalarMappable(Normalize(*layer.limits), layer.colours)
        _draw_layer(axes, drawing, layer, scale, edges)
        _frame(axes, drawing, layer.view, window)
        bar = _add_axes(figure, left + width / 2 - 1.6, bottom + 0.4, 3.2, 0.12)
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10])
        figure.colorbar(
            scale, bar, orientation="horizontal", ticks=ticks, format=FuncFormatter(_tick)
        )
        bar.spines[:].set_linewidth(0.4)
    return figure


def layout_figure(drawing: Drawing) -> Figure:
    """The devices in a plan. A solid adds two elevations to that scale, and a view through it."""
    views = [ALONG[2], ALONG[1], ALONG[0]] if drawing.dimension == 3 else [ALONG[2]]
    windows = [drawing.window(view[:2]) for view in views]
    spans = [np.ptp(window, axis=1) for window in windows]
    if drawing.dimension < 3:
        sizes = spans[0] * min(9.4 / spans[0][0], 5.2 / spans[0][1])
        figure, boxes = Figure(tuple(np.add(sizes, [1.1, 0.95]))), [(0.85, 0.55, *sizes)]
    else:
        (x, y), (_, z), (across, _) = spans
        scale = min(8.9 / (x + max(across, 0.6 * x)), 7.0 / (y + z))
        x, y, z, across = scale * np.array([x, y, z, across])
        beside = max(across, 0.6 * x)
        figure = Figure((x + beside + 1.9, y + z + 1.9))
        boxes = [(0.8, z + 1.5, x, y), (0.8, 0.55, x, z), (x + 1.7, 0.55, across, z)]
        boxes.append((x + 1.3, z + 1.1, beside + 0.5, y + 0.4))
        heights = [each.centre[2] for each in drawing.markers]
        levels = drawing.part.points[:, 2]
        views.append(oblique(np.mean(heights) > levels.min() + 0.02 * np.ptp(levels)))
        windows.append(drawing.window(views[-1][:2]))
    titles, edges = (
        ("Plan", "Front", "Side", "From " + ("above" if views[-1][2, 2] > 0 else "below")),
        _outlines(drawing),
    )
    for title, view, window, box in zip(titles, views, windows, boxes, strict=False):
        axes = _add_axes(figure, *box)
        _fill(axes, drawing.part, view, "#eef0f3")
        if drawing.region:
            _fill(axes, drawing.region, view, _REGION)
        _draw_lines(axes, edges(view.tobytes()), INK, 0.6)
        _draw_devices(axes, drawing, view, filled=True)
        _frame(axes, drawing, view, window)
        axes.set_title(title, fontsize=11, color=INK, y=1)
        axes.minorticks_on()
        axes.grid(color=INK, alpha=0.25, linewidth=0.4)
    return figure


def _tick(value: float, _: int) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.6g}")


def _add_axes(figure: Figure, *inches: float) -> Axes:
    return figure.add_axes(tuple(np.array(inches) / np.tile(figure.get_size_inches(), 2)))


def _outlines(drawing: Drawing) -> _Outline:
    """The part's lines in a view, which is given by its bytes."""
    return cache(lambda view: outline(drawing.part, np.frombuffer(view).reshape(3, 3)))


def _aspect(window: NDArray) -> float:
    return float(np.ptp(window[1]) / np.ptp(window[0]))


def _is_oblique(view: NDArray) -> bool:
    return bool(np.count_nonzero(view) > 3)


def _frame(axes: Axes, drawing: Drawing, view: NDArray, window: NDArray) -> None:
    """Axes to take dimensions from, or in an oblique view the directions of x, y and z."""
    axes.set(xlim=window[0], ylim=window[1], aspect="equal")
    if _is_oblique(view):
        axes.set_axis_off()
        for name, direction in zip("xyz", 20 * view[:2].T, strict=True):
            line = {"arrowstyle": "-", "color": INK, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
            style: Any = {"xycoords": "axes fraction", "textcoords": "offset points", "size": 7}
            axes.annotate(name, (0.02, 0.06), direction, arrowprops=line, ha="center", **style)
        return
    unit = f" ({drawing.unit})" if drawing.unit else ""
    for axis, direction in zip((axes.xaxis, axes.yaxis), view, strict=False):
        axis.set_label_text("xyz"[direction.argmax()] + unit)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(steps=[1, 2, 5, 10])
    axes.spines[:].set_linewidth(0.4)


def _draw_graph(axes: Axes, drawing: Drawing, layer: Layer) -> None:
    patch = layer.patch
    x, heights = patch.points[patch.pieces, 0].T, patch.values[patch.pieces].T
    axes.plot(x, heights, "o" if len(x) == 1 else "-", color=SINK)
    for marker in drawing.markers:
        axes.axvline(marker.centre[0], color=SOURCE, linestyle=":", linewidth=1)
    axes.set_xlabel("x" + (f" ({drawing.unit})" if drawing.unit else ""))


def _draw_layer(
    axes: Axes, drawing: Drawing, layer: Layer, scale: ScalarMappable, edges: _Outline
) -> None:
    view, width = layer.view, layer.patch.pieces.shape[1]
    if not layer.whole:
        _fill(axes, drawing.part, view, GREY)
    patch = layer.patch.thinned(_MOST_DOTS if width == 1 else _MOST_TRIANGLES)
    seen = patch.points @ view.T
    if width == 1:
        order = np.argsort(abs(patch.values))
        dots: Any = {"c": scale.to_rgba(patch.values[order]), "edgecolors": INK, "linewidths": 0.2}
        x, y, _ = seen[order].T
        axes.scatter(x, y, s=np.clip(2e4 / (len(order) + 1), 6, 36), zorder=3, **dots)
    elif width == 2:
        _draw_lines(axes, seen[patch.pieces], INK, 6.2, 3)
        _draw_lines(
            axes, seen[patch.pieces], scale.to_rgba(patch.values[patch.pieces].mean(1)), 5, 3
        )
    elif len(patch.pieces):
        _paint(axes, seen, patch, scale, shaded=_is_oblique(view))
    # Lines cannot hide behind a painted solid, whose shading shows its edges.
    hidden = layer.whole and _is_oblique(view)
    if not hidden:
        _draw_lines(axes, edges(view.tobytes()), INK, 0.6 if drawing.dimension < 3 else 0.35)
    if not _is_oblique(view):  # There a device would seem to float over the field.
        _draw_devices(axes, drawing, view, filled=False)
    if layer.marked and drawing.marked and not hidden:
        if drawing.dimension == 2 and drawing.marked.pieces.shape[1] == 3:
            hatch = {"hatch": "////", "facecolor": "none", "edgecolor": INK, "linewidth": 0}
            axes.add_artist(PathPatch(_area(drawing.marked, view), zorder=2, **hatch))
        _draw_lines(axes, outline(drawing.marked, view), MARKED, 1.0)
    tails, vectors = layer.arrows @ view.T
    draw_arrows(axes, tails, vectors, INK)


def _paint(axes: Axes, seen: NDArray, patch: Patch, scale: ScalarMappable, shaded: bool) -> None:
    """Triangles from back to front. Colours are blended, so large triangles are split first."""
    corners = np.column_stack([seen, patch.values])[patch.pieces]
    light = 0.72 + 0.28 * abs(normals(seen, patch.pieces) @ [0.2, 0.55, 0.81]) if shaded else 1.0
    light = np.broadcast_to(light, len(corners))
    while len(corners) < _FEWEST_TRIANGLES:
        six = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
        corners, light = six[:, _QUARTERS].reshape(-1, 3, 4), np.repeat(light, 4)
    order = np.argsort(corners[..., 2].mean(axis=1))
    x, y, _, values = corners[order].reshape(-1, 4).T
    colours = scale.to_rgba(values)
    colours[:, :3] *= np.repeat(light[order], 3)[:, None]
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    axes.add_collection(TriMesh(triangles, facecolors=colours), autolim=False)


def _area(patch: Patch, view: NDArray) -> Path:
    """What triangles cover in a view, as one path. All turn one way, so that none cancel."""
    seen = patch.points @ view.T
    turned = normals(seen, patch.pieces)[:, 2:] < 0
    return Path.make_compound_path_from_polys(
        seen[np.where(turned, patch.pieces[:, ::-1], patch.pieces), :2]
    )


def _fill(axes: Axes, patch: Patch, view: NDArray, colour: str, zorder: float = 0) -> None:
    if patch.pieces.shape[1] == 3:
        area = _area(patch.thinned(_MOST_TRIANGLES // 4), view)
        axes.add_artist(PathPatch(area, facecolor=colour, linewidth=0, zorder=zorder))
    else:
        _draw_lines(axes, (patch.points @ view.T)[patch.pieces], colour, 5, zorder)


def _draw_lines(axes: Axes, ends: NDArray, colours: Any, width: float, zorder: float = 2) -> None:
    lines = LineCollection(list(ends[..., :2]), colors=colours, linewidths=width, zorder=zorder)
    lines.set_capstyle("round")
    axes.add_collection(lines, autolim=False)


def _draw_devices(axes: Axes, drawing: Drawing, view: NDArray, filled: bool) -> None:
    """On a field only their lines are drawn, in a solid dashed, as hidden edges are."""
    numbers: dict[tuple[int, ...], list[int]] = {}
    places = np.reshape([each.centre for each in drawing.markers], (-1, 3)) @ view[:2].T
    for number, (marker, place) in enumerate(zip(drawing.markers, places, strict=True)):
        colour = (SINK if marker.sinks else SOURCE) if filled else INK
        if marker.shape:
            _draw_shape(axes, marker, view, colour, filled, dashed=drawing.dimension == 3)
        dot = "+" if marker.shape else "o"
        axes.plot(*place, dot, color=colour, markersize=5, markeredgewidth=0.7, zorder=6)
        near = tuple(np.round(place / (0.02 * drawing.size)).astype(int))
        numbers.setdefault(near, []).append(number)
    tails, vectors = drawing.forces() @ view.T
    long = np.hypot(*vectors[:, :2].T) > 0.005 * drawing.size
    draw_arrows(axes, tails[long], vectors[long], SOURCE, width=0.005)
    label = partial(axes.annotate, textcoords="offset points", path_effects=_HALO, zorder=7)
    for group in numbers.values():  # Devices one behind the other share a label.
        label(
            ", ".join(str(k + 1) for k in group[:6]) + "…" * (len(group) > 6),
            places[group[0]],
            (4, 4),
        )


def _draw_shape(
    axes: Axes, marker: Marker, view: NDArray, colour: str, filled: bool, dashed: bool
) -> None:
    assert marker.shape
    if not marker.convex:
        if filled:
            _fill(axes, marker.shape, view, colour + "55", 4)
        _draw_lines(axes, outline(marker.shape, view), colour, 0.8 if filled else 0.5, 5)
        return
    seen = marker.shape.points @ view[:2].T
    ring = seen[np.unique(hull(seen))]
    ring = ring[np.argsort(np.arctan2(*(ring - ring.mean(axis=0)).T))]
    # A shape that is seen edge on needs a line thick enough to stand out from the face it is on.
    thin = np.linalg.svd(ring - ring.mean(axis=0))[1] @ [-0.02, 1] < 0
    shape = PolyCollection([ring], edgecolors=colour, linewidths=3 if thin else 0.9, zorder=5)
    shape.set_facecolor(colour + "55" if filled else "none")
    shape.set_linestyle("--" if dashed and not (filled or thin) else "-")
    axes.add_collection(shape, autolim=False)
