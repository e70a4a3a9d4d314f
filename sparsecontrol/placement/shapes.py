"""The shapes that a device may have."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsecontrol.checks import is_number, positive
from sparsecontrol.errors import SparseControlError


def coordinates(given: object, name: str) -> tuple[float, ...]:
    """One to three finite numbers."""
    items = list(given) if isinstance(given, list | tuple) or np.ndim(given) == 1 else []  # type: ignore[call-overload, arg-type]
    if not 1 <= len(items) <= 3 or not all(is_number(c) and np.isfinite(c) for c in items):
        raise SparseControlError(f"{name} must be one to three finite numbers, not {given!r}.")
    return tuple(float(c) for c in items)


def nonzero_vector(given: object, name: str) -> tuple[float, ...]:
    """`coordinates` that are not all zero."""
    if not any(vector := coordinates(given, name)):
        raise SparseControlError(f"{name} must not be zero.")
    return vector


@dataclass(frozen=True)
class Disk:
    """All of the region within ``radius`` of the device's position. In a solid it is a ball."""

    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", positive(self.radius, "radius"))


@dataclass(frozen=True)
class Rectangle:
    """A rectangle whose sides have the lengths ``size``. In a solid it is a box, with three.

    The sides follow x, y and z in that order. On a boundary they follow those axes that lie most
    nearly in it.
    """

    size: Sequence[float]

    def __post_init__(self) -> None:
        sides = tuple(positive(side, "size") for side in coordinates(self.size, "size"))
        object.__setattr__(self, "size", sides)


@dataclass(frozen=True)
class Rod:
    """A cylinder along ``axis``, whose middle is the device's position.

    In a plane mesh it is its section: a rectangle, or a disk if the axis is z.
    """

    radius: float
    length: float
    axis: Sequence[float]

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", positive(self.radius, "radius"))
        object.__setattr__(self, "length", positive(self.length, "length"))
        object.__setattr__(self, "axis", nonzero_vector(self.axis, "axis"))


type Shape = Disk | Rectangle | Rod
