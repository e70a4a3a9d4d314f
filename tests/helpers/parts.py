"""A small mesh with P1 functions, from which tests put together problems of their own."""

import numpy as np
import ufl
from cases import constant, square, zero_on_boundary
from dolfinx import fem
from ufl import dx, grad, inner

import sparsecontrol as sc


class Parts:
    """The state y, the previous state, the control u, and the default forms of each problem."""

    def __init__(self, n=6, control=None):
        self.grid = square(n)
        self.domain, self.x = sc.Domain(self.grid), ufl.SpatialCoordinate(self.grid)
        self.space = fem.functionspace(self.grid, ("Lagrange", 1))
        self.y, self.before = fem.Function(self.space), fem.Function(self.space)
        self.u = fem.Function(fem.functionspace(self.grid, control) if control else self.space)
        self.v, self.t = ufl.TestFunction(self.space), self.constant(0)
        self.target, self.alpha = self.constant(1), self.constant(1e-4)
        self.diffusion = inner(grad(self.y), grad(self.v)) * dx
        self.cost = 0.5 * ((self.y - self.target) ** 2 + self.alpha * inner(self.u, self.u)) * dx

    def constant(self, value):
        return constant(self.grid, value)

    def function(self, value):
        function = fem.Function(self.space)
        function.x.array[:] = value
        return function

    def _arguments(self, source, words):
        residual = self.diffusion - (self.u if source is None else source) * self.v * dx
        return {
            "residual": residual,
            "cost": self.cost,
            "bcs": zero_on_boundary(self.space),
        } | words

    def steady(self, source=None, **words):
        return sc.ControlProblem(state=self.y, control=self.u, **self._arguments(source, words))

    def heat(self, source=None, **words):
        """Four steps of implicit Euler up to t = 1."""
        words = self._arguments(source, words)
        words["residual"] += 4 * (self.y - self.before) * self.v * dx
        unknowns = {"state": self.y, "previous": self.before, "control": self.u}
        return sc.TimeDependentProblem(times=np.linspace(0, 1, 5), time=self.t, **unknowns, **words)

    def energy(self, more=0, **words):
        energy = (0.5 * inner(grad(self.u), grad(self.u)) - self.target * self.u + more) * dx
        words.setdefault("bcs", zero_on_boundary(self.u.function_space))
        return sc.EnergyProblem(energy=energy, unknown=self.u, **words)
