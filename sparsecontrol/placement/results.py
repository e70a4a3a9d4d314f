"""What `tune_devices` and `place_actuators` return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.devices import Device
from sparsecontrol.typing import Function


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The best devices found for one count, in plain numbers that are equal on every rank.

    Attributes:
        count: How many devices were allowed. There are fewer where another would not help.
        positions: The coordinates of each device, in ascending order.
        strengths: For each device a number, or lists by case, step and component.
        tracking_error: √(2J), where J is the part of the cost that the state alone makes. For
            the cost ½‖y − target‖² it is the L² norm of y − target.
        converged: Whether the search ran until it found no better move, and the strengths are
            optimal for these positions and keep the limits, both to 1e-8.
        iterations: The scans of all sites, or the local searches, so far.
        pde_solves: The PDE solves so far.
        violation: The greatest relative excess over a limit.
        given: The strengths of the devices that were given.
    """

    count: int
    positions: list[list[float]]
    strengths: list[Any]
    tracking_error: float
    converged: bool
    iterations: int
    pde_solves: int
    violation: float = 0.0
    given: list[Any] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True, eq=False)
class CaseResult:
    """One load case with its best strengths.

    Attributes:
        name: That of the case, or "" if none was given.
        tracking_error: Its own, without its weight.
        states: The state, or in time one for each time from the initial one on.
        controls: The control that shows the devices, or in time one for each step. A device that
            fills a region shows as far as that lies in the control's region.
        ignored: Like ``states``, the constant or plane that was taken out of the error, or None.
    """

    name: str
    tracking_error: float
    states: list[Function] = field(repr=False)
    controls: list[Function] = field(repr=False)
    ignored: list[Function] | None = field(repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Outcome:
    tracking_error: float
    objective: float
    residual: float
    converged: bool
    message: str
    iterations: int
    pde_solves: int
    support_fraction: float
    adjoint: Function = field(repr=False)
    devices: list[Device] = field(default_factory=list, repr=False)
    centres: Array = field(default_factory=lambda: np.empty((0, 3)), repr=False)
    directions: list[Array | None] = field(default_factory=list, repr=False)
    cases: list[CaseResult] = field(default_factory=list, repr=False)
    warnings: list[str] = field(default_factory=list)
    violation: float = 0.0
    floor: float | None = None
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    state_multipliers: tuple[float, float] = (0.0, 0.0)
    device_multipliers: list[tuple[float, float]] = field(default_factory=list, repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning(_Outcome):
    """The outcome of `tune_devices`. All but the Functions is equal on every rank.

    Multipliers are summed over nodes, steps and cases, and are zero if the limits cannot be met.

    Attributes:
        strengths: For each device, the totals that it injects by case, step and component. Each
            of these axes is there only if cases were given, in time, and for a vector.
        devices: The devices, with these as their ``strength``.
        centres: The position of each, or the centroid of its region.
        directions: The unit vector along which each acts, or None if it has no ``direction``.
        tracking_error: √(2J).
        objective: J, the weighted sum over the cases of the cost that the state alone makes.
        residual: The relative optimality residual of the strengths.
        violation: The greatest relative excess over a limit.
        converged: Whether both are at most 1e-8.
        message: Why the run ended.
        warnings: What else deserves a look.
        floor: If asked for, an error that no number of devices can get below.
        multipliers: For each of the problem's constraints, the fall of J per unit that its limit
            is raised.
        state_multipliers: The fall of J per unit that the state's lower and upper bounds are eased.
        device_multipliers: The same for each device's ``limits`` and its ``max_rate``.
        cases: A `CaseResult` for each case.
        iterations: How often the strengths changed.
        pde_solves: Every state and adjoint solve.
        support_fraction: The share of the control's region on which the control is not zero.
        adjoint: The adjoint state of the first case, at its first step.
    """

    strengths: list[Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class Placement(_Outcome):
    """The outcome of `place_actuators`. It has the attributes of a `Tuning`, and these.

    Attributes:
        positions: One row of coordinates for each placed device, in ascending order.
        strengths: Theirs, in one array.
        devices: The given devices, and then the placed ones.
        layouts: The best devices for each count from 1 on.
        converged: Whether every count was reached and its `Layout` converged, except that fewer
            devices than the last may fail to keep the limits.
        iterations: As in `Layout`.
    """

    positions: Array
    strengths: Array
    layouts: list[Layout] = field(repr=False)

    @property
    def errors(self) -> list[float]:
        """The tracking error with at most 1, 2, … devices."""
        return [layout.tracking_error for layout in self.layouts]
