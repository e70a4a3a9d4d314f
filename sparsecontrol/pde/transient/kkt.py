"""The steps of a trajectory as the blocks of one KKT system in space and time."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from sparsecontrol.composite.smooth import CHEAP_KKT, KKTBlocks
from sparsecontrol.linalg.matrices import from_rows
from sparsecontrol.linalg.space import Mat
from sparsecontrol.pde.transient.sweeps import CONTROL, PREVIOUS, STATE, Step

# The most unknowns of the state in space and time that are factorised, by mesh dimension.
KKT_LIMIT = {1: 1_000_000, 2: 250_000, 3: 40_000}

# A block, its factor, and the steps of its rows and its columns.
type _Part = tuple[Mat, float, int, int]


def kkt_cost(size: int, dimension: int) -> float:
    """About as many CG iterations as cost half a factorisation, which is never a cheap one."""
    return max(CHEAP_KKT + 1, size / {1: 1e4, 2: 80, 3: 15}[dimension])


def kkt_blocks(
    steps: list[Step], terminal: Mat, block: int, count: Callable[[], None]
) -> KKTBlocks:
    """States are ordered by node and then by step, and controls as in `SpaceTimeLayout`."""
    last = len(steps) - 1
    a, b, n = list[_Part](), list[_Part](), list[_Part]()
    q: list[_Part] = [(terminal, 1.0, last, last)]
    for k, step in enumerate(steps):
        a += [(step.jacobian, 1.0, k, k), (step.previous_jacobian, 1.0, k, k - 1)]
        b.append((step.control_jacobian, 1.0, k, k))
        for (i, j), matrix in step.second.items():
            row, column = k - (i == PREVIOUS), k - (j == PREVIOUS)
            if i != CONTROL:
                (n if j == CONTROL else q).append((matrix, step.length, row, column))
            if (i, j) == (STATE, PREVIOUS):
                q.append((matrix.copy().transpose(), step.length, column, row))
    state_control = _stacked(n, len(steps), block) if n else None
    state, control = _stacked(a, len(steps), 1), _stacked(b, len(steps), block)
    return KKTBlocks(state, control, _stacked(q, len(steps), 1), state_control, count)


def _stacked(parts: list[_Part], steps: int, block: int) -> Mat:
    """Their sum. The initial state is no unknown, so parts at step −1 are left out."""
    first = parts[0][0]
    shape = (steps * first.getLocalSize()[0], steps * first.getSize()[1])
    entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
    for matrix, factor, row, column in parts:
        if min(row, column) >= 0:
            indptr, indices, values = matrix.getValuesCSR()
            rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr)) * steps + row
            entries.append(
                (
                    factor * values,
                    rows,
                    (indices // block * steps + column) * block + indices % block,
                )
            )
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    stacked = scipy.sparse.csr_array((values, (rows, columns)), shape)
    return from_rows(first.comm.tompi4py(), stacked, steps * first.getLocalSize()[1])
