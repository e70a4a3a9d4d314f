"""What a device is: the load that it puts on the state equation, and the control that shows it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, global_max, global_min, global_sum
from sparsecontrol.linalg.matrices import from_rows, product, transposed_product
from sparsecontrol.linalg.space import Array, Mat, Vec, filled
from sparsecontrol.pde.forms.assembly import AssembledMatrix, assemble_array
from sparsecontrol.pde.forms.compilation import compile_form
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.pde.forms.weights import LumpedWeights
from sparsecontrol.pde.steady.reduced_cost import ReducedCost
from sparsecontrol.pde.unknown import Unknown
from sparsecontrol.placement.footprints import footprints
from sparsecontrol.placement.sites import TIE, Site, Sites, distances, first

type Limits = tuple[Array | None, Array | None]

_AT_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}


class Devices(ABC):
    """The linear map from strengths at all sites to the residual of the state equation.

    Strengths and derivatives by them are arrays with a row for each of this rank's sites.

    Attributes:
        sites: Where devices may stand.
        components: How many numbers make a strength.
    """

    sites: Sites  # Each kind of device makes them in its constructor.

    def __init__(self, control: Unknown) -> None:
        self._control, self._comm = control, control.dofs.comm
        space = control.function.function_space
        self.components: int = space.dofmap.index_map_bs
        if np.prod(space.value_shape) != self.components or control.dofs.block != self.components:
            raise SparseControlError(
                "place_actuators needs a scalar or vector control such as ('Lagrange', 1, (2,)), "
                "with all components at a point free or all fixed."
            )
        self._nodes = _coordinates(control.dofs)
        self._weights = control.space.weights[:: self.components]

    @abstractmethod
    def load(self, strengths: Array) -> Vec:
        """What these strengths add to the residual."""

    @abstractmethod
    def load_transpose(self, adjoint: Vec) -> Array:
        """The transpose of `load`."""

    @abstractmethod
    def control(self, sites: Sequence[Site], strengths: Array) -> Array:
        """The free values of a control whose integral over each device is its strength."""

    def scatter(self, sites: Sequence[Site], strengths: Array) -> Array:
        """The strengths at this rank's sites, from those of a few devices."""
        everywhere = np.zeros_like(self.sites.lower)
        for site, strength in zip(sites, strengths, strict=True):
            if site.rank == self._comm.rank:
                everywhere[site.index] = strength
        return everywhere

    def gather(self, sites: Sequence[Site], values: Array) -> Array:
        """The rows of ``values`` at these sites, on every rank."""
        rows = np.zeros((len(sites), *values.shape[1:]))
        mine = [k for k, site in enumerate(sites) if site.rank == self._comm.rank]
        rows[mine] = values[[sites[k].index for k in mine]]
        return self._comm.allreduce(rows)

    def _make_sites(
        self, points: Array, bounds: list[Array], limits: Limits, states: Dofs
    ) -> Sites:
        """The sites. ``bounds`` limit the strengths on a side where ``limits`` do not."""
        implied = np.minimum(bounds[0], 0), np.maximum(bounds[1], 0)
        lower, upper = (
            own if given is None else np.broadcast_to(given, own.shape)
            for given, own in zip(limits, implied, strict=True)
        )
        probe = filled(states.vector(), 1 + np.random.default_rng(0).random(len(states.indices)))
        effect = np.abs(self.load_transpose(probe)).max(axis=1, initial=0)
        usable = effect > 1e-12 * global_max(self._comm, effect)
        if not global_any(self._comm, usable):
            raise SparseControlError(
                "No device in the control's region has any effect: the boundary conditions fix the "
                "state at all its nodes. Choose another region, or refine the mesh."
            )
        usable &= (lower <= upper).all(axis=1)
        if not global_any(self._comm, usable):
            raise SparseControlError(
                "The limits cross what the control's bounds allow. Give both sides of limits."
            )
        return Sites(self._comm, points, lower, upper, usable)


