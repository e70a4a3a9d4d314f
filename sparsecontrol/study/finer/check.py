"""How much an answer changes when the state has elements of one degree more."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl

from sparsecontrol.linalg.collective import global_max
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.compilation import tags_of, with_tags
from sparsecontrol.pde.state_equation import StateEquation
from sparsecontrol.placement import Device
from sparsecontrol.placement.model.tracking import Tracking
from sparsecontrol.study.discretisation import Discretisation
from sparsecontrol.study.figures import Figures, Response, mean_error, sizes
from sparsecontrol.study.finer.equation import FinerEquation
from sparsecontrol.study.finer.loads import DeviceLoads
from sparsecontrol.study.model import Model


def finer_figures(
    model: Model,
    responses: Sequence[Response],
    devices: Sequence[Device],
    directions: Sequence[Array | None],
    stop: Callable[[], bool],
) -> list[Figures] | None:
    """Each case's ``rms_error``, ``state_max`` and ``beyond_limits``. None if stopped."""
    fine = Discretisation(model.study, model.context.domain, model.degree + 1)
    assert fine.weak_form and fine.tracking
    inputs = [each for each in (fine.unknown, fine.previous) if each is not None]
    residual = with_tags(fine.weak_form.residual, tags_of([fine.weak_form.residual]))
    equation = StateEquation(residual, fine.state, fine.weak_form.bcs, inputs)
    solves = sum(len(response.controls) for response in responses)
    solver = FinerEquation(model.problem.reduced_cost.equation, equation, solves)
    loads = DeviceLoads(model, fine, devices, directions) if devices else None
    take_out, times = _taking_out(fine, equation), fine.context.times
    lengths, comm, cases = np.diff(times).tolist() or [1.0], fine.context.comm, []
    initial = fine.previous.x.array.copy() if len(times) else None
    try:
        for number, response in enumerate(responses):
            model.context.set_case(number)
            if initial is not None:
                fine.previous.x.array[:] = initial
            fine.context.set_case(number)
            squares, highest, beyond, correction = [], -np.inf, 0.0, 0.0
            for step in model.replay(response.states, response.controls):
                if stop():
                    return None
                fine.context.set_time(times[step + 1] if len(times) else 0.0)
                fine.unknown.x.array[:] = model.unknown.x.array
                load = None
                if loads and response.strengths is not None:
                    fine.unknown.x.array[:] = 0
                    load = equation.dofs.vector(-loads.apply(response.strengths[:, step]))
                coarse = solver.embedding @ model.state.x.array
                fine.state.x.array[:] = coarse + correction
                solver.solve(load)
                correction = fine.state.x.array - coarse
                highest = global_max(comm, sizes(fine.state), highest)
                beyond = max(beyond, _beyond_limits(model, fine.state.x.array, solver.embedding))
                if initial is not None:
                    fine.previous.x.array[:] = fine.state.x.array
                fine.state.x.array[:] -= take_out()
                squares.append(fine.tracking.mean_square())
            at_end = model.study.target and model.study.target.at_end
            errors = np.sqrt(squares).tolist()
            error = errors[-1] if at_end else mean_error(errors, lengths)
            cases.append({"rms_error": error, "state_max": highest, "beyond_limits": beyond})
    finally:
        model.context.set_case(0)
    return cases


def _beyond_limits(model: Model, values: Array, embedding: Any) -> float:
    """By how much the finer state passes the bounds on the coarse one, which may be infinite."""
    excess = [np.zeros(1)]
    for sign, bound in zip((-1, 1), model.problem.state_bounds or (), strict=False):
        if bound is not None:
            free = np.isinf(bound.x.array)
            over = sign * (values - embedding @ np.where(free, 0, bound.x.array))
            excess.append(over[abs(embedding) @ free == 0])
    return global_max(model.context.comm, np.concatenate(excess))


def _taking_out(fine: Discretisation, equation: StateEquation) -> Callable[[], Any]:
    """What gives the best constant or plane of the error as it stands, if that is ignored."""
    tracking, target = fine.tracking, fine.study.target
    if not (tracking and target and target.ignore):
        return lambda: 0.0
    cost = ufl.Form([]) if tracking.cost is None else fine.context.with_quadrature(tracking.cost)
    points: Any = [tracking.misfit] if target.file else []
    fit = Tracking(cost, points, fine.state, equation.dofs, target.ignore)
    return lambda: fit.measure()[2]
