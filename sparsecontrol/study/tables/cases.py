"""The ``[[case]]`` tables of a study: load cases, as the coefficients that each replaces."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsecontrol.checks import MAX_CASES
from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.study.equations import Equation
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.syntax.coefficients import Coefficient, read_coefficient
from sparsecontrol.study.syntax.section import Names, Section, blame
from sparsecontrol.study.tables.boundaries import EXCHANGES, Boundary, read_boundary
from sparsecontrol.study.tables.targets import Target, read_value
from sparsecontrol.study.tables.units import Units


@dataclass(frozen=True)
class LoadCase:
    """One table.

    Attributes:
        coefficients: Its own, by the keys of the study's coefficients that they replace.
        field: The stored field that is its target, if it names one.
    """

    name: str
    weight: float
    coefficients: dict[str, Coefficient]
    field: str | None


def read_cases(
    top: Section, equation: Equation, boundaries: list[Boundary], target: Target, units: Units
) -> tuple[list[LoadCase], list[Boundary]]:
    """Read the tables.

    Returns:
        The cases, and the study's boundaries with a zero for each term that only cases have.
    """
    sections = top.tables("case")
    if len(sections) > MAX_CASES:
        raise SparseControlError(f"[[case]]: there are more than the limit of {MAX_CASES}.")
    reader = _BoundaryReader(top.tables("boundary"), boundaries, equation, units)
    cases: list[LoadCase] = []
    for number, section in enumerate(sections, 1):
        section.allow(("name", "weight", "target", "pde", "boundary"))
        name = section.text("name", f"case {number}").strip()
        if not name or fold(name) in (fold(case.name) for case in cases):
            raise section.error("name", "give each case a name of its own.")
        pairs = _equation_pairs(section.table("pde"), equation)
        pairs += _target_pairs(section.table("target"), target, equation)
        for table in section.tables("boundary"):
            pairs += reader.pairs(table)
        for old, new in pairs:
            if _free(old) != _free(new):
                raise SparseControlError(
                    f"{new.key}: leave the components free that the study does."
                )
        coefficients = {old.key: new for old, new in pairs}
        if len(coefficients) < len(pairs):
            raise section.error("boundary", "two tables give the same value. Keep one.")
        wanted = section.table("target")
        field = wanted.text("field") if "field" in wanted else None
        cases.append(
            LoadCase(name, section.number("weight", 1.0, positive=True), coefficients, field)
        )
    return cases, reader.boundaries


type _Pairs = list[tuple[Coefficient, Coefficient]]


def _free(coefficient: Coefficient) -> list[int]:
    part = next(iter(coefficient.parts.values()))
    return [index for index, item in enumerate(part) if item is None]


def _equation_pairs(section: Section, equation: Equation) -> _Pairs:
    in_time = equation.initial if len(equation.times) else None
    section.allow(("source", "initial") if in_time else ("source",), " in a case")
    pairs = []
    if "source" in section:
        kind: dict[str, Any] = {"variables": equation.variables, "vector": equation.vector}
        pairs.append((equation.source, read_coefficient(section, "source", **kind)))
    if in_time and "initial" in section:
        pairs.append((in_time, read_coefficient(section, "initial")))
    return pairs


def _target_pairs(section: Section, target: Target, equation: Equation) -> _Pairs:
    if target.file and section.keys:
        raise section.error(section.keys[0], "a case cannot replace a file of measurements.")
    section.allow(["value" if target.value else "field"], " in a case of this study")
    return [(target.value, read_value(section, equation))] if target.value and section.keys else []


class _BoundaryReader:
    """Matches a case's boundary tables to the study's, by the names under ``on``."""

    def __init__(
        self, sections: list[Section], boundaries: list[Boundary], equation: Equation, units: Units
    ) -> None:
        self.boundaries = list(boundaries)
        self._equation, self._units = equation, units
        self._tables = {
            boundary.key: section for boundary, section in zip(boundaries, sections, strict=False)
        }

    def pairs(self, section: Section) -> _Pairs:
        """The study's coefficients that a table replaces, each with its replacement."""
        flux_key = self._equation.flux_key
        section.allow(("on", "dirichlet", flux_key, *EXCHANGES))
        on = section.names("on")
        keys = [key for key in section.keys if key != "on"]
        if not keys:
            section.one_of("dirichlet", flux_key, "robin")
        return [pair for key in keys for pair in self._pairs(section, on, key)]

    def _pairs(self, section: Section, on: Names, key: str) -> _Pairs:
        attribute = "flux" if key == self._equation.flux_key else key
        index = self._match(section, on, key)
        old, table = self.boundaries[index], {"on": on, key: section[key]}
        if bool(old.dirichlet) != (key == "dirichlet"):
            raise section.error(key, "a case cannot change where the state is held.")
        if key not in EXCHANGES:
            new = read_boundary(Section(section.label, table), self._equation, self._units)
            return [(getattr(old, attribute), getattr(new, attribute))]
        study = self._tables.get(old.key)
        if study and key in study and isinstance(section[key], dict):
            kept, own = study.table(key), section.table(key)
            table[key] = {name: each[name] for each in (kept, own) for name in each.keys}
        new = read_boundary(Section(section.label, table), self._equation, self._units)
        factor, ambient = getattr(new, key)
        if not getattr(old, key):
            zero = read_coefficient(Section(f"{old.key} {key}", {}), "factor", 0.0)
            unused = replace(ambient, key=f"{old.key} {key} ambient")
            old = self.boundaries[index] = replace(old, **{key: (zero, unused)})  # type: ignore[arg-type]
        return list(zip(getattr(old, key), (factor, ambient), strict=True))

    def _match(self, section: Section, on: Names, key: str) -> int:
        """The study's table on the same boundaries. One that lets nothing through may be added."""

        def folded(names: Names | None) -> set[str]:
            return {fold(str(name)) for name in names or []}

        found = [n for n, each in enumerate(self.boundaries) if folded(each.on) == folded(on)]
        having = [n for n in found if key in self._tables.get(self.boundaries[n].key, ())]
        if len(having) > 1:
            raise section.error(key, "several tables of the study give it there. Join them.")
        if found:
            return (having or found)[0]
        insulated = Section(section.label, {"on": on, self._equation.flux_key: 0})
        boundary = read_boundary(insulated, self._equation, self._units)
        self.boundaries.append(replace(boundary, only_in_cases=True))
        return len(self.boundaries) - 1


def check_added(boundaries: list[Boundary], context: MeshContext) -> None:
    """Refuse a case's table on a part of one of the study: it would add to it, not replace it."""
    dim = context.tdim - 1
    for added in (each for each in boundaries if each.only_in_cases):
        with blame(added.key):
            facets = context.entities(dim, added.on)
        for other in (each for each in boundaries if not each.only_in_cases):
            with blame(other.key):
                shared = np.isin(facets, context.entities(dim, other.on))
            if global_any(context.comm, shared):
                raise SparseControlError(
                    f"{added.key}: it overlaps the study's table on {other.name!r}. Name the same "
                    "boundaries in both, splitting that table if need be."
                )
