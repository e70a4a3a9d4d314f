"""The ``[target]`` table of a study."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import locate
from sparsecontrol.io.tables import Table, column_key, read_table
from sparsecontrol.study.equations import Equation
from sparsecontrol.study.syntax.coefficients import DEFAULT, Coefficient, read_coefficient
from sparsecontrol.study.syntax.section import Section
from sparsecontrol.study.tables.regions import RegionSpec

_AXES = ("x", "y", "z")
# The columns that ParaView adds to the data that it saves.
_PARAVIEW_OWN = re.compile(r"vtk\w+|arc_length|point id|\w+_magnitude")


@dataclass(frozen=True)
class Target:
    """What the state should be. One of ``value``, ``field`` and ``file`` is given.

    Attributes:
        value: A formula.
        field: The name of a field stored with the mesh.
        file: A CSV file of points and values.
        columns: Its columns of values. Empty leaves them to be found.
        region: Where a formula or a field is tracked.
        l2: The weight of half the squared L² norm of the error.
        l1: The weight of its L¹ norm.
        at_end: Whether a time-dependent state is tracked at the end time only.
        ignore: ``mean`` or ``plane``, if the best one is taken out of the error.
    """

    value: Coefficient | None
    field: str | None
    file: Path | None
    columns: list[str]
    region: RegionSpec
    l2: float
    l1: float
    at_end: bool
    ignore: str | None


def read_target(section: Section, equation: Equation, folder: Path) -> Target:
    """Read the table. A file is relative to ``folder``."""
    section.allow(
        ("value", "field", "file", "column", "region", "boundary", "norm", "when", "ignore")
    )
    kind = section.one_of("value", "field", "file")
    l2, l1 = _read_norm(section)
    region, value = RegionSpec.read(section), None
    if kind == "value":
        value = read_value(section, equation)
        if region.names is None and DEFAULT not in value.parts:
            region = RegionSpec(value.key, list(value.parts))
    steady = not len(equation.times)
    for key, misplaced, reason in (
        ("column", kind != "file", "it goes with file. Remove it."),
        ("when", steady, "the equation is steady. Remove the key."),
        ("file", not steady, "a heat study cannot track points. Give a value or a field."),
        ("norm", l1 and not steady, 'a heat study tracks in the norm "l2" only.'),
        ("norm", l1 and kind == "file", 'points are tracked in the norm "l2" only.'),
        ("region", kind == "file", "a file is tracked at its own points. Remove the key."),
        ("boundary", kind == "file", "a file is tracked at its own points. Remove the key."),
    ):
        if key in section and misplaced:
            raise section.error(key, reason)
    return Target(
        value=value,
        field=section.text(kind) if kind == "field" else None,
        file=locate(folder, section.text(kind)) if kind == "file" else None,
        columns=[str(name) for name in section.names("column")] if "column" in section else [],
        region=region,
        l2=l2,
        l1=l1,
        at_end=section.choice("when", ("always", "end"), "always") == "end",
        ignore=section.choice("ignore", ("mean", "plane")) if "ignore" in section else None,
    )


def read_value(section: Section, equation: Equation) -> Coefficient:
    """The key ``value`` of a target."""
    value = read_coefficient(
        section, "value", variables=equation.variables, vector=equation.vector, may_be_free=True
    )
    if len({tuple(item is None for item in part) for part in value.parts.values()}) > 1:
        raise section.error("value", "leave the same components free in every region.")
    return value


def _read_norm(section: Section) -> tuple[float, float]:
    if "norm" not in section or not isinstance(section["norm"], dict):
        return (1.0, 0.0) if section.choice("norm", ("l2", "l1"), "l2") == "l2" else (0.0, 1.0)
    weights = section.table("norm")
    weights.allow(("l2", "l1"))
    l2, l1 = weights.number("l2", 0.0), weights.number("l1", 0.0)
    if not (l2 or l1):
        raise section.error("norm", "nothing would be tracked. Give l2 or l1 a weight.")
    return l2, l1


def read_measurements(
    file: Path, columns: list[str], dimension: int, size: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Read points with at least ``dimension`` coordinates, and ``size`` values at each."""
    table = read_table(file, _AXES[:dimension])
    axes = [axis for axis in _AXES if axis in table.header]
    others = [name for name in table.header if name not in _AXES]
    chosen = [column_key(name) for name in columns] or _value_columns(table, others, size)
    if len(chosen) != size or not set(chosen) <= set(others):
        wanted = "the column of values" if size == 1 else f"a list of {size} columns of values"
        raise SparseControlError(
            f"{file} has these columns besides the coordinates: "
            f"{', '.join(repr(name) for name in others if name) or 'none'}. "
            f"Name {wanted} with the key column."
        )
    numbers = table.numbers([*axes, *chosen])
    points = np.zeros((len(numbers), 3))
    points[:, [_AXES.index(axis) for axis in axes]] = numbers[:, : len(axes)]
    return points, numbers[:, len(axes) :]


def _value_columns(table: Table, others: list[str], size: int) -> list[str]:
    """The columns that can only be the values: all others are labels or have no name."""
    if size == 1 and "value" in others:
        return ["value"]
    named = [name for name in others if name and not _PARAVIEW_OWN.fullmatch(name)]
    return named if len(named) == size else [name for name in named if table.has_numbers(name)]
