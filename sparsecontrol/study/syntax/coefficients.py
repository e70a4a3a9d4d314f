"""A coefficient as a study file gives it: a number, an expression, a vector, or a table of them."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold
from sparsecontrol.study.syntax.expressions import Expression, parse
from sparsecontrol.study.syntax.section import Section, blame, shown

#: The key of a table that stands for all regions it does not name.
DEFAULT = "default"

#: One expression a component. None is a component that is left free.
type Components = tuple[Expression | None, ...]


@dataclass(frozen=True)
class Range:
    """The values that make physical sense. The ends do not, unless ``closed``."""

    wording: str
    lower: float = -math.inf
    upper: float = math.inf
    closed: bool = False


FINITE = Range("finite")
POSITIVE = Range("finite and above zero", lower=0.0)
NOT_NEGATIVE = Range("finite and not negative", lower=0.0, closed=True)
SHARE = Range("a number from 0 to 1", lower=0.0, upper=math.nextafter(1, 2), closed=True)


@dataclass(frozen=True)
class Coefficient:
    """A function of place, and perhaps of time or of the state.

    Attributes:
        key: Where it stands in the study file, for messages.
        parts: Its components by the name of a region, or under ``DEFAULT``.
        vector: Whether it has one component for each direction.
        allowed: The values it may take.
        repeats: Whether a single component stands for every direction.
    """

    key: str
    parts: dict[str, Components]
    vector: bool
    allowed: Range
    repeats: bool = False

    @property
    def expressions(self) -> list[Expression]:
        """Every expression in it."""
        return [item for part in self.parts.values() for item in part if item is not None]

    @property
    def variables(self) -> set[str]:
        """The variables that it depends on."""
        return {name for expression in self.expressions for name in expression.variables}

    @property
    def is_zero(self) -> bool:
        """Whether it is written as zero everywhere, so that its term can be left out."""
        return all(expression.constant == 0 for expression in self.expressions)


def read_coefficient(
    section: Section,
    key: str,
    default: float | None = None,
    *,
    allowed: Range = FINITE,
    variables: Collection[str] = (),
    vector: bool = False,
    by_region: bool = True,
    may_be_free: bool = False,
    by_direction: bool = False,
) -> Coefficient:
    """Read a coefficient.

    Args:
        section: The table that holds it.
        key: Its key.
        default: Its value if the key is absent. None requires the key.
        allowed: The values it may take, checked once there is a mesh.
        variables: What it may depend on besides x, y and z.
        vector: Whether it is a list of components. A plain 0 is the zero vector.
        by_region: Whether it may be a table by region.
        may_be_free: Whether a component may be the word "free".
        by_direction: Whether a scalar may be a list with one value a direction.
    """
    value = default if key not in section and default is not None else section[key]
    if by_direction:
        items = value.values() if isinstance(value, dict) else [value]
        vector = any(isinstance(item, list) for item in items)

    def scalar(item: object) -> Expression | None:
        if isinstance(item, str):
            free = may_be_free and vector and fold(item) == "free"
            return None if free else parse(item, ["x", "y", "z", *variables])
        if isinstance(item, bool) or not isinstance(item, int | float) or not abs(item) < 1e308:
            raise SparseControlError(
                f"expected a finite number or an expression, not {shown(item)}."
            )
        return Expression((float(item),))

    def components(item: object) -> Components:
        if vector and isinstance(item, list) and 1 <= len(item) <= 3:
            found = tuple(map(scalar, item))
            if not any(found):
                raise SparseControlError("every component is free. Give one a value.")
            return found
        if vector and not by_direction and (isinstance(item, bool) or item != 0):
            raise SparseControlError("give a list with one entry a direction, such as [1, 0].")
        return (scalar(item),)

    with blame(section.place(key)):
        if not (by_region and isinstance(value, dict) and value):
            value = {DEFAULT: value}
        parts = {
            DEFAULT if fold(name) == DEFAULT else name: components(item)
            for name, item in value.items()
        }
    return Coefficient(section.place(key), parts, vector, allowed, by_direction)
