"""The control problem of Hintermüller and Wu, §4.4: a bridge prior beside L¹.

Both track the target equally well, and the bridge does it on under 1 % of the domain. Run it with
`mpirun -n 2 python`, or alone.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import sparsecontrol as sc


def main(n=128, weight=1e-4):
    comm = MPI.COMM_WORLD
    domain = sc.Domain(mesh.create_unit_square(comm, n, n))
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, target, v = fem.Function(V), fem.Function(V), fem.Function(V), TestFunction(V)
    target.interpolate(lambda x: np.prod(np.sin(2 * np.pi * x[:2]), axis=0) * np.exp(2 * x[0]) / 6)
    tracking, h1 = (y - target) ** 2 * dx, fem.Constant(domain.mesh, 1e-12 * weight)
    problem = sc.ControlProblem(
        residual=inner(grad(y), grad(v)) * dx - u * v * dx,
        cost=0.5 * tracking + 0.5 * h1 * inner(grad(u), grad(u)) * dx,
        state=y,
        control=u,
        bcs=[domain.dirichlet(V, 0.0)],
        control_bcs=[domain.dirichlet(V, 0.0)],
    )

    panels, outcomes = {}, {}
    for name, penalty in {"L1": sc.L1(weight), "bridge": sc.Bridge(weight, 0.75)}.items():
        problem.penalty, u.x.array[:] = penalty, 0
        result = sc.solve(problem)
        error = comm.allreduce(fem.assemble_scalar(fem.form(tracking))) ** 0.5
        outcomes[name], support = (result, error), f"{result.support_fraction:.2%} of the domain"
        panels[f"{name} control, on {support}"] = u.copy()
        panels[f"{name} state, error {error:.4f}"] = y.copy()
        if comm.rank == 0:
            print(f"{name}: tracking error {error:.5f} on {support}. {result.message}")

    sc.plot("out/concave_control.png", panels)
    if comm.rank == 0:
        print("Picture: out/concave_control.png")
    return outcomes


if __name__ == "__main__":
    main()
