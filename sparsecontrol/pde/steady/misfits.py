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
from sparsecontrol.linalg.space import Array, Mat, Vec
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.penalties.penalty import check_weight
from sparsecontrol.typing import Field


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
    """The `PointMisfit` terms of a cost, as ½‖P y − d‖² with the weights in P and d."""

    def __init__(self, misfits: list[PointMisfit], state: fem.Function, dofs: Dofs) -> None:
        parts = [_observe(misfit, state.function_space) for misfit in misfits]
        self._state, self._comm = state, dofs.comm
        self._rows = scipy.sparse.vstack([rows for rows, _ in parts], format="csr")
        self._data = np.concatenate([data for _, data in parts])
        self._matrix = dofs.matrix(self._rows)
        self.hessian: Mat = self._matrix.transposeMatMult(self._matrix)

    def _errors(self) -> Array:
        return self._rows @ self._state.x.array - self._data

    def value(self) -> float:
        """The misfit of the state as it stands."""
        return 0.5 * global_sum(self._comm, self._errors() ** 2)

    def gradient(self) -> Vec:
        """Its derivative by the free values of the state."""
        errors = product(self._matrix, self._matrix.createVecRight())
        errors.array_w[:] = self._errors()
        return transposed_product(self._matrix, errors)


def _observe(misfit: PointMisfit, space: fem.FunctionSpace) -> tuple[scipy.sparse.csr_array, Array]:
    """The weighted rows and data of the points that lie in this rank's cells."""
    mesh, block = space.mesh, space.dofmap.index_map_bs
    element = space.ufl_element()
    if element.is_mixed or np.prod(space.value_shape) != block:
        raise SparseControlError("PointMisfit needs a scalar or vector Lagrange state.")
    try:
        given = np.asarray(misfit.points, float)
        given = given.reshape(-1, mesh.geometry.dim) if given.ndim < 2 else given
        points = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
        values = np.asarray(misfit.values, float).reshape(len(points), block)
        weight = np.broadcast_to(np.asarray(misfit.weight, float), len(points))
    except (TypeError, ValueError):
        raise SparseControlError(
            f"PointMisfit needs a row of coordinates and {block} value(s) for each point, and one "
            "weight for all or for each."
        ) from None
    finite = np.isfinite(np.column_stack([points, values, weight])).all()
    require(mesh.comm, finite & (weight >= 0), "PointMisfit holds a NaN or a negative weight.")
    mine, cells = _locate(mesh, points)
    reference = np.empty((len(cells), mesh.topology.dim))
    for k, (point, cell) in enumerate(zip(points[mine], cells, strict=True)):
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cell], : mesh.geometry.dim]
        reference[k] = mesh.geometry.cmaps[0].pull_back(point[None, : mesh.geometry.dim], corners)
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
    """Which points this rank answers for, and their cells. Points may miss the mesh by rounding."""
    comm, dim = mesh.comm, mesh.topology.dim
    count = mesh.topology.index_map(dim).size_local
    cells, distances = np.zeros(len(points), np.int32), np.full(len(points), np.inf)
    if count and len(points):
        own = np.arange(count, dtype=np.int32)
        tree = geometry.bb_tree(mesh, dim, entities=own)
        midpoints = geometry.create_midpoint_tree(mesh, dim, own)
        cells = geometry.compute_closest_entity(tree, midpoints, mesh, points)
        distances = np.sqrt(geometry.squared_distance(mesh, dim, cells, points))
    everyone = np.array(comm.allgather(distances))
    size = global_max(comm, np.ptp(mesh.geometry.x, axis=0) if count else 0)
    if len(outside := np.flatnonzero(everyone.min(axis=0) > 1e-6 * size)):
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
