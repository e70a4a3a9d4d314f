"""A history that PETSc cannot number is refused before any memory is taken for it."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest

from sparsecontrol import SparseControlError
from sparsecontrol.linalg.space import Space
from sparsecontrol.pde.transient.space_time import SpaceTimeLayout


@pytest.mark.skipif(np.iinfo(PETSc.IntType).bits > 32, reason="64-bit indices")
def test_more_unknowns_in_space_and_time_than_32_bits_can_number():
    with pytest.raises(SparseControlError, match=r"1,000,000,000,000 unknowns in space.*32-bit"):
        SpaceTimeLayout(Space(MPI.COMM_SELF, np.ones(10**6)), 1, np.ones(10**6))
