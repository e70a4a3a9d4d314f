"""Does the default converge for every α and β, with and without bounds, under convection?

The state equation is −ν Δy + (1, ½)·∇y = u. β is given as a share of the value at which the
control vanishes. Each cell of the table is the most iterations over the β and both bounds.
"""

import argparse
import itertools

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

ALPHAS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 0.0)
SHARES = (0.001, 0.01, 0.1, 0.5, 0.9, 1.1)
BOUNDS = (None, (-5.0, 10.0))
DIFFUSIONS = (1.0, 0.1, 0.01)


def solve(n, alpha, share, bounds, diffusion, comm=MPI.COMM_WORLD, **options):
    """One case of the sweep on an n × n mesh."""
    grid = mesh.create_unit_square(comm, n, n)
    space = fem.functionspace(grid, ("Lagrange", 1))
    y, u, target = (fem.Function(space) for _ in range(3))
    target.interpolate(lambda x: np.prod(np.sin(2 * np.pi * x[:2]), axis=0) * np.exp(2 * x[0]) / 6)
    v, nu, l2 = ufl.TestFunction(space), fem.Constant(grid, diffusion), fem.Constant(grid, alpha)
    transport = inner(ufl.as_vector([1, 0.5]), grad(y))
    problem = sc.ControlProblem(
        residual=(nu * inner(grad(y), grad(v)) + transport * v - u * v) * dx,
        cost=0.5 * (y - target) ** 2 * dx + 0.5 * l2 * u**2 * dx,
        state=y,
        control=u,
        bcs=[sc.Domain(grid).dirichlet(space, 0.0)],
        penalty=sc.L1(1.0),
        bounds=bounds,
    )
    problem.penalty = sc.L1(share * sc.critical_weight(problem))
    return sc.solve(problem, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32, help="along a side")
    parser.add_argument("--quick", action="store_true", help="a tiny mesh and two values of α")
    arguments = parser.parse_args()
    n, alphas = (8, (1e-4, 0.0)) if arguments.quick else (arguments.cells, ALPHAS)
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_: None
    say("| α | " + " | ".join(f"ν = {nu:g}" for nu in DIFFUSIONS) + " |\n|---|---|---|---|")
    failures = []
    for alpha in alphas:
        most = dict.fromkeys(DIFFUSIONS, 0)
        for case in itertools.product([alpha], SHARES, BOUNDS, DIFFUSIONS):
            result = solve(n, *case)
            most[case[-1]] = max(most[case[-1]], result.iterations)
            if not result.converged:
                failures.append(f"{case}: {result.message}")
        say(f"| {alpha:g} | " + " | ".join(map(str, most.values())) + " |")
    count = len(alphas) * len(SHARES) * len(BOUNDS) * len(DIFFUSIONS)
    say(f"\n{count - len(failures)} of {count} converged.", *(f"\n{line}" for line in failures))
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
