"""The default method against a textbook primal-dual active set method, in 2D and 3D.

The peer runs on our reduced cost, with our assembly and our PDE solver. Its CG is preconditioned by
the mass. Each pair of inner tolerances is tried, and the fastest one counts.
"""

from contextlib import suppress
from functools import partial
from itertools import product

from mpi4py import MPI  # noqa: F401  (must load the MPI library before DOLFINx does)

import numpy as np
import scipy.sparse.linalg as sla
from race import RTOL, Finished, Run, fastest, ours, p1, parser, poisson, table, wavy

from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.pde.steady.reduced_cost import hessian_action

ALPHA, BETA = 2e-5, 9.4e-4
# The tolerances of CG, and of an iterative PDE solve within a product with the Hessian.
FORCING, PDE = (1e-1, 3e-2, 1e-2, 1e-3), (1e-2, 1e-4)


def active_set(make, forcing, pde, limit):
    """The method of Stadler, "Elliptic optimal control problems with L¹-control cost"."""
    problem = make()
    run = Run(limit)
    discrete = problem.discretize(LinearOptions())
    space, cost, w = discrete.space, discrete.smooth, discrete.space.weights
    point = discrete.origin
    solve = partial(cost.equation.solve_linearised, rtol=pde)
    hessian = hessian_action(cost.control_jacobian, cost.blocks, solve, solve)

    def measure():
        iterate = discrete.measure(point)
        return iterate.objective, iterate.residual, cost.pde_solves

    with suppress(Finished):
        while True:
            run.note(measure)
            u, gradient = point.x.array_r, point.gradient.array_r
            z = u - gradient / w / ALPHA
            free = np.abs(z) > BETA / ALPHA
            rhs, step = -(gradient + BETA * w * np.sign(z)), np.where(free, 0, -u)
            if step.any():
                rhs -= hessian(space.vector(step)).array_r

            def apply(values, free=free):
                whole = space.vector()
                whole.array[free] = values
                return hessian(whole).array_r[free].copy()

            shape = (free.sum(), free.sum())
            matrix = sla.LinearOperator(shape, apply, dtype=float)
            mass = sla.LinearOperator(shape, partial(np.multiply, 1 / w[free]), dtype=float)
            step[free] = sla.cg(matrix, rhs[free], rtol=forcing, M=mass)[0]
            point = discrete.evaluate(space.vector(u + step))
    return run


def main():
    quick = parser(__doc__).parse_args().quick
    for dimension, n in ((2, 12), (3, 5)) if quick else ((2, 256), (3, 48)):
        ours(lambda d=dimension: poisson(*p1(3, d), wavy, ALPHA, BETA))
        make = partial(poisson, *p1(n, dimension), wavy, ALPHA, BETA)
        repeats = 5 if dimension == 2 else 1
        runs = {"sparsecontrol": fastest(partial(ours, make), repeats)}
        limit, tried = 4 * runs["sparsecontrol"].finish()[0], {}
        for pair in product(FORCING, PDE if dimension == 3 else PDE[:1]):
            tried[pair] = fastest(partial(active_set, make, *pair, limit), repeats)
        ends = {pair: run.finish() for pair, run in tried.items()}
        best = min(ends, key=lambda pair: (ends[pair][2] > RTOL, ends[pair][0]))
        runs[f"active set, tolerances {best}"] = tried[best]
        table(f"wavy target, α = {ALPHA}, β = {BETA}, {n} cells a side in {dimension}D", runs)


if __name__ == "__main__":
    main()
