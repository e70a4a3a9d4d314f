"""A heated plate for the tests of devices, and its whole discrete problem for Clarabel."""

from mpi4py import MPI

import clarabel
import numpy as np
import scipy.sparse as sparse
import ufl
from cases import constant, interpolated, square
from dolfinx import fem
from ufl import dx, grad, inner

import sparsecontrol as sc

STRIPS = {
    "left": lambda x: x[0] < 0.26,
    "middle": lambda x: (x[0] > 0.24) & (x[0] < 0.51) & (x[1] < 0.51),
    "right": lambda x: x[0] > 0.74,
}


def ripple(x):
    return 1 + 0.5 * np.sin(5 * x[0]) * np.cos(3 * x[1]) + 0.3 * x[1]


class Plate:
    """∂y/∂t − Δy + loss·y + cubic·y³ = source + u with insulated edges, tracking level·ripple.

    In time the target grows with t. The data are Constants, so the forms compile once.
    """

    def __init__(self, grid, times=None, cubic=0.0, terminal=False, **options):
        grid = square(grid, MPI.COMM_SELF) if isinstance(grid, int) else grid
        self.domain = sc.Domain(grid, STRIPS, {"top": lambda x: x[1] > 0.999})
        self.space = space = fem.functionspace(grid, ("Lagrange", 1))
        self.y, self.u, self.before = y, u, before = [fem.Function(space) for _ in range(3)]
        self.loss, self.source, self.level, self.time = (constant(grid, c) for c in (10, 0, 1, 1))
        self.shape, self.times, v = interpolated(space, ripple), times, ufl.TestFunction(space)
        residual = (inner(grad(y), grad(v)) + (self.loss * y - self.source - u) * v) * dx
        if cubic:
            residual += constant(grid, cubic) * y**3 * v * dx
        cost = 0.5 * (y - self.level * self.time * self.shape) ** 2 * dx
        options |= {"cost": cost, "state": y, "control": u}
        if times is None:
            self.problem = sc.ControlProblem(residual=residual, **options)
        else:
            length = constant(grid, 1)
            self.problem = sc.TimeDependentProblem(
                residual=residual + (y - before) / length * v * dx,
                terminal_cost=cost if terminal else None,
                previous=before,
                times=times,
                time=self.time,
                step_length=length,
                **options,
            )

    def cases(self):
        """Two that share their matrix."""
        loaded = {self.source: -4.0, self.level: 1.2}
        return [sc.Case("idle", {self.level: 0.8}), sc.Case("loaded", loaded, weight=2)]

    def matrices(self):
        """Stiffness and mass, on one rank."""
        y, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        forms = inner(grad(y), grad(v)) * dx, y * v * dx
        return [sparse.csr_array(fem.assemble_matrix(fem.form(f)).to_scipy()) for f in forms]

    def load(self, measure):
        """∫v / measure."""
        load = fem.assemble_vector(fem.form(ufl.TestFunction(self.space) * measure)).array
        return load / load.sum()

    def optimum(self, loads, limits, *, data=(10, 0, 1), terminal=False, **more):
        """The strengths by step, the cost, and the states, with both as unknowns.

        ``data`` are loss, source and level. ``more`` may hold ceiling, bottom, budget, rate, and
        mean, which is the most for ∫y.
        """
        (stiffness, mass), (loss, source, level) = self.matrices(), data
        loads, steady = sparse.csr_array(np.transpose(loads)), self.times is None
        times = np.array([0, 1.0] if steady else self.times)
        lengths, (n, count), steps = np.diff(times), loads.shape, len(times) - 1
        each, change = sparse.eye(steps), sparse.eye(steps) - sparse.eye(steps, k=-1)
        equation = sparse.kron(each, stiffness + loss * mass)
        if not steady:
            equation += sparse.kron(sparse.diags(1 / lengths) @ change, mass)
        weights = lengths + terminal * (np.arange(steps) == steps - 1)
        metric = sparse.kron(sparse.diags(weights), mass)
        target = np.outer(level * times[1:], self.shape.x.array).ravel()
        # The unknowns are the errors, the strengths and the sizes of the strengths.
        ones, states = sparse.eye(steps * count), sparse.eye(steps * n)
        sources = np.tile(source * mass.sum(axis=1), steps) - equation @ target
        rows = [([equation, -sparse.kron(each, loads), None], sources)]
        lower, upper = (np.tile(np.broadcast_to(side, count), steps) for side in limits)
        rows += [([None, ones, None], upper), ([None, -ones, None], -lower)]
        rows += [([None, sign * ones, -ones], 0 * upper) for sign in (1, -1)]
        total = more.get("budget", 2 * np.abs([lower, upper]).sum())
        rows.append(([None, None, sparse.kron(each, np.ones(count))], np.full(steps, total)))
        for key, sign in (("ceiling", 1), ("bottom", -1)):
            if key in more:
                rows.append(([sign * states, None, None], sign * (more[key] - target)))
        if "mean" in more:
            integrals = sparse.kron(each, mass.sum(axis=1))
            rows.append(([integrals, None, None], more["mean"] - integrals @ target))
        if "rate" in more:
            rates = sparse.kron(change, sparse.eye(count))
            allowed = np.repeat(more["rate"] * lengths, count)
            rows += [([None, sign * rates, None], allowed) for sign in (1, -1)]
        matrix = sparse.csc_matrix(sparse.block_array([blocks for blocks, _ in rows]))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_feas = False, 1e-12
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-14
        settings.static_regularization_constant = 1e-11
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.triu(sparse.block_diag([metric, 0 * ones, 0 * ones]))),
            np.zeros(matrix.shape[1]),
            matrix,
            np.concatenate([side for _, side in rows]),
            [clarabel.ZeroConeT(steps * n), clarabel.NonnegativeConeT(matrix.shape[0] - steps * n)],
            settings,
        ).solve()
        assert "Solved" in str(found.status)
        errors, strengths, _ = np.split(found.x, [steps * n, steps * (n + count)])
        return strengths.reshape(steps, count), found.obj_val, (errors + target).reshape(steps, n)
