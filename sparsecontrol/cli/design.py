"""The outcome of a run with devices: what to install where, and how well it does."""

import math
from itertools import zip_longest
from typing import Any

import numpy as np

from sparsecontrol.cli.assessment import assess, limit_figures
from sparsecontrol.cli.run import INTERRUPTED, SCALARS, Design, Outcome, Row, Run, Sheet
from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement import CaseResult, Device, tune_devices
from sparsecontrol.study.device_text import describe
from sparsecontrol.study.figures import Response, limit_reached
from sparsecontrol.study.model import Model


def errors_from(model: Model, tracking_error: float) -> Row:
    """The errors that a study reports, from √(2 cost), which has the weight of its norm in it."""
    study = model.study
    assert study.target and model.tracking
    norm = tracking_error / math.sqrt(study.target.l2)
    weight = sum(case.weight for case in study.cases) or 1.0
    return {"tracking_error": norm, "rms_error": norm / math.sqrt(weight * model.tracking.extent)}


def design_outcome(run: Run, design: Design, figures: Row) -> Outcome:
    """Describe the devices. ``figures`` are the command's, and overrule the design's own."""
    model = run.model
    figures = {name: getattr(design, name, None) for name in SCALARS} | figures
    if run.stop.made() and not design.converged:
        figures["message"] = INTERRUPTED
    strengths = _strengths(model, design)
    responses = [
        Response(case.states, case.controls, case.ignored, strengths[:, number], idle)
        for number, (case, idle) in enumerate(zip_longest(design.cases, _idle(model)))
    ]
    devices = _devices(model, design, strengths)
    found, steps = assess(model, responses)
    figures |= {"actuators": len(devices)} | found
    figures |= _limits(model, design, figures["rms_error"])
    figures |= {"devices": devices, "warnings": list(design.warnings)}
    fields = _fields(model, design.cases) | {"adjoint": design.adjoint}
    sheets = [_actuators(model, devices), _schedule(model, design, strengths), *steps]
    if model.study.constraints.levels:
        states = [state for case in design.cases for state in case.states[-len(case.controls) :]]
        fields["limit_reached"] = limit_reached(model, states)
    return Outcome(figures, fields, sheets, design, responses)


def _strengths(model: Model, design: Design) -> Array:
    """By device, case, step and component. A strength that is one number is the first."""
    names = [case.name for case in model.study.cases]
    steps = max(len(model.context.times) - 1, 1)
    shape = (len(design.devices), len(design.cases), steps, math.prod(model.state.ufl_shape))
    strengths = np.zeros(shape)
    for each, device in zip(strengths, design.devices, strict=True):
        given: Any = device.strength
        values = np.reshape([given[name] for name in names] if names else given, (*shape[1:3], -1))
        each[..., : values.shape[-1]] = values
    return strengths


def _idle(model: Model) -> list[Response]:
    """Each case with no device."""
    try:
        cases = tune_devices(model.problem, [], **model.job).cases
    except SolveError:  # A nonlinear equation may have no solution without them.
        return []
    return [Response(case.states, case.controls, case.ignored) for case in cases]


def _strength_columns(model: Model, device: Device, direction: Any, strength: Array) -> Row:
    """A force with no direction has its size as its strength. The components of any follow."""
    if not model.state.ufl_shape:
        return {"strength": float(strength[0])}
    along = device.direction is not None
    force = strength[0] * np.asarray(direction)[: len(strength)] + 0.0 if along else strength
    row = {"strength": float(strength[0] if along else np.linalg.norm(strength))}
    return row | dict(zip(_strength_names(model)[1:], force.tolist(), strict=True))


def _strength_names(model: Model) -> list[str]:
    axes = "xyz"[: model.context.gdim] if model.state.ufl_shape else ""
    return ["strength", *(f"strength_{axis}" for axis in axes)]


def _devices(model: Model, design: Design, strengths: Array) -> list[Row]:
    """The keys of each device's table, with its centre and its strength of the largest size."""
    tables, rows = model.study.devices, []
    for number, device in enumerate(design.devices):
        every = strengths[number].reshape(-1, strengths.shape[-1])
        largest = every[np.linalg.norm(every, axis=1).argmax()]
        centre, direction = np.zeros(3), design.directions[number]
        centre[: model.context.gdim] = design.centres[number][: model.context.gdim]
        centre[2] += model.context.domain.height
        row = describe(device, tables[number] if number < len(tables) else None)
        row |= {"centre": centre.tolist(), "placed": number >= len(tables)}
        row |= {"fixed": "strength" in row} | _strength_columns(model, device, direction, largest)
        rows.append(row | ({} if direction is None else {"along": list(map(float, direction))}))
    return rows


def _actuators(model: Model, devices: list[Row]) -> Sheet:
    names = _strength_names(model)
    rows = [
        dict(zip("xyz", device["centre"], strict=True)) | {name: device[name] for name in names}
        for device in devices
    ]
    return Sheet("actuators", rows, ("x", "y", "z", *names))


def _schedule(model: Model, design: Design, strengths: Array) -> Sheet:
    """A strength holds during the step that ends at its time."""
    times = model.context.times[1:].tolist() or [""]
    rows = [
        {"device": device.name, "case": case.name, "time": time}
        | _strength_columns(model, device, direction, strength)
        for device, direction, own in zip(design.devices, design.directions, strengths, strict=True)
        for case, steps in zip(design.cases, own, strict=True)
        for time, strength in zip(times, steps, strict=True)
    ]
    columns = ("device", "case", "time", *_strength_names(model))
    panels = (("time", "strength"),) if len(model.context.times) else ()
    return Sheet("strengths", rows, columns, panels)


def _limits(model: Model, design: Design, rms_error: float) -> Row:
    """The cost of devices is the squared error alone, so a multiplier tells how that falls."""
    on_total = list(design.multipliers)
    figures = limit_figures(model, design.violation, design.state_multipliers, on_total)
    for device, pair in zip(design.devices, design.device_multipliers, strict=True):
        figures["binding_limits"] += [
            {"limit": key, "device": device.name, "multiplier": float(multiplier)}
            for key, multiplier in zip(("limits", "max_rate"), pair, strict=True)
            if multiplier > 0
        ]
    for row in figures["binding_limits"] if design.objective else []:
        row["rms_per_unit"] = row["multiplier"] * rms_error / (2 * design.objective)
    return figures


def _fields(model: Model, cases: list[CaseResult]) -> dict[str, Any]:
    """Those of the first case under plain names, and with several cases, each under its own."""
    assert model.tracking
    in_time, fields = bool(len(model.context.times)), dict[str, Any]()
    for number, case in enumerate(cases):
        model.context.set_case(number)
        series = {"control": case.controls, "state": case.states, "ignored": case.ignored}
        own = {name: list(each) if in_time else each[0] for name, each in series.items() if each}
        if model.tracking.function is not None:
            own["target"] = model.tracking.function.copy()
        fields |= own if number == 0 else {}
        fields |= {f"{name}_{case.name}": each for name, each in own.items() if len(cases) > 1}
    model.context.set_case(0)
    model.state.x.array[:] = cases[0].states[-1].x.array
    return fields
