"""Putting the data of a load case into a problem, and taking them out again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, shared_errors, user_code
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.devices import Case


@contextmanager
def entered(case: Case, comm: MPI.Comm) -> Iterator[None]:
    """The Constants and Functions hold the values of the case. Collective."""
    with shared_errors(comm):
        values = [_values(key, value, case.name) for key, value in case.values.items()]
    arrays = [key.value if isinstance(key, fem.Constant) else key.x.array for key in case.values]
    kept = [array.copy() for array in arrays]
    try:
        for array, value in zip(arrays, values, strict=True):
            array[...] = value
        if global_any(comm, case.setup is not None):
            with user_code(comm):
                if case.setup is not None:
                    case.setup()
        yield
    finally:
        for array, value in zip(arrays, kept, strict=True):
            array[...] = value


def _values(key: Any, value: Any, name: str) -> Array:
    try:
        if isinstance(key, fem.Constant):
            return np.broadcast_to(np.array(getattr(value, "value", value), float), key.value.shape)
        space = key.function_space
        if isinstance(value, fem.Function) and value.function_space == space:
            return value.x.array.copy()
        if not isinstance(value, fem.Function):
            block = np.broadcast_to(np.array(value, float), space.dofmap.index_map_bs)
            return np.tile(block, len(key.x.array) // len(block))
    except (TypeError, ValueError):
        pass
    raise SparseControlError(
        f"A value of the case {name!r} does not fit its key. A Constant takes numbers of its "
        "shape. A Function takes a number, one for each component, or a Function of its space."
    )
