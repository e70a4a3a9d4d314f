"""The operator C of a penalty on a finite element function, as rows on its local array."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.assembly import assemble_array, assemble_rows
from sparsecontrol.pde.forms.compilation import compile_expression, compile_form
from sparsecontrol.pde.forms.dofs import owned
from sparsecontrol.pde.forms.weights import Region


@dataclass(eq=False)
class Samples:
    """The values of an operator at this rank's quadrature points.

    Attributes:
        rows: ``components`` consecutive rows for each point.
        measure: The weight of each point.
        components: How many values the operator has at a point.
        cells: The cell of each point, or None if the points lie on facets.
    """

    rows: scipy.sparse.csr_array
    measure: Array
    components: int
    cells: NDArray[np.int32] | None


def _cell_volumes(region: Region) -> fem.Function:
    """The volume of each cell in the region, and zero for the others."""
    if region.on_boundary:
        raise SparseControlError(
            "A penalty with an operator needs a region of cells. On a boundary, L1, GroupL1 and "
            "the concave penalties work on the control itself."
        )
    volumes = fem.Function(fem.functionspace(region.mesh, ("DG", 0)))
    form = region.integral(ufl.TestFunction(volumes.function_space))
    volumes.x.array[:] = assemble_array(compile_form(form, "the region"))
    volumes.x.scatter_forward()
    return volumes


def _quadrature(cell_type: Any, degree: int) -> tuple[Array, Array]:
    """A rule of this degree with positive weights."""
    points, weights = basix.make_quadrature(cell_type, degree)
    if weights.min() > 0:
        return points, weights
    return basix.make_quadrature(cell_type, degree, basix.QuadratureType.gauss_jacobi)


def image_of(operator: Callable[[Any], Any], space: fem.FunctionSpace) -> Any:
    """``operator`` applied to the test function, in which it must be linear."""
    test = ufl.TestFunction(space)
    try:
        image = expand_derivatives(ufl.as_ufl(operator(test)))
        if not isinstance(image, ufl.classes.Zero):
            check_integrand_arity(remove_complex_nodes(image), (test,))
    except (Exception, ArityMismatch) as error:
        raise SparseControlError(
            "With finite elements, operator must be a linear function of a UFL expression, such "
            f"as ufl.grad. Applying it gave: {error}"
        ) from None
    if isinstance(image, ufl.classes.Zero):
        raise SparseControlError("The operator of the penalty vanishes on this function space.")
    return image


def in_cells(image: Any, space: fem.FunctionSpace, region: Region) -> Samples:
    """The `image_of` an operator at quadrature points: one a cell where it is constant there."""
    mesh, subject = space.mesh, "the operator of the penalty"
    volumes = _cell_volumes(region)
    count = len(owned(volumes))
    in_region = volumes.x.array[volumes.function_space.dofmap.list[:count, 0]] > 0
    cells = np.flatnonzero(in_region).astype(np.int32)
    degree = 2 * estimate_total_polynomial_degree(image)
    points, weights = _quadrature(mesh.basix_cell(), degree)
    values = compile_expression(image, points, mesh.comm, subject).eval(mesh, cells)
    stretch = abs(ufl.JacobianDeterminant(mesh))
    measure = weights * compile_expression(stretch, points, mesh.comm, subject).eval(mesh, cells)

    block, components = space.dofmap.index_map_bs, int(np.prod(image.ufl_shape))
    width, per_cell = values.shape[-1], len(weights) * components
    dofs = (block * space.dofmap.list[cells][:, :, None] + np.arange(block)).reshape(-1, width)
    values = values.reshape(-1, width)
    # Entries that cancel exactly on paper would widen the pattern of CᵀDC for nothing.
    values[np.abs(values) < 1e-13 * np.abs(values).max(axis=1, keepdims=True)] = 0
    index_map = space.dofmap.index_map
    rows = scipy.sparse.csr_array(
        (
            values.ravel(),
            np.repeat(dofs, per_cell, axis=0).ravel(),
            width * np.arange(len(values) + 1),
        ),
        shape=(len(values), block * (index_map.size_local + index_map.num_ghosts)),
    )
    rows.eliminate_zeros()
    return Samples(rows, measure.ravel(), components, np.repeat(cells, len(weights)))


def jumps(space: fem.FunctionSpace, region: Region, isotropic: bool) -> Samples:
    """The jumps of a cellwise constant function across the facets inside the region.

    The gradient of such a function is its jump times the normal, so the anisotropic weight of a
    facet is its area times the 1-norm of its normal.
    """
    mesh, topology = space.mesh, space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cell_map = topology.index_map(topology.dim)
    if global_any(mesh.comm, len(topology.interprocess_facets()) and not cell_map.num_ghosts):
        raise SparseControlError("Jumps need a mesh made with GhostMode.shared_facet.")
    volumes = _cell_volumes(region)
    scalar = volumes.function_space
    normal = ufl.FacetNormal(mesh)("+")
    length = 1 if isotropic else sum(abs(component) for component in normal)
    trial, test = ufl.TrialFunction(scalar), ufl.TestFunction(scalar)
    coupling = length * (trial("+") * test("-") + trial("-") * test("+")) * ufl.dS
    areas = assemble_rows(compile_form(coupling, "the jumps"))[0].tocoo()
    areas.eliminate_zeros()

    # Each facet is taken once, by the owner of its cell with the lower global number.
    local = np.arange(len(volumes.x.array), dtype=np.int32)
    numbers, inside = scalar.dofmap.index_map.local_to_global(local), volumes.x.array > 0
    mine = (numbers[areas.row] < numbers[areas.col]) & inside[areas.row] & inside[areas.col]
    dof_of = np.empty_like(local)
    dof_of[scalar.dofmap.list[:, 0]] = space.dofmap.list[:, 0]
    identity = scipy.sparse.eye_array(len(local), format="csr")
    differences = identity[dof_of[areas.row[mine]]] - identity[dof_of[areas.col[mine]]]
    block = space.dofmap.index_map_bs
    rows = scipy.sparse.kron(differences, scipy.sparse.eye_array(block), format="csr")
    return Samples(rows, areas.data[mine], block, None)
