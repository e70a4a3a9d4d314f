"""Placement against greedy selection and against one α = 0 solve, and paths against cold starts."""

import resource
import time

from mpi4py import MPI

import numpy as np
import scipy.sparse.linalg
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


def against_one_solve(n, count):
    space, wall = p1(n)
    sc.place_actuators(poisson(*p1(4), smooth, 0.0, 1e-3), 1)  # This compiles the forms.
    jobs = {f"{count} devices": lambda p: sc.place_actuators(p, count), "α = 0 solve": sc.solve}
    rows = {}
    for name, job in jobs.items():
        problem, began = poisson(space, wall, smooth, 0.0, 1e-3), time.perf_counter()
        result = job(problem)
        assert result.converged, result.message
        peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
        rows[name] = time.perf_counter() - began, result.pde_solves, peak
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
    quick, targets = parser(__doc__).parse_args().quick, list(TARGETS.items())
    against_one_solve(*((8, 2) if quick else (316, 8)))
    if MPI.COMM_WORLD.size == 1:
        against_greedy(*((8, (2, 3), targets[:1]) if quick else (64, (4, 6, 10), targets)))
    against_cold_starts(*((12, (3,)) if quick else (64, (10, 20))))


if __name__ == "__main__":
    main()
