"""The ``[penalty]`` tables of a study."""

from dataclasses import dataclass

from sparsecontrol.errors import SparseControlError
from sparsecontrol.penalties.concave import Bridge, Fraction, Logarithmic
from sparsecontrol.penalties.penalty import L1, GroupL1, Penalty, TotalVariation
from sparsecontrol.study.equations import Equation
from sparsecontrol.study.syntax.section import Section, blame

_CONCAVE = ("q", "huber")
_TYPES: dict[str, tuple[type, tuple[str, ...]]] = {
    "l1": (L1, ()),
    "group_l1": (GroupL1, ()),
    "total_variation": (TotalVariation, ("isotropic",)),
    "bridge": (Bridge, _CONCAVE),
    "fraction": (Fraction, _CONCAVE),
    "logarithmic": (Logarithmic, _CONCAVE),
}


@dataclass(frozen=True)
class PenaltyTable:
    """A penalty, and what its weight means.

    Attributes:
        key: The table's name, for messages.
        penalty: The penalty with the weight as written, or with 1 if there is none.
        weight_key: ``weight``, ``relative_weight``, or "" where the command finds the weight.
    """

    key: str
    penalty: Penalty
    weight_key: str


def read_penalties(sections: list[Section], equation: Equation) -> list[PenaltyTable]:
    """Read the tables, whose terms add."""
    tables = [_read_penalty(section) for section in sections]
    if len(tables) > 1 and any(table.weight_key != "weight" for table in tables):
        raise SparseControlError("[[penalty]]: with several penalties, give each its weight.")
    if not equation.controlled and [type(table.penalty) for table in tables] != [TotalVariation]:
        raise SparseControlError(
            '[penalty]: a viscoplastic flow takes one table, with type = "total_variation" and '
            "the yield stress as its weight."
        )
    return tables


def _read_penalty(section: Section) -> PenaltyTable:
    common = ("type", "weight", "relative_weight")
    section.allow({*common, *(key for _, keys in _TYPES.values() for key in keys)})
    name = section.choice("type", _TYPES, "l1")
    kind, keys = _TYPES[name]
    section.allow((*common, *keys), f" for type {name!r}")
    weight_key = section.one_of("weight", "relative_weight", required=False)
    weight = section.number(weight_key) if weight_key else 1.0
    options: dict[str, object] = {}
    if keys == _CONCAVE:
        options = {"q": section.number("q", positive=True)}
        options["huber"] = section.optional_number("huber")
    elif keys:
        options = {"isotropic": section.flag("isotropic", False)}
    with blame(section.label):
        return PenaltyTable(section.label, kind(weight, **options), weight_key)