class PointSources(Devices):
    """Dirac loads at the vertices of the mesh.

    Integrated at the vertices, the control's term in the residual gives the hat function of a
    vertex the load of a Dirac there, times the hat's own integral. That holds for a state of any
    degree, and with any coefficient beside the control.
    """

    def __init__(
        self, cost: ReducedCost, control: Unknown, bounds: list[Array], limits: Limits
    ) -> None:
        super().__init__(control)
        space = control.function.function_space
        element, vertices = space.ufl_element(), control.dofs
        if element.discontinuous or element.degree != 1:
            space = fem.functionspace(space.mesh, ("Lagrange", 1, space.value_shape))
            inside = LumpedWeights(space, control.region).values() > 0
            vertices = Dofs(space, inside)
        form = cost.derivatives.control_jacobian.form
        form = ufl.replace(form, {form.arguments()[1]: ufl.TrialFunction(space)})
        lumped = ufl.Form([each.reconstruct(metadata=_AT_VERTICES) for each in form.integrals()])
        states = cost.equation.dofs
        self._matrix: Mat = AssembledMatrix(lumped, "the point sources", states, vertices).get()
        weights = _hat_integrals(lumped, space)[vertices.indices]
        scale = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        self._matrix.diagonalScale(R=filled(vertices.vector(), scale))
        points, measure = _coordinates(vertices), global_sum(self._comm, self._weights)
        if vertices is not control.dofs:
            # The bounds are known at other points than the vertices, so the tightest ones hold.
            bounds = [
                np.tile([sign * global_min(self._comm, sign * c) for c in side.T], (len(points), 1))
                for sign, side in zip((-1, 1), bounds, strict=True)
            ]
        self.sites = self._make_sites(points, [measure * side for side in bounds], limits, states)

    def load(self, strengths: Array) -> Vec:
        return product(self._matrix, filled(self._matrix.createVecRight(), strengths.ravel()))

    def load_transpose(self, adjoint: Vec) -> Array:
        return transposed_product(self._matrix, adjoint).array.reshape(-1, self.components)

    def control(self, sites: Sequence[Site], strengths: Array) -> Array:
        values = np.zeros((len(self._nodes), self.components))
        for site, strength in zip(sites, strengths, strict=True):
            gaps = distances(self._nodes, site.point)
            nearest = gaps <= (1 + TIE) * global_min(self._comm, gaps)
            rank, node, _ = first(self._comm, self._nodes, nearest)
            if rank == self._comm.rank:
                values[node] += strength / self._weights[node]
        return values.ravel()


class Patches(Devices):
    """Controls that are uniform on the nodes of the region within a radius of a centre."""

    def __init__(
        self,
        cost: ReducedCost,
        control: Unknown,
        bounds: list[Array],
        limits: Limits,
        radius: float,
    ) -> None:
        super().__init__(control)
        dimension = max(cost.equation.dimension - control.region.on_boundary, 1)
        centres, rows = footprints(self._comm, self._nodes, self._weights, radius, dimension)
        areas = rows.sum(axis=1)
        rows.data[:] = np.repeat(1 / areas, np.diff(rows.indptr))
        self._densities: Mat = from_rows(self._comm, rows, len(self._nodes))
        self._jacobian: Mat = cost.derivatives.control_jacobian.get()
        bounds = [areas[:, None] * side[centres] for side in bounds]
        self.sites = self._make_sites(self._nodes[centres], bounds, limits, cost.equation.dofs)

    def _spread(self, strengths: Array) -> Array:
        like = self._densities.createVecLeft()
        parts = [transposed_product(self._densities, filled(like, c)).array for c in strengths.T]
        return np.column_stack(parts).ravel()

    def load(self, strengths: Array) -> Vec:
        return product(self._jacobian, self._control.space.vector(self._spread(strengths)))

    def load_transpose(self, adjoint: Vec) -> Array:
        nodal = transposed_product(self._jacobian, adjoint).array.reshape(-1, self.components)
        like = self._densities.createVecRight()
        return np.column_stack([product(self._densities, filled(like, c)).array for c in nodal.T])

    def control(self, sites: Sequence[Site], strengths: Array) -> Array:
        return self._spread(self.scatter(sites, strengths))


def _coordinates(dofs: Dofs) -> Array:
    """One point for each block of the kept degrees of freedom."""
    return dofs.space.tabulate_dof_coordinates()[dofs.indices[:: dofs.block] // dofs.block]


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
