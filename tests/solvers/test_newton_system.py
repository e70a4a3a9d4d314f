"""The Newton system in each of its forms, against a dense solve."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
from dense import definite, gathered, matrix, mine, space_of, vector
from numpy.testing import assert_allclose

import sparsecontrol as sc
from sparsecontrol.composite.smooth import Hessian, KKTBlocks
from sparsecontrol.linalg.low_rank import LowRank
from sparsecontrol.linalg.matrices import product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.penalties.term import Term, TermHessian
from sparsecontrol.solvers.newton.system import NewtonSystem

pytestmark = pytest.mark.parallel
N, STATES, RNG = 12, 7, np.random.default_rng(0)
W, RHS, FIXED = RNG.uniform(0.5, 2, N), RNG.standard_normal(N), RNG.standard_normal(N)
# The reduced Hessian R + SᵀQS + SᵀM + MᵀS of a state equation A y + B u = 0.
A = definite(RNG, STATES) + 0.1 * RNG.standard_normal((STATES, STATES))
B, M = RNG.standard_normal((STATES, N)), 0.01 * RNG.standard_normal((STATES, N))
Q, R, S = definite(RNG, STATES), np.diag(W), -np.linalg.solve(A, B)
H = R + S.T @ Q @ S + S.T @ M + M.T @ S
H = (H + H.T) / 2
C = RNG.standard_normal((10, N))
FORMS = ["assembled", "by its action", "with a low-rank model", "coupled"]


def hessian(form, space):
    action = partial(product, whole := matrix(H))
    if form == "assembled":
        return Hessian(action, whole, complete=True)
    if form == "coupled":
        blocks = KKTBlocks(matrix(A), matrix(B), matrix(Q), matrix(M), lambda: None)
        return Hessian(action, matrix(R), kkt=lambda: blocks, blocks=blocks)
    return Hessian(action, matrix(R), low_rank=LowRank(space) if "low" in form else None)


def pairs(space):
    ones = mine(np.ones(5))
    return Term(sc.L1(1), space, ones, ones, 2, operator=matrix(C, 2))


def curvature(term, rng):
    """CᵀDC with random blocks of two, and the same as a dense matrix."""
    across, along, angle = rng.uniform(0.1, 50, (3, 5))
    axis, normal = (np.column_stack([np.cos(a), np.sin(a)]) for a in (angle, angle + np.pi / 2))
    blocks = [along[j] * np.outer(axis[j], axis[j]) for j in range(5)]
    blocks = [block + across[j] * np.outer(normal[j], normal[j]) for j, block in enumerate(blocks)]
    dense = C.T @ scipy.linalg.block_diag(*blocks) @ C
    return TermHessian(term, mine(across), mine(along), mine(axis)), dense


@pytest.mark.parametrize("form", FORMS)
def test_a_series_of_systems_with_new_values_and_other_free_entries(form):
    rng, space = np.random.default_rng(1), space_of(W)
    system, term, smooth = NewtonSystem(space, LinearOptions()), pairs(space), hessian(form, space)
    everything, few = np.ones(N, bool), np.arange(N) < 3
    for free in (everything, everything, rng.random(N) < 0.6, few, ~everything, everything):
        diagonal, (sparse, dense) = rng.uniform(0, 3, N), curvature(term, rng)
        whole, expected = H + np.diag(diagonal) + dense, FIXED * ~free
        system.update(smooth, mine(diagonal), [sparse], mine(free))
        step = system.solve(vector(RHS), 1e-12, fixed=mine(expected).copy())
        expected[free] = np.linalg.solve(whole[np.ix_(free, free)], (RHS - whole @ expected)[free])
        assert not system.indefinite
        assert_allclose(gathered(step), expected, atol=1e-8)
        assert_allclose(gathered(system.apply(vector(RHS))), whole @ RHS)


@pytest.mark.parametrize("form", FORMS)
def test_it_tells_an_indefinite_matrix_from_a_definite_one(form):
    space = space_of(W)
    system, smooth = NewtonSystem(space, LinearOptions()), hessian(form, space)
    sparse, dense = curvature(pairs(space), np.random.default_rng(2))
    lowest = np.linalg.eigvalsh(H + dense)[0]
    # CG also reports an indefinite preconditioner, so only factors can tell close to the edge.
    below = 0.9 if form in ("assembled", "coupled") else 0.0
    for factor in (below, 1.5, below):
        system.update(smooth, -factor * lowest, [sparse])
        system.solve(vector(RHS), 1e-12)
        assert system.indefinite == (factor > 1)


def test_the_coupled_system_is_an_exact_preconditioner():
    space = space_of(W)
    system = NewtonSystem(space, LinearOptions())
    sparse, _ = curvature(pairs(space), np.random.default_rng(3))
    system.update(hessian("coupled", space), 0.0, [sparse])
    system.solve(vector(RHS), 1e-8)
    assert system.iterations == 1


@pytest.mark.parametrize("rtol", [1e-1, 1e-4])
def test_an_inexact_step_meets_its_tolerance_in_the_dual_norm(rtol):
    space = space_of(W)
    system = NewtonSystem(space, LinearOptions())
    system.update(hessian("by its action", space))
    step = gathered(system.solve(vector(RHS), rtol))
    assert np.sum((H @ step - RHS) ** 2 / W) <= rtol**2 * np.sum(RHS**2 / W)
    assert step @ RHS > 0
