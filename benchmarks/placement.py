"""Placement against the release, differential evolution and greedy selection; and paths."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.optimize
import scipy.sparse.linalg
import scipy.spatial
import ufl
from dolfinx import fem
from race import p1, parser, poisson, smooth, wavy

import sparsecontrol as sc

TARGETS = {
    "smooth": smooth,
    "one hill": lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
    "leaning hill": lambda x: 16 * x[0] ** 2 * (1 - x[0]) * x[1] * (1 - x[1]),
    "hill and hollow": lambda x: (
        np.exp(-20 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))
        - 0.7 * np.exp(-30 * ((x[0] - 0.7) ** 2 + (x[1] - 0.3) ** 2))
    ),
}


def say(line):
    if MPI.COMM_WORLD.rank == 0:
        print(line, flush=True)


class Greedy:
    """Greedy selection at its best: it adds the node with the least error after a refit.

    That takes the response to every node, which only a small mesh on one rank allows.
    """

    def __init__(self, space, wall):
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        stiffness, self.mass = (
            fem.assemble_matrix(fem.form(form * ufl.dx)).to_scipy()
            for form in (ufl.inner(ufl.grad(y), ufl.grad(v)), y * v)
        )
        self.points = space.tabulate_dof_coordinates().T
        free = np.setdiff1d(np.arange(stiffness.shape[0]), wall.dof_indices()[0])
        self.responses = np.zeros((stiffness.shape[0], len(free)))
        factors = scipy.sparse.linalg.splu(stiffness[free][:, free].tocsc())
        self.responses[free] = factors.solve(np.eye(len(free)))
        self.squares = np.einsum("ij,ij->j", self.responses, self.mass @ self.responses)

    def errors(self, target, count):
        """The L² error after each step, by Gram and Schmidt."""
        miss, squares, units, errors = target(self.points), self.squares.copy(), [], []
        for _ in range(count):
            pulls = (self.mass @ miss) @ self.responses
            unit = self.responses[
                :, np.argmax(pulls**2 / np.maximum(squares, 1e-10 * self.squares))
            ]
            for other in units:
                unit = unit - other * (other @ self.mass @ unit)
            units.append(unit := unit / np.sqrt(unit @ self.mass @ unit))
            squares -= ((self.mass @ unit) @ self.responses) ** 2
            miss = miss - unit * (unit @ self.mass @ miss)
            errors.append(np.sqrt(miss @ self.mass @ miss))
        return errors


def against_greedy(n, counts, targets):
    space, wall = p1(n)
    greedy = Greedy(space, wall)
    say(f"\nTracking error over that of greedy selection with refit, {n}² cells\n")
    say("| target | " + " | ".join(f"K = {k}" for k in counts) + " |")
    say("|---" * (len(counts) + 1) + "|")
    for name, target in targets:
        ours = sc.place_actuators(poisson(space, wall, target, 0.0, 0.0), max(counts)).errors
        theirs = greedy.errors(target, max(counts))
        say(
            f"| {name} | " + " | ".join(f"{ours[k - 1] / theirs[k - 1]:.3f}" for k in counts) + " |"
        )


class Evolution:
    """SciPy's differential evolution over the positions of point sources, with its defaults.

    A trial takes a solve for each device with the product's own factors, and its strengths are
    then fitted by least squares, so it has only the positions to find. A source stands at the
    nearest vertex, as ours do.
    """

    def __init__(self, problem, target):
        sc.tune_devices(problem, [])  # This factorises the equation.
        self.equation, space = problem.reduced_cost.equation, problem.state.function_space
        form = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
        self.mass = fem.assemble_matrix(fem.form(form)).to_scipy()
        points, self.free = space.tabulate_dof_coordinates(), self.equation.dofs.indices
        self.target, self.tree = target(points.T), scipy.spatial.KDTree(points[self.free, :2])
        self.errors = []

    def error(self, positions):
        responses = np.zeros((len(positions) // 2, len(self.target)))
        for response, node in zip(
            responses, self.tree.query(positions.reshape(-1, 2))[1], strict=True
        ):
            load = self.equation.dofs.vector()
            load.array[node] = 1
            response[self.free] = self.equation.solve_linearised(load).array_r
        weighted = responses @ self.mass
        strengths = np.linalg.lstsq(weighted @ responses.T, weighted @ self.target)[0]
        miss = strengths @ responses - self.target
        self.errors.append(np.sqrt(miss @ self.mass @ miss))
        return self.errors[-1]

    def run(self, count, goal, solves):
        """The least error after each PDE solve, until it reaches the goal or has had so many."""

        def done(intermediate_result):
            return intermediate_result.fun <= goal or count * len(self.errors) >= solves

        box = [(0, 1)] * (2 * count)
        scipy.optimize.differential_evolution(
            self.error, box, seed=0, tol=0, maxiter=10**6, polish=False, callback=done
        )
        return np.repeat(np.minimum.accumulate(self.errors), count)


def against_evolution(n, jobs, patience):
    space, wall = p1(n)
    say(f"\nError of differential evolution over ours, by its PDE solves over ours, {n}² cells\n")
    factors = [f for f in (1, 5, 20) if f <= patience]
    say("| target | K | our solves | " + " | ".join(f"at {f}×" for f in factors) + " | to reach |")
    say("|---" * (len(factors) + 4) + "|")
    for name, count in jobs:
        ours = sc.place_actuators(poisson(space, wall, TARGETS[name], 0.0, 0.0), count)
        goal, solves = (1 + 1e-4) * ours.tracking_error, ours.pde_solves
        peer = Evolution(poisson(space, wall, TARGETS[name], 0.0, 0.0), TARGETS[name])
        errors = peer.run(count, goal, patience * solves)
        ratios = [errors[: f * solves][-1] / ours.tracking_error for f in factors]
        reached = np.flatnonzero(errors <= goal)
        needed = f"{reached[0] / solves:.0f}×" if len(reached) else f"over {patience}×"
        say(
            f"| {name} | {count} | {solves} | "
            + " | ".join(f"{r:.3f}" for r in ratios)
            + f" | {needed} |"
        )


def in_a_cube(n, count, radius=None):
    """The figures of a run, from the mesh's creation on. A small run first compiles the forms."""
    for cells, devices in ((3, 1), (n, count)):
        began = time.perf_counter()
        problem = poisson(*p1(cells, 3), lambda x: smooth(x) * np.sin(np.pi * x[2]), 0.0, 0.0)
        posed = time.perf_counter()
        found = sc.place_actuators(problem, devices, radius=radius)
    assert found.converged, found.message
    return {
        "setup": posed - began,
        "seconds": time.perf_counter() - posed,
        "solves": found.pde_solves,
        "error": found.tracking_error,
        "memory": peak_memory(),
        "package": sc.__file__,
    }


