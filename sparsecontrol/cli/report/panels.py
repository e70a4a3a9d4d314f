"""Which fields the picture of a run shows."""

from typing import Any

import numpy as np

from sparsecontrol.cli.run import Outcome
from sparsecontrol.study.model import Model
from sparsecontrol.study.tracking import FieldTracking


def picture_panels(model: Model, outcome: Outcome) -> tuple[dict[str, Any], dict[str, Any]]:
    """The Functions by title, and the measures to which some of them are confined."""
    study, tracking, fields = model.study, model.tracking, outcome.fields
    if not (study.control and study.target and tracking):
        return {"velocity": fields["velocity"]}, {}
    panels, measures = {}, {}
    if "devices" not in outcome.marks:  # They are drawn on the other panels.
        title, control = "control", fields["control"]
        if isinstance(control, list):
            title, control = "control, mean size over time", _mean_size(control)
        panels[title] = control
        if study.control.region.names:
            measures[title] = study.control.region.measure(model.context)
    when = " at the end" if len(model.context.times) else ""
    panels["state" + when] = model.state
    if isinstance(tracking, FieldTracking):
        title, shown, value = "target" + when, tracking.function, study.target.value
        if value and value.variables <= {"t"}:  # A flat target shows nothing.
            title, shown = "state − target" + when, tracking.difference()
        panels[title] = shown
        if study.target.region.names:
            measures[title] = tracking.measure
    return panels, measures


def _mean_size(steps: list[Any]) -> Any:
    mean = steps[0].copy()
    mean.x.array[:] = sum(np.abs(step.x.array) for step in steps) / len(steps)
    return mean
