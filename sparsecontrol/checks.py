"""Checks of the numbers that users pass. NumPy's numbers count, and booleans do not."""

from math import inf
from numbers import Integral, Real
from typing import Any, TypeGuard

from sparsecontrol.errors import SparseControlError

MAX_ACTUATORS = 1000
MAX_CASES = 100
MAX_STRENGTHS = 10_000  # of free devices in one case: devices × steps × components


def is_number(value: object) -> TypeGuard[float]:
    """Whether ``value`` is one real number."""
    return isinstance(value, Real) and not isinstance(value, bool)


def listed(given: Any) -> list[Any]:
    """The items of an argument that may be None, one item or several."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def whole_number(value: object, name: str, least: int = 1, most: float = inf) -> int:
    """An integer from ``least`` to ``most``."""
    if is_number(value) and least <= value <= most and isinstance(value, Integral):
        return int(value)
    span = f"from {least}" + (f" to {most}" if most < inf else "")
    raise SparseControlError(f"{name} must be a whole number {span}, not {value!r}.")


def positive(value: object, name: str) -> float:
    """A finite number above zero."""
    if is_number(value) and 0 < value < inf:
        return float(value)
    raise SparseControlError(f"{name} must be a positive number, not {value!r}.")


def non_negative(value: object, name: str) -> float:
    """A finite number from zero up."""
    if is_number(value) and 0 <= value < inf:
        return float(value)
    raise SparseControlError(f"{name} must be a finite number and not negative, not {value!r}.")


def fraction(value: object, name: str) -> float:
    """A number above 0 and below 1."""
    if is_number(value) and 0 < value < 1:
        return float(value)
    raise SparseControlError(f"{name} must lie between 0 and 1, not {value!r}.")
