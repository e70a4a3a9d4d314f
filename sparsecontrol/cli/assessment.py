"""The figures of a run's summary that describe its answer."""

from collections.abc import Sequence

import numpy as np

from sparsecontrol.checks import listed
from sparsecontrol.cli.run import Row, Sheet
from sparsecontrol.composite.result import Result
from sparsecontrol.errors import SolveError, SparseControlError
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.study.figures import Response, mean_error, measure, over_cases
from sparsecontrol.study.model import Model
from sparsecontrol.study.tables.constraints import SIDES

_IDLE = "rms_error_without_control"


def field_response(model: Model, result: Result) -> Response:
    """The answer of a solve with a field as the control."""
    states, controls = (
        result.states or [model.state.copy()],
        result.controls or [model.unknown.copy()],
    )
    try:
        return Response(states, controls, idle=Response(model.simulate(), []))
    except SolveError:  # A nonlinear equation may have no solution without the control.
        return Response(states, controls)


def field_limits(model: Model, result: Result) -> Row:
    """How much of such a control is at its bounds, and the `limit_figures` of any constraints."""
    variable, comm = model.problem.variable, model.context.comm
    controls = result.controls or [model.unknown]
    values = np.array([control.x.array[variable.dofs.indices] for control in controls])
    sizes = abs(values) * variable.space.weights
    reached = np.zeros(values.shape, bool)
    for bound in filter(None, model.problem.bounds):
        reached |= np.isclose(values, bound, rtol=1e-6, atol=0)
    figures = {"share_at_bounds": global_sum(comm, sizes[reached]) / (global_sum(comm, sizes) or 1)}
    if not model.study.constraints:
        return figures
    dofmap = model.state.function_space.dofmap
    owned = dofmap.index_map.size_local * dofmap.index_map_bs
    steps = [each.x.array[:owned] for each in listed(result.state_multiplier)]
    sides = [
        global_sum(model.context.comm, np.maximum(sign * np.array(steps), 0)) for sign in (-1, 1)
    ]
    return figures | limit_figures(model, result.violation, sides, result.multipliers)


def limit_figures(
    model: Model, violation: float, on_state: Sequence[float], on_total: Sequence[float]
) -> Row:
    """How well ``[constraints]`` are met, and by how much the cost falls as each is eased.

    Args:
        model: The study on its mesh.
        violation: The worst relative one.
        on_state: The multipliers of the lower and of the upper bound, summed over the nodes.
        on_total: That of ``max_total``, if it is given.
    """
    levels = model.study.constraints.levels
    multipliers = {key: float(m) for key, m in zip(SIDES, on_state, strict=True) if key in levels}
    multipliers |= {"max_total": float(on_total[0])} if len(on_total) else {}
    binding = [{"limit": key, "multiplier": m} for key, m in multipliers.items() if m > 0]
    return {"violation": violation, "multipliers": multipliers, "binding_limits": binding}


def assess(model: Model, responses: Sequence[Response]) -> tuple[Row, list[Sheet]]:
    """The figures of all load cases, and for a study in time the table of its steps.

    The figures overrule ``converged`` if a state is not physical.
    """
    assert model.tracking
    cases, faults, steps = [], [], []
    names = [table.name for table in model.study.cases] or [""]
    for number, response in enumerate(responses):
        model.context.set_case(number)
        cases.append(measure(model, response))
        timed = zip(model.context.times[1:].tolist(), cases[-1].pop("steps"), strict=False)
        steps += [{"case": names[number], "time": time} | row for time, row in timed]
        if idle := response.idle:
            cases[-1][_IDLE] = model.tracking.errors(idle.states, idle.ignored)["rms_error"]
        try:
            model.check_states(response.states)
        except SparseControlError as error:
            faults.append(f"The solution is not physical. {error}")
    model.context.set_case(0)
    if tables := model.study.cases:
        weights = [table.weight for table in tables]
        figures = over_cases(cases, weights)
        if _IDLE in cases[0]:
            figures[_IDLE] = mean_error([case[_IDLE] for case in cases], weights)
        named = zip(tables, cases, strict=True)
        figures["cases"] = [{"name": t.name, "weight": t.weight} | case for t, case in named]
    else:
        figures = cases[0] | {"cases": []}
    figures |= {"converged": False, "message": faults[0]} if faults else {}
    panels = (("time", "state_max"), ("time", "total_strength"))
    return figures, [Sheet("response", steps, ("case", "time"), panels)] if steps else []
