"""Ways to track the state that are no integral of a smooth function."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, geometry
from numpy.typing import ArrayLike

from sparsecontrol.checks import listed
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_max, global_sum, require
from sparsecontrol.linalg.matrices import product, transposed_product
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.linalg.space import Array, Mat, Vec
from sparsecontrol.mesh.dirichlet import snapshot
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.pde.forms.fields import as_numbers
from sparsecontrol.penalties.penalty import check_weight
from sparsecontrol.typing import Field

# A point may lie this share of a cell's diameter outside it. A circle is that far from the
# middle of its chords when twelve of them go round.
_SNAP = 0.07


@dataclass(frozen=True, eq=False)
class L1Misfit:
    """Tracking in the L¹ norm, weight · Σ w |y − target|, which ignores outliers.

    Args:
        target: A number or a Function.
        weight: A number or a Function.
        region: The ``dx`` or ``ds`` measure over which the state is tracked. Default: everywhere.
    """

    target: Field
    weight: Field = 1.0
    region: ufl.Measure | None = None

    def __post_init__(self) -> None:
        check_weight(self.weight, "L1Misfit")


@dataclass(frozen=True, eq=False)
class PointMisfit:
    """Tracking of measurements, weight/2 · Σ (y(point) − value)².

    Args:
        points: One row of coordinates for each measurement, the same on every rank.
        values: The measurements, with one column a component for a vector state.
        weight: A number, or one for each point.
    """

    points: ArrayLike
    values: ArrayLike
    weight: ArrayLike = 1.0

    def __post_init__(self) -> None:
        check_weight(self.weight, "PointMisfit")


type Misfit = L1Misfit | PointMisfit


class Measurements:
    """The `PointMisfit` terms of a cost, as ½‖P y − d‖² with the weights in P and d.

    Attributes:
        inputs: The `inputs_of` the misfits, as they were read.
    """

    def __init__(self, misfits: list[PointMisfit], state: fem.Function, dofs: Dofs) -> None:
        parts = [_observe(misfit, state.function_space) for misfit in misfits]
        self._state, self._comm, self.inputs = state, dofs.comm, inputs_of(misfits, state)
        self._rows = scipy.sparse.vstack([rows for rows, _ in parts], format="csr")
        self._data = np.concatenate([data for _, data in parts])
        self._matrix = dofs.matrix(self._rows)
        self.hessian: Mat = self._matrix.transposeMatMult(self._matrix)

    def errors(self) -> Array:
        """The weighted errors at this rank's points."""
        return self._rows @ self._state.x.array - self._data

    def value(self) -> float:
        """The misfit of the state as it stands."""
        return 0.5 * global_sum(self._comm, self.errors() ** 2)

    def gradient(self) -> Vec:
        """Its derivative by the free values of the state."""
        errors = product(self._matrix, self._matrix.createVecRight())
        errors.array_w[:] = self.errors()
        return transposed_product(self._matrix, errors)


def inputs_of(misfits: list[PointMisfit], state: fem.Function) -> tuple[bytes, ...]:
    """A snapshot of all that the `Measurements` of these misfits depend on."""
    space = state.function_space
    arrays = [array for misfit in misfits for array in _read(misfit, space)]
    return snapshot([space.mesh.geometry.x, *arrays] if misfits else [])


def _read(misfit: PointMisfit, space: fem.FunctionSpace) -> tuple[Array, Array, Array]:
    """The points in three dimensions, with their values and weights."""
    mesh, block = space.mesh, space.dofmap.index_map_bs
    element = space.ufl_element()
    if element.is_mixed or np.prod(space.value_shape) != block:
        raise SparseControlError("PointMisfit needs a scalar or vector Lagrange state.")
    try:
        given = as_numbers(misfit.points)
        given = given.reshape(-1, mesh.geometry.dim) if given.ndim < 2 else given
        points = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
        values = as_numbers(misfit.values).reshape(len(points), block)
        weight = np.broadcast_to(as_numbers(misfit.weight), len(points))
    except (TypeError, ValueError):
        raise SparseControlError(
            f"PointMisfit needs a row of coordinates and {block} value(s) for each point, and one "
            "weight for all or for each."
        ) from None
    finite = np.isfinite(np.column_stack([points, values, weight])).all()
    require(mesh.comm, finite & (weight >= 0), "PointMisfit holds a NaN or a negative weight.")
    return points, values, weight


