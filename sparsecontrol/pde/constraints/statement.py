"""The constraints that users write."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

import ufl

from sparsecontrol.checks import is_number, listed, non_negative, whole_number
from sparsecontrol.errors import SparseControlError

MAX_CONSTRAINTS = 100


@dataclass(frozen=True, eq=False)
class Constraint:
    """``lower`` ≤ ``form`` ≤ ``upper``. In a time-dependent problem it holds at every step.

    Args:
        form: A smooth UFL functional of the state and the control.
        lower: Its least value, or None.
        upper: Its greatest value, or None. Equal to ``lower``, it makes an equality.
    """

    form: ufl.Form
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.form, ufl.Form) or self.form.arguments():
            raise SparseControlError(
                "Constraint takes a UFL functional such as u * dx, with no test function. For a "
                "limit at every node, use bounds or state_bounds."
            )
        given = [side for side in (self.lower, self.upper) if side is not None]
        if not given or not all(map(is_number, given)):
            raise SparseControlError("Constraint needs a number as lower, as upper, or as both.")
        lower, upper = self.sides
        if not (lower <= upper and lower < inf and upper > -inf):
            raise SparseControlError(f"The limits {lower} and {upper} of Constraint are crossed.")

    @property
    def sides(self) -> tuple[float, float]:
        """The two limits, with infinities for None."""
        return -inf if self.lower is None else self.lower, inf if self.upper is None else self.upper


@dataclass(frozen=True)
class Budget:
    """Σ w |u| ≤ ``limit``, the norm of `L1`. In a time-dependent problem it holds at every step."""

    limit: float

    def __post_init__(self) -> None:
        non_negative(self.limit, "The limit of Budget")


type Constraints = Constraint | Budget | Sequence[Constraint | Budget] | None


def as_constraints(given: Constraints) -> list[Constraint | Budget]:
    """The items of a ``constraints`` argument."""
    for each in (constraints := listed(given)):
        if not isinstance(each, Constraint | Budget):
            raise SparseControlError(
                f"constraints takes a list of Constraint and Budget, not {each!r:.60}."
            )
    whole_number(len(constraints), "The number of constraints", 0, MAX_CONSTRAINTS)
    return constraints
