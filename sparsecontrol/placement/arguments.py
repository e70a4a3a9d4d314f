"""Checks of what users pass to `place_actuators`."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.pde.steady.misfits import L1Misfit
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.placement.devices import Limits
from sparsecontrol.placement.results import Layout

MOST_DEVICES = 1000
_INSTEAD = "regularization_path shows where the control gathers in any problem."


def check_problem(problem: object) -> None:
    """Refuse a problem in which the effects of devices do not simply add."""
    if not isinstance(problem, ControlProblem):
        raise SparseControlError(
            f"place_actuators takes a steady ControlProblem, not a {type(problem).__name__}. "
            + _INSTEAD
        )
    if not problem._cost.derivatives.linear:
        raise SparseControlError(
            "place_actuators needs a state equation that is linear in the state and the control, "
            "such as diffusion or elasticity. " + _INSTEAD
        )
    if not problem._cost.quadratic or any(isinstance(m, L1Misfit) for m in problem._misfits):
        raise SparseControlError(
            "place_actuators needs a quadratic cost, such as tracking in the L² norm or a "
            "PointMisfit. " + _INSTEAD
        )


def check_count(count: Any, start: Sequence[Layout]) -> None:
    """Refuse a count that is no number of devices, or that ``start`` does not lead up to."""
    if (
        isinstance(count, bool)
        or not isinstance(count, Integral)
        or not 1 <= int(count) <= MOST_DEVICES
    ):
        raise SparseControlError(
            f"The number of actuators must be a whole number from 1 to {MOST_DEVICES}, "
            f"not {count!r}."
        )
    if not isinstance(start, Sequence) or not all(
        isinstance(layout, Layout) and layout.count == k for k, layout in enumerate(start, 1)
    ):
        raise SparseControlError("start takes the layouts of an earlier run, from the first on.")


def read_length(value: Any, name: str) -> float:
    """A radius or a spacing, with 0 for None."""
    if value is None:
        return 0.0
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise SparseControlError(f"{name} must be a length that is not negative, not {value!r}.")
    return float(value)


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
