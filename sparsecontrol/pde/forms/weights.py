"""Quadrature weights of the degrees of freedom in a region."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_max
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.assembly import Vector, assemble_rows
from sparsecontrol.pde.forms.compilation import compile_form, with_tags
from sparsecontrol.pde.forms.dofs import Dofs, owned_count


class Region:
    """Where something lives: a ``dx`` or ``ds`` measure, or a sum of them of one kind.

    Args:
        measure: The measure, or None for the whole mesh.
        mesh: The mesh, in case the measure names none.
        tags: Mesh tags by integral type, in case the measure carries none.
    """

    def __init__(self, measure: Any, mesh: Any, tags: dict[str, Any]) -> None:
        self.mesh, self._tags = mesh, tags
        self._measure = ufl.dx if measure is None else measure
        parts = getattr(self._measure, "_measures", [self._measure])
        kinds = {part.integral_type() if isinstance(part, ufl.Measure) else None for part in parts}
        if kinds not in ({"cell"}, {"exterior_facet"}):
            raise SparseControlError(
                f"region must be a dx or ds measure, such as domain.dx('heaters'), not {measure!r}."
            )
        self.on_boundary = kinds == {"exterior_facet"}

    def integral(self, integrand: Any) -> ufl.Form:
        """The form that integrates over the region."""
        return with_tags(integrand * self._measure, self._tags)


class LumpedWeights:
    """The integral over a region of each owned basis function.

    Attributes:
        positive: Whether the element's lumped weights are all positive, unlike P2 on simplices.
    """

    def __init__(self, space: fem.FunctionSpace, region: Region) -> None:
        self._space, self._region = space, region
        self.positive = _lumps_well(space.ufl_element())
        test = ufl.TestFunction(space)
        integrand = (
            sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test
        )
        everything = Dofs(space, np.ones(owned_count(space), bool))
        self._lumped = Vector(region.integral(integrand), "the weights", everything)

    def values(self) -> Array:
        """The weights, or the mass diagonal if not `positive`. Outside the region, zero."""
        if self.positive:
            self._lumped.forget()
            weights = self._lumped.get().array_r.copy()
        else:
            mass = ufl.inner(ufl.TrialFunction(self._space), ufl.TestFunction(self._space))
            rows, _ = assemble_rows(compile_form(self._region.integral(mass), "the weights"))
            weights = rows.diagonal()
        if self._region.on_boundary:  # Basis functions off the boundary vanish only to rounding.
            weights[weights < 1e-13 * global_max(self._region.mesh.comm, weights)] = 0
        return weights


def _lumps_well(element: Any) -> bool:
    if element.sub_elements:
        return all(_lumps_well(part) for part in element.sub_elements)
    if element.reference_value_shape or element.map_type != basix.MapType.identity:
        return False
    points, weights = basix.make_quadrature(element.cell_type, element.embedded_superdegree)
    integrals = weights @ element.tabulate(0, points)[0]
    return bool(integrals.min() > 1e-10 * integrals.max())
