"""RRN §4.1, Figure 3 and Tables 1 and 2: a sparse vector from a quarter as many measurements."""

import numpy as np
from matplotlib.figure import Figure
from report import save, table
from scipy.sparse.linalg import aslinearoperator

import sparsecontrol as sc

PRIOR = sc.Bridge(1e-3, 0.75, huber=1e-3)


def measurements(n, rng):
    truth = np.zeros(n)
    truth[rng.choice(n, n // 20, replace=False)] = rng.choice([-1, 1], n // 20)
    matrix = np.linalg.qr(rng.normal(size=(n, n // 4))).Q.T
    # Given as an operator, the Newton systems go to CG, as in the paper.
    return sc.LeastSquares(
        aslinearoperator(matrix), matrix @ truth + rng.normal(0, 0.005, n // 4)
    ), truth


def draw(result, truth):
    figure = Figure(figsize=(9, 6))
    recovery, *panels = figure.subplots(2, 2).flat
    recovery.plot(result.x, "bo", truth, "r.", fillstyle="none")
    recovery.set(title="recovered (blue) and true (red)", xlabel="entry")
    steps = [vars(each) | each.details for each in result.history[1:]]
    for axes, key in zip(panels, ("objective", "residual", "regularization"), strict=True):
        axes.plot([step[key] for step in steps], ".-")
        axes.set(title=key, xlabel="iteration", yscale="log" if key == "residual" else "linear")
    save(figure, "rrn_recovery")


def main(n=1000):
    rng = np.random.default_rng(0)
    loss, truth = measurements(n, rng)
    starts = {"Aᵀz": loss.A.T @ loss.b, "zero": None, "random": rng.normal(size=n)}
    results, rows = {}, []
    for method, start in [*(("rrn", start) for start in starts), ("irls", "Aᵀz")]:
        result = sc.solve(sc.ArrayProblem(loss, PRIOR, x0=starts[start]), method, rtol=1e-7)
        error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
        early = next((each.iteration for each in result.history if each.residual <= 1e-4), np.nan)
        final = result.iterations if result.converged else np.nan
        rows.append([method, start, result.objective, error, early, final])
        results[method, start] = result
    header = ["method", "start", "objective", "error", "iterations to 1e-4", "to 1e-7"]
    table("Sparse recovery", header, rows)
    draw(results["rrn", "Aᵀz"], truth)
    return results, truth


if __name__ == "__main__":
    main()
