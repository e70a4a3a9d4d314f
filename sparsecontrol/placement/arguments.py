"""Checks of what users pass to `place_actuators`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsecontrol.checks import MAX_ACTUATORS, whole_number
from sparsecontrol.errors import SparseControlError
from sparsecontrol.pde.steady.misfits import L1Misfit
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.placement.devices import Limits
from sparsecontrol.placement.results import Layout

_INSTEAD = "regularization_path shows where the control gathers in any problem."


def check_problem(problem: object) -> None:
    """Refuse a problem in which the effects of devices do not simply add."""
    if not isinstance(problem, ControlProblem):
        raise SparseControlError(
            f"place_actuators takes a steady ControlProblem, not a {type(problem).__name__}. "
            + _INSTEAD
        )
    if not problem.reduced_cost.derivatives.linear:
        raise SparseControlError(
            "place_actuators needs a state equation that is linear in the state and the control, "
            "such as diffusion or elasticity. " + _INSTEAD
        )
    if not problem.reduced_cost.quadratic or any(isinstance(m, L1Misfit) for m in problem.misfits):
        raise SparseControlError(
            "place_actuators needs a quadratic cost, such as tracking in the L² norm or a "
            "PointMisfit. " + _INSTEAD
        )


def check_count(count: Any, start: Sequence[Layout]) -> None:
    """Refuse a count that is no number of devices, or that ``start`` does not lead up to."""
    whole_number(count, "The number of actuators", 1, MAX_ACTUATORS)
    if not isinstance(start, Sequence) or not all(
        isinstance(layout, Layout) and layout.count == k for k, layout in enumerate(start, 1)
    ):
        raise SparseControlError("start takes the layouts of an earlier run, from the first on.")


def read_limits(limits: Any, components: int) -> Limits:
    """The two sides of ``limits``, by component."""
    try:
        lower, upper = (
            None if side is None else np.broadcast_to(np.asarray(side, float), components)
            for side in ((None, None) if limits is None else limits)
        )
    except (TypeError, ValueError):
        raise SparseControlError(
            "limits must be a pair (lower, upper), each None, a number or one for each "
            f"component, not {limits!r}."
        ) from None
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise SparseControlError(f"The limits {limits!r} are crossed, or not numbers.")
    return lower, upper
