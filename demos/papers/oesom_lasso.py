"""OESOM, Tables 1, 2 and 7: random lasso problems with a known solution."""

import numpy as np
from report import AS_PRINTED, solve_down_to, table

import sparsecontrol as sc

METHODS = {
    "oesom": sc.OESOM(),
    "as printed": sc.OESOM(**AS_PRINTED),
    "as printed, exact Hessian": sc.OESOM(**AS_PRINTED | {"hessian": "exact"}),
    "reduced-oesom": sc.ReducedOESOM(),
    "fista": sc.FISTA(),
}


def random_lasso(rows, seed):
    """Nesterov's generator, with a tenth of the entries in the support. Also x* and its value."""
    rng, columns, support = np.random.default_rng(seed), rows // 2, rows // 20
    matrix, misfit = rng.uniform(-1, 1, (rows, columns)), rng.uniform(0, 1, rows)
    misfit /= np.linalg.norm(misfit)
    matrix = matrix[:, np.argsort(-abs(misfit @ matrix))]
    # Scale the columns so that Aᵀ(b − A x*) is a subgradient of the norm at x*.
    pull = abs(misfit @ matrix)
    wanted = np.where(pull <= 0.1, pull, rng.uniform(0, 1, columns))
    wanted[:support] = 1
    matrix *= wanted / pull
    best = np.sign(misfit @ matrix) * rng.uniform(0, support**-0.5, columns)
    best[support:] = 0
    return sc.LeastSquares(matrix, misfit + matrix @ best), best, 0.5 + abs(best).sum()


def main(sizes=(400, 800, 1200, 1600, 2000, 2400), samples=5):
    iterations, seconds = np.empty((2, len(sizes), len(METHODS), samples))
    for i, seed in np.ndindex(len(sizes), samples):
        loss, _, optimum = random_lasso(sizes[i], seed)
        for j, method in enumerate(METHODS.values()):
            problem = sc.ArrayProblem(loss, sc.L1(1.0))
            result, iterations[i, j, seed] = solve_down_to(problem, method, optimum + 1e-5)
            seconds[i, j, seed] = result.history[-1].seconds
    for title, figures in ("Iterations", iterations), ("Seconds", seconds):
        rows = [
            [f"{m} × {m // 2}", *(f"{runs.mean():.3g} ± {runs.std():.2g}" for runs in row)]
            for m, row in zip(sizes, figures, strict=True)
        ]
        table(f"{title} to within 1e-5 of the optimum", ["size", *METHODS], rows)
    return iterations


if __name__ == "__main__":
    main()
