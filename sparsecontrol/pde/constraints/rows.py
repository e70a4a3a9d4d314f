"""Bounds on the state, and functionals, as rows of constraints on the control alone."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.composite.limits import Limit
from sparsecontrol.composite.smooth import Hessian, PointCache
from sparsecontrol.linalg.collective import allreduce, global_max
from sparsecontrol.linalg.space import Array, Mat, Space, Vec
from sparsecontrol.pde.forms.assembly import AssembledMatrix, Scalar, Vector, depends, differentiate
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.pde.forms.switches import is_piecewise
from sparsecontrol.penalties.penalty import L1
from sparsecontrol.penalties.term import DenseRows, Term

# Second derivatives by the state twice, by the state and the control, and by the control twice.
type Blocks = tuple[Mat | None, Mat | None, Mat | None]


def added(*parts: Mat | None) -> Mat | None:
    """The sum of the matrices that are given."""
    given = [part for part in parts if part is not None]
    return sum(given[1:], given[0]) if given else None


class Dynamics(Protocol):
    """The state as a function of the control. Arrays have the free values, in a row a step."""

    @property
    def linear(self) -> bool:
        """Whether it is affine."""

    def split(self, x: Vec) -> Array:
        """The control at each step."""

    def join(self, rows: Array) -> Vec:
        """The inverse of `split`."""

    def free_states(self, x: Vec) -> Array:
        """The state."""

    def steps_at(self, x: Vec) -> Iterator[int]:
        """Give all functions the values of each step in turn."""

    def state_change(self, x: Vec, step: Vec) -> Array:
        """The derivative of the state at ``x``, times ``step``."""

    def state_change_transpose(self, x: Vec, loads: Array) -> Vec:
        """Its transpose, times ``loads``."""

    def lagrangian_hessian(self, x: Vec, loads: Array, more: list[list[Blocks]]) -> Hessian:
        """The Hessian of f plus terms with these first and second derivatives at each step."""


@dataclass(eq=False)
class StateRows(Limit):
    """The free values of the state, ordered by node and then by step."""

    dynamics: Dynamics

    def values(self, x: Vec) -> Array:
        return self.dynamics.free_states(x).T.ravel()

    def jacobian(self, x: Vec) -> Term:
        return _StateJacobian(self.dynamics, x, self.space, self.measure)

    def size(self, x: Vec) -> float:
        return global_max(self.space.comm, np.abs(self.values(x)))

    def loads(self, x: Vec, multipliers: Array) -> Array:
        """The derivative of multipliers · values by the state."""
        return _by_step(multipliers, self.dynamics, x)


def _by_step(values: Array, dynamics: Dynamics, x: Vec) -> Array:
    steps = len(dynamics.split(x))
    return values.reshape(values.size // steps, steps).T


class _StateJacobian(Term):
    def __init__(self, dynamics: Dynamics, x: Vec, space: Space, measure: Array) -> None:
        super().__init__(L1(1.0), space, measure, measure, on_state=True)
        self._dynamics, self._x = dynamics, x

    def apply(self, step: Vec) -> Array:
        return self._dynamics.state_change(self._x, step).T.reshape(-1, 1)

    def adjoint(self, values: Array) -> Vec:
        loads = _by_step(values, self._dynamics, self._x)
        return self._dynamics.state_change_transpose(self._x, loads)


class Functional:
    """A compiled functional with its derivatives.

    Attributes:
        affine: Whether it is affine in the state and the control.
    """

    def __init__(self, form: ufl.Form, y: fem.Function, u: fem.Function, dofs: list[Dofs]) -> None:
        subject, functions = "a Constraint", (y, u)
        self.value = Scalar(form, subject, dofs[0].comm)
        self.first = [Vector(differentiate(form, functions[i]), subject, dofs[i]) for i in (0, 1)]
        self.second = []
        for i, j in ((0, 0), (0, 1), (1, 1)):
            block = differentiate(self.first[i].form, functions[j])
            varying = depends(block, y, u)
            self.second.append(AssembledMatrix(block, subject, dofs[i], dofs[j], varying=varying))
        self.affine = all(block.empty for block in self.second) and not is_piecewise(form, y, u)

    def forget(self) -> None:
        """Assemble again, since the mesh may have moved."""
        for form in (self.value, *self.first, *self.second):
            form.forget()

    def blocks(self, factor: float) -> Blocks:
        """The second derivatives as the functions stand, times ``factor``."""
        q, n, r = (None if block.empty else factor * block.get() for block in self.second)
        return q, n, r


@dataclass(eq=False)
class FunctionalRows(Limit):
    """A functional at each step. The rows belong to the first rank."""

    dynamics: Dynamics
    functional: Functional
    _values: PointCache[Array] = field(default_factory=lambda: PointCache(4))
    _slopes: PointCache[list[Array]] = field(default_factory=lambda: PointCache(1))

    @property
    def through_state(self) -> bool:
        return not self.functional.first[0].empty

    def values(self, x: Vec) -> Array:
        def assemble(x: Vec) -> Array:
            return np.array([self.functional.value.get() for _ in self.dynamics.steps_at(x)])

        return self._values.at(x, assemble)[: len(self.measure)]

    def _derivatives(self, x: Vec) -> list[Array]:
        """Those by the state and by the control."""

        def assemble(x: Vec) -> list[Array]:
            first = self.functional.first
            rows = [[by.get().array_r.copy() for by in first] for _ in self.dynamics.steps_at(x)]
            return [np.array(by) for by in zip(*rows, strict=True)]

        known = self._slopes.known
        return known[0][1] if known and self.functional.affine else self._slopes.at(x, assemble)

    def jacobian(self, x: Vec) -> Term:
        by_state, by_control = self._derivatives(x)
        dynamics, through_state = self.dynamics, self.through_state
        if through_state and len(by_state) == 1:  # One adjoint solve gives the whole row.
            by_control = by_control + dynamics.split(dynamics.state_change_transpose(x, by_state))
            through_state = False
        comm = self.space.comm

        def products(step: Vec) -> Array:
            mine = np.sum(by_control * dynamics.split(step), axis=1)
            if through_state:
                mine += np.sum(by_state * dynamics.state_change(x, step), axis=1)
            return allreduce(comm, mine)

        def combination(factors: Array) -> Vec:
            gradient = dynamics.join(factors[:, None] * by_control)
            if through_state:
                gradient += dynamics.state_change_transpose(x, factors[:, None] * by_state)
            return gradient

        return DenseRows(self.space, len(by_control), products, combination)

    def size(self, x: Vec) -> float:
        by_state, by_control = self._derivatives(x)
        terms = np.sum(np.abs(by_control * self.dynamics.split(x)), axis=1)
        if self.through_state:
            terms += np.sum(np.abs(by_state * self.dynamics.free_states(x)), axis=1)
        return float(allreduce(self.space.comm, terms).max())

    @cached_property
    def _steps(self) -> int:
        return int(allreduce(self.space.comm, len(self.measure)))

    def shared(self, multipliers: Array) -> Array:
        """The first rank's ``multipliers``, on every rank."""
        return allreduce(self.space.comm, np.pad(multipliers, (0, self._steps - len(multipliers))))

    def loads(self, x: Vec, multipliers: Array) -> Array:
        """The derivative of multipliers · values by the state."""
        return self.shared(multipliers)[:, None] * self._derivatives(x)[0]
