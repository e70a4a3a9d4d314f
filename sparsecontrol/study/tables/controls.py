"""The ``[control]`` table of a study: where the control lives, and what it costs."""

from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem

from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.syntax.section import Names, Section, blame
from sparsecontrol.study.tables.regions import RegionSpec

_ELEMENTS = {"P1": ("Lagrange", 1), "DG0": ("DG", 0)}


@dataclass(frozen=True)
class Control:
    """The table's content. ``zero_on`` is None for the whole boundary, and empty for none of it."""

    region: RegionSpec
    element: str
    bounds: tuple[float | None, float | None]
    l2: float
    h1: float
    zero_on: Names | None

    def function(self, context: MeshContext, shape: tuple[int, ...]) -> Any:
        """A zero control."""
        return fem.Function(fem.functionspace(context.mesh, (*_ELEMENTS[self.element], shape)))

    def costs(self, context: MeshContext, control: Any) -> list[Any]:
        """The smooth terms of the cost that the control enters."""
        measure = self.region.measure(context)
        terms = []
        if self.l2:
            terms.append(context.constant(self.l2 / 2) * ufl.inner(control, control) * measure)
        if self.h1:
            slope = ufl.grad(control)
            if self.region.on_boundary:  # Across the boundary the control just drops to zero.
                normal = ufl.FacetNormal(context.mesh)
                slope = ufl.dot(slope, ufl.Identity(context.gdim) - ufl.outer(normal, normal))
            terms.append(context.constant(self.h1 / 2) * ufl.inner(slope, slope) * measure)
        return terms

    def bcs(self, context: MeshContext, control: Any) -> list[Any]:
        """The conditions that hold the control at zero."""
        if self.zero_on == []:
            return []
        space, dim = control.function_space, context.tdim - 1
        with blame("[control] zero_on"):
            nodes = context.nodes(space, dim, context.entities(dim, self.zero_on))
        return [fem.dirichletbc(fem.Function(space), nodes)]


def read_control(section: Section) -> Control:
    """Read the table, which may be empty."""
    section.allow(("region", "boundary", "element", "bounds", "l2", "h1", "zero_on"))
    element = section.choice("element", _ELEMENTS, "P1")
    for key in ("h1", "zero_on"):
        if element == "DG0" and key in section:
            raise section.error(key, 'it needs a continuous control. Set element = "P1".')
    given = "zero_on" in section and section["zero_on"]
    return Control(
        region=RegionSpec.read(section),
        element=element,
        bounds=section.interval("bounds"),
        l2=section.number("l2", 0.0),
        h1=section.number("h1", 0.0),
        zero_on=None if given is True else [] if given is False else section.names("zero_on"),
    )
