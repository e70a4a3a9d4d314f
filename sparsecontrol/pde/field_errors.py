"""The residual of each field of a mixed or vector equation, against that field's own terms."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from dolfinx import fem

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.matrices import from_rows, product
from sparsecontrol.linalg.space import Mask, Mat, Vec
from sparsecontrol.pde.forms.dofs import Dofs


def field_masks(dofs: Dofs) -> list[Mask]:
    """For each scalar component of the space, which of ``dofs`` are its own."""
    return [np.isin(dofs.indices, part.dofmap.list) for part in _components(dofs.space)]


def _components(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if not space.num_sub_spaces:
        yield space
    for index in range(space.num_sub_spaces):
        yield from _components(space.sub(index))


def backward_error(fields: list[Mask], jacobian: Mat, y: Vec, residual: Vec) -> tuple[float, Vec]:
    """The largest ‖F‖ / ‖|A||y| + |F|‖ of a field, and the row weights that divide F so."""
    comm = y.comm.tompi4py()
    rows = scipy.sparse.csr_array(jacobian.getValuesCSR()[::-1], (y.local_size, y.size))
    magnitudes, weights = y.copy(), y.duplicate()
    magnitudes.abs()
    errors = np.abs(residual.array_r)
    terms = product(from_rows(comm, abs(rows), y.local_size), magnitudes).array_r + errors
    sizes = np.sqrt([global_sum(comm, terms[field] ** 2) for field in fields])
    sizes[sizes == 0] = sizes.max() or 1.0
    weights.array_w[:] = (1 / sizes) @ np.array(fields)
    relative = errors * weights.array_r
    return np.sqrt(max(global_sum(comm, relative[field] ** 2) for field in fields)), weights
