"""L¹ control of the heat equation: more steps, a smaller α, memory, and dolfinx-adjoint."""

import resource

from mpi4py import MPI  # noqa: F401  (must load the MPI library before DOLFINx does)

import numpy as np
import peers
import ufl
from control import DIRECT
from dolfinx import fem
from race import LINE_SEARCH_GOAL, Run, ours, p1, parser, smooth, table
from ufl import dx, grad, inner

import sparsecontrol as sc

ALPHA, BETA = 1e-4, 1e-3


def heat(space, wall, steps, alpha=ALPHA):
    """Implicit Euler on [0, 1], tracking cos 4t times the smooth target."""
    y, before, u, shape = (fem.Function(space) for _ in range(4))
    shape.interpolate(smooth)
    time, length = fem.Constant(space.mesh, 0.0), fem.Constant(space.mesh, 1 / steps)
    v, l2 = ufl.TestFunction(space), fem.Constant(space.mesh, alpha)
    return sc.TimeDependentProblem(
        residual=((y - before) / length * v + inner(grad(y), grad(v)) - u * v) * dx,
        cost=(0.5 * (y - ufl.cos(4 * time) * shape) ** 2 + 0.5 * l2 * u**2) * dx,
        state=y,
        previous=before,
        control=u,
        times=np.linspace(0, 1, steps + 1),
        time=time,
        bcs=[wall],
        penalty=sc.L1(BETA),
    )


def with_dolfinx_adjoint(space, wall, steps, limit=240):
    """The tape is recorded before the clock starts, since recording compiles forms."""
    import dolfinx_adjoint as da
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    y, before, u = (da.Function(space) for _ in range(3))
    controls, trials = ([da.Function(space) for _ in range(steps)] for _ in range(2))
    trial, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    rate, options = fem.Constant(space.mesh, float(steps)), DIRECT | {"mat_mumps_icntl_7": 2}
    step = da.LinearProblem(
        (rate * trial * v + inner(grad(trial), grad(v))) * dx,
        (rate * before + u) * v * dx,
        u=y,
        bcs=[wall],
        petsc_options=options,
        adjoint_petsc_options=options,
    )
    cost = 0.0
    for k, control in enumerate(controls, 1):
        wanted = da.Function(space)
        wanted.interpolate(lambda x, k=k: np.cos(4 * k / steps) * smooth(x))
        da.assign(control, u)
        step.solve()
        cost += da.assemble_scalar(0.5 * ((y - wanted) ** 2 + ALPHA * u**2) * dx) / steps
        da.assign(y, before)
    reduced = pyadjoint.ReducedFunctional(cost, [pyadjoint.Control(c) for c in controls])
    weights = np.tile(fem.assemble_vector(fem.form(v * dx)).array, steps) / steps
    run = Run(limit, LINE_SEARCH_GOAL)

    def evaluate(values):
        for function, row in zip(trials, values.reshape(steps, -1), strict=True):
            function.x.array[:] = row
        value = float(reduced(trials))
        gradient = np.concatenate([part.x.array for part in reduced.derivative()])
        return value, gradient, 2 * steps * (len(run.solves) + 1)

    peers.lbfgsb(peers.Scaled(evaluate, weights, BETA, run), ALPHA)
    return run


def main():
    quick = parser(__doc__).parse_args().quick
    ours(lambda: heat(*p1(4), 2))
    n, counts = (8, (2, 4)) if quick else (128, (25, 50, 100))
    space, wall = p1(n)
    runs = {f"{steps} steps": ours(lambda s=steps: heat(space, wall, s)) for steps in counts}
    table(f"sparsecontrol, {n}² cells", runs)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    n, steps = (4, 2) if quick else (16, 20)
    alphas = (1e-4, 1e-6, 1e-8, 0.0)
    runs = {f"α = {a:g}": ours(lambda a=a: heat(*p1(n), steps, a)) for a in alphas}
    table(f"sparsecontrol, {n}² cells, {steps} steps", runs)
    with_dolfinx_adjoint(*p1(4), 2, limit=0)
    n, steps = (8, 3) if quick else (64, 25)
    space, wall = p1(n)
    runs = {
        "sparsecontrol": ours(lambda: heat(space, wall, steps)),
        "dolfinx-adjoint, L-BFGS-B": with_dolfinx_adjoint(space, wall, steps),
    }
    table(f"{n}² cells, {steps} steps", runs)


if __name__ == "__main__":
    main()
