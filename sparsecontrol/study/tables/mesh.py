"""The ``[mesh]`` and ``[groups]`` tables of a study."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold, locate
from sparsecontrol.linalg.collective import global_max
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.read import read_mesh, unit_cube, unit_square
from sparsecontrol.study.syntax.coefficients import DEFAULT
from sparsecontrol.study.syntax.expressions import Expression, parse
from sparsecontrol.study.syntax.section import LARGEST, Section, blame

MAX_GROUPS = 200
_DIGITS = 10  # that a group's formula sees, after the first of the largest coordinate


@dataclass(frozen=True)
class MeshTable:
    """The tables' content.

    Attributes:
        kind: The key that gives the mesh.
        source: Its value.
        size: The size of the cells of a CAD file, after scaling.
        regions: The conditions on x, y and z that make further regions, by name.
        boundaries: The same for boundaries.
    """

    kind: str
    source: Path | int
    refine: int
    scale: float
    size: float | None
    regions: dict[str, Expression]
    boundaries: dict[str, Expression]

    def domain(self, comm: MPI.Comm) -> Domain:
        """The mesh, refined and scaled, with all its groups."""
        with blame("[mesh]"):
            if isinstance(self.source, Path):
                size = self.size and self.size / self.scale
                domain = read_mesh(self.source, comm, self.refine, size)
            else:
                make = unit_square if self.kind == "unit_square" else unit_cube
                domain = make(self.source, comm, self.refine)
        domain.mesh.geometry.x[:] *= self.scale
        domain.height *= self.scale
        if not (self.regions or self.boundaries):
            return domain
        # A node at 0.9000000000000001 must count as x <= 0.9.
        extent = global_max(comm, abs(domain.mesh.geometry.x), abs(domain.height))
        decimals = _DIGITS - math.floor(math.log10(extent))

        def marker(name: str, condition: Expression) -> Any:
            def holds(x: Any) -> Any:
                point = np.round([x[0], x[1], x[2] + domain.height], decimals)
                values = condition.evaluate(dict(zip("xyz", point, strict=True)))
                values = np.broadcast_to(values, x[0].shape)
                if np.isnan(values).any():
                    raise SparseControlError(f"the formula of {name!r} is NaN on part of the mesh.")
                return values != 0

            return holds

        with blame("[groups]"):
            return domain.with_groups(
                {name: marker(name, each) for name, each in self.regions.items()},
                {name: marker(name, each) for name, each in self.boundaries.items()},
            )


def read_mesh_table(top: Section, folder: Path) -> MeshTable:
    """Read the two tables of a study. A file is relative to ``folder``."""
    section, kinds = top.table("mesh"), ("file", "unit_square", "unit_cube")
    section.allow((*kinds, "refine", "scale", "size"))
    kind = section.one_of(*kinds)
    if kind != "file" and "size" in section:
        raise section.error("size", f"it goes with a STEP file. Choose the cells by {kind}.")
    return MeshTable(
        kind,
        locate(folder, section.text(kind))
        if kind == "file"
        else section.integer(kind, None, 1, LARGEST),
        section.integer("refine", 0, 0, 30),
        section.number("scale", 1.0, positive=True),
        section.optional_number("size"),
        *_read_groups(top),
    )


def _read_groups(top: Section) -> tuple[dict[str, Expression], dict[str, Expression]]:
    """Names keep their spelling, which the keys of a `Section` would not."""
    found: dict[str, dict[str, Expression]] = {"region": {}, "boundary": {}}
    groups = top.table("groups")
    if len(groups.keys) > MAX_GROUPS:
        raise SparseControlError(f"[groups]: there are more than the limit of {MAX_GROUPS}.")
    for name, table in top["groups"].items() if groups.keys else ():
        if fold(name) in ("", DEFAULT):
            raise groups.error(name, "a group cannot have this name. Choose another.")
        if not isinstance(table, dict):
            raise groups.error(name, 'write { boundary = "z < 1e-6" } or { region = "x > 0" }.')
        section = Section(groups.place(name), table)
        section.allow(found)
        kind = section.one_of(*found)
        text = section.text(kind)
        with blame(section.place(kind)):
            if "=" in text.replace("<=", "").replace(">=", ""):
                raise SparseControlError('rounding defeats "=". Write "abs(z - 0.04) < 1e-6".')
            found[kind][name] = parse(text)
    return found["region"], found["boundary"]
