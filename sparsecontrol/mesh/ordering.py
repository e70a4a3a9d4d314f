"""An order of the degrees of freedom that does not depend on the number of ranks."""

import weakref

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError


def gather_by_cell(mesh: dmesh.Mesh, rows: NDArray) -> NDArray | None:
    """On rank 0, the row of every cell, in the order in which the cells were first given."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    parts = mesh.comm.gather((mesh.topology.original_cell_index[:owned], rows[:owned]))
    if parts is None:
        return None
    original, gathered = map(np.concatenate, zip(*parts, strict=True))
    return gathered[np.argsort(original)]


class Ordering:
    """Numbers the nodes of a space as they first appear in the cells, taken in original order.

    Attributes:
        size: The number of nodes.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        if space.element.needs_dof_transformations:
            raise SparseControlError(
                f"Functions of {space.ufl_element()} cannot be stored, because their values "
                "depend on the number of ranks. Interpolate them into a Lagrange or DG space."
            )
        self._comm = space.mesh.comm
        index_map = space.dofmap.index_map
        self.size, self._owned = index_map.size_global, index_map.size_local
        numbers = np.append(np.arange(*index_map.local_range), index_map.ghosts)
        cells = gather_by_cell(space.mesh, numbers[space.dofmap.list])
        rows = None
        if (everyones := self._comm.gather(numbers)) and cells is not None:
            first = np.full(self.size, cells.size)
            np.minimum.at(first, cells.ravel(), np.arange(cells.size))
            row_of = np.argsort(np.argsort(first))
            rows = [row_of[theirs] for theirs in everyones]
        self.rows: NDArray = self._comm.scatter(rows)
        """The place of each local node in the order, ghosts included."""

    def gather(self, values: NDArray) -> NDArray | None:
        """On rank 0, the rows of all nodes in order, given a row for each local node."""
        parts = self._comm.gather((self.rows[: self._owned], values[: self._owned]))
        if parts is None:
            return None
        whole = np.empty((self.size, values.shape[1]), values.dtype)
        for rows, part in parts:
            whole[rows] = part
        return whole

    def scatter(self, whole: NDArray | None) -> NDArray:
        """The rows of the local nodes, given all rows on rank 0."""
        wanted = self._comm.gather(self.rows) or []
        return self._comm.scatter(None if whole is None else [whole[rows] for rows in wanted])


_known: dict[int, Ordering] = {}


def ordering(space: fem.FunctionSpace) -> Ordering:
    """The ordering of a space, kept while the space lives because checkpoints recur."""
    if id(space) not in _known:
        _known[id(space)] = Ordering(space)
        weakref.finalize(space, _known.pop, id(space))
    return _known[id(space)]


def gather_values(function: fem.Function) -> NDArray | None:
    """On rank 0, a row of values for each node."""
    space = function.function_space
    return ordering(space).gather(function.x.array.reshape(-1, space.dofmap.index_map_bs))


def scatter_values(whole: NDArray | None, function: fem.Function) -> None:
    """Fill a function from what ``gather_values`` gave."""
    function.x.array[:] = ordering(function.function_space).scatter(whole).ravel()
