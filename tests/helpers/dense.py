"""Dense NumPy arrays, the same on every rank, as distributed PETSc objects and back."""

from mpi4py import MPI

import numpy as np
import scipy.sparse

from sparsecontrol.linalg.matrices import from_rows
from sparsecontrol.linalg.space import Space

COMM = MPI.COMM_WORLD


def mine(whole, group=1):
    """This rank's rows, in whole groups."""
    count = len(whole) // group
    first, last = (group * (count * rank // COMM.size) for rank in (COMM.rank, COMM.rank + 1))
    return whole[first:last]


def space_of(weights):
    return Space(COMM, mine(weights))


def vector(whole):
    return space_of(np.ones(len(whole))).vector(mine(whole))


def matrix(whole, group=1):
    return from_rows(COMM, scipy.sparse.csr_array(mine(whole, group)), len(mine(whole.T)))


def gathered(values):
    """All entries of a vector, or all rows of a matrix."""
    if hasattr(values, "getValuesCSR"):
        indptr, indices, data = values.getValuesCSR()
        shape = (len(indptr) - 1, values.size[1])
        local = scipy.sparse.csr_array((data, indices, indptr), shape).toarray()
    else:
        local = values.array_r
    return np.concatenate(COMM.allgather(local))


def definite(rng, size):
    root = rng.standard_normal((size, size))
    product = root @ root.T / size
    return (product + product.T) / 2 + np.eye(size)
