"""The ``[[boundary]]`` tables of a study, and the conditions they stand for."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy
from dolfinx import fem
from ufl import inner

from sparsecontrol.errors import SparseControlError
from sparsecontrol.study.equations import Diffusion, Equation
from sparsecontrol.study.mesh_context import Indices, MeshContext
from sparsecontrol.study.syntax.coefficients import (
    DEFAULT,
    FINITE,
    NOT_NEGATIVE,
    SHARE,
    Coefficient,
    Range,
    read_coefficient,
)
from sparsecontrol.study.syntax.section import Names, Section, blame
from sparsecontrol.study.tables.units import Units

#: The keys of an exchange with the surroundings, each with the key and the range of its factor.
EXCHANGES = {"robin": ("coefficient", NOT_NEGATIVE), "radiation": ("emissivity", SHARE)}

#: The factor of an exchange, and the ambient value.
type Exchange = tuple[Coefficient, Coefficient]


@dataclass(frozen=True)
class Boundary:
    """A value that is held, or else what flows in: ``flux`` and the exchanges."""

    key: str
    on: Names | None
    dirichlet: Coefficient | None = None
    flux: Coefficient | None = None
    robin: Exchange | None = None
    radiation: Exchange | None = None
    only_in_cases: bool = False

    @property
    def name(self) -> str:
        """What results call it."""
        return ", ".join(map(str, self.on or ["boundary"]))

    @property
    def exchanges(self) -> list[Exchange]:
        """Those of ``robin`` and ``radiation`` that are given."""
        return [pair for pair in (self.robin, self.radiation) if pair]

    @property
    def supports(self) -> bool:
        """Whether it fixes the level of the state."""
        return bool(self.dirichlet) or any(not pair[0].is_zero for pair in self.exchanges)


def read_boundaries(sections: list[Section], equation: Equation, units: Units) -> list[Boundary]:
    """Read the tables. With none, the whole boundary is held at zero."""
    if not sections:
        whole = read_boundary(Section("[[boundary]]", {"on": 0, "dirichlet": 0.0}), equation, units)
        return [replace(whole, on=None)]
    boundaries = [read_boundary(section, equation, units) for section in sections]
    if equation.needs_support and not any(boundary.supports for boundary in boundaries):
        raise SparseControlError(
            "[[boundary]]: the equation is singular, since nothing fixes the level of the state. "
            "Give one boundary a dirichlet or a robin condition."
        )
    return boundaries


def read_boundary(section: Section, equation: Equation, units: Units) -> Boundary:
    """Read one table."""
    exchanges = list(EXCHANGES) if isinstance(equation, Diffusion) else ["robin"]
    section.allow(("on", "dirichlet", equation.flux_key, *exchanges))
    kind: dict[str, Any] = {
        "vector": equation.vector,
        "by_region": False,
        "variables": equation.variables,
    }
    key, on = section.place("on"), section.names("on")
    if "dirichlet" in section or not any(name in section for name in exchanges):
        section.one_of("dirichlet", equation.flux_key, *exchanges)
    if "dirichlet" in section:
        return Boundary(key, on, read_coefficient(section, "dirichlet", may_be_free=True, **kind))
    if "radiation" in section and (reason := units.against_radiation()):
        raise section.error("radiation", reason)

    def exchange(name: str, ambient: Range, default: float | None) -> Exchange | None:
        if name not in section:
            return None
        factor, allowed = EXCHANGES[name]
        if not isinstance(section[name], dict):
            example = f"{factor} = {10 if name == 'robin' else 0.9}, ambient = 20"
            raise section.error(name, f"write it as {name} = {{ {example} }}.")
        table = section.table(name)
        table.allow((factor, "ambient"))
        return (
            read_coefficient(table, factor, allowed=allowed, by_region=False),
            read_coefficient(table, "ambient", default, allowed=ambient, **kind),
        )

    absolute = Range("absolute zero or more", -(units.kelvin_at_zero or 0.0), closed=True)
    return Boundary(
        key,
        on,
        flux=read_coefficient(section, equation.flux_key, 0.0, **kind),
        robin=exchange("robin", FINITE, 0.0),
        radiation=exchange("radiation", absolute, None),
    )


@dataclass
class Condition:
    """One table on the mesh: Dirichlet conditions, or its terms on each side of the equation."""

    bcs: list[Any] = field(default_factory=list)
    operators: list[Any] = field(default_factory=list)
    loads: list[Any] = field(default_factory=list)


def impose(
    boundary: Boundary, context: MeshContext, state: Any, test: Any, units: Units
) -> Condition:
    """Turn a table into a condition on ``state``."""
    with blame(boundary.key):
        facets = context.entities(context.tdim - 1, boundary.on)
        ds = None if boundary.dirichlet else context.domain.ds(boundary.on)
    if boundary.dirichlet:
        return Condition(_hold(boundary.dirichlet, context, state.function_space, facets))
    condition = Condition()
    if boundary.flux and not context.vanishes(boundary.flux):
        condition.loads.append(inner(context.symbolic(boundary.flux, boundary.on), test) * ds)
    if boundary.robin:
        transfer, ambient = (context.symbolic(part, boundary.on) for part in boundary.robin)
        condition.operators.append(transfer * inner(state, test) * ds)
        condition.loads.append(transfer * inner(ambient, test) * ds)
    if boundary.radiation:
        emissivity, ambient = (context.symbolic(part, boundary.on) for part in boundary.radiation)
        factor, offset = (
            scipy.constants.Stefan_Boltzmann * emissivity,
            context.constant(units.kelvin_at_zero or 0),
        )
        absolute = state + offset
        # With its sign, T⁴ has no second root below absolute zero for Newton's method to find.
        condition.operators.append(factor * absolute**3 * abs(absolute) * test * ds)
        condition.loads.append(factor * (ambient + offset) ** 4 * test * ds)
    return condition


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
