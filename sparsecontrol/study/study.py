"""A study file, read and checked as far as is possible without its mesh."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import read_text
from sparsecontrol.linalg.collective import on_root
from sparsecontrol.linalg.options import KINDS
from sparsecontrol.solvers.catalogue import METHODS
from sparsecontrol.study.equations import EQUATIONS, Equation
from sparsecontrol.study.syntax.document import MAX_BYTES, parse_document
from sparsecontrol.study.syntax.section import LARGEST, Section, blame
from sparsecontrol.study.tables.boundaries import Boundary, read_boundaries
from sparsecontrol.study.tables.cases import LoadCase, read_cases
from sparsecontrol.study.tables.constraints import Constraints, read_constraints
from sparsecontrol.study.tables.controls import Control, read_control
from sparsecontrol.study.tables.devices import DeviceTable, read_devices, read_placement
from sparsecontrol.study.tables.mesh import MeshTable, read_mesh_table
from sparsecontrol.study.tables.penalties import PenaltyTable, read_penalties
from sparsecontrol.study.tables.targets import Target, read_target
from sparsecontrol.study.tables.units import Units, read_units

FORMAT_VERSION = 1
_TABLES = (
    "mesh",
    "groups",
    "pde",
    "boundary",
    "target",
    "control",
    "penalty",
    "solver",
    "path",
    "placement",
    "units",
    "constraints",
    "device",
    "case",
)


@dataclass(frozen=True)
class Study:
    """A study file.

    Attributes:
        file: Where it is.
        text: Its text.
        document: Its TOML content.
        title: Its title, or the name of the file.
        solver: The keyword arguments of `solve`.
        path: Those of `regularization_path`.
        placement: Those of `place_actuators`, and ``actuators``, which is 0 if it is not given.
        floor: Whether `place` also finds what any number of devices could reach.
        mesh_check: Whether to check the answer with finer elements.
    """

    file: Path
    text: str
    document: dict[str, Any]
    title: str
    mesh: MeshTable
    units: Units
    equation: Equation
    boundaries: list[Boundary]
    target: Target | None
    control: Control | None
    penalties: list[PenaltyTable]
    solver: dict[str, Any]
    path: dict[str, Any]
    placement: dict[str, Any]
    floor: bool
    mesh_check: bool
    constraints: Constraints
    cases: list[LoadCase]
    devices: list[DeviceTable]

    @property
    def is_linear(self) -> bool:
        """Whether the equation is linear in the state, with its boundary conditions."""
        return self.equation.is_linear and not any(each.radiation for each in self.boundaries)


def read_study(file: Path, comm: MPI.Comm, placement: dict[str, Any] | None = None) -> Study:
    """Read a study on rank 0, and give it to every rank."""
    text = on_root(comm, lambda: read_text(file, MAX_BYTES))
    with blame(file):
        return parse_study(text, file, placement)


def parse_study(text: str, file: Path, placement: dict[str, Any] | None = None) -> Study:
    """The study that ``text`` describes.

    Args:
        text: TOML.
        file: What paths in it are relative to.
        placement: Keys of ``[placement]`` to use in place of its own.
    """
    document = parse_document(text)
    top = Section("", document)
    version = top.integer("format_version", FORMAT_VERSION, 1, LARGEST)
    if version > FORMAT_VERSION:
        raise top.error(
            "format_version",
            f"it is {version}, and this release knows {FORMAT_VERSION}. Upgrade sparsecontrol.",
        )
    top.allow(("title", "format_version", *_TABLES), " or table")
    mesh = read_mesh_table(top, file.parent)
    units = read_units(top.table("units"))
    equation = _read_equation(top.table("pde"))
    controlled = equation.controlled
    for name in () if controlled else ("target", "control", "constraints", "device", "case"):
        if name in top:
            raise SparseControlError(f"[{name}]: this equation has no control. Remove the table.")
    boundaries = read_boundaries(top.tables("boundary"), equation, units)
    target, cases = None, list[LoadCase]()
    if controlled:
        target = read_target(_target_section(top), equation, file.parent)
        cases, boundaries = read_cases(top, equation, boundaries, target, units)
    solver = top.table("solver")
    placing = top.table("placement").updated(placement or {})
    return Study(
        file=file,
        text=text,
        document=document,
        title=top.text("title", file.stem),
        mesh=mesh,
        units=units,
        equation=equation,
        boundaries=boundaries,
        target=target,
        control=read_control(top.table("control")) if controlled else None,
        penalties=read_penalties(top.tables("penalty"), equation),
        solver=_read_solver(solver),
        path=_read_path(top.table("path")),
        placement=read_placement(placing, equation),
        floor=placing.flag("floor", True),
        mesh_check=solver.flag("mesh_check", True),
        constraints=read_constraints(top.table("constraints")),
        cases=cases,
        devices=read_devices(top.tables("device"), equation, [case.name for case in cases]),
    )


def _target_section(top: Section) -> Section:
    """``[target]``, which needs no value of its own if every case has one."""
    section, cases = top.table("target"), [case.table("target") for case in top.tables("case")]
    named = any(key in section for key in ("value", "field", "file"))
    if named or not cases or not all("value" in case for case in cases):
        return section
    return section.updated({"value": cases[0]["value"]})


def _read_equation(section: Section) -> Equation:
    common = ("type", "degree", "source")
    if "type" not in section:  # It may be the misspelt key.
        section.allow({*common, *(key for kind in EQUATIONS.values() for key in kind.keys)})
    name = section.choice("type", EQUATIONS, "diffusion")
    section.allow((*common, *EQUATIONS[name].keys), f" for type {name!r}")
    return EQUATIONS[name](section)


def _read_solver(section: Section) -> dict[str, Any]:
    section.allow(
        ("method", "rtol", "max_iterations", "linear_solver", "petsc_options", "mesh_check")
    )
    options = {
        "method": section.choice("method", METHODS, "auto"),
        "rtol": section.number("rtol", 1e-8, positive=True),
        "linear_solver": section.choice("linear_solver", KINDS, "auto"),
        "petsc_options": _read_petsc_options(section),
    }
    if "max_iterations" in section:
        options["max_iterations"] = section.integer("max_iterations", None, 0, LARGEST)
    return options


def _read_petsc_options(solver: Section) -> dict[str, Any]:
    """Options of the solvers only: through others PETSc reads or writes files, or runs code."""
    section = solver.table("petsc_options")
    options = {key.lstrip("_"): section[key] for key in section.keys}
    for key, value in options.items():
        if not isinstance(value, str | int | float) or not re.fullmatch(r"[a-z]\w*", key, re.ASCII):
            raise section.error(key, 'write an option with its value, such as ksp_type = "cg".')
        words = f"{key} {value}".lower()
        if re.search("python|view|dump|save|file|dir(?!ect)|debug|matlab|script", words) or not (
            re.fullmatch(r"[\w.,+-]*", str(value), re.ASCII)
        ):
            raise section.error(
                key,
                "a study cannot have PETSc run code, view objects or use files. Remove the "
                "option, or pass it from Python.",
            )
    return options


def _read_path(section: Section) -> dict[str, Any]:
    lists = ("weights", "relative_weights")
    section.allow(("steps", "smallest", *lists))
    if key := section.one_of(*lists, required=False):
        for other in ("steps", "smallest"):
            section.one_of(key, other)
        weights = section.numbers(key)
        if not all(0 <= weight < math.inf for weight in weights):
            raise section.error(key, "give finite numbers that are zero or more.")
        return {key: sorted(set(weights), reverse=True)}
    smallest = section.number("smallest", 0.01, positive=True)
    if smallest >= 1:
        raise section.error("smallest", "it is a fraction of the critical weight. Make it below 1.")
    return {"steps": section.integer("steps", 20, 2, 10_000), "smallest": smallest}
