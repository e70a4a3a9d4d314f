"""Subgradient paper, Figure 3: example (4.1), whose zero is on the verge of not being one."""

import numpy as np
from matplotlib.figure import Figure
from report import save, table

import sparsecontrol as sc


def gaps(c, weight, x0, steps):
    """f(xᵏ) − f(x*) for Algorithm 1 and for ISTA, both with the step 1/L."""
    loss = sc.Quadratic(np.array([[1, c], [c, 1.5]]), [-2, 1 - c])
    best = sc.solve(sc.ArrayProblem(loss, sc.L1(weight)), rtol=1e-13).objective
    lipschitz, curves = np.linalg.norm(loss.M, 2), []
    for method in sc.Subgradient(lipschitz=lipschitz), sc.ISTA(lipschitz=lipschitz):
        problem = sc.ArrayProblem(loss, sc.L1(weight), x0=x0)
        history = sc.solve(problem, method, rtol=0, max_iterations=steps).history
        values = np.pad([each.objective for each in history], (0, steps + 1 - len(history)), "edge")
        curves.append(np.maximum(values - best, 1e-16))
    return np.array(curves)


def main(samples=100, steps=30):
    rng = np.random.default_rng(0)
    draws = rng.normal([0.85, 1, 0.95, 0.5], [0.1, 0.1, 0.05, 0.05], (samples, 4))
    perturbed = [gaps(c, weight, x0, steps) for c, weight, *x0 in draws]
    cases = {"as given": gaps(0.85, 1.0, [0.95, 0.5], steps), "perturbed": np.mean(perturbed, 0)}
    figure, rows = Figure(figsize=(9, 3.5)), []
    for axes, (title, curves) in zip(figure.subplots(1, 2), cases.items(), strict=True):
        axes.semilogy(curves.T, ".-", label=["subgradient", "ista"])
        axes.set(title=title, xlabel="iteration", ylabel="gap")
        rows += [[title, k, *(f"{gap:.1e}" for gap in curves[:, k])] for k in (5, 10, 20)]
    axes.legend()
    table("The gap f(xᵏ) − f(x*)", ["case", "k", "subgradient", "ista"], rows)
    save(figure, "subgradient_plane")
    return cases


if __name__ == "__main__":
    main()
