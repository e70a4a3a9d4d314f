"""The barriers of the interior-point method against their definitions, in dense NumPy."""

import numpy as np
import pytest
from dense import definite, matrix, space_of, vector
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import sparsecontrol as sc
from sparsecontrol.penalties.term import Term
from sparsecontrol.solvers.interior_point.barriers import Absolute, Bound
from sparsecontrol.solvers.interior_point.cone_barrier import Norm

N, SIZE = 6, 0.7


class Case:
    """min ½xᵀHx + gᵀx + Σ w ψ(Cx + c), where ψ is a norm or the indicator of z ≥ 0."""

    def __init__(self, kind, seed):
        rng, self.kind, self.group = np.random.default_rng(seed), kind, 3 if kind is Norm else 1
        self.C = -np.eye(N) if kind is Bound else rng.standard_normal((4 * self.group, N))
        self.c, self.x = rng.uniform(1, 2, len(self.C)), rng.uniform(-1, 0.5, N)
        self.w = rng.uniform(0.5, 2, len(self.C) // self.group)
        self.w[1] = 0
        self.H, self.g = definite(rng, N), 4 * rng.standard_normal(N)
        operator = {"scale": -1.0} if kind is Bound else {"operator": matrix(self.C)}
        space = space_of(np.ones(N))
        self.term = Term(sc.L1(1), space, self.w, self.w, self.group, offset=self.c, **operator)

    def barrier(self, x):
        return self.kind(self.term, SIZE, vector(x))

    def image(self, x):
        return (self.C @ x + self.c).reshape(-1, self.group)

    def pull(self, duals):
        return self.C.T @ (self.w[:, None] * duals).ravel()

    def smoothed(self, x):
        """The term with its logarithmic barrier at μ = 1, minimised over the height t ≥ |z|."""
        if self.kind is Bound:
            return -SIZE * self.w @ np.log(self.image(x)[:, 0])
        share = SIZE if self.kind is Absolute else SIZE / 2

        def least(r):
            def height(t):
                return t - share * np.log(t * t - r * r)

            return minimize_scalar(height, bounds=(r, r + 9), options={"xatol": 1e-10}).fun

        return self.w @ [least(r) for r in np.linalg.norm(self.image(x), axis=1)]

    def step_for(self, barrier, x, duals):
        curvature = barrier.linearise(vector(x))
        columns = [curvature.apply(vector(unit)).array_r.copy() for unit in np.eye(N)]
        rhs = -(self.H @ x + self.g + self.pull(duals))
        return np.linalg.solve(self.H + np.array(columns), rhs)

    def newton_step(self, barrier, x, mu, correct=False):
        barrier.linearise(vector(x))
        step = self.step_for(barrier, x, barrier.newton_rhs(mu, correct=correct))
        return step, barrier.recover_step(vector(step))


@pytest.fixture(params=[(kind, seed) for kind in (Bound, Absolute, Norm) for seed in (0, 1)])
def case(request):
    return Case(*request.param)


def derivative(function, x, h=1e-5):
    return np.array([function(x + h * e) - function(x - h * e) for e in np.eye(N)]) / (2 * h)


def test_on_the_central_path_it_has_the_derivatives_of_the_smoothed_term(case):
    barrier = case.barrier(case.x)
    assert barrier.complementarity(0) == pytest.approx(barrier.initial_complementarity())
    assert_allclose(case.pull(barrier.duals()), derivative(case.smoothed, case.x), atol=1e-7)
    hessian = derivative(lambda x: case.pull(case.barrier(x).duals()), case.x)
    image = barrier.linearise(vector(case.x)).apply(vector(case.g))
    assert_allclose(image.array_r, hessian @ case.g, atol=1e-7)


def test_the_merit_has_the_slope_of_the_smoothed_term(case):
    barrier = case.barrier(case.x)
    step, _ = case.newton_step(barrier, case.x, 1.0)
    slope = (barrier.merit(1e-6, 1.0) - barrier.merit(-1e-6, 1.0)) / 2e-6
    assert slope == pytest.approx(derivative(case.smoothed, case.x) @ step, rel=1e-6)


def test_each_step_solves_the_linearised_optimality_conditions(case):
    barrier, x = case.barrier(case.x), case.x
    for mu in (0.3, 0.1, 0.01):
        residual = case.H @ x + case.g + case.pull(barrier.duals())
        step, longest = case.newton_step(barrier, x, mu)
        slope = (barrier.complementarity(1) - barrier.complementarity(-1)) / 2  # It is quadratic.
        aim = mu * barrier.initial_complementarity()
        assert slope == pytest.approx(aim - barrier.complementarity(0))
        barrier.advance(length := min(1, 0.9 * longest))
        x = x + length * step
        left = case.H @ x + case.g + case.pull(barrier.duals())
        assert_allclose(left, (1 - length) * residual, atol=1e-10)


def test_the_corrector_takes_off_the_products_of_the_predictor(case):
    barrier = case.barrier(case.x)
    case.newton_step(barrier, case.x, 0.0)
    products = barrier.complementarity(1)
    case.newton_step(barrier, case.x, 0.0, correct=True)
    slope = (barrier.complementarity(1) - barrier.complementarity(-1)) / 2
    assert slope == pytest.approx(-barrier.complementarity(0) - products)


@pytest.mark.parametrize("kind", [Bound, Absolute])
def test_each_weight_of_a_corrector_gives_the_length_foretold(kind):
    case, weights = Case(kind, 0), np.array([0, 0.4, 1, 1.7])
    case.g *= 10
    lengths = []
    for weight in weights:
        barrier = case.barrier(case.x)
        _, longest = case.newton_step(barrier, case.x, 0.01)
        (pairs,) = barrier.pairs
        pairs.recentre(0.01, 1.0)
        barrier.recover_step(vector(case.step_for(barrier, case.x, barrier.shifted_duals())))
        foretold = pairs.longest_by_weight(weights)
        pairs.weigh_corrector(weight)
        step = case.step_for(barrier, case.x, barrier.shifted_duals())
        lengths.append(min(1, barrier.recover_step(vector(step))))
    assert_allclose(foretold, lengths)
    assert foretold[0] == pytest.approx(longest) and np.ptp(foretold) > 0.01


def test_only_an_entry_on_its_kink_or_bound_has_leeway():
    space, weights = space_of(np.full(3, 0.5)), np.array([2.0, 2.0, 0.0])
    inside, on_kinks = vector([-1.0, -1, -1]), vector([0.0, -1, 0])
    for kind, scale, slopes in [(Absolute, 1.0, (-4, 4)), (Bound, -1.0, (0, np.inf))]:
        barrier = kind(Term(sc.L1(1), space, weights, weights, scale=scale), SIZE, inside)
        slope = 4 * scale * barrier.duals()[0, 0]
        assert_allclose(slope + barrier.leeway(on_kinks)[:, 0], slopes, atol=1e-14)
        assert not barrier.leeway(on_kinks)[:, 1:].any()


def test_the_path_ends_at_the_optimum_and_the_gap_is_that_of_duality(case):
    barrier, x = case.barrier(case.x), case.x
    for _ in range(100):
        mu = barrier.complementarity(0) / barrier.initial_complementarity()
        if mu < 1e-10:
            break
        step, longest = case.newton_step(barrier, x, 0.2 * mu)
        barrier.advance(length := min(1, 0.95 * longest))
        x = x + length * step
        duals, z = barrier.duals(), case.image(x)
        sizes = np.linalg.norm(z, axis=1)
        if case.kind is Bound:
            assert np.all(duals <= 0) and np.all(z[case.w > 0] > 0)
        else:
            assert np.all(np.linalg.norm(duals, axis=1) <= 1)
        value = 0 if case.kind is Bound else case.w @ sizes
        gap = value - case.w @ np.sum(duals * z, axis=1)
        assert barrier.gap(vector(x)) == pytest.approx(gap, abs=1e-12)
    assert gap < 1e-8
    assert_allclose(case.H @ x + case.g + case.pull(duals), 0, atol=1e-5)
    assert list(barrier.active(1.0)) == list((sizes < 1e-6) & (case.w > 0))
