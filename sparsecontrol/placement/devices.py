"""Devices and load cases, as users describe them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from sparsecontrol.checks import positive
from sparsecontrol.errors import SparseControlError
from sparsecontrol.placement.shapes import Disk, Rectangle, Rod, Shape, coordinates, nonzero_vector

type Direction = Literal["normal"] | Sequence[float] | None
type Limits = tuple[ArrayLike | None, ArrayLike | None] | None


@dataclass(frozen=True, eq=False)
class Device:
    """A device that is already chosen. Its strength is the total that it injects.

    Args:
        name: What messages call it.
        region: The ``dx`` or ``ds`` measure over which it acts evenly.
        position: In place of that, its centre in the control's region.
        shape: Its shape at that position. With None it is a point source at the nearest vertex.
        direction: For a vector control, the one direction in which it acts, so that its strength
            is one number. "normal" points into the body.
        limits: The pair (lower, upper) for its strength. Each is a number, one for each component,
            or None, which stands for the control's bound times the device's measure.
        strength: This fixes it, whatever the limits: a number, one for each component, a row of
            those for each time step, or a dictionary of any of these by the name of the case.
        max_rate: The greatest change of its strength per unit of time, in each component.
    """

    name: str = ""
    region: ufl.Measure | None = None
    position: Sequence[float] | None = None
    shape: Shape | None = None
    direction: Direction = None
    limits: Limits = None
    strength: ArrayLike | Mapping[str, ArrayLike] | None = None
    max_rate: float | None = None

    def __post_init__(self) -> None:
        _check_name(self.name, "Device")
        if (self.region is None) == (self.position is None):
            raise SparseControlError("A Device needs either a region or a position.")
        if self.position is not None:
            object.__setattr__(self, "position", coordinates(self.position, "position"))
        elif self.shape is not None:
            raise SparseControlError("A Device in a region fills it, and takes no shape.")
        if not isinstance(self.shape, Disk | Rectangle | Rod | None):
            raise SparseControlError(
                f"shape must be a Disk, a Rectangle or a Rod, not {self.shape!r}."
            )
        if isinstance(self.direction, str):
            if self.direction != "normal":
                raise SparseControlError(
                    f'direction must be "normal" or a vector, not {self.direction!r}.'
                )
        elif self.direction is not None:
            object.__setattr__(self, "direction", nonzero_vector(self.direction, "direction"))
        if self.max_rate is not None:
            positive(self.max_rate, "max_rate")


@dataclass(frozen=True, eq=False)
class Case:
    """A load case. All cases share the devices, and each has strengths of its own.

    Args:
        name: What results and messages call it.
        values: What the problem's Constants and Functions hold in this case. A Function takes a
            number, one for each component, or a Function of its space. They get their own values
            back afterwards.
        weight: The factor on its cost.
        setup: Called on every rank whenever work on this case begins, once the values are in.
    """

    name: str
    values: Mapping[fem.Constant | fem.Function, ArrayLike | fem.Function] = field(
        default_factory=dict
    )
    weight: float = 1.0
    setup: Callable[[], object] | None = None

    def __post_init__(self) -> None:
        _check_name(self.name, "Case")
        positive(self.weight, "The weight of a case")
        if not isinstance(self.values, Mapping) or not all(
            isinstance(key, fem.Constant | fem.Function) for key in self.values
        ):
            raise SparseControlError(
                "The values of a Case are a dictionary whose keys are Constants and Functions."
            )
        if self.setup is not None and not callable(self.setup):
            raise SparseControlError(f"setup must be a function, not {self.setup!r}.")


def _check_name(name: object, kind: str) -> None:
    if not isinstance(name, str):
        raise SparseControlError(f"The name of a {kind} must be text, not {name!r}.")
