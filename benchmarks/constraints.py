"""Limits on the state: against Clarabel and Ipopt, and the iterations as the mesh is refined."""

import time

from mpi4py import MPI  # noqa: F401  (must load the MPI library before DOLFINx does)

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from race import p1, parser, poisson, smooth
from ufl import dx, grad, inner

import sparsecontrol as sc

BETA, CONTROL, STATE = 1e-3, 30.0, 0.15
ROWS = {"α = 1e-4": (1e-4, None), "α = 0": (0.0, None), "α = 0, budget 5": (0.0, sc.Budget(5))}


def limited(n, alpha, budget):
    problem = poisson(*p1(n), smooth, alpha, BETA)
    problem.bounds, problem.state_bounds = (-CONTROL, CONTROL), (-STATE, STATE)
    problem.constraints = budget
    return problem


def bowl(x):
    return 1 + 2 * (x[0] * (x[0] - 1) + x[1] * (x[1] - 1))


def distributed_1(n):
    """Maurer and Mittelmann's problem on n × n inner nodes, in their five-point scheme."""
    space, wall = p1(n + 1)
    y, u, target, inside = (fem.Function(space) for _ in range(4))
    target.interpolate(bowl)
    inside.interpolate(lambda x: 1.0 * (np.minimum(x[:2], 1 - x[:2]).min(axis=0) > 1e-9))
    v, nodes = ufl.TestFunction(space), dx(scheme="vertex", degree=1)
    return sc.ControlProblem(
        residual=inner(grad(y), grad(v)) * dx + (y**3 - y - u) * v * nodes,
        cost=0.5 * inside * ((y - target) ** 2 + 1e-3 * u**2) * nodes,
        state=y,
        control=u,
        bcs=[wall],
        control_bcs=[wall],
        bounds=(1.5, 4.5),
        state_bounds=(None, 0.185),
    )


def ours(problem):
    began = time.perf_counter()
    result = sc.solve(problem)
    assert result.converged, result.message
    return time.perf_counter() - began, result.iterations, result.objective


def clarabel(n, alpha):
    """On (y, u, t) with |u| ≤ t ≤ 30, scaled so that its tolerances are relative ones."""
    import clarabel

    space, wall = p1(n)
    trial, test, target = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    target.interpolate(smooth)
    mass, stiffness = (
        sp.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy(), copy=True)
        for form in (trial * test * dx, inner(grad(trial), grad(test)) * dx)
    )
    stiffness.eliminate_zeros()
    free = np.setdiff1d(np.arange(mass.shape[0]), wall.dof_indices()[0])
    load, nodes, states = (
        mass @ target.x.array,
        sp.eye_array(mass.shape[0]),
        sp.eye_array(len(free)),
    )
    rows = [
        [stiffness[free][:, free], -mass[free], None],
        [states, None, None],
        [-states, None, None],
    ]
    rows += [[None, nodes, -nodes], [None, -nodes, -nodes], [None, None, nodes]]
    sides = np.repeat([0, STATE, 0, CONTROL], [len(free), 2 * len(free), 2 * len(load), len(load)])
    quadratic = sp.block_diag([mass[free][:, free], alpha * mass, 0 * nodes])
    linear = np.concatenate([-load[free], 0 * load, BETA * mass.sum(axis=1)])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.tol_gap_abs = False, 1, 0.0
    cones = [clarabel.ZeroConeT(len(free)), clarabel.NonnegativeConeT(len(sides) - len(free))]
    data = (
        sp.csc_matrix(sp.triu(n**2 * quadratic)),
        n**2 * linear,
        sp.csc_matrix(sp.block_array(rows)),
    )
    began = time.perf_counter()
    solution = clarabel.DefaultSolver(*data, sides, cones, settings).solve()
    objective = solution.obj_val / n**2 + load @ target.x.array / 2
    return time.perf_counter() - began, solution.iterations, objective


def ipopt(n):
    """The faster of its two barrier strategies, with exact derivatives that are made beforehand."""
    import casadi

    h, line = 1 / (n + 1), sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    laplacian = casadi.DM(sp.csc_matrix(sp.kronsum(line, line)))
    target = bowl(h * (1 + np.indices((n, n)).reshape(2, -1)))
    y, u = casadi.SX.sym("y", n * n), casadi.SX.sym("u", n * n)
    statement = {
        "x": casadi.vertcat(y, u),
        "f": (casadi.sumsqr(y - target) + 1e-3 * casadi.sumsqr(u)) / 2,
        "g": casadi.mtimes(laplacian, y) + h**2 * (y**3 - y - u),
    }
    start, lower, upper = (
        np.repeat(pair, n * n) for pair in ([0, 3], [-np.inf, 1.5], [0.185, 4.5])
    )
    runs = []
    for strategy in ("adaptive", "monotone"):
        options = {"print_level": 0, "sb": "yes", "mu_strategy": strategy, "bound_relax_factor": 0}
        solver = casadi.nlpsol("peer", "ipopt", statement, {"print_time": False, "ipopt": options})
        began = time.perf_counter()
        found = solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)
        seconds, stats = time.perf_counter() - began, solver.stats()
        assert stats["success"]
        runs.append((seconds, stats["iter_count"], h**2 * float(found["f"])))
    return min(runs)


def table(title, runs):
    print(
        f"\n{title}\n\n| solver | seconds | ratio | iterations | objective |\n|---|---|---|---|---|"
    )
    for name, (seconds, iterations, objective) in runs.items():
        ratio = seconds / runs["auto"][0]
        print(
            f"| {name} | {seconds:.1f} | {ratio:.1f} | {iterations} | {objective:.10g} |",
            flush=True,
        )


def main():
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=["ipopt", "clarabel", "growth"])
    options = arguments.parse_args()
    sizes = (8, 16) if options.quick else (32, 256)
    if "ipopt" in options.parts:
        n = sizes[1] // 2
        table(
            f"Distributed 1, {n}² inner nodes", {"auto": ours(distributed_1(n)), "Ipopt": ipopt(n)}
        )
    if "clarabel" in options.parts:
        runs = {"auto": ours(limited(sizes[1], 1e-4, None)), "Clarabel": clarabel(sizes[1], 1e-4)}
        table(f"State bounds, α = 1e-4, {sizes[1]}²", runs)
    if "growth" in options.parts:
        print(f"\nIterations\n\n| problem | {sizes[0]}² | {sizes[1]}² |\n|---|---|---|")
        for name, row in ROWS.items():
            counts = [str(ours(limited(n, *row))[1]) for n in sizes]
            print(f"| {name} | {' | '.join(counts)} |", flush=True)


if __name__ == "__main__":
    main()
