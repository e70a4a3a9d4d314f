"""OESOM, Tables 3 to 5, 8 and 9: the control problem on the paper's finite difference grid."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from report import AS_PRINTED, solve_down_to, table
from scipy.sparse.linalg import LinearOperator, splu

import sparsecontrol as sc

# (α, β) and the cost at which the paper stops.
CASES = {
    (2e-5, 9.4e-4): 1.5637,
    (1e-5, 1.2e-3): 1.5263,
    (1.2e-5, 1.4e-3): 1.5515,
    (1.4e-5, 1.6e-3): 1.5695,
    (3e-5, 2.5e-3): 1.6149,
}


def control_problem(alpha, beta, n=60, nu=1.0):
    """The problem on n² inner nodes, and the boundary's share of the paper's trapezoid rule."""
    h, size = 1 / (n + 1), n * n
    x, y = np.mgrid[0 : 1 : (n + 2) * 1j, 0 : 1 : (n + 2) * 1j]
    target = np.sin(4 * np.pi * x) * np.cos(8 * np.pi * y) * np.exp(2 * x)
    inner = target[1:-1, 1:-1].ravel()
    boundary = (np.trapezoid(np.trapezoid(target**2)) - inner @ inner) * h**2 / 2
    line = nu * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) / h**2
    state = splu(sp.kronsum(line, line, format="csc"), "MMD_AT_PLUS_A").solve
    stacked = LinearOperator(
        (2 * size, size),
        matvec=lambda u: h * np.append(state(u), alpha**0.5 * u),
        rmatvec=lambda r: h * (state(r[:size]) + alpha**0.5 * r[size:]),
    )
    loss = sc.LeastSquares(stacked, h * np.append(inner, np.zeros(size)))
    return sc.ArrayProblem(loss, sc.L1(beta * h**2)), boundary


def approach(method, n):
    """The iterations to get the first case right to 1e-4, the last digit that the paper gives."""
    optimum = sc.solve(control_problem(2e-5, 9.4e-4, n)[0]).objective
    return solve_down_to(control_problem(2e-5, 9.4e-4, n)[0], method, optimum + 1e-4)[1]


def costs(cases=CASES):
    methods = {"oesom": sc.OESOM(), "as printed": sc.OESOM(**AS_PRINTED), "fista": sc.FISTA()}
    rows = []
    for case, published in cases.items():
        problem, boundary = control_problem(*case)
        cost = sc.solve(problem).objective + boundary
        goal = published - boundary
        counts = [solve_down_to(control_problem(*case)[0], m, goal)[1] for m in methods.values()]
        rows.append([*case, cost, published, *counts])
    header = ["α", "β", "optimum", "paper's cost", *methods]
    table("Tables 3 and 4: iterations down to the paper's cost", header, rows)
    return rows


def enrichments(n=60):
    rows = []
    for gamma in 1e3, 1e4, 1e5:
        methods = [sc.OESOM(**options | {"enrichment": gamma}) for options in ({}, AS_PRINTED)]
        rows.append([gamma, *(approach(method, n) for method in methods)])
    table("Table 5: iterations to within 1e-4", ["γ", "oesom", "as printed"], rows)
    return rows


def forcings(n=62):
    rows = []
    for forcing in None, 1e-1, 1e-2, 1e-3, "halving", "residual":
        kind = partial(sc.InexactOESOM, forcing=forcing) if forcing else sc.OESOM
        counts = [approach(kind(**options), n) for options in ({}, AS_PRINTED)]
        rows.append([forcing or "exact", *counts])
    table("Table 8: iterations to within 1e-4", ["forcing", "inexact-oesom", "as printed"], rows)
    return rows


def continuation(n=60):
    warm, rows = control_problem(2e-5, 0.0, n)[0], []
    for beta in 0.0009, 0.0019, 0.003, 0.004, 0.005, 0.006, 0.007, 0.008, 0.009, 0.01:
        cold = control_problem(2e-5, beta, n)[0]
        warm.penalty = cold.penalty
        results = [sc.solve(problem, "oesom", rtol=1e-6) for problem in (cold, warm)]
        counts = [each.iterations if each.converged else np.nan for each in results]
        rows.append([beta, *counts, np.count_nonzero(warm.x)])
    table("Table 9: iterations to a residual of 1e-6", ["β", "cold", "continued", "support"], rows)
    return rows


if __name__ == "__main__":
    for experiment in costs, enrichments, forcings, continuation:
        experiment()
