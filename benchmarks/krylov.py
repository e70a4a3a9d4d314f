"""Viscoplastic flow on unstructured meshes: the Krylov solvers against the direct one.

On the triangles of meshes/duct.msh factors are cheap, and each ratio is the price of doing without
them. On the tetrahedra of a ball they are dear, and the Krylov solvers win.
"""

import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import gmsh
from dolfinx import fem
from race import parser
from ufl import dx, grad, inner

import sparsecontrol as sc

COMM = MPI.COMM_WORLD
SOLVERS = ("direct", "pcg", "gmres", "schwarz", "multigrid")


def ball(size):
    """The unit ball, in tetrahedra of this size."""
    with tempfile.TemporaryDirectory() as folder:
        path = COMM.bcast(str(Path(folder, "ball.msh")))
        if COMM.rank == 0:
            gmsh.initialize()
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
            gmsh.model.occ.addSphere(0, 0, 0, 1)
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.generate(3)
            gmsh.write(path)
            gmsh.finalize()
        return sc.read_mesh(path)


def flow(domain, isotropic):
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    return sc.EnergyProblem(
        energy=(0.5 * inner(grad(u), grad(u)) - u) * dx,
        unknown=u,
        bcs=[domain.dirichlet(u.function_space, 0.0)],
        penalty=sc.TotalVariation(0.1, isotropic=isotropic),
    )


def cell(domain, isotropic, method, solver):
    """The seconds, Krylov iterations and objective of one converged run."""
    problem, began = flow(domain, isotropic), time.perf_counter()
    result = sc.solve(problem, method, linear_solver=solver)
    assert result.converged, result.message
    krylov = max(line.details.get("krylov", 0) for line in result.history)
    return time.perf_counter() - began, krylov, result.objective


def compare(name, domain, cases, solvers):
    """Print a row for each pair of a kind of total variation and a method."""
    say = print if COMM.rank == 0 else lambda *_, **__: None
    nodes = domain.mesh.geometry.index_map().size_global
    say(f"\n{name}, {nodes} nodes: seconds (ratio to direct, Krylov iterations)\n")
    say("| total variation | method |", " | ".join(solvers), "|")
    say("|---" * (2 + len(solvers)) + "|")
    for isotropic, method in cases:
        sc.solve(flow(domain, isotropic), max_iterations=0)  # compiles the forms
        (base, _, objective), *others = (cell(domain, isotropic, method, s) for s in solvers)
        assert all(abs(other[2] / objective - 1) < 1e-7 for other in others)
        cells = [
            f"{seconds:.2f} ({seconds / base:.2g}, {count:.0f})" for seconds, count, _ in others
        ]
        kind = "isotropic" if isotropic else "anisotropic"
        say(f"| {kind} | {method} | {base:.2f} |", " | ".join(cells), "|", flush=True)


def main():
    quick = parser(__doc__).parse_args().quick
    if not quick:
        duct = sc.read_mesh(Path(__file__).parents[1] / "meshes" / "duct.msh")
        cases = [(False, "auto"), (False, "gsom"), (False, "rrn"), (True, "auto"), (True, "rrn")]
        compare("The duct", duct, cases, SOLVERS)
    cases = [(False, "auto"), (True, "auto")]
    compare("A ball", ball(0.4 if quick else 0.06), cases, ("direct", "pcg", "multigrid"))


if __name__ == "__main__":
    main()
