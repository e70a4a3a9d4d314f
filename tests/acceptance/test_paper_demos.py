"""Each demo of the papers' experiments, at a small size, with a check of its answer."""

import importlib
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from array_cases import clarabel, multinomial, split_lbfgs
from launch import ROOT
from scipy.special import logsumexp

import sparsecontrol as sc

# (α, β) -> the optimum on the OESOM paper's grid, from Clarabel at tolerance 1e-11.
GRID_OPTIMA = {
    (2e-5, 9.4e-4): 1.5100709080,
    (1e-5, 1.2e-3): 1.4719298161,
    (1.2e-5, 1.4e-3): 1.4973850294,
    (1.4e-5, 1.6e-3): 1.5156313516,
    (3e-5, 2.5e-3): 1.5612857089,
}


@pytest.fixture
def demo(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "demos" / "papers")
    monkeypatch.chdir(tmp_path)
    return importlib.import_module


def optimum(loss, penalties):
    matrix = sp.eye_array(len(loss.b)) if loss.A is None else loss.A
    return clarabel(matrix, loss.b, [(each.weight, each.operator, 1) for each in penalties])[0]


@pytest.mark.parametrize("method", ["auto", "oesom"])
@pytest.mark.parametrize("case", GRID_OPTIMA)
def test_the_five_costs_on_the_papers_grid(demo, case, method):
    problem, boundary = demo("oesom_control").control_problem(*case)
    result = sc.solve(problem, method)
    assert result.converged
    assert result.objective == pytest.approx(GRID_OPTIMA[case], abs=1e-8)
    assert boundary == pytest.approx(0.0535592923, abs=1e-10)


def test_oesom_control_tables(demo):
    control = demo("oesom_control")
    ((*_, safeguarded, printed, fista),) = control.costs({(2e-5, 9.4e-4): 1.5637})
    assert safeguarded <= printed <= 12 < fista
    for _, *counts in control.enrichments(20) + control.forcings(20):
        assert all(count <= 30 for count in counts)
    _, cold, continued, support = np.transpose(control.continuation(20))
    assert continued.sum() < cold.sum()
    assert np.all(np.diff(support) <= 0) and support[0] > 0


def test_oesom_map(demo):
    maps = demo("oesom_map").main(2, 16)
    assert all((counts[..., 0] <= 15).all() for counts in maps.values())
    # With the largest ν and β the solution is zero, and with the smallest it is not.
    assert not maps["ν"][-1, -1].any() and maps["ν"][0, 0, 0] > 0


def test_oesom_lasso(demo):
    lasso = demo("oesom_lasso")
    loss, best, value = lasso.random_lasso(100, 0)
    assert value == pytest.approx(optimum(loss, [sc.L1(1.0)]), rel=1e-9)
    result = sc.solve(sc.ArrayProblem(loss, sc.L1(1.0)), "oesom")
    np.testing.assert_allclose(result.x, best, atol=1e-7)
    oesom, *printed, reduced, fista = lasso.main((100,), 2)[0].mean(axis=1)
    assert oesom <= 9 and reduced <= 9 and max(printed) < fista


def test_oesom_active_set(demo):
    for sizes in demo("oesom_active_set").main(12, 100, 2)["lasso", "oesom"]:
        assert np.all(np.diff(sizes) >= 0) and sizes[0] < sizes[-1] <= 45


def test_oesom_multinomial(demo):
    loss, weight, results, accuracy = demo("oesom_multinomial").main(150, 200)
    A, chosen = loss.A, loss.labels[:, None] == np.arange(6)

    def gradient(x):
        scores = A @ x.reshape(-1, 6)
        return (A.T @ (np.exp(scores - logsumexp(scores, axis=1)[:, None]) - chosen)).ravel()

    best = split_lbfgs(partial(multinomial, A, loss.labels), 222, weight, gradient=gradient)
    for result in results.values():
        assert result.converged and result.objective == pytest.approx(best, rel=1e-8)
    assert accuracy > 0.6


def test_gsom_deconvolution(demo):
    loss, penalty, results, truth = demo("gsom_deconvolution").main(24)
    best = optimum(loss, penalty)
    for result in results.values():
        assert result.objective == pytest.approx(best, rel=1e-7)
        assert np.corrcoef(result.x, truth.ravel())[0, 1] > 0.98


def test_gsom_cauchy(demo):
    (result,), noisy, truth = demo("gsom_cauchy").main(24, [(0.1, 1.0)])
    values = [each.objective for each in result.history]
    assert result.converged and np.all(np.diff(values) <= 1e-12 * values[0])
    flat = truth.ravel() == 0
    assert abs(result.x[flat]).max() < 0.1 < abs(noisy[flat]).max()


def test_gsom_trend(demo):
    loss, penalty, results, truth = demo("gsom_trend").main(200)
    best = optimum(loss, penalty)
    for result in results.values():
        assert result.objective == pytest.approx(best, rel=1e-7)
        assert np.linalg.norm(result.x - truth) < np.linalg.norm(loss.b - truth)


def test_rrn_recovery(demo):
    results, truth = demo("rrn_recovery").main(400)
    assert all(result.converged for result in results.values())
    np.testing.assert_array_equal(results["rrn", "Aᵀz"].x.round(), truth)
    assert results["rrn", "Aᵀz"].iterations < results["irls", "Aᵀz"].iterations


def test_rrn_denoising(demo):
    loss, models, results, (noisy, *restored) = demo("rrn_denoising").main(12, [0.02])
    assert all(result.converged for result in results.values())
    assert results["ℓ¹"].objective == pytest.approx(optimum(loss, [models["ℓ¹"]]), rel=1e-7)
    assert min(restored) > noisy + 0.5


def test_rrn_features(demo):
    ((_, iterations, found, false, accuracy),) = demo("rrn_features").main(200, 40, 1)
    assert iterations < 1000 and found >= 9 and false == 0 and accuracy > 0.9


def test_subgradient_problems(demo):
    problems = demo("subgradient_problems")
    for _, plain, ista, accelerated, fista in problems.main(50, 1):
        assert accelerated < 2 * fista and not accelerated >= plain
        assert plain == pytest.approx(ista, rel=0.2, nan_ok=True)
    formulas = (
        lambda f, x: x @ f.M @ x / 2 + f.b @ x,
        lambda f, x: np.sum((f.A @ x - f.b) ** 2) / 2,
        lambda f, x: np.sum((1 - f.labels) * (f.A @ x) + np.logaddexp(0, -f.A @ x)),
        lambda f, x: 5 * logsumexp((f.A @ x - f.b) / 5),
    )
    for family, formula in zip(problems.FAMILIES, formulas, strict=True):
        loss, weight, _, x0 = family(np.random.default_rng(0), 50)
        result = sc.solve(sc.ArrayProblem(loss, sc.L1(weight), x0=x0), "accelerated-subgradient")
        best = split_lbfgs(partial(formula, loss), len(x0), weight)
        assert result.objective == pytest.approx(best, rel=1e-8)


def test_subgradient_plane(demo):
    subgradient, ista = demo("subgradient_plane").main(2, 20)["as given"]
    assert np.all(subgradient[5:] < 0.1 * ista[5:]) and subgradient[-1] < 1e-12
    # The gaps are measured from f(1, 0) = −½.
    assert subgradient[0] == pytest.approx(0.6675 + 0.5)
