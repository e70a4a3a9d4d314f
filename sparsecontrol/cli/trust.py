"""When not to trust an answer: a mesh that is too coarse, and a target that is out of reach."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sparsecontrol.cli.heartbeat import Heartbeat
from sparsecontrol.cli.report.words import UNMET, Words, number
from sparsecontrol.cli.run import Outcome, Row, Run
from sparsecontrol.composite.result import Result
from sparsecontrol.errors import SparseControlError
from sparsecontrol.study.figures import Response, mean_error
from sparsecontrol.study.finer.check import finer_figures
from sparsecontrol.study.finer.flow import finer_flow_rate
from sparsecontrol.study.model import Model

_LARGE = 0.2  # A greater mesh_error gets a warning.
_BEYOND = 0.05  # So does a limit that is passed by this share of the state's range.
_ROUNDING = 1e-9  # of the state's size
# The target is out of reach if that much more strength would leave at most this share of the error.
_MORE, _LEFT = 1.03, 0.8
_AT_BOUNDS = 0.5  # A field is at its limits if this share of it is.


def check_mesh(run: Run, outcome: Outcome) -> Row:
    """``mesh_error`` and the ``finer`` figures behind it, or nothing if there was no check."""
    model, figures = run.model, outcome.figures
    if not model.study.mesh_check or run.stop.made():
        return {}
    try:
        finer = _finer(run, outcome)
    except SparseControlError as error:
        _warn(f"The mesh could not be checked: {error} Compare with a run on smaller cells.")
        return {}
    if finer is None:
        return {}
    words, key = Words.of(model), "rms_error" if model.tracking else "flow_rate"
    noise = _ROUNDING * max(abs(figures.get(name, 0.0)) for name in ("state_min", "state_max"))
    parts = [(figures, finer), *zip(figures.get("cases", []), finer.pop("cases", []), strict=False)]
    for coarse, fine in parts:
        change, size = abs(fine[key] - coarse[key]), max(abs(coarse[key]), noise)
        coarse["mesh_error"] = 0.0 if change <= noise else change / size if size else 1.0
    if figures["mesh_error"] > _LARGE:
        values = (words.quantity(key, each[key]) for each in (figures, finer))
        degree = f"[pde] degree = {model.degree + 1}, or " * (model.degree < 4)
        _warn(
            "The mesh is too coarse to trust this answer: with finer elements the "
            f"{words.name(key)} changes from {' to '.join(values)} (mesh_error "
            f"{figures['mesh_error']:.3g}). Run again with {degree}smaller cells: see [mesh] "
            "refine and size."
        )
    beyond = finer.get("beyond_limits", 0.0) * (figures.get("violation", 0.0) <= UNMET)
    if beyond > noise and beyond > _BEYOND * (figures["state_max"] - figures["state_min"]):
        _warn(
            f"With finer elements the {words.state} passes its limit by "
            f"{words.quantity('state', beyond, 2)}. Tighten [constraints] by that much, or run "
            "again with smaller cells: see [mesh] refine and size."
        )
    return {"finer": finer}


def _finer(run: Run, outcome: Outcome) -> Row | None:
    model, solution = run.model, outcome.solution
    stop = Heartbeat(run.comm, run.stop, "Checking the mesh").stopped
    if isinstance(solution, Result) and not model.tracking:
        rate = finer_flow_rate(model, solution, stop)
        return None if rate is None else {"flow_rate": rate}
    devices = ([], []) if isinstance(solution, Result) else (solution.devices, solution.directions)
    if (cases := finer_figures(model, outcome.responses, *devices, stop)) is None:
        return None
    weights = [case.weight for case in model.study.cases] or [1.0]
    largest = ["state_max"] + ["beyond_limits"] * bool(model.study.constraints.levels)
    return {
        "rms_error": mean_error([case["rms_error"] for case in cases], weights),
        **{key: max(case[key] for case in cases) for key in largest},
        "cases": cases,
    }


def warn_of_reach(model: Model, outcome: Outcome) -> None:
    """Warn if it is the limits of the devices, or of the control, that keep the error large."""
    figures, words = outcome.figures, Words.of(model)
    if not (model.tracking and (limits := _limits_reached(outcome))):
        return
    found = []
    for case, response in enumerate(outcome.responses):
        model.context.set_case(case)
        found.append(_with_more_strength(model, response))
    model.context.set_case(0)
    if wanting := [
        k for k, (more, now, then) in enumerate(found) if more > _MORE and then < _LEFT * now
    ]:
        case = max(wanting, key=lambda k: found[k][1])
        more, now, then = found[case]
        where = f" in the case {model.study.cases[case].name!r}" if len(found) > 1 else ""
        _warn(
            f"The target is out of reach{where}: {limits[0]}, and the rms error is "
            f"{words.quantity('rms_error', now)}. With {number(more, 3)} times the "
            f"{words.strength} it would be about {words.quantity('rms_error', then, 2)}. "
            f"{limits[1]}, or ease the target."
        )
    elif figures["rms_error"] > _LEFT * figures.get("rms_error_without_control", math.inf):
        _warn(
            f"The target is out of reach: {limits[0]}, and the rms error of "
            f"{words.quantity('rms_error', figures['rms_error'])} is hardly less than with no "
            f"control. {limits[1]}, or check the target and its unit."
        )


def _limits_reached(outcome: Outcome) -> tuple[str, str] | None:
    """Which limits on the strength are reached, and how to ease them."""
    figures = outcome.figures
    binding = [row["limit"] for row in figures.get("binding_limits", [])]
    if "max_total" in binding:
        return "the total is at its limit", "Raise [constraints] max_total"
    if isinstance(outcome.solution, Result):
        if figures["share_at_bounds"] > _AT_BOUNDS:
            remedy = "Widen [control] bounds or its region, lower the weight of the penalty"
            return "the control is at its limits", remedy
        return None
    remedy = "Raise their limits, use more or larger devices"
    if count := binding.count("limits"):
        return f"{count} of {figures['actuators']} devices are at their limits", remedy
    if not figures["actuators"] and figures["converged"]:
        return "no device helps within its limits", "Widen their limits"
    return None


def _with_more_strength(model: Model, response: Response) -> tuple[float, float, float]:
    """The best factor on all strengths, and the rms error without and with it.

    For a linear equation the squared error is a parabola in that factor, which three values fix.
    """
    assert model.tracking
    if not (idle := response.idle):
        return 1.0, 0.0, 0.0
    doubled = replace(response, states=_beyond(idle.states, response.states))
    if idle.ignored and response.ignored:
        doubled = replace(doubled, ignored=_beyond(idle.ignored, response.ignored))
    none, once, twice = (
        model.tracking.errors(each.states, each.ignored)["rms_error"] ** 2
        for each in (idle, response, doubled)
    )
    slope, curvature = (twice - none) / 2, twice - 2 * once + none
    if curvature <= 1e-14 * none:
        return 1.0, 0.0, 0.0
    least = max(once - slope**2 / (2 * curvature), 0.0)
    return 1 - slope / curvature, math.sqrt(once), math.sqrt(least)


def _beyond(starts: Sequence[Any], ends: Sequence[Any]) -> list[Any]:
    functions = [end.copy() for end in ends]
    for function, start in zip(functions, starts, strict=True):
        function.x.array[:] = 2 * function.x.array - start.x.array
    return functions


def _warn(sentence: str) -> None:
    warnings.warn(sentence, stacklevel=2)
