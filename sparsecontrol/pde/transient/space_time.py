"""The layout of a control that has a value at every time step."""

import numpy as np
import scipy.sparse

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_sum, require
from sparsecontrol.linalg.matrices import check_matrix_size, from_rows
from sparsecontrol.linalg.space import Array, Mat, Space, Vec, check_index_range
from sparsecontrol.penalties.penalty import GroupL1, Penalty
from sparsecontrol.penalties.term import Term


class SpaceTimeLayout:
    """Vectors ordered by point, then step, then component, so a point's history is one group.

    Attributes:
        lengths: The length of each step.
        space: The vectors, weighted by the spatial weights times the step lengths.
    """

    def __init__(self, spatial: Space, block: int, lengths: Array) -> None:
        check_index_range(len(lengths) * spatial.size, "unknowns in space and time")
        self._block, self.lengths = block, lengths
        self.space = Space(spatial.comm, self.join(np.outer(lengths, spatial.weights)))

    def split(self, x: Vec) -> Array:
        """One row for each step."""
        steps = x.array_r.reshape(-1, len(self.lengths), self._block).transpose(1, 0, 2)
        return steps.reshape(len(self.lengths), len(x.array_r) // len(self.lengths))

    def join(self, rows: Array, block: int | None = None) -> Array:
        """The inverse of `split`. A single row is repeated at every step."""
        block, steps = block or self._block, len(self.lengths)
        rows = np.broadcast_to(rows, (steps, rows.shape[-1]))
        return rows.reshape(steps, rows.shape[1] // block, block).transpose(1, 0, 2).flatten()

    def matrix(self, parts: list[Mat], factors: Array, row_block: int | None = None) -> Mat:
        """The matrix that applies ``factors[k] · parts[k]`` at step k."""
        row_block, steps = row_block or self._block, len(parts)

        def place(index: np.ndarray, k: int, block: int) -> np.ndarray:
            return (index // block * steps + k) * block + index % block

        entries = {id(part): part.getValuesCSR() for part in parts}
        counts = np.array([np.diff(entries[id(part)][0]) for part in parts])
        check_matrix_size(self.space.comm, counts.size, self.space.size, int(counts.sum()))
        indptr = np.append(0, np.cumsum(self.join(counts, row_block)))
        values, columns = np.empty(indptr[-1]), np.empty(indptr[-1], entries[id(parts[0])][1].dtype)
        for k, part in enumerate(parts):
            starts, indices, data = entries[id(part)]
            rows = place(np.arange(len(starts) - 1), k, row_block)
            slots = np.repeat(indptr[rows] - starts[:-1], counts[k]) + np.arange(len(data))
            values[slots], columns[slots] = factors[k] * data, place(indices, k, self._block)
        shape = (len(indptr) - 1, self.space.size)
        matrix = scipy.sparse.csr_array((values, columns, indptr.astype(columns.dtype)), shape)
        return from_rows(self.space.comm, matrix, len(self.space.weights))

    def constant(self, penalty: Penalty, shares: list[Array]) -> float:
        """What fixed values add to a penalty, from their ``shares`` at each step."""
        if isinstance(penalty, GroupL1):
            return global_sum(self.space.comm, np.sqrt(self.lengths @ np.square(shares)))
        return global_sum(self.space.comm, self.lengths @ np.array(shares))

    def term(self, each_step: list[Term]) -> Term:
        """The sum of a penalty over the steps. `GroupL1` takes the L² norm in time instead."""
        spatial, steps = each_step[0], len(self.lengths)
        penalty = spatial.penalty
        if isinstance(penalty, GroupL1):
            if spatial.operator is not None:
                raise SparseControlError(
                    "In a time-dependent problem GroupL1 takes no operator. L1 and "
                    "TotalVariation do, and act at each step."
                )
            require(
                self.space.comm,
                [np.array_equal(t.weights, spatial.weights, equal_nan=True) for t in each_step],
                "GroupL1 weighs a point's whole history, so its weight cannot change in time.",
            )
            scale = self.join(
                np.outer(np.sqrt(self.lengths), np.ones(len(self.space.weights) // steps))
            )
            group = steps * spatial.group
            return Term(penalty, self.space, spatial.weights, spatial.measure, group, scale=scale)
        block = self._block // spatial.group if spatial.operator is None else 1
        weights, measure = (
            self.join(self.lengths[:, None] * np.array(values), block)
            for values in ([t.weights for t in each_step], [t.measure for t in each_step])
        )
        term = Term(penalty, self.space, weights, measure, spatial.group)
        if spatial.operator is not None:
            term.operator = self.matrix(
                [t.operator for t in each_step], np.ones(steps), spatial.group
            )
            term.offset = self.join(np.array([t.offset for t in each_step]), spatial.group)
        return term
