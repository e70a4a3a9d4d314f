"""The map between DOLFINx functions and PETSc vectors of their free degrees of freedom."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem, la
from numpy.typing import NDArray

from sparsecontrol.linalg.collective import global_any
from sparsecontrol.linalg.matrices import from_rows, with_entries
from sparsecontrol.linalg.space import Array, Mask, Mat, Vec, filled, persistent_comm


def owned_count(space: fem.FunctionSpace) -> int:
    """How many degrees of freedom this rank owns. They come first in a function's array."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def owned(function: fem.Function) -> Array:
    """A view of the values that this rank owns."""
    return function.x.array[: owned_count(function.function_space)]


def constrained(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> Mask:
    """The owned degrees of freedom that boundary conditions fix."""
    marks = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    for bc in bcs:
        marks.array[bc.dof_indices()[0]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return marks.array[: owned_count(space)] > 0


class Dofs:
    """Some of the degrees of freedom of a space, numbered without gaps across the ranks.

    Attributes:
        indices: Where this rank's share lies in a function's array.
        size: Their number on all ranks.
        block: The space's block size if whole blocks are kept, and otherwise 1.
        pattern: The sparsity pattern of the whole space, once a matrix has needed it.
    """

    def __init__(self, space: fem.FunctionSpace, keep: Mask) -> None:
        self.space = space
        self.pattern: Any = None
        self.comm = persistent_comm(space.mesh.comm)
        self.indices = np.flatnonzero(keep)
        self._layout = PETSc.Vec().createMPI((len(self.indices), None), comm=self.comm)
        self.size: int = self._layout.getSize()
        blocks = keep.reshape(-1, space.dofmap.index_map_bs)
        split = global_any(self.comm, blocks.any(axis=1) != blocks.all(axis=1))
        self.block: int = 1 if split else blocks.shape[1]

    def vector(self, values: Array | float = 0.0) -> Vec:
        """A vector of the kept entries of ``values``, which is laid out like a function's array."""
        return filled(self._layout, values if np.ndim(values) == 0 else values[self.indices])  # type: ignore[index]

    def write(self, values: Vec | Array | float, function: fem.Function) -> None:
        """Put ``values`` into ``function``, whose other entries stay."""
        function.x.array[self.indices] = getattr(values, "array_r", values)
        function.x.scatter_forward()

    def own_numbers(self) -> NDArray[np.int64]:
        """The numbers of this rank's share."""
        return np.arange(*self._layout.getOwnershipRange())

    def numbers(self, index_map: Any = None) -> NDArray[np.int64]:
        """The number of each local and ghost entry, or −1. A matrix has its own ``index_map``."""
        dofmap = self.space.dofmap
        numbers = la.vector(index_map or dofmap.index_map, dofmap.index_map_bs, dtype=np.int64)
        numbers.array[:] = -1
        numbers.array[self.indices] = self.own_numbers()
        numbers.scatter_forward()
        return numbers.array

    def renumbered(
        self, rows: scipy.sparse.csr_array, index_map: Any = None
    ) -> scipy.sparse.csr_array:
        """The kept columns of this rank's ``rows``, which act on a function's array."""
        columns = self.numbers(index_map)[rows.indices]
        return with_entries(rows, columns >= 0, columns, self.size)

    def matrix(self, rows: scipy.sparse.csr_array) -> Mat:
        """The `renumbered` rows as a distributed matrix."""
        return from_rows(self.comm, self.renumbered(rows), len(self.indices))

    def remainder(self, rows: scipy.sparse.csr_array, function: fem.Function) -> Array:
        """What the other entries of ``function`` contribute to the product with ``rows``."""
        return rows @ np.where(self.numbers() < 0, function.x.array, 0)
