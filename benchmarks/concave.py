"""The R-regularized Newton scheme against reweighting and L-BFGS, to a residual of 1e-7.

The problems are those of Hintermüller and Wu, §4.1 and §4.4. All three solvers begin at the
paper's start and minimise the same Huber relaxation, and each may end in its own local minimum.
Our residuals are relative to zero. The paper's are relative to the start, some 50 times stricter.
"""

import time

from mpi4py import MPI  # noqa: F401  (must load the MPI library before DOLFINx does)

import numpy as np
import scipy.optimize
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from race import Finished, p1, parser, poisson, smooth
from ufl import dx, grad, inner

import sparsecontrol as sc

RTOL = 1e-7
Q = 0.75


def by_method(problem, method, rtol=RTOL):
    """Seconds, iterations, residual and objective."""
    began = time.perf_counter()
    result = sc.solve(problem, method, rtol=rtol)
    return time.perf_counter() - began, result.iterations, result.residual, result.objective


def by_lbfgs(set_up, weights, prior, start, limit, rtol=RTOL):
    """The same for SciPy's L-BFGS on variables scaled by √w, up to its best power of ten."""
    began, root, huber = time.perf_counter(), np.sqrt(weights), prior.huber
    cost, seen = set_up(), []
    scale = np.linalg.norm(cost(0 * start)[1] / root)

    def objective(scaled):
        x = scaled / root
        value, gradient = cost(x)
        size = np.maximum(abs(x), huber)
        bend = prior.weight * weights * size ** (Q - 2)
        value += bend @ (x**2 / 2 + size**2 * (1 / Q - 1 / 2))
        value -= prior.weight * weights.sum() * huber**Q * (1 / Q - 1 / 2)
        slope = (gradient + bend * x) / root
        residual = np.linalg.norm(slope) / scale
        seen.append((time.perf_counter() - began, len(seen) + 1, residual, value))
        if residual <= rtol or seen[-1][0] > limit:
            raise Finished
        return value, slope

    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    try:
        scipy.optimize.minimize(
            objective, root * start, jac=True, method="L-BFGS-B", options=options
        )
    except Finished:
        if seen[-1][2] > rtol:
            return seen[-1]
    level = max(rtol, 10 ** np.ceil(np.log10(min(each[2] for each in seen))))
    return next(each for each in seen if each[2] <= level)


def recovery(n, seed, factorise, from_start):
    rng, prior = np.random.default_rng(seed), sc.Bridge(1e-3, Q, huber=1e-3)
    matrix = np.linalg.qr(rng.normal(size=(n, n // 4))).Q.T.copy()
    truth = rng.permutation(np.append(rng.choice([-1, 1], n // 20), np.zeros(n - n // 20)))
    data = matrix @ truth + rng.normal(0, 0.005, n // 4)
    start = matrix.T @ data

    def cost(x):
        misfit = matrix @ x - data
        return misfit @ misfit / 2, misfit @ matrix

    given = matrix if factorise else scipy.sparse.linalg.aslinearoperator(matrix)

    def problem():
        return sc.ArrayProblem(sc.LeastSquares(given, data), prior, x0=start)

    rtol = RTOL * (sc.solve(problem(), max_iterations=0).residual if from_start else 1)
    runs = {method: by_method(problem(), method, rtol) for method in ("rrn", "irls")}
    return runs | {"L-BFGS": by_lbfgs(lambda: cost, np.ones(n), prior, start, 20, rtol)}


def control(n, limit):
    space, wall = p1(n)
    prior, target = sc.Bridge(1e-4, Q, huber=0.1), fem.Function(space)
    target.interpolate(smooth)
    trial, test, wanted = ufl.TrialFunction(space), ufl.TestFunction(space), target.x.array
    stiffness, mass = (
        fem.assemble_matrix(fem.form(form)).to_scipy().copy()
        for form in (inner(grad(trial), grad(test)) * dx, trial * test * dx)
    )
    inside, weights = (
        np.setdiff1d(np.arange(len(wanted)), wall.dof_indices()[0]),
        mass @ np.ones_like(wanted),
    )
    start, runs = np.zeros_like(wanted), {}
    start[inside] = (stiffness @ wanted / weights)[inside]
    for method in ("rrn", "irls"):
        problem = poisson(space, wall, smooth, 0.0, 0.0)
        problem.penalty, problem.control.x.array[:] = prior, start
        runs[method] = by_method(problem, method)

    def set_up():
        factor = scipy.sparse.linalg.splu(stiffness[inside][:, inside].tocsc(), "MMD_AT_PLUS_A")

        def respond(source):
            response = np.zeros_like(source)
            response[inside] = factor.solve((mass @ source)[inside])
            return response

        def cost(x):
            misfit = respond(x) - wanted
            return misfit @ mass @ misfit / 2, mass @ respond(misfit)

        return cost

    return runs | {"L-BFGS": by_lbfgs(set_up, weights, prior, start, limit)}


def table(title, trials):
    """Print the means over ``trials``, and the largest residual."""
    print(f"\n{title}\n\n| solver | seconds | ratio | iterations | residual | objective |")
    print("|---|---|---|---|---|---|")
    base = np.mean([trial["rrn"][0] for trial in trials])
    for name in trials[0]:
        runs = np.array([trial[name] for trial in trials])
        seconds, iterations, _, objective = runs.mean(axis=0)
        figures = f"{seconds:.2f} | {seconds / base:.1f} | {iterations:.0f}"
        print(f"| {name} | {figures} | {runs[:, 2].max():.0e} | {objective:.6g} |", flush=True)


def main():
    quick = parser(__doc__).parse_args().quick
    n, cells, limit = (120, 12, 1) if quick else (1000, 64, 10)
    recovery(40, 0, True, False)  # Loads what the first timed run would otherwise wait for.
    for title, seeds, factorise, from_start in (
        ("CG, to 1e-7 of the residual at zero", 12, False, False),
        ("CG, to 1e-7 of the residual at the start, as in the paper", 12, False, True),
        ("Cholesky factors, to 1e-7 of the residual at zero", 4, True, False),
    ):
        trials = [recovery(n, seed, factorise, from_start) for seed in range(1 if quick else seeds)]
        table(f"Sparse recovery, n = {n}, mean of {len(trials)} seeds, {title}", trials)
    table(f"Control with a bridge prior, {cells}²", [control(cells, limit)])


if __name__ == "__main__":
    main()