def against_release(n, count, release):
    """The release runs in a process of its own, from the checkout in the folder ``release``."""
    rows = {"sparsecontrol": in_a_cube(n, count)}
    if release:
        code = f"import json, placement; print(json.dumps(placement.in_a_cube({n}, {count})))"
        output = subprocess.check_output(
            [sys.executable, "-c", code],
            cwd=Path(__file__).parent,
            env=os.environ | {"PYTHONPATH": str(release.resolve())},
        )
        rows["release"] = json.loads(output.splitlines()[-1])
        assert Path(rows["release"]["package"]).is_relative_to(release.resolve())
    ours = rows["sparsecontrol"]
    say(f"\n{count} point sources in a cube of {n}³ cells\n")
    say("| search | seconds | ratio | PDE solves | error | ratio |\n|---|---|---|---|---|---|")
    for name, row in rows.items():
        seconds, error = (row[key] / ours[key] for key in ("seconds", "error"))
        say(
            f"| {name} | {row['seconds']:.1f} | {seconds:.1f} | {row['solves']} "
            f"| {row['error']:.5f} | {error:.4f} |"
        )


def on_a_large_mesh(n, count, radius):
    row, kind = in_a_cube(n, count, radius), f"balls of radius {radius}" if radius else "points"
    say(f"\n{(n - 1) ** 3} unknowns in a cube, {MPI.COMM_WORLD.size} rank(s)\n")
    say("| devices | seconds in all | PDE solves | error | peak GB |\n|---|---|---|---|---|")
    say(
        f"| {count} {kind} | {row['setup'] + row['seconds']:.0f} | {row['solves']} "
        f"| {row['error']:.5f} | {row['memory']:.2f} |"
    )


