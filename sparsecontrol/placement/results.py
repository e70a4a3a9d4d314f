"""What `place_actuators` returns."""

from dataclasses import dataclass, field

from sparsecontrol.linalg.space import Array
from sparsecontrol.typing import Function


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The best devices found for one count, in plain numbers that are equal on every rank.

    Attributes:
        count: How many devices were allowed. There are fewer where another would not help.
        positions: The coordinates of each device, in ascending order.
        strengths: A number for each device, or a list of components for a vector control.
        tracking_error: √(2J), where J is the part of the cost that the state alone makes. For
            the cost ½‖y − target‖² it is the L² norm of y − target.
        converged: Whether the search ran until it found no better move, and the strengths are
            optimal for these positions to a residual of 1e-8.
        iterations: The scans of all sites so far.
        pde_solves: The PDE solves so far.
    """

    count: int
    positions: list[list[float]]
    strengths: list[float] | list[list[float]]
    tracking_error: float
    converged: bool
    iterations: int
    pde_solves: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Placement:
    """The outcome of `place_actuators`. All but ``adjoint`` is equal on every rank.

    Attributes:
        positions: One row of coordinates for each device, in ascending order.
        strengths: The total that each device injects, with a column a component if a vector.
        tracking_error: As in `Layout`.
        objective: J, which is half its square.
        residual: The optimality residual of the strengths, relative to its value at zero.
        converged: Whether every count was reached and its `Layout` converged.
        message: Why the run ended.
        iterations: How often all sites were scanned.
        pde_solves: Every state and adjoint solve.
        support_fraction: The share of the region on which the control is not zero.
        layouts: The best devices for each count from 1 on.
        adjoint: The adjoint state, as a Function.
    """

    positions: Array
    strengths: Array
    tracking_error: float
    objective: float
    residual: float
    converged: bool
    message: str
    iterations: int
    pde_solves: int
    support_fraction: float
    layouts: list[Layout] = field(repr=False)
    adjoint: Function = field(repr=False)

    @property
    def errors(self) -> list[float]:
        """The tracking error with at most 1, 2, … devices."""
        return [layout.tracking_error for layout in self.layouts]
