"""What the benchmarks share: problems, a stopwatch that records residuals, and tables."""

import argparse
import time
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

RTOL = 1e-8
# Line searches on the objective drown in rounding from here on, so peers that rely on them stop.
LINE_SEARCH_GOAL = 1e-7


def wavy(x):
    return np.sin(4 * np.pi * x[0]) * np.cos(8 * np.pi * x[1]) * np.exp(2 * x[0])


def smooth(x):
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]) * np.exp(2 * x[0]) / 6


def parser(description):
    """Arguments with the ``--quick`` of every benchmark."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="a tiny size, to see that it runs")
    return arguments


def p1(n, dimension=2):
    """Linear elements on the unit square or cube, and a zero condition on its boundary."""
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    space = fem.functionspace(create(MPI.COMM_WORLD, *[n] * dimension), ("Lagrange", 1))
    return space, sc.Domain(space.mesh).dirichlet(space, 0.0)


def poisson(space, wall, target, alpha, beta):
    """−Δy = u with the cost ½‖y − target‖² + α/2 ‖u‖² + β‖u‖₁."""
    y, u, wanted = (fem.Function(space) for _ in range(3))
    wanted.interpolate(target)
    v, l2 = ufl.TestFunction(space), fem.Constant(space.mesh, alpha)
    return sc.ControlProblem(
        residual=inner(grad(y), grad(v)) * dx - u * v * dx,
        cost=0.5 * (y - wanted) ** 2 * dx + 0.5 * l2 * u**2 * dx,
        state=y,
        control=u,
        bcs=[wall],
        penalty=sc.L1(beta),
    )


class Finished(Exception):
    """A run has reached the tolerance, or its limit of time."""


@dataclass
class Run:
    """A stopwatch with the residuals that a solver has reached. It starts when it is made."""

    limit: float = np.inf
    goal: float = RTOL
    seconds: list = field(default_factory=list)
    residuals: list = field(default_factory=list)
    solves: list = field(default_factory=list)
    objective: float = np.nan
    began: float = field(default_factory=time.perf_counter)

    def note(self, measure):
        """Record the (objective, residual, PDE solves) that ``measure`` gives, off the clock."""
        now = time.perf_counter()
        self.objective, residual, solves = measure()
        self.seconds.append(now - self.began)
        self.residuals.append(residual)
        self.solves.append(solves)
        self.began += time.perf_counter() - now
        if residual <= self.goal or self.seconds[-1] > self.limit:
            raise Finished

    def finish(self):
        """Seconds, solves and residual at the first iterate within the best power of ten reached.

        A peer that stalls short of the tolerance is not charged for the time it spent stalling.
        """
        level = max(self.goal, 10 ** np.ceil(np.log10(min(self.residuals))))
        first = next(k for k, residual in enumerate(self.residuals) if residual <= level)
        return self.seconds[first], self.solves[first], self.residuals[first]


def ours(make):
    """Build a problem, which compiles its forms, and time its solution by the default method."""
    problem = make()
    run = Run()
    result = sc.solve(problem, rtol=RTOL)
    assert result.converged, result.message
    run.seconds = [line.seconds for line in result.history]
    run.seconds[-1] = time.perf_counter() - run.began
    run.residuals = [line.residual for line in result.history]
    run.solves = [line.pde_solves for line in result.history]
    run.objective = result.objective
    return run


def fastest(contestant, repeats):
    """The best of several runs, or a single one if it is long enough to average out noise."""
    runs = [contestant()]
    runs += [contestant() for _ in range(repeats - 1 if runs[0].finish()[0] < 10 else 0)]
    return min(runs, key=lambda run: run.finish()[0])


def table(title, runs):
    """Print the runs against the first."""
    print(f"\n{title}\n\n| solver | seconds | ratio | PDE solves | residual | objective |")
    print("|---|---|---|---|---|---|")
    base = next(iter(runs.values())).finish()[0]
    for name, run in runs.items():
        seconds, solves, residual = run.finish()
        figures = f"{seconds:.2f} | {seconds / base:.1f} | {solves or '–'} | {residual:.0e}"
        print(f"| {name} | {figures} | {run.objective:.10g} |", flush=True)
