"""GSOM §5.1, Tables 1 to 4, on anisotropic viscoplastic flow in a square duct.

The paper gives neither its grid nor its load. Here the load is 1, so the flow stops at β = 1/4.
Its Table 4 is for Cauchy denoising, whose matrix has the same pattern.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from report import table
from ufl import dx, grad, inner

import sparsecontrol as sc

AS_PRINTED = {"safeguards": False, "active_set": False}


def flow(n, beta, method, **options):
    """The result on n × n cells."""
    domain = sc.Domain(mesh.create_unit_square(MPI.COMM_SELF, n, n))
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    problem = sc.EnergyProblem(
        energy=0.5 * inner(grad(u), grad(u)) * dx - u * dx,
        unknown=u,
        bcs=[domain.dirichlet(u.function_space, 0.0)],
        penalty=sc.TotalVariation(beta),
    )
    return sc.solve(problem, method, **options)


def per_solve(result):
    """The mean milliseconds and Krylov iterations of an enriched system."""
    last = result.history[-1].details
    return 1e3 * last["solve_seconds"] / last["solves"], last["krylov"] / last["solves"]


def enrichment(n, betas, gammas):
    """Table 1."""
    least = [flow(n, beta, "auto", rtol=1e-11).objective for beta in betas]
    methods = {f"γ = {gamma:g}": sc.GSOM(enrichment=gamma, **AS_PRINTED) for gamma in gammas}
    outcomes, rows = {}, []
    for name, method in (methods | {"default": sc.GSOM()}).items():
        results = [flow(n, beta, method, max_iterations=50) for beta in betas]
        excess = [max(1 - r.objective / best, 0) for r, best in zip(results, least, strict=True)]
        outcomes[name] = excess
        cells = (f"{e:.0e} ({r.iterations})" for e, r in zip(excess, results, strict=True))
        rows.append([name, *cells])
    title = f"Table 1, {n}²: relative excess of the cost within 50 iterations (iterations taken)"
    table(title, ["", *(f"β = {beta}" for beta in betas)], rows)
    return outcomes


def active_set(n, betas):
    """Table 2."""
    rows = []
    for beta in betas:
        for used in (True, False):
            method = sc.GSOM(enrichment=1e4, safeguards=False, active_set=used)
            result = flow(n, beta, method, max_iterations=50)
            frozen = np.mean([each.details["frozen"] for each in result.history[1:]]) / (n - 1) ** 2
            rows.append([beta, used, frozen, round(per_solve(result)[0], 1), result.objective])
    header = ["β", "active set", "share frozen", "ms a solve", "cost within 50 iterations"]
    table(f"Table 2, {n}², as printed with γ = 10000", header, rows)
    return rows


def linear_solvers(sizes, beta):
    """Table 3."""
    rows, results = [], []
    for kind in ("direct", "pcg", "gmres", "multigrid"):
        results.append([flow(n, beta, "gsom", linear_solver=kind) for n in sizes])
        rows.append([kind, *("{:.1f} ({:.0f})".format(*per_solve(r)) for r in results[-1])])
    header = ["", *(f"m = {(n - 1) ** 2}" for n in sizes)]
    table("Table 3: milliseconds a solve (Krylov iterations)", header, rows)
    return results


def schwarz_blocks(n, beta, overlap):
    """Table 4, from the factors that GSOM held. An entry takes 12 bytes with its index."""
    rows = []
    for blocks in (1, 3, 4, 8):
        result = flow(n, beta, sc.GSOM(blocks=blocks, overlap=overlap), linear_solver="schwarz")
        most = max((each.details for each in result.history[1:]), key=lambda d: d["factor_entries"])
        size = int(most["factor_rows"]), round(12 * most["factor_entries"] / 1024)
        rows.append([blocks, *size, *np.round(per_solve(result), 1), result.objective])
    header = ["blocks", "rows", "factor kB", "ms a solve", "CG iterations", "cost"]
    table(f"Table 4, {n}², overlap {overlap}: the largest block", header, rows)
    return rows


def main(
    n=40,
    betas=(0.025, 0.075, 0.125, 0.175, 0.225),
    gammas=(0, 50, 500, 2000, 10000),
    sizes=(41, 51, 61),
    blocked=104,
):
    return (
        enrichment(n, betas, gammas),
        active_set(n, betas[1:4]),
        linear_solvers(sizes, 0.15),
        schwarz_blocks(blocked, 0.15, max(1, blocked // 20)),
    )


if __name__ == "__main__":
    main()
