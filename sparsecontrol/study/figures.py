"""What an engineer asks of a solution: the error, the extremes, the total and the heat balance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from sparsecontrol.linalg.collective import global_max, global_min, global_sum
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.compilation import compile_form
from sparsecontrol.placement.geometry.sites import first
from sparsecontrol.study.model import Model

type Figures = dict[str, Any]

# A state within this share of its greatest size from a limit has reached it.
_REACHED = 1e-6
_TIE = 1e-9  # Values this near are equal, so that rounding does not choose among them.


@dataclass(frozen=True)
class Response:
    """What acts in one load case, and the state that it makes.

    Attributes:
        states: One Function, or one for each time, beginning with the initial state.
        controls: One Function, or one for each step.
        ignored: Like ``states``: the constant or the plane that does not count as an error.
        strengths: Of the devices, by device, step and component. None for a field as the control.
        idle: The same case with no control, if that is known.
    """

    states: Sequence[Any]
    controls: Sequence[Any]
    ignored: Sequence[Any] | None = None
    strengths: Array | None = None
    idle: "Response | None" = None


def measure(model: Model, response: Response) -> Figures:
    """The figures of the load case that the model is in, with a row for each of its ``steps``."""
    tracking, context = model.tracking, model.context
    assert tracking
    state = model.state
    size = ufl.sqrt(ufl.inner(state, state)) if state.ufl_shape else state
    integral = size * ufl.dx(degree=2 * model.degree)
    volume = context.integral(context.constant(1.0) * ufl.dx(domain=context.mesh))
    steps: list[Figures] = []
    for step in model.replay(response.states, response.controls):
        values = sizes(state)
        steps.append(
            {
                "state_min": global_min(context.comm, values),
                "state_mean": context.integral(integral) / volume,
                "state_max": global_max(context.comm, values, -np.inf),
                "total_strength": _total(model, response, step),
            }
        )
    peak = int(np.argmax([row["state_max"] for row in steps]))
    figures: Figures = tracking.errors(response.states, response.ignored)
    lowest, highest = tracking.extremes(response.states, response.ignored)
    figures["peak_to_valley"] = float((highest - lowest).max())
    lowest, highest = lowest.min(axis=0), highest.max(axis=0)
    figures |= {
        "error_min": lowest.tolist() if state.ufl_shape else float(lowest[0]),
        "error_max": highest.tolist() if state.ufl_shape else float(highest[0]),
        "state_min": min(row["state_min"] for row in steps),
        "state_max": steps[peak]["state_max"],
        "state_max_at": _place_of_peak(model, response.states[peak - len(steps)]),
        "state_mean": float(np.mean([row["state_mean"] for row in steps])),
        "total_strength": max(row["total_strength"] for row in steps),
        "steps": steps,
    }
    return figures if state.ufl_shape else figures | {"heat_balance": _balance(model, response)}


def sizes(state: Any) -> Array:
    """The values of a scalar Function at this rank's nodes, or the lengths of a vector."""
    values = state.x.array
    return (
        np.linalg.norm(values.reshape(-1, *state.ufl_shape), axis=1) if state.ufl_shape else values
    )


def _place_of_peak(model: Model, state: Any) -> list[float]:
    comm, values = model.context.comm, sizes(state)
    highest = global_max(comm, values, -np.inf)
    points = state.function_space.tabulate_dof_coordinates()
    place = first(comm, points, values >= highest - _TIE * abs(highest))[2][0]
    return (place + np.array([0.0, 0.0, model.context.domain.height])).tolist()


def _total(model: Model, response: Response, step: int) -> float:
    """The sum of the devices' sizes, or the integral of the control's size."""
    if response.strengths is not None:
        return float(np.linalg.norm(response.strengths[:, step], axis=1).sum())
    variable = model.problem.variable
    values = model.unknown.x.array[variable.dofs.indices]
    return global_sum(model.context.comm, variable.space.weights * abs(values))


def _balance(model: Model, response: Response) -> Figures:
    """What flows in by each way: powers if the study is steady, and else energies over all steps.

    What devices supply is taken from their strengths, so ``imbalance`` checks those too.
    """
    assert model.weak_form
    compiled = compile_form(model.problem.reduced_cost.equation.residual.form, "the heat balance")
    times = model.context.times
    lengths = np.diff(times).tolist() or [1.0]
    sums = dict.fromkeys(("supplied", "body", "stored"), 0.0)
    boundaries: dict[str, float] = {}
    for step in model.replay(response.states, response.controls):
        power = None if response.strengths is None else float(response.strengths[:, step].sum())
        flows = model.weak_form.inflows(compiled, power)
        for name in sums:
            sums[name] += lengths[step] * flows[name]
        for name, flow in flows["boundaries"].items():
            boundaries[name] = boundaries.get(name, 0.0) + lengths[step] * flow
    imbalance = sums["supplied"] + sums["body"] + sum(boundaries.values()) - sums["stored"]
    return sums | {"boundaries": boundaries, "imbalance": imbalance}


def limit_reached(model: Model, states: Sequence[Any]) -> Any:
    """A cellwise Function that is 1 beside each node at which a state reaches one of its limits."""
    space = model.state.function_space
    reached = np.zeros(len(model.state.x.array), dtype=bool)
    for values in (state.x.array for state in states):
        margin = _REACHED * global_max(model.context.comm, abs(values))
        for sign, bound in zip((-1, 1), model.problem.state_bounds, strict=True):
            if bound is not None:
                reached |= sign * (bound.x.array - values) <= margin
    nodes = reached.reshape(-1, space.dofmap.index_map_bs).any(axis=1)
    cells = np.flatnonzero(nodes[space.dofmap.list].any(axis=1))
    return model.context.indicator(cells.astype(np.int32))


def over_cases(cases: list[Figures], weights: Sequence[float]) -> Figures:
    """The figures of all load cases together. Errors and the mean take the cases' weights."""

    def column(name: str) -> Array:
        return np.array([case[name] for case in cases])

    lowest, highest = column("error_min").min(axis=0), column("error_max").max(axis=0)
    return {
        "tracking_error": math.sqrt(np.dot(weights, column("tracking_error") ** 2)),
        "rms_error": mean_error(column("rms_error").tolist(), weights),
        "peak_to_valley": float(column("peak_to_valley").max()),
        "error_min": lowest.tolist(),
        "error_max": highest.tolist(),
        "state_min": float(column("state_min").min()),
        "state_max": float(column("state_max").max()),
        "state_max_at": cases[column("state_max").argmax()]["state_max_at"],
        "state_mean": float(np.average(column("state_mean"), weights=weights)),
        "total_strength": float(column("total_strength").max()),
    }


def mean_error(errors: Sequence[float], weights: Sequence[float]) -> float:
    """The root of the weighted mean of the squares."""
    return math.sqrt(np.average(np.square(errors), weights=weights))
