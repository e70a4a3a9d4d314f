"""The control's term in the residual, in whose place devices act."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.assembly import (
    AssembledMatrix,
    Vector,
    assemble_array,
    depends,
    differentiate,
)
from sparsecontrol.pde.forms.compilation import compile_form, tags_of
from sparsecontrol.pde.forms.dofs import Dofs, owned_count
from sparsecontrol.pde.forms.switches import is_piecewise
from sparsecontrol.pde.forms.weights import LumpedWeights, Region
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.placement.geometry.pieces import Indices, measure_of

type Controlled = ControlProblem | TimeDependentProblem

_AT_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}


@dataclass(frozen=True, eq=False)
class Profile:
    """A function by its values at some of this rank's nodes: numbers, or rows by component."""

    nodes: Indices
    values: Array

    @staticmethod
    def of(values: Array) -> "Profile":
        """The entries that are not zero."""
        nodes = np.flatnonzero(values if values.ndim == 1 else values.any(axis=1))
        return Profile(nodes, values[nodes])

    def dot(self, field: Array) -> Array:
        """This rank's part of the product with an array by (…, node, component)."""
        if self.values.ndim == 1:
            return self.values @ field[..., self.nodes, :]
        return np.sum(self.values * field[..., self.nodes, :], axis=-2)

    def add_to(self, field: Array, vector: Array) -> None:
        """Add it, times a factor for each component, to an array by node and component."""
        rows = self.values[:, None] if self.values.ndim == 1 else self.values
        field[self.nodes] += rows * vector


class Channel:
    """The linear map from a density at some nodes to the residual.

    Args:
        form: The map as a bilinear form.
        states: The free values of the state.
        dofs: Those of the density.
        weights: The integral of each of their basis functions.
        region: Where it acts.

    Attributes:
        nodes: Where this rank's nodes lie among those of their space.
        weights: One for each node.
    """

    def __init__(
        self, form: ufl.Form, states: Dofs, dofs: Dofs, weights: Array, region: Region
    ) -> None:
        self.matrix = AssembledMatrix(form, "the load of the devices", states, dofs)
        self.dofs, self.weights, self._region = dofs, weights[:: dofs.block], region
        self.nodes = dofs.indices[:: dofs.block] // dofs.block

    @cached_property
    def points(self) -> Array:
        """The coordinates of the nodes."""
        return self.dofs.space.tabulate_dof_coordinates()[self.nodes]

    @cached_property
    def normals(self) -> Array:
        """∫ n φ_i for each node, with the outward normal n. Collective."""
        space = self.dofs.space
        if not self._region.on_boundary or space.value_shape != (space.mesh.geometry.dim,):
            raise SparseControlError('The direction "normal" is for forces on a boundary.')
        form = self._region.integral(
            ufl.inner(ufl.FacetNormal(space.mesh), ufl.TestFunction(space))
        )
        return (
            Vector(form, "the normals", self.dofs).get().array.reshape(-1, self.dofs.block).copy()
        )


class Channels:
    """Makes the channels of a problem.

    Attributes:
        field: That of the control itself.
    """

    def __init__(self, problem: Controlled) -> None:
        self.control = control = problem.variable
        self.comm, self._states = (
            private_comm(control.dofs.comm),
            problem.reduced_cost.equation.dofs,
        )
        self._space = space = control.function.function_space
        self.components: int = space.dofmap.index_map_bs
        if np.prod(space.value_shape) != self.components or control.dofs.block != self.components:
            raise SparseControlError(
                "Devices need a scalar or vector control such as ('Lagrange', 1, (2,)), with all "
                "components at a point free or all fixed."
            )
        residual = problem.forms["residual"]
        self.tags = {k: v for form in problem.forms.values() for k, v in tags_of([form]).items()}
        self._form = differentiate(residual, control.function)
        if depends(self._form, *control.unknowns.values()) or is_piecewise(
            residual, control.function
        ):
            raise SparseControlError(
                "Devices need a control that enters the equation as a source, with a factor that "
                "depends neither on the state nor on the control."
            )
        self.field = self._make(self._form, control.dofs, control.space.weights, control.region)

    def _make(self, form: ufl.Form, dofs: Dofs, weights: Array, region: Region) -> Channel:
        return Channel(form, self._states, dofs, weights, region)

    @cached_property
    def vertices(self) -> Channel:
        """That of Dirac loads.

        Integrated at the vertices, the control's term gives the hat function of a vertex the load
        of a Dirac there, times the hat's own integral. That holds for a state of any degree, and
        with any coefficient beside the control.
        """
        space, dofs, region = self._space, self.control.dofs, self.control.region
        if space.ufl_element().discontinuous or space.ufl_element().degree != 1:
            space = fem.functionspace(space.mesh, ("Lagrange", 1, space.value_shape))
            dofs = Dofs(space, LumpedWeights(space, region).values() > 0)
        form = ufl.replace(self._form, {self._form.arguments()[1]: ufl.TrialFunction(space)})
        lumped = ufl.Form([each.reconstruct(metadata=_AT_VERTICES) for each in form.integrals()])
        weights = _hat_integrals(lumped, space)[dofs.indices]
        return self._make(lumped, dofs, np.where(weights > 0, weights, np.inf), region)

    def over(self, entities: Any) -> Channel:
        """That of the same term, integrated over other cells or facets."""
        by_place: dict[Any, list[Any]] = {}
        for each in self._form.integrals():
            by_place.setdefault((each.integral_type(), each.subdomain_id()), []).append(each)
        first, *others = by_place.values()
        if any([e.integrand() for e in part] != [e.integrand() for e in first] for part in others):
            raise SparseControlError(
                "A device that fills a region needs a control whose term in the residual is the "
                "same wherever it acts. Give the device a position and a shape."
            )
        measure = measure_of(self._space.mesh, entities)
        place = {
            "integral_type": measure.integral_type(),
            "subdomain_id": measure.subdomain_id(),
            "subdomain_data": measure.subdomain_data(),
        }
        region = Region(measure, self._space.mesh, {})
        return self._make(
            ufl.Form([each.reconstruct(**place) for each in first]),
            Dofs(self._space, np.ones(owned_count(self._space), bool)),
            LumpedWeights(self._space, region).values(),
            region,
        )


def _hat_integrals(form: ufl.Form, space: fem.FunctionSpace) -> Array:
    """The integral of each owned basis function over all that ``form`` integrates over."""
    integrals = form.integrals()
    if len({each.integral_type() for each in integrals}) > 1:
        raise SparseControlError(
            "A point source needs a control that acts in cells or on the boundary, but not on "
            "both. Give the devices a radius."
        )
    tags = {tag for each in integrals for tag in np.atleast_1d(each.subdomain_id()).tolist()}
    where = tuple(sorted(tags)) if all(isinstance(tag, int) for tag in tags) else "everywhere"
    test = ufl.TestFunction(space)
    hat = sum(test[index] for index in np.ndindex(test.ufl_shape)) if test.ufl_shape else test
    weights = ufl.Form([integrals[0].reconstruct(integrand=hat, subdomain_id=where)])
    return assemble_array(compile_form(weights, "the weights"))
