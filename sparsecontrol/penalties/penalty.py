"""The convex penalties that users write."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sparsecontrol.checks import is_number, listed, non_negative
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.space import Array
from sparsecontrol.typing import Field, Operator

GRADIENT = "gradient"
# Where a user's ψ is checked.
SIZES = np.logspace(-6, 6, 25) * 1.01


def check_weight(weight: Any, owner: str) -> None:
    """Refuse a number that cannot be a weight. Problems check weights that vary in space."""
    if weight is None or isinstance(weight, str | bool):
        raise SparseControlError(f"The weight of {owner} must be a number, not {weight!r}.")
    if is_number(weight):
        non_negative(weight, f"The weight of {owner}")


class Penalty:
    """weight · Σ w ψ(|C x|), before it is tied to a mesh or an array.

    Attributes:
        weight: A number, or one value an entry: an array, or a Function of the unknown's space.
        operator: C. None is the identity.
        grouped: Whether |·| is the Euclidean norm of a group, not the size of one entry.
        convex: Whether ψ is the identity.
        huber: For a concave penalty, the size below which ψ is replaced by a parabola.
    """

    weight: Field
    operator: Operator = None
    huber: float | None = None
    convex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_weight(self.weight, type(self).__name__)

    @property
    def grouped(self) -> bool:
        return False

    def profile(self, magnitude: Array) -> Array:
        """ψ, as it enters the objective."""
        return magnitude

    def check_profile(self) -> None:
        """Refuse a subclass whose ψ is not the one that the methods would minimise."""
        identity = np.array_equal(self.profile(SIZES), SIZES) and not hasattr(self, "psi")
        if not (self.convex and identity):
            raise SparseControlError(
                f"{type(self).__name__} changes ψ, but the only convex one is ψ(s) = s. Write a "
                "smooth term such as s² into the cost, and a concave one with ConcavePrior."
            )


type Penalties = Penalty | Sequence[Penalty] | None


@dataclass(frozen=True, eq=False)
class L1(Penalty):
    """The L¹ norm of the unknown, or of ``operator`` applied to it.

    Args:
        weight: A number, or one value an entry: an array, or a Function of the unknown's space.
        operator: A sparse matrix for arrays, or a linear function of UFL expressions such as
            ``ufl.grad`` for finite elements.
    """

    weight: Field
    operator: Operator = None


@dataclass(frozen=True, eq=False)
class GroupL1(Penalty):
    """The sum of Euclidean norms of groups, which switches each group on or off as a whole.

    A group is the components at a point, or a point's whole history in a time-dependent problem.

    Args:
        weight: As for `L1`, with one value a group.
        operator: As for `L1`.
        size: For arrays, how many consecutive entries, or rows of ``operator``, form a group.
    """

    weight: Field
    operator: Operator = None
    size: int | None = None

    @property
    def grouped(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class TotalVariation(Penalty):
    """The integral of |∇x|, or of the jumps of a piecewise constant x.

    Args:
        weight: A number.
        isotropic: Whether |∇x| is the Euclidean norm rather than the sum of absolute values.
    """

    weight: Field
    isotropic: bool = False
    operator = GRADIENT

    @property
    def grouped(self) -> bool:
        return self.isotropic


def as_list(penalty: Penalties) -> list[Penalty]:
    """The terms of a ``penalty`` argument, which may be None, one penalty or several."""
    for each in (penalties := listed(penalty)):
        if not isinstance(each, Penalty):
            raise SparseControlError(
                f"penalty takes a penalty such as L1(weight), or a list of them, not {each!r}."
            )
        each.check_profile()
    return penalties
