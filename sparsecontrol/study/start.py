"""Where Newton's method starts on a steady nonlinear equation that gives no ``initial``."""

import numpy as np

from sparsecontrol.linalg.collective import global_any, global_max
from sparsecontrol.study.equations.diffusion import Diffusion
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.study import Study
from sparsecontrol.study.syntax.coefficients import Coefficient
from sparsecontrol.study.values import Array, evaluate

_ROOM_TEMPERATURE = 293.15
_STEP = 1e-6  # of the difference quotient at zero


def default_start(study: Study, context: MeshContext) -> float:
    """Zero if that is a regular point, and else the highest level that the study names.

    At absolute zero radiation has no slope, and many a conductivity no value. From above, Newton's
    method falls steadily to the solution of an equation with a convex loss.
    """
    equation, offset = study.equation, study.units.kelvin_at_zero
    assert isinstance(equation, Diffusion)
    if offset is None and _regular_at_zero(equation, study, context):
        return 0.0
    named = [study.target.value] if study.target else []
    for boundary in study.boundaries:
        named += [boundary.dirichlet, *(pair[1] for pair in boundary.exchanges)]
    highest = -np.inf
    for coefficient in filter(None, named):
        for part in coefficient.parts.values():
            values = evaluate(part, context.points)
            highest = global_max(context.comm, values[np.isfinite(values)], highest)
    if highest + (offset or 0.0) > 0:
        return highest
    return 1.0 if offset is None else _ROOM_TEMPERATURE - offset


def _regular_at_zero(equation: Diffusion, study: Study, context: MeshContext) -> bool:
    """Whether the equation, linearised about a zero state, is defined and not singular."""
    points, comm = context.points, context.comm

    def around_zero(coefficient: Coefficient) -> list[Array]:
        return [
            np.array([evaluate(part, points, state=state) for state in _STEP * np.arange(-1, 2)])
            for part in coefficient.parts.values()
        ]

    # A formula may be undefined outside its own region, so one good point clears it.
    reactions = around_zero(equation.nonlinear)
    good = [np.isfinite(values) for values in reactions]
    good += [np.isfinite(values) & (values > 0) for values in around_zero(equation.conductivity)]
    if not all(global_any(comm, each.all(axis=(0, 2))) for each in good):
        return False
    if not equation.reaction.is_zero or any(boundary.supports for boundary in study.boundaries):
        return True
    return global_any(comm, [(abs(r[2] - r[0]) > 1e-9 * _STEP).any() for r in reactions])
