"""Subgradient paper, Figure 2: four families of problems, each solved from random starts."""

import numpy as np
from matplotlib.figure import Figure
from report import save, solve_down_to, table
from scipy.special import expit

import sparsecontrol as sc

METHODS = sc.Subgradient, sc.ISTA, sc.AcceleratedSubgradient, sc.FISTA


def orthonormal(rng, rows, columns):
    return np.linalg.qr(rng.normal(size=(rows, columns))).Q


# A family gives the loss, the weight, the Lipschitz constant and a start. N(0, v) has variance v.
def quadratic(rng, n):
    basis, eigenvalues = orthonormal(rng, n, n), rng.uniform(0.02, 100, n)
    loss = sc.Quadratic(basis * eigenvalues @ basis.T, rng.normal(0, 2, n))
    return loss, 0.25 * abs(loss.b).max(), eigenvalues.max(), rng.normal(0, 2**0.5, n)


def regression(rng, n):
    m, truth = n // 2, rng.uniform(size=n) * (rng.uniform(size=n) < 0.3)
    singular = rng.uniform(1, 10, m)
    matrix = orthonormal(rng, m, m) * singular @ orthonormal(rng, n, m).T
    loss = sc.LeastSquares(matrix, matrix @ truth + rng.normal(0, 0.1**0.5, m))
    return loss, 1.0, singular.max() ** 2, rng.normal(0, 2**0.5, n)


def logistic(rng, size):
    m, n = size // 2, size // 10
    matrix, truth = rng.normal(size=(m, n)), rng.normal(size=n) * (rng.uniform(size=n) < 0.2)
    labels = rng.uniform(size=m) < expit(matrix @ truth)
    weight, lipschitz = (
        0.25 * abs((0.5 - labels) @ matrix).max(),
        np.linalg.norm(matrix, 2) ** 2 / 4,
    )
    return sc.Logistic(matrix, labels), weight, lipschitz, rng.normal(0, 2**0.5, n)


def log_sum_exp(rng, size):
    """The paper gives no weight here, so it follows the rule of the logistic problem."""
    m, n = size // 2, size // 5
    matrix, b = rng.normal(size=(m, n)), rng.normal(size=m)
    weight = 0.25 * abs(np.average(matrix, axis=0, weights=np.exp(-b / 5))).max()
    # The global bound is far above the curvature met, so the methods estimate theirs.
    return sc.LogSumExp(matrix, b, smoothing=5), weight, None, rng.normal(size=n)


FAMILIES = quadratic, regression, logistic, log_sum_exp


def gaps(loss, weight, lipschitz, x0, most):
    """For each method, f(xᵏ) − f(x*) relative to its first value, down to 1e-12."""
    best = sc.solve(sc.ArrayProblem(loss, sc.L1(weight)), rtol=1e-10).objective
    first = sc.solve(sc.ArrayProblem(loss, sc.L1(weight), x0=x0), max_iterations=0).objective - best
    curves = np.full((len(METHODS), most + 1), 1e-12)
    for curve, method in zip(curves, METHODS, strict=True):
        problem, goal = sc.ArrayProblem(loss, sc.L1(weight), x0=x0), best + 1e-12 * first
        result, _ = solve_down_to(problem, method(lipschitz=lipschitz), goal, max_iterations=most)
        values = np.array([each.objective for each in result.history])
        curve[: len(values)] = np.maximum((values - best) / first, 1e-12)
    return curves


def main(size=1000, samples=5, most=1500):
    figure, rows, names = Figure(figsize=(9, 6.5)), [], [method.name for method in METHODS]
    for axes, family in zip(figure.subplots(2, 2).flat, FAMILIES, strict=True):
        problems = (family(np.random.default_rng(seed), size) for seed in range(samples))
        mean = np.mean([gaps(*problem, most) for problem in problems], axis=0)
        counts = [np.argmax(curve < 1e-10) or np.nan for curve in mean]
        rows.append([family.__name__, *counts])
        for curve, name, style in zip(mean, names, ("r", "b--", "k", "m"), strict=True):
            axes.semilogy(curve[curve > 2e-12], style, label=name)
        axes.set(title=family.__name__, xlabel="iteration", ylabel="mean relative gap")
    axes.legend()
    table("Iterations until the mean gap has fallen by 1e-10", ["family", *names], rows)
    save(figure, "subgradient_problems")
    return rows


if __name__ == "__main__":
    main()
