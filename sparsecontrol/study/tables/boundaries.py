"""The ``[[boundary]]`` tables of a study, and the conditions they stand for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import inner

from sparsecontrol.errors import SparseControlError
from sparsecontrol.study.equations import Equation
from sparsecontrol.study.mesh_context import Indices, MeshContext
from sparsecontrol.study.syntax.coefficients import (
    DEFAULT,
    NOT_NEGATIVE,
    Coefficient,
    read_coefficient,
)
from sparsecontrol.study.syntax.section import Names, Section, blame


@dataclass(frozen=True)
class Boundary:
    """A value that is held, or else an inward flux of ``flux + transfer (ambient - state)``."""

    key: str
    on: Names | None
    dirichlet: Coefficient | None = None
    flux: Coefficient | None = None
    robin: tuple[Coefficient, Coefficient] | None = None


def read_boundaries(sections: list[Section], equation: Equation) -> list[Boundary]:
    """Read the tables. With none, the whole boundary is held at zero."""
    tables = sections or [Section("[[boundary]]", {"dirichlet": 0.0})]
    boundaries = [_read_boundary(table, equation, named=bool(sections)) for table in tables]
    supported = any(b.dirichlet or (b.robin and not b.robin[0].is_zero) for b in boundaries)
    if equation.needs_support and not supported:
        raise SparseControlError(
            "[[boundary]]: the equation is singular, since nothing fixes the level of the state. "
            "Give one boundary a dirichlet or a robin condition."
        )
    return boundaries


def _read_boundary(section: Section, equation: Equation, named: bool) -> Boundary:
    section.allow(("on", "dirichlet", equation.flux_key, "robin"))
    kind: dict[str, Any] = {
        "vector": equation.vector,
        "by_region": False,
        "variables": equation.variables,
    }
    key, on = section.place("on"), section.names("on") if named else None
    if "dirichlet" in section or "robin" not in section:
        section.one_of("dirichlet", equation.flux_key, "robin")
    if "dirichlet" in section:
        return Boundary(key, on, read_coefficient(section, "dirichlet", may_be_free=True, **kind))
    flux = read_coefficient(section, equation.flux_key, 0.0, **kind)
    if "robin" not in section:
        return Boundary(key, on, flux=flux)
    if not isinstance(section["robin"], dict):
        raise section.error("robin", "write it as robin = { coefficient = 10, ambient = 20 }.")
    robin = section.table("robin")
    robin.allow(("coefficient", "ambient"))
    transfer = read_coefficient(robin, "coefficient", allowed=NOT_NEGATIVE, by_region=False)
    ambient = read_coefficient(robin, "ambient", 0.0, **kind)
    return Boundary(key, on, flux=flux, robin=(transfer, ambient))


@dataclass
class Conditions:
    """The Dirichlet conditions, and the boundary's terms on each side of the equation."""

    bcs: list[Any] = field(default_factory=list)
    operators: list[Any] = field(default_factory=list)
    loads: list[Any] = field(default_factory=list)


def impose(boundaries: list[Boundary], context: MeshContext, state: Any, test: Any) -> Conditions:
    """Turn the tables into conditions on ``state``."""
    conditions = Conditions()
    for boundary in boundaries:
        with blame(boundary.key):
            facets = context.entities(context.tdim - 1, boundary.on)
            ds = None if boundary.dirichlet else context.domain.ds(boundary.on)
        if boundary.dirichlet:
            conditions.bcs += _hold(boundary.dirichlet, context, state.function_space, facets)
        if boundary.flux and not boundary.flux.is_zero:
            conditions.loads.append(inner(context.symbolic(boundary.flux, boundary.on), test) * ds)
        if boundary.robin:
            transfer, ambient = (context.symbolic(part, boundary.on) for part in boundary.robin)
            conditions.operators.append(transfer * inner(state, test) * ds)
            conditions.loads.append(transfer * inner(ambient, test) * ds)
    return conditions


def _hold(value: Coefficient, context: MeshContext, space: Any, facets: Indices) -> list[Any]:
    dim = context.tdim - 1
    nodes = context.nodes(space, dim, facets)
    function = context.nodal(value, space, nodes)
    components = value.parts[DEFAULT]
    if all(components):
        return [fem.dirichletbc(function, nodes)]
    bcs = []
    for index in np.flatnonzero([component is not None for component in components]):
        part, one = space.sub(int(index)), function.sub(int(index)).collapse()
        dofs = fem.locate_dofs_topological((part, one.function_space), dim, facets)
        bcs.append(fem.dirichletbc(one, dofs, part))
    return bcs
