"""A preconditioner from the KKT system near the entries that the penalty leaves free.

Late in a run, the barrier or the active set holds most entries, and their diagonal is all that
matters. On the rest, the working set, the equation is cut off some layers away. That keeps the
short waves, which make the Hessian ill conditioned. The few long ones that it loses come from the
low-rank model. The factors are those of a small part of the mesh.
"""

import numpy as np

from sparsecontrol.composite.smooth import Hessian, KKTBlocks
from sparsecontrol.linalg.collective import global_any, global_sum
from sparsecontrol.linalg.linear_solver import DIRECT_LIMIT
from sparsecontrol.linalg.low_rank import LowRank
from sparsecontrol.linalg.matrices import Action, product, submatrix, transposed_product
from sparsecontrol.linalg.space import Array, Mask, Mat, Space, Vec, filled
from sparsecontrol.linalg.subspace import Subspace
from sparsecontrol.solvers.newton.assembled import KKTSystem

# Shares of the Hessian's largest eigenvalue. An entry whose diagonal is below the first is in the
# working set. CG needs no factors until one is below the second.
_SOFT, _VERY_SOFT = 1e-3, 1e-7
# Shares of the states: the part starts at the first, and past the second all of them cost no more.
_FIRST_SHARE, _MOST_SHARE = 0.12, 0.6
_LEAST_LAYERS, _MOST_LAYERS = 2, 200
_LONG_WAVES = 12
# Below this many states, the whole system is factorised as fast.
_LEAST_STATES = 5000


class LocalKKT:
    """Makes that preconditioner, on a part that `widen` enlarges."""

    def __init__(self) -> None:
        self._share = _FIRST_SHARE

    def widen(self) -> None:
        """Take twice as many states from now on."""
        self._share = min(2 * self._share, 1.0)

    def may_suit(self, hessian: Hessian, space: Space) -> bool:
        """Whether a steady problem is large, and its L² cost too small to help CG."""
        blocks, low_rank = hessian.blocks, hessian.low_rank
        if blocks is None or low_rank is None or blocks.state.getSize()[0] < _LEAST_STATES:
            return False
        assert hessian.sparse is not None
        soft = space.slope(hessian.sparse.getDiagonal()) < _VERY_SOFT * low_rank.trace
        # A part of a saddle point system, such as that of Stokes, may be singular.
        return global_any(space.comm, soft) and blocks.state.getDiagonal().min()[1] > 0

    def inverse(self, hessian: Hessian, sparse: Mat, subspace: Subspace) -> Action | None:
        """That of the rest of ``hessian`` plus ``sparse``, or None where it would not pay."""
        blocks, space = hessian.blocks, subspace.whole
        assert blocks is not None and hessian.low_rank is not None
        size = blocks.state.getSize()[0]
        waves, largest = hessian.low_rank.dominant(_LONG_WAVES)
        curvature = np.where(subspace.free, space.slope(sparse.getDiagonal()), np.inf)
        if not global_any(space.comm, curvature < _VERY_SOFT * largest):
            return None
        working = Subspace(space, curvature < _SOFT * largest)
        if self._share > _MOST_SHARE and hessian.has_cheap_kkt:
            return None
        most = DIRECT_LIMIT[hessian.dimension] / 2  # There are two unknowns for each state.
        states = _neighbourhood(blocks, working.free, min(self._share * size, most))
        # Where the whole system is no alternative, CG goes on alone until the part is small.
        share = _MOST_SHARE if hessian.has_cheap_kkt else 3 * self._share
        if global_sum(space.comm, states) > min(share * size, most):
            return None
        near = _inverse_on(working, states, blocks, sparse, hessian.dimension)
        return near and _with_the_rest(near, working, subspace, curvature * space.weights, waves)


def _neighbourhood(blocks: KKTBlocks, working: Mask, most: float) -> Mask:
    """The states that the ``working`` controls drive, with layers around them up to ``most``."""
    a, b, comm = blocks.state, blocks.control, blocks.state.comm.tompi4py()
    random = np.random.default_rng(comm.rank)

    def seeds(matrix: Mat, mask: Mask) -> Vec:  # Random values do not cancel.
        return filled(matrix.createVecRight(), mask * random.uniform(1, 2, len(mask)))

    near = product(b, seeds(b, working)).array_r != 0
    count = global_sum(comm, near)
    for layer in range(_MOST_LAYERS):
        front = seeds(a, near)
        wider = near | ((product(a, front) + transposed_product(a, front)).array_r != 0)
        count, earlier = global_sum(comm, wider), count
        if count == earlier or (layer >= _LEAST_LAYERS and count > most):
            break
        near = wider
    return near


def _inverse_on(
    working: Subspace, states: Mask, blocks: KKTBlocks, sparse: Mat, dimension: int
) -> Action | None:
    if not global_any(working.comm, states):
        return None
    a, q = (submatrix(block, states, states) for block in (blocks.state, blocks.state_state))
    part = KKTBlocks(a, submatrix(blocks.control, states, working.free), q, None, lambda: None)
    system = KKTSystem(working, dimension)
    system.factorise(part, working.submatrix(sparse), [], np.ones(len(working.weights), bool))
    return system.solve if system.negative == 0 else None


def _with_the_rest(
    near: Action, working: Subspace, subspace: Subspace, diagonal: Array, waves: LowRank
) -> Action:
    far = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=~working.free)

    def apply(r: Vec) -> Vec:
        z = working.extend(near(working.restrict(r)))
        z.array[:] += far * r.array_r
        return z

    return waves.corrected(subspace.restricted(apply), subspace.free, subspace.vector())
