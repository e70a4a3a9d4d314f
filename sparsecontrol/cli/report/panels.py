"""Which fields the pictures of a run show, brought to rank 0."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.cli.report.markers import bodies, markers
from sparsecontrol.cli.report.words import Words
from sparsecontrol.cli.run import Outcome
from sparsecontrol.composite.result import Result
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.gather import Sampler, display_degree
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.refine import halved
from sparsecontrol.plotting.drawing import ALONG, Drawing, Layer, group_patch, layers_of
from sparsecontrol.plotting.patches import Patch
from sparsecontrol.plotting.scene import Panel, make_panel, oblique, sides
from sparsecontrol.study.model import Model
from sparsecontrol.study.tracking import FieldTracking

_MOST_CASES = 3
# Quadratic fields are shown on their own nodes up to this many cells, and beyond on the vertices.
_FEW_CELLS = 50_000
_MARKED, _REGION = "marked", "region"


@dataclass(frozen=True)
class _Field:
    """``values`` is a Function, or the points of measurements with a value at each."""

    kind: str
    title: str
    unit: str
    values: Any
    measure: Any = None


def gather_drawing(model: Model, outcome: Outcome, words: Words) -> Drawing | None:
    """On rank 0, all that the pictures show. Collective."""
    context, control, design = model.context, model.study.control, outcome.solution
    fields = dict(enumerate(_fields(model, outcome, words)))
    functions = {
        f"field {k}": e.values for k, e in fields.items() if not isinstance(e.values, tuple)
    }
    measures = {f"field {k}": e.measure for k, e in fields.items() if e.measure is not None}
    if (marked := outcome.fields.get("limit_reached" if model.tracking else "rigid")) is not None:
        functions[_MARKED] = marked
    shaped = {}
    if not isinstance(design, Result):
        shaped = bodies(model, design)
        regions = {k: each.region for k, each in enumerate(design.devices) if each.region}
        measures |= {f"device {k}": region for k, region in regions.items()}
        if control and control.region.names:
            measures[_REGION] = control.region.measure(context)
    few = context.mesh.topology.index_map(context.tdim).size_global <= _FEW_CELLS
    sampler = Sampler(context.mesh, display_degree(functions.values()) if few else 1)
    if (data := sampler.sample(functions, measures)) is None:
        return None
    try:
        data = halved(data) if data.cell.degree == 2 else data
        points = np.pad(data.points, [(0, 0), (0, 3 - data.points.shape[1])])
        part = group_patch(data, points, np.arange(len(data.cells)))
        cells = np.flatnonzero(data.cell_fields.get(_MARKED, []))
        devices = outcome.figures.get("devices", [])
        groups = {k: _group(data, points, f"device {k}") for k in range(len(devices))}
        return Drawing(
            context.gdim,
            words.unit("x"),
            part,
            _on_one_scale(
                [(f, _layers(f, f"field {k}", data, points, part)) for k, f in fields.items()]
            ),
            markers(devices, shaped, {k: patch for k, patch in groups.items() if patch}),
            group_patch(data, points, cells) if len(cells) else None,
            _group(data, points, _REGION),
        )
    except Exception as error:  # The results matter more than their pictures.
        warnings.warn(f"The pictures could not be drawn: {error}", stacklevel=1)
        return None


def _fields(model: Model, outcome: Outcome, words: Words) -> list[_Field]:
    """The control, the state of the case with the peak, and the errors of the worst cases."""
    study, context, tracking = model.study, model.context, model.tracking
    if not (study.control and study.target and tracking):
        return [_Field("state", "Velocity", words.unit("state"), outcome.fields["velocity"])]
    fields, in_time, unit = [], bool(len(context.times)), words.unit("state")
    if isinstance(outcome.solution, Result):
        region, controls = study.control.region, outcome.responses[0].controls
        title = f"{words.strength.capitalize()} density" + ", mean size over time" * in_time
        values = _mean_size(controls) if in_time else controls[0]
        measure = region.measure(context) if region.names else None
        density = words.density(context.tdim - region.on_boundary)
        fields.append(_Field("control", title, density, values, measure))
    cases = outcome.figures["cases"] or [outcome.figures]
    suffixes = [" at the end" * in_time + f", {c.get('name')}" * (len(cases) > 1) for c in cases]
    peak = int(np.argmax([case["state_max"] for case in cases]))
    state = outcome.responses[peak].states[-1]
    fields.append(_Field("state", words.state.capitalize() + suffixes[peak], unit, state))
    for number in np.argsort([-case["rms_error"] for case in cases])[:_MOST_CASES]:
        response, suffix = outcome.responses[number], suffixes[number]
        state, ignored = response.states[-1], response.ignored and response.ignored[-1]
        context.set_case(number)
        parts: dict[int, Any]
        if isinstance(tracking, FieldTracking):
            parts = tracking.differences(state, ignored)
        else:
            found = context.comm.gather(tracking.differences(state, ignored)) or []
            points, values = (np.vstack([each[k] for each in found] or [[0.0]]) for k in (0, 1))
            parts = {k: (points, column) for k, column in enumerate(values.T)}
        measure = tracking.measure if study.target.region.names else None
        for axis, part in parts.items():
            along = f" in {'xyz'[axis]}" if state.ufl_shape else ""
            fields.append(_Field("error", f"Error{along}{suffix}", unit, part, measure))
    context.set_case(0)
    return fields


def _mean_size(steps: Any) -> Any:
    mean = steps[0].copy()
    mean.x.array[:] = sum(np.abs(step.x.array) for step in steps) / len(steps)
    return mean


def _group(data: MeshData, points: NDArray, name: str) -> Patch | None:
    if (facets := data.boundaries.get(Label(name))) is not None:
        return Patch.of(points, sides(data, facets))
    cells = data.regions.get(Label(name))
    return None if cells is None else group_patch(data, points, cells)


def _layers(field: _Field, name: str, data: MeshData, points: NDArray, part: Patch) -> list[Layer]:
    if isinstance(field.values, tuple):
        places, values = field.values
        dots = Patch.loose(places[:, None], values[:, None])
        view = oblique() if data.points.shape[1] == 3 else ALONG[2]
        return [Layer(field.title, field.unit, dots, _signed(values), "RdBu_r", view)]
    panel: Panel = make_panel(data, points, name)
    limits, colours = panel.limits, panel.colours
    if field.kind == "error":
        shown = panel.values if panel.per_piece else panel.values[panel.pieces]
        limits, colours = _signed(shown), "RdBu_r"
    if field.kind != "control":
        panel = replace(panel, sparse=False)
    # Arrows on a displacement would be taken for forces.
    arrows = panel.arrows if field.kind == "control" else panel.arrows[:, :0]
    like = Layer(field.title, field.unit, part, limits, colours, ALONG[2], arrows)
    scalar = not field.values.ufl_shape
    return layers_of(panel, data, points, part, replace(like, marked=field.kind == "state"), scalar)


def _on_one_scale(views: list[tuple[_Field, list[Layer]]]) -> list[Layer]:
    """All layers. Those of errors share their colours, so that cases can be compared."""
    limits = _signed(np.array([e[0].limits for field, e in views if field.kind == "error"]))
    return [
        replace(layer, limits=limits) if field.kind == "error" else layer
        for field, layers in views
        for layer in layers
    ]


def _signed(values: NDArray) -> tuple[float, float]:
    """A scale on which zero is white."""
    largest = float(np.nanmax(abs(values), initial=0.0)) or 1.0
    return -largest, largest
