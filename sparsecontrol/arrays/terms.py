"""Penalties on arrays, made discrete."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from sparsecontrol.arrays.matrix import Sparse, as_matrix, sparse_rows
from sparsecontrol.arrays.operators import grid_differences
from sparsecontrol.arrays.partition import Partition
from sparsecontrol.checks import whole_number
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import require, shared_errors
from sparsecontrol.linalg.matrices import from_rows
from sparsecontrol.linalg.space import Mat, Space
from sparsecontrol.penalties.penalty import GRADIENT, Penalty
from sparsecontrol.penalties.term import Term


def array_term(penalty: Penalty, space: Space, partition: Partition) -> Term:
    """The discrete form of ``penalty``, in which every quadrature weight is 1."""
    name, given, group = type(penalty).__name__, penalty.operator, 1
    if given is GRADIENT:
        given = grid_differences(partition.size)
    elif penalty.grouped:
        group = whole_number(
            getattr(penalty, "size", None), f"On arrays, the size of a group of {name}"
        )
    operator = (
        None if given is None else _operator(given, f"The operator of {name}", partition, group)
    )
    rows = partition if operator is None else Partition(partition.comm, operator.getLocalSize()[0])
    _check_groups(rows.size, group)
    message = f"A group of {name} is split between two ranks. Give each rank whole groups."
    require(partition.comm, rows.local % group == 0, message)
    groups = Partition(partition.comm, rows.local // group)
    weights = groups.read(penalty.weight, f"The weight of {name}", number=True)
    return Term(penalty, space, weights, np.ones(groups.local), group, operator)


def _operator(given: Any, name: str, partition: Partition, group: int) -> Mat:
    """A PETSc matrix as it is. Of any other, each rank takes an even share of the groups."""
    comm, petsc = partition.comm, isinstance(given, PETSc.Mat)
    matrix = as_matrix(given, name) if petsc else None
    if callable(given) and not isinstance(matrix, Sparse):
        raise SparseControlError(
            f"{name} must be a matrix with stored entries, such as grid_differences(shape)."
        )
    if isinstance(matrix, Sparse):
        partition.check_ranks(given, name)
        _check_columns(matrix.columns.size, partition, name)
        message = f"{name} has its columns split among the ranks differently from x."
        require(comm, matrix.columns.local == partition.local, message)
        return matrix.petsc
    with shared_errors(comm):
        rows = sparse_rows(given, name)
        _check_columns(rows.shape[1], partition, name)
        _check_groups(rows.shape[0], group)
    count = rows.shape[0] // group
    first, last = (group * (count * rank // comm.size) for rank in (comm.rank, comm.rank + 1))
    return from_rows(comm, rows[first:last], partition.local)


def _check_columns(columns: int, partition: Partition, name: str) -> None:
    if columns != partition.size:
        raise SparseControlError(
            f"{name} has {columns} columns, but x has {partition.size} entries."
        )


def _check_groups(count: int, group: int) -> None:
    if count % group:
        raise SparseControlError(f"{count} entries do not divide into groups of size {group}.")
