"""A solid that can be turned in a page, as the traces of Plotly."""

import base64
import math
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.plotting.drawing import Drawing, Layer
from sparsecontrol.plotting.patches import Patch, creases, joined

type Trace = dict[str, Any]

# Of one surface, and of all fields together. A triangle takes 20 to 70 bytes of the page.
_MOST_TRIANGLES, _IN_ALL = 30_000, 100_000
_INK, _DEVICE = "#30343a", "#d6301f"
_LIGHT = {"ambient": 0.8, "diffuse": 0.3, "specular": 0, "facenormalsepsilon": 0}


def turnable(drawing: Drawing) -> dict[str, Any]:
    """The ``scene``, the traces ``always`` in it, the part as ``glass``, and the ``views``."""
    part = drawing.part
    unit = f" ({escape(drawing.unit)})" if drawing.unit else ""
    ends = drawing.window(np.eye(3))
    spans = (np.ptp(ends, axis=1) / np.ptp(ends, axis=1).max()).tolist()
    scene: Trace = {
        f"{name}axis": {
            "title": {"text": name + unit},
            "range": pair,
            "nticks": 2 + round(6 * span),
        }
        | {"showspikes": False}
        for name, pair, span in zip("xyz", ends.tolist(), spans, strict=True)
    }
    # To scale, with a diagonal that fills the view.
    scene["aspectratio"] = dict(
        zip("xyz", (2.3 * s / math.hypot(*spans) for s in spans), strict=True)
    )
    edges = part.points[creases(part.points, part.pieces, silhouette=False)]
    views = [{"title": "Devices", "whole": False, "traces": []}] * bool(drawing.markers)
    most = min(_MOST_TRIANGLES, _IN_ALL // len(drawing.layers))
    views += [
        {"title": layer.title, "whole": layer.whole, "traces": [_field(layer, most)]}
        for layer in drawing.layers
    ]
    glass = _triangles(part) | {"color": "#aeb6c2", "opacity": 0.18, "hoverinfo": "skip"}
    return {
        "scene": scene,
        "always": [_lines(edges, _INK, 2), *_devices(drawing)],
        "glass": [glass] * (part.pieces.shape[1] == 3),
        "views": views,
    }


def _packed(values: NDArray, kind: str = "f4") -> dict[str, str]:
    data = np.ascontiguousarray(values, f"<{kind}").tobytes()
    return {"dtype": kind, "bdata": base64.b64encode(data).decode()}


def _at(points: NDArray) -> Trace:
    return {name: _packed(column) for name, column in zip("xyz", points.T, strict=True)}


def _triangles(patch: Patch, most: int = _MOST_TRIANGLES) -> Trace:
    patch = patch.thinned(most)
    kind = "u2" if len(patch.points) <= 2**16 else "u4"
    trace = {"type": "mesh3d", "flatshading": True, "lighting": _LIGHT, **_at(patch.points)}
    trace |= {name: _packed(row, kind) for name, row in zip("ijk", patch.pieces.T, strict=False)}
    return trace | ({"intensity": _packed(patch.values)} if len(patch.values) else {})


def _lines(ends: NDArray, colour: str, width: int) -> Trace:
    ends = ends[:: len(ends) // _MOST_TRIANGLES + 1]
    points = np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 3)
    line = {"color": colour, "width": width}
    return {"type": "scatter3d", "mode": "lines", "line": line, "hoverinfo": "skip", **_at(points)}


def _field(layer: Layer, most: int) -> Trace:
    from matplotlib import colormaps  # slow to import, and only rank 0 needs it
    from matplotlib.colors import to_hex

    shares = np.linspace(0, 1, 21).tolist()
    scale = {
        "colorscale": [[share, to_hex(colormaps[layer.colours](share))] for share in shares],
        "cmin": layer.limits[0],
        "cmax": layer.limits[1],
        "colorbar": {"title": {"text": escape(layer.unit)}, "len": 0.7, "thickness": 14}
        | {"exponentformat": "e"},
    }
    patch, where = layer.patch, "<br>at %{x:.4g}, %{y:.4g}, %{z:.4g}<extra></extra>"
    if patch.pieces.shape[1] == 3:
        return _triangles(patch, most) | scale | {"hovertemplate": "%{intensity:.5g}" + where}
    dots = Patch.loose(patch.points[:, None], patch.values[:, None]).thinned(most)
    marker = {"color": _packed(dots.values), "size": 3.5, **scale}
    trace = {"type": "scatter3d", "mode": "markers", "marker": marker, **_at(dots.points)}
    return trace | {"hovertemplate": "%{marker.color:.5g}" + where}


def _devices(drawing: Drawing) -> list[Trace]:
    markers = drawing.markers
    if not markers:
        return []
    labels = {
        "type": "scatter3d",
        "mode": "markers+text",
        "marker": {"color": _DEVICE, "size": [3 if each.shape else 12 for each in markers]},
        "text": [str(number) for number in range(1, len(markers) + 1)],
        "textfont": {"size": 15, "color": _INK},
        # Plotly reads some tags in its texts, such as links.
        "hovertext": [escape(each.name, quote=False) for each in markers],
        "hoverinfo": "text+x+y+z",
    }
    traces = [labels | _at(np.array([each.centre for each in markers]))]
    shapes = [each.shape for each in markers if each.shape and each.shape.pieces.shape[1] == 3]
    if shapes:
        solid = _triangles(joined(shapes), 4 * _MOST_TRIANGLES)
        traces.append(solid | {"color": _DEVICE, "hoverinfo": "skip"})
    tails, vectors = drawing.forces()
    if len(tails):
        traces.append(_lines(np.stack([tails, tails + vectors], axis=1), _DEVICE, 6))
    return traces
