"""Other people's optimisers, each on a reduced cost in the variables that suit it best.

An ``evaluate`` function takes the control and gives the smooth cost, its gradient and the count of
PDE solves. Every peer works in x = √w u, where the Euclidean norm is the L² norm.
"""

from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from race import Finished


class Scaled:
    """min f(x) + Σ threshold |x|, which reports every evaluation to a `Run`."""

    def __init__(self, evaluate, weights, beta, run):
        self._evaluate, self._run = evaluate, run
        self.root, self.size = np.sqrt(weights), len(weights)
        self.threshold, self._scale = beta * self.root, None

    def __call__(self, x):
        value, gradient, solves = self._evaluate(x / self.root)
        gradient = gradient / self.root

        def measure():
            moving = gradient + self.threshold * np.sign(x)
            residual = np.linalg.norm(np.where(x, moving, self.shrink(gradient, 1)))
            self._scale = self._scale or residual  # Every peer starts from zero.
            return value + self.threshold @ np.abs(x), residual / self._scale, solves

        self._run.note(measure)
        return value, gradient

    def shrink(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - step * self.threshold, 0)

    def split(self, z):
        """The same as a smooth function of the positive and negative parts."""
        plus, minus = z[: self.size], z[self.size :]
        value, gradient = self(plus - minus)
        slopes = np.concatenate([self.threshold + gradient, self.threshold - gradient])
        return value + self.threshold @ (plus + minus), slopes


def lbfgsb(problem, scale, memory=10):
    """SciPy's L-BFGS-B. ``scale`` is a typical curvature, which gives its first step a length."""
    root = np.sqrt(scale)

    def scaled(z):
        value, gradient = problem.split(z / root)
        return value, gradient / root

    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
    start, positive = np.zeros(2 * problem.size), scipy.optimize.Bounds(0, np.inf)
    with suppress(Finished):
        scipy.optimize.minimize(
            scaled, start, jac=True, method="L-BFGS-B", bounds=positive, options=options
        )


def fista(problem, lipschitz):
    """FISTA with the gradient restart of O'Donoghue and Candès, and the exact constant for free.

    The cost is quadratic, so the gradient at the extrapolated point takes no solve.
    """
    with suppress(Finished):
        x = ahead = np.zeros(problem.size)
        gradient = gradient_ahead = problem(x)[1]
        t = 1.0
        while True:
            new = problem.shrink(ahead - gradient_ahead / lipschitz, 1 / lipschitz)
            new_gradient = problem(new)[1]
            t = 1.0 if (ahead - new) @ (new - x) > 0 else t
            following = (1 + np.sqrt(1 + 4 * t * t)) / 2
            push = (t - 1) / following
            ahead = new + push * (new - x)
            gradient_ahead = new_gradient + push * (new_gradient - gradient)
            x, gradient, t = new, new_gradient, following


def tao(problem, scale):
    """PETSc's bounded quasi-Newton line search."""
    solver = PETSc.TAO().create(MPI.COMM_SELF)
    z, root = PETSc.Vec().createSeq(2 * problem.size), np.sqrt(scale)

    def objective(solver, z, out):
        try:
            value, gradient = problem.split(z.array_r / root)
        except Finished:  # A stationary point at the lowest value ends TAO's loop.
            value, gradient = -1e100, 0
            solver.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)
        out.array_w[:] = gradient / root
        return value

    solver.setType("bqnls")
    solver.setObjectiveGradient(objective, z.duplicate())
    solver.setVariableBounds((0 * z, 0 * z + PETSc.INFINITY))
    solver.setTolerances(0, 0, 0)
    solver.setMaximumFunctionEvaluations(10**5)
    solver.setMaximumIterations(10**5)
    solver.setFromOptions()
    solver.solve(z)


def rol(problem, scale, gain=1e10):
    """ROL's spectral proximal gradient method.

    It takes small curvature for none at all, so it is given the objective times ``gain``.
    """
    import pyrol
    from pyrol.pyrol import ROL
    from pyrol.vectors import NumPyVector

    class Smooth(pyrol.Objective):
        latest = None

        def both(self, x):
            if self.latest is None or not np.array_equal(self.latest[0], x.array):
                self.latest = x.array.copy(), *problem(x.array)
            return self.latest[1:]

        def value(self, x, tol):
            return gain * self.both(x)[0]

        def gradient(self, g, x, tol):
            g.array[:] = gain * self.both(x)[1]

    class Penalty(pyrol.Objective):
        def value(self, x, tol):
            return gain * problem.threshold @ np.abs(x.array)

        def prox(self, out, x, step, tol):
            out.array[:] = problem.shrink(x.array, gain * step)

    parameters = pyrol.ParameterList()
    status, step, spectral = (pyrol.ParameterList() for _ in range(3))
    status["Gradient Tolerance"], status["Step Tolerance"] = 0.0, 0.0
    status["Iteration Limit"] = 1000
    spectral["Initial Spectral Step Size"] = 1 / (gain * scale)
    spectral["Minimum Spectral Step Size"] = 1e-2 / (gain * scale)
    step["Spectral Gradient"] = spectral
    parameters["Status Test"], parameters["Step"] = status, step
    with suppress(Finished):
        algorithm = ROL.TypeP.SpectralGradientAlgorithm_double_t(parameters)
        algorithm.run(NumPyVector(np.zeros(problem.size)), Smooth(), Penalty())


def clarabel_l1(quadratic, linear, rows, weights, equal=None, tolerance=1e-8):
    """min ½xᵀPx + qᵀx + Σ weights |rows x| with ``equal`` x = 0."""
    import clarabel

    count, equalities = len(weights), 0 if equal is None else equal.shape[0]
    blocks = [[rows, -sp.eye_array(count)], [-rows, -sp.eye_array(count)]]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 0.0, tolerance, tolerance
    solution = clarabel.DefaultSolver(
        sp.csc_matrix(sp.triu(sp.block_diag([quadratic, sp.csc_array((count, count))]))),
        np.append(linear, weights),
        sp.csc_matrix(sp.block_array([[equal, None], *blocks] if equalities else blocks)),
        np.zeros(equalities + 2 * count),
        [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(2 * count)],
        settings,
    ).solve()
    gap = abs(solution.obj_val - solution.obj_val_dual) / abs(solution.obj_val)
    return solution.obj_val, gap