def peak_memory():
    return MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9)


def against_one_solve(n, count):
    space, wall = p1(n)
    sc.place_actuators(poisson(*p1(4), smooth, 0.0, 1e-3), 1)  # This compiles the forms.
    jobs = {f"{count} devices": lambda p: sc.place_actuators(p, count), "α = 0 solve": sc.solve}
    rows = {}
    for name, job in jobs.items():
        problem, began = poisson(space, wall, smooth, 0.0, 1e-3), time.perf_counter()
        result = job(problem)
        assert result.converged, result.message
        rows[name] = time.perf_counter() - began, result.pde_solves, peak_memory()
    say(f"\n{(n + 1) ** 2} nodes, {MPI.COMM_WORLD.size} rank(s)\n")
    say("| job | seconds | ratio | PDE solves | peak GB so far |\n|---|---|---|---|---|")
    for name, (seconds, solves, peak) in rows.items():
        ratio = seconds / rows["α = 0 solve"][0]
        say(f"| {name} | {seconds:.1f} | {ratio:.2f} | {solves} | {peak:.2f} |")


def against_cold_starts(n, lengths):
    space, wall = p1(n)
    say(f"\nPDE solves of a path on wavy, {n}² cells\n")
    say("| weights | path | cold starts | ratio |\n|---|---|---|---|")
    for steps in lengths:
        path = sc.regularization_path(poisson(space, wall, wavy, 2e-5, 1.0), steps=steps)
        assert path.converged, path.message
        cold = sum(sc.solve(poisson(space, wall, wavy, 2e-5, p.weight)).pde_solves for p in path)
        say(f"| {steps} | {path.pde_solves} | {cold} | {path.pde_solves / cold:.2f} |")


def main():
    arguments = parser(__doc__)
    parts = ("cube", "evolution", "greedy", "solve", "path", "million")
    arguments.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: not million")
    arguments.add_argument("--release", type=Path, help="for cube: a checkout to compare with")
    arguments.add_argument("--radius", type=float, help="for million: balls in place of points")
    options, targets = arguments.parse_args(), list(TARGETS.items())
    chosen, quick, serial = options.parts or parts[:-1], options.quick, MPI.COMM_WORLD.size == 1
    if unknown := set(chosen) - set(parts):
        arguments.error(f"there is no part {unknown.pop()}")
    if "million" in chosen:  # First, since the peak of memory is that of the process.
        on_a_large_mesh(*((4, 1) if quick else (101, 8)), options.radius)
    if "cube" in chosen and serial:
        against_release(*((4, 1) if quick else (32, 8)), options.release)
    if "evolution" in chosen and serial:
        jobs = [("smooth", 4), ("leaning hill", 6), ("smooth", 8)]
        against_evolution(*((8, [("smooth", 2)], 1) if quick else (64, jobs, 20)))
    if "greedy" in chosen and serial:
        against_greedy(*((8, (2, 3), targets[:1]) if quick else (64, (4, 6, 10), targets)))
    if "solve" in chosen:
        against_one_solve(*((8, 2) if quick else (316, 8)))
    if "path" in chosen:
        against_cold_starts(*((12, (3,)) if quick else (64, (10, 20))))


if __name__ == "__main__":
    main()
