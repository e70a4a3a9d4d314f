"""L¹ control of the Poisson equation: the default method against its peers, on one rank.

The first-order peers get our own reduced cost, so they share our assembly and our factorisation,
and differ from us in the optimiser alone. dolfinx-adjoint and Clarabel bring their own.
"""

from contextlib import suppress
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (must load the MPI library before DOLFINx does)

import numpy as np
import peers
import scipy.sparse as sp
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from race import (
    LINE_SEARCH_GOAL,
    RTOL,
    Finished,
    Run,
    fastest,
    ours,
    p1,
    parser,
    poisson,
    smooth,
    table,
    wavy,
)
from ufl import dx, grad, inner

from sparsecontrol.linalg.options import LinearOptions

ALPHA, BETA = 2e-5, 9.4e-4
LIPSCHITZ = ALPHA + 1 / (2 * np.pi**2) ** 2
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def with_our_cost(space, wall, optimiser, constant, goal=RTOL):
    problem = poisson(space, wall, wavy, ALPHA, BETA)
    run = Run(60, goal)
    discrete = problem.discretize(LinearOptions())

    def evaluate(u):
        point = discrete.evaluate(discrete.space.vector(u))
        return point.value, point.gradient.array_r, discrete.smooth.pde_solves

    optimiser(peers.Scaled(evaluate, discrete.space.weights, BETA, run), constant)
    return run


def with_dolfinx_adjoint(space, wall, limit=120):
    import dolfinx_adjoint as da
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    y, u, wanted = (da.Function(space) for _ in range(3))
    wanted.interpolate(wavy)
    v, options = ufl.TestFunction(space), DIRECT | {"mat_mumps_icntl_7": 2}
    equation = da.LinearProblem(
        inner(grad(ufl.TrialFunction(space)), grad(v)) * dx,
        u * v * dx,
        u=y,
        bcs=[wall],
        petsc_options=options,
        adjoint_petsc_options=options,
    )
    equation.solve()
    cost = da.assemble_scalar(0.5 * (y - wanted) ** 2 * dx + 0.5 * ALPHA * u**2 * dx)
    reduced, trial = pyadjoint.ReducedFunctional(cost, pyadjoint.Control(u)), da.Function(space)

    run = Run(limit, LINE_SEARCH_GOAL)  # Recording the tape compiles forms, so it is off the clock.

    def evaluate(values):
        trial.x.array[:] = values
        return float(reduced(trial)), reduced.derivative().x.array.copy(), 2 * len(run.solves) + 2

    weights = fem.assemble_vector(fem.form(v * dx)).array
    peers.lbfgsb(peers.Scaled(evaluate, weights, BETA, run), ALPHA)
    return run


def with_clarabel(space, wall, alpha, beta):
    """The problem in the state and the control together, where all matrices are sparse."""
    trial, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = fem.form([trial * v * dx, inner(grad(trial), grad(v)) * dx])
    run = Run()
    mass, stiffness = (
        sp.csr_array(fem.assemble_matrix(form).to_scipy(), copy=True) for form in forms
    )
    stiffness.eliminate_zeros()
    wanted, n = smooth(space.tabulate_dof_coordinates().T), mass.shape[0]
    free = np.setdiff1d(np.arange(n), wall.dof_indices()[0])
    # Dividing by the area of a cell brings the entries near 1, without which it ends early.
    value, gap = peers.clarabel_l1(
        n * sp.block_diag([mass[free][:, free], alpha * mass]),
        n * np.append(-(mass @ wanted)[free], np.zeros(n)),
        sp.eye_array(n, len(free) + n, k=len(free)),
        n * beta * mass.sum(axis=1),
        n * sp.hstack([stiffness[free][:, free], -mass[free]]),
    )
    with suppress(Finished):
        run.note(lambda: (value / n + wanted @ mass @ wanted / 2, gap, 0))
    return run


def plot(runs, path):
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, run in runs.items():
        axes.loglog(run.seconds, np.minimum.accumulate(run.residuals), label=name)
    axes.set(xlabel="seconds", ylabel="least relative residual so far", ylim=(1e-9, 2))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--plot", type=Path, default=Path("out/residual_against_time.png"))
    arguments = arguments.parse_args()
    n, repeats = (16, 1) if arguments.quick else (256, 3)
    # Compile every form on a small mesh first.
    ours(lambda: poisson(*p1(5), wavy, ALPHA, BETA))
    with_dolfinx_adjoint(*p1(5), limit=0)
    space, wall = p1(n)
    contestants = {
        "sparsecontrol": lambda: ours(lambda: poisson(space, wall, wavy, ALPHA, BETA)),
        "SciPy L-BFGS-B": lambda: with_our_cost(space, wall, peers.lbfgsb, ALPHA, LINE_SEARCH_GOAL),
        "ROL spectral gradient": lambda: with_our_cost(space, wall, peers.rol, LIPSCHITZ),
        "restarted FISTA": lambda: with_our_cost(space, wall, peers.fista, LIPSCHITZ),
        "TAO bqnls": lambda: with_our_cost(space, wall, peers.tao, ALPHA, LINE_SEARCH_GOAL),
    }
    runs = {name: fastest(contestant, repeats) for name, contestant in contestants.items()}
    runs["dolfinx-adjoint, L-BFGS-B"] = with_dolfinx_adjoint(space, wall)
    table(f"wavy target, α = {ALPHA}, β = {BETA}, {n}² cells", runs)
    plot(runs, arguments.plot)
    runs = {
        "sparsecontrol": ours(lambda: poisson(space, wall, smooth, 1e-8, 1e-3)),
        "Clarabel": with_clarabel(space, wall, 1e-8, 1e-3),
    }
    table(f"smooth target, α = 1e-8, β = 1e-3, {n}² cells", runs)


if __name__ == "__main__":
    main()
