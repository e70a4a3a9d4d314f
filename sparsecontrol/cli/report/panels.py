"""Which fields the picture of a run shows."""

from typing import Any

import numpy as np

from sparsecontrol.cli.run import Outcome
from sparsecontrol.study.model import Model
from sparsecontrol.study.tracking import FieldTracking

_MOST_CASES = 3
_OF_A_CASE = ("state", "ignored")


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
    value = study.target.value
    # A flat target shows nothing, and with a plane ignored the state need not resemble it.
    plain = value and (study.cases or study.target.ignore or value.variables <= {"t"})
    for rank, number in enumerate(_worst_cases(outcome)):
        name = study.cases[number].name if len(study.cases) > 1 else ""
        state, ignored = (_last(fields.get(f"{f}_{name}" if name else f)) for f in _OF_A_CASE)
        suffix = when + (f", {name}" if name else "")
        if rank == 0:
            panels["state" + suffix] = state
        if isinstance(tracking, FieldTracking):
            model.context.set_case(number)
            title = ("state − target" if plain else "target") + suffix
            panels[title] = (
                tracking.difference(state, ignored) if plain else tracking.function.copy()
            )
            if study.target.region.names:
                measures[title] = tracking.measure
    return panels, measures


def _worst_cases(outcome: Outcome) -> list[int]:
    errors = [case["rms_error"] for case in outcome.figures["cases"]] or [0.0]
    return sorted(range(len(errors)), key=lambda number: -errors[number])[:_MOST_CASES]


def _last(field: Any) -> Any:
    return field[-1] if isinstance(field, list) else field


def _mean_size(steps: list[Any]) -> Any:
    mean = steps[0].copy()
    mean.x.array[:] = sum(np.abs(step.x.array) for step in steps) / len(steps)
    return mean