def _observe(misfit: PointMisfit, space: fem.FunctionSpace) -> tuple[scipy.sparse.csr_array, Array]:
    """The weighted rows and data of the points that lie in this rank's cells."""
    mesh, block, element = space.mesh, space.dofmap.index_map_bs, space.ufl_element()
    points, values, weight = _read(misfit, space)
    mine, cells = _locate(mesh, points)
    reference = np.empty((len(cells), mesh.topology.dim))
    for k, (point, cell) in enumerate(zip(points[mine], cells, strict=True)):
        corners, gdim = mesh.geometry.x[mesh.geometry.dofmaps[0][cell]], mesh.geometry.dim
        nearest = point + geometry.compute_distance_gjk(corners, point[None])
        reference[k] = mesh.geometry.cmaps[0].pull_back(
            nearest[None, :gdim], corners[:, :gdim].copy()
        )
    width = space.dofmap.list.shape[1]
    basis = element.basix_element.tabulate(0, reference)[0].reshape(len(cells), width)
    root = np.sqrt(weight[mine])[:, None]
    index_map = space.dofmap.index_map
    rows = scipy.sparse.csr_array(
        (
            (root * basis).ravel(),
            space.dofmap.list[cells].ravel(),
            width * np.arange(len(cells) + 1),
        ),
        shape=(len(cells), index_map.size_local + index_map.num_ghosts),
    )
    blocked = scipy.sparse.kron(rows, scipy.sparse.eye_array(block), format="csr")
    return blocked, (root * values[mine]).ravel()


def _locate(mesh: Any, points: Array) -> tuple[Any, Any]:
    """Which points this rank answers for, and the cells in or just beside which they lie."""
    comm, dim = mesh.comm, mesh.topology.dim
    count = mesh.topology.index_map(dim).size_local
    cells, distances = np.zeros(len(points), np.int32), np.full(len(points), np.inf)
    reach = np.zeros(len(points))
    if count and len(points):
        own = np.arange(count, dtype=np.int32)
        tree = geometry.bb_tree(mesh, dim, entities=own)
        midpoints = geometry.create_midpoint_tree(mesh, dim, own)
        cells = geometry.compute_closest_entity(tree, midpoints, mesh, points)
        distances = np.sqrt(geometry.squared_distance(mesh, dim, cells, points))
        reach = _SNAP * mesh.h(dim, cells)
    size = global_max(comm, np.ptp(mesh.geometry.x, axis=0) if count else 0)
    distances[distances > np.maximum(reach, 1e-6 * size)] = np.inf
    everyone = np.array(private_comm(comm).allgather(distances))
    if len(outside := np.flatnonzero(np.isinf(everyone.min(axis=0)))):
        point = ", ".join(f"{c:g}" for c in points[outside[0], : mesh.geometry.dim])
        raise SparseControlError(f"The measurement point ({point}) lies outside the mesh.")
    mine = everyone.argmin(axis=0) == comm.rank
    return mine, cells[mine]


def as_misfits(misfit: Any) -> list[Misfit]:
    """The terms of a ``misfit`` argument, which may be None, one misfit or several."""
    misfits = listed(misfit)
    for each in misfits:
        if not isinstance(each, L1Misfit | PointMisfit):
            hint = " A UFL form belongs in cost." if isinstance(each, ufl.Form) else ""
            raise SparseControlError(f"misfit takes L1Misfit or PointMisfit, not {each!r}.{hint}")
    return misfits
