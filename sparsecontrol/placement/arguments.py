"""Checks of what users pass to `tune_devices` and `place_actuators`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from sparsecontrol.checks import MAX_ACTUATORS, MAX_CASES, listed, non_negative, whole_number
from sparsecontrol.errors import SparseControlError
from sparsecontrol.pde.steady.misfits import L1Misfit
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.placement.devices import Case, Device
from sparsecontrol.placement.results import Layout
from sparsecontrol.placement.shapes import Disk, Shape


def check_problem(problem: object, ignore: object, **flags: object) -> None:
    """Refuse a problem that devices cannot act in, and options that mean nothing."""
    instead = "regularization_path shows where the control gathers in any problem."
    if not isinstance(problem, ControlProblem | TimeDependentProblem):
        raise SparseControlError(
            "Devices need a steady ControlProblem or a TimeDependentProblem, not a "
            f"{type(problem).__name__}. {instead}"
        )
    if any(isinstance(each, L1Misfit) for each in getattr(problem, "misfits", [])):
        raise SparseControlError(f"Devices need a quadratic cost, which L1Misfit is not. {instead}")
    if not (ignore is None or (isinstance(ignore, str) and ignore in ("mean", "plane"))):
        raise SparseControlError(f'ignore must be None, "mean" or "plane", not {ignore!r}.')
    for name, flag in flags.items():
        if not isinstance(flag, bool):
            raise SparseControlError(f"{name} must be True or False, not {flag!r}.")


def read_devices(given: Any) -> list[Device]:
    """The items of a ``devices`` argument."""
    return _items(given, Device, MAX_ACTUATORS)


def read_cases(given: Any) -> list[Case]:
    """The items of a ``cases`` argument."""
    return _items(given, Case, MAX_CASES)


def _items[T: (Device, Case)](given: Any, kind: type[T], most: int) -> list[T]:
    items, plural = listed(given), f"{kind.__name__.lower()}s"
    whole_number(len(items), f"The number of {plural}", 0, most)
    for item in items:
        if not isinstance(item, kind):
            raise SparseControlError(f"{plural} takes a list of {kind.__name__}, not {item!r:.60}.")
    for name, times in Counter(item.name for item in items).items():
        if times > 1 and (name or kind is Case):
            raise SparseControlError(f"Two {plural} have the name {name!r}.")
    return items


def check_count(count: Any, start: Sequence[Layout]) -> None:
    """Refuse a count that is no number of devices, or that ``start`` does not lead up to."""
    whole_number(count, "The number of actuators", 1, MAX_ACTUATORS)
    if not isinstance(start, Sequence) or not all(
        isinstance(layout, Layout) and layout.count == k for k, layout in enumerate(start, 1)
    ):
        raise SparseControlError("start takes the layouts of an earlier run, from the first on.")


def read_shape(shape: Any, radius: Any, clearance: float, overhang: bool) -> Shape | None:
    """The shape, of which a radius is the short form."""
    if radius is not None and non_negative(radius, "radius"):
        if shape is not None:
            raise SparseControlError("Give either radius or shape: a radius stands for a Disk.")
        shape = Disk(radius)
    if non_negative(clearance, "clearance") and (shape is None or overhang):
        raise SparseControlError("clearance needs devices that have a shape and do not overhang.")
    return shape
