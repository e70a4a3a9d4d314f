"""Anisotropic viscoplastic flow in a square duct: the default against Clarabel and ADMM.

The peers get the problem at its smallest. On this mesh each component of a cell's gradient is the
difference along one edge, so they get one row an edge, where we take two rows a cell.
"""

from contextlib import suppress

from mpi4py import MPI

import numpy as np
import peers
import scipy.sparse as sp
import ufl
from dolfinx import fem
from race import Finished, Run, fastest, ours, p1, parser, table
from ufl import dx, grad, inner

import sparsecontrol as sc
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.matrices import from_rows
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import filled

BETA = 0.15


def duct(space, wall):
    u = fem.Function(space)
    energy = 0.5 * inner(grad(u), grad(u)) * dx - u * dx
    return sc.EnergyProblem(energy=energy, unknown=u, bcs=[wall], penalty=sc.TotalVariation(BETA))


def laplacian(space):
    return fem.form(inner(grad(ufl.TrialFunction(space)), grad(ufl.TestFunction(space))) * dx)


def edges(form, wall, n):
    """K, C and the load of ½uᵀKu − loadᵀu + β‖C u‖₁ with K = CᵀC, in units of a cell's area."""
    stiffness = sp.csr_array(fem.assemble_matrix(form).to_scipy(), copy=True)
    stiffness.eliminate_zeros()
    free = np.setdiff1d(np.arange(stiffness.shape[0]), wall.dof_indices()[0])
    pairs, identity = sp.triu(stiffness, 1), sp.eye_array(stiffness.shape[0], format="csr")
    rows = n * (identity[pairs.row] - identity[pairs.col])[:, free]
    return n * n * stiffness[free][:, free], rows[np.diff(rows.indptr) > 0], np.ones(len(free))


def with_clarabel(space, wall, n):
    form = laplacian(space)
    run = Run()
    stiffness, rows, load = edges(form, wall, n)
    value, gap = peers.clarabel_l1(stiffness, -load, rows, np.full(rows.shape[0], BETA))
    with suppress(Finished):
        run.note(lambda: (value / n**2, gap, 0))
    return run


def with_admm(space, wall, n, limit, penalty=40.0):
    """Over-relaxed ADMM with one factorisation. The penalty is the best of a scan at 128²."""
    form = laplacian(space)
    run = Run(limit)
    stiffness, rows, load = edges(form, wall, n)
    matrix = from_rows(MPI.COMM_SELF, stiffness.copy(), len(load))
    solver = LinearSolver(matrix, LinearOptions(), "ADMM", many_solves=True)
    like, transposed = matrix.createVecLeft(), sp.csr_array(rows.T)
    z, scaled = np.zeros(rows.shape[0]), np.zeros(rows.shape[0])

    def inverse(b):
        return solver.solve(filled(like, b)).array_r

    def measure():
        primal = u @ (stiffness @ u / 2 - load) + BETA * np.abs(rows @ u).sum()
        rest = load - penalty * (transposed @ scaled)
        return primal / n**2, abs(1 + rest @ inverse(rest) / (2 * primal)), 0

    with suppress(Finished):
        while True:
            for _ in range(20):
                u = inverse(load + penalty * (transposed @ (z - scaled))) / (1 + penalty)
                moved = 1.8 * (rows @ u) - 0.8 * z + scaled
                scaled = np.clip(moved, -BETA / penalty, BETA / penalty)
                z = moved - scaled
            run.note(measure)
    return run


def main():
    quick = parser(__doc__).parse_args().quick
    ours(lambda: duct(*p1(4)))
    for n in (16,) if quick else (256, 512):
        space, wall = p1(n)
        runs = {"sparsecontrol": fastest(lambda s=space, w=wall: ours(lambda: duct(s, w)), 2)}
        runs["Clarabel"] = with_clarabel(space, wall, n)
        runs["ADMM"] = with_admm(space, wall, n, limit=30)
        table(f"β = {BETA}, {n}² cells. The residual is the relative duality gap.", runs)


if __name__ == "__main__":
    main()
