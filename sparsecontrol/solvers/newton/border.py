"""Dense rows of a Newton system, which reach its preconditioner through Woodbury's formula."""

import numpy as np

from sparsecontrol.linalg.collective import allreduce
from sparsecontrol.linalg.matrices import Action
from sparsecontrol.linalg.space import Array, Vec
from sparsecontrol.linalg.subspace import Subspace
from sparsecontrol.penalties.term import DenseRows, TermHessian

# Up to this many rows, P⁻¹Jᵀ is stored. Beyond, each pass costs one more solve with P.
_MOST_STORED = 16
_PASSES = 2


def bordered(inverse: Action, dense: list[TermHessian], subspace: Subspace) -> tuple[Action, int]:
    """Turn P⁻¹ into (P + JᵀDJ)⁻¹ on ``subspace``, at the cost of one solve with P for each row.

    The number beside it tells how many negative eigenvalues of P the rows make positive.
    """
    blocks = [(each.term, each.across) for each in dense if isinstance(each.term, DenseRows)]
    if not blocks:
        return inverse, 0
    ends = np.cumsum([rows.count for rows, _ in blocks])
    mine = [np.pad(d, (0, rows.count - len(d))) for rows, d in blocks]
    root = np.sqrt(allreduce(subspace.comm, np.concatenate(mine)))

    def forward(z: Vec) -> Array:
        step = subspace.extend(z)
        return root * np.concatenate([rows.products(step) for rows, _ in blocks])

    def column(values: Array) -> Vec:
        parts = zip(blocks, np.split(root * values, ends), strict=False)
        loads = (rows.combination(part) for (rows, _), part in parts if part.any())
        return inverse(subspace.restrict(sum(loads, subspace.whole.vector())))

    stored, core = [], np.eye(len(root))
    for k, unit in enumerate(np.eye(len(root))):
        core[k] += forward(solved := column(unit))
        stored += [solved.array_r.copy()] if len(root) <= _MOST_STORED else []
    scale = 1 / np.sqrt(np.abs(core.diagonal()))
    values, vectors = np.linalg.eigh(np.nan_to_num(scale * (core + core.T) / 2 * scale[:, None]))
    kept = np.abs(values) > 1e-14  # Active rows that repeat each other make it singular.
    pseudo_inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T

    def apply(r: Vec) -> Vec:
        z, total = inverse(r), np.zeros(len(root))
        # J z cancels almost wholly, and D magnifies what rounding leaves. A second pass removes it.
        for _ in range(_PASSES):
            weights = scale * (pseudo_inverse @ (scale * (forward(z) - total)))
            z = z - (subspace.vector(weights @ stored) if stored else column(weights))
            total += weights
        return z

    return apply, int(np.sum(values[kept] < 0))
