"""From the arguments ``state_bounds`` and ``constraints`` to `Limits`, and back to a result."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem

from sparsecontrol.composite.limits import AbsoluteLimit, Limit, Limits
from sparsecontrol.composite.problem import Composite, Iterate
from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import allreduce, global_any, global_max, global_sum, require
from sparsecontrol.linalg.space import Array, Space, Vec
from sparsecontrol.pde.constraints.rows import (
    Blocks,
    Dynamics,
    Functional,
    FunctionalRows,
    StateRows,
)
from sparsecontrol.pde.constraints.statement import Budget, Constraint, Constraints, as_constraints
from sparsecontrol.pde.forms.assembly import depends
from sparsecontrol.pde.forms.compilation import tags_of
from sparsecontrol.pde.forms.dofs import owned
from sparsecontrol.pde.forms.kinks import Kinks
from sparsecontrol.pde.forms.validation import prepared, refuse_views
from sparsecontrol.pde.forms.weights import Region
from sparsecontrol.pde.state_equation import StateEquation
from sparsecontrol.pde.unknown import Unknown
from sparsecontrol.penalties.penalty import L1
from sparsecontrol.typing import Bounds

type Steps = Callable[[], Iterator[int]]
_STATE_BOUNDS = "state_bounds"


class ConstraintBuilder:
    """Makes the `Limits` of a steady or time-dependent problem, and keeps the compiled forms.

    Args:
        lengths: The length of each step. A steady problem has one, of length 1.
    """

    def __init__(
        self,
        equation: StateEquation,
        control: Unknown,
        dynamics: Dynamics,
        tags: dict,
        lengths: Array,
    ) -> None:
        self._equation, self._control, self._dynamics = equation, control, dynamics
        self._tags, self._lengths, self._comm = tags, lengths, control.dofs.comm
        self._compiled: dict[Constraint, tuple[Functional, Kinks]] = {}

    @cached_property
    def _state(self) -> Unknown:
        state = self._equation.state
        everywhere = Region(None, state.function_space.mesh, self._tags)
        return Unknown(state, everywhere, [], "state", self._control.unknowns)

    def state_limits(self, bounds: Bounds, each_step: Steps) -> tuple[Array, Array, float]:
        """The bounds at the free nodes in a row a step, and the violation at the fixed ones."""
        free, sides, worst = self._equation.dofs.indices, [], 0.0
        if bounds is None:
            infinite = np.full((len(self._lengths), len(free)), np.inf)
            return -infinite, infinite, worst
        for _ in each_step():
            try:
                lower, upper = self._state.bounds(bounds)
            except SparseControlError as error:
                raise SparseControlError(f"state_bounds: {error}") from None
            require(
                self._comm,
                (lower <= upper) & (lower < np.inf) & (upper > -np.inf),
                "state_bounds are crossed or NaN: the lower bound must not exceed the upper one.",
            )
            sides.append((lower[free], upper[free]))
            self._equation.write(self._equation.read())
            fixed = np.delete([owned(self._equation.state), lower, upper], free, axis=1)
            nearest, size = np.clip(*fixed), global_max(self._comm, np.abs(fixed[0]))
            scale = np.where(np.abs(nearest) > 1e-4 * size, np.abs(nearest), size or 1.0)
            worst = global_max(self._comm, np.abs(fixed[0] - nearest) / scale, worst)
        lower, upper = (np.array(side) for side in zip(*sides, strict=True))
        return lower, upper, worst if worst > 1e-12 else 0.0

    def limits(
        self, space: Space, bounds: Bounds, given: Constraints, each_step: Steps
    ) -> Limits | None:
        """The constraints with today's data, on a control in ``space``."""
        constraints = as_constraints(given)
        self._compiled = {
            each: self._compiled.get(each) or self._compile(each)
            for each in constraints
            if isinstance(each, Constraint)
        }
        items: list[Limit | AbsoluteLimit] = [
            self._budget(space, each, _name(each, k, constraints), each_step)
            if isinstance(each, Budget)
            else self._functional(space, each, _name(each, k, constraints))
            for k, each in enumerate(constraints)
        ]
        unreachable = 0.0
        if bounds is not None:
            lower, upper, unreachable = self.state_limits(bounds, each_step)
            if global_any(self._comm, np.isfinite([lower, upper])) or unreachable:
                self._state.mesh_moved()
                measure = np.outer(
                    self._state.space.weights[self._equation.dofs.indices], self._lengths
                )
                sides = lower.T.ravel(), upper.T.ravel()
                dynamics = self._dynamics
                items.append(
                    StateRows(
                        _STATE_BOUNDS, space, *sides, measure.ravel(), dynamics.linear, dynamics
                    )
                )
        hessian = partial(_lagrangian_hessian, self._dynamics)
        fixed = {_STATE_BOUNDS: unreachable} if unreachable else {}
        return Limits(items, hessian, fixed) if items else None

    def _compile(self, constraint: Constraint) -> tuple[Functional, Kinks]:
        y, u, unknowns = self._equation.state, self._control.function, self._control.unknowns
        form = prepared(constraint.form, self._tags | tags_of([constraint.form]))
        refuse_views(form, unknowns, "A Constraint")
        if not depends(form, y, u) or depends(
            form, *(f for f in unknowns.values() if f is not y and f is not u)
        ):
            raise SparseControlError(
                "A Constraint must depend on the state or the control, and on no other unknown."
            )
        kinks = Kinks({"A Constraint": form}, u, self._control.dofs, [y])
        return Functional(form, y, u, [self._equation.dofs, self._control.dofs]), kinks

    def _functional(self, space: Space, constraint: Constraint, name: str) -> FunctionalRows:
        functional = self._compiled[constraint][0]
        functional.forget()
        measure = self._lengths[: len(self._lengths) * (self._comm.rank == 0)]
        lower, upper = (np.full(len(measure), side, float) for side in constraint.sides)
        linear = functional.affine and (self._dynamics.linear or functional.first[0].empty)
        return FunctionalRows(
            name, space, lower, upper, measure, linear, self._dynamics, functional
        )

    def _budget(self, space: Space, budget: Budget, name: str, each_step: Steps) -> AbsoluteLimit:
        control, count = self._control, len(self._lengths)
        fixed = np.zeros(count)
        for k in each_step() if control.bcs else ():
            shown = control.function.x.array.copy()
            control.write(0.0)
            fixed[k] = global_sum(self._comm, control.fixed_shares(L1(1.0)))
            control.function.x.array[:] = shown
        steps = self._dynamics.join(np.outer(range(count), np.ones(len(control.dofs.indices))))
        return AbsoluteLimit(
            name, space, budget.limit, fixed, steps.array_r.astype(int), self._lengths
        )

    def refuse_kinks(self, x: Vec | None) -> None:
        """Refuse a constraint that is not smooth where the solution ``x`` lies, or anywhere."""
        for _, kinks in self._compiled.values():
            if x is None:
                kinks.refuse_any()
            else:
                kinks.refuse_met(self._dynamics.steps_at(x))

    def fields(self, problem: Composite, last: Iterate, steady: bool) -> dict[str, Any]:
        """The `Result` fields of the constraints."""
        if problem.limits is None:
            return {}
        self.refuse_kinks(last.x)
        fields: dict[str, Any] = {"violation": max(problem.limits.violations(last.x).values())}
        fields["multipliers"] = []
        for each in problem.limits.items:
            values = last.multipliers.get(
                each, np.zeros(len(each.measure) if isinstance(each, Limit) else 0)
            )
            if isinstance(each, StateRows):
                functions = [self._nodal(row) for row in each.loads(last.x, values)]
                fields["state_multiplier"] = functions[0] if steady else functions
            else:
                total = values.sum()
                fields["multipliers"].append(
                    float(allreduce(self._comm, total) if isinstance(each, Limit) else total)
                )
        return fields

    def _nodal(self, values: Array) -> fem.Function:
        function = self._equation.state.copy()
        function.x.array[:], function.name = 0, "state_multiplier"
        self._equation.dofs.write(values, function)
        return function


def state_loads(x: Vec, multipliers: dict[Any, Array]) -> list[Array]:
    """What each constraint adds to the right-hand side of the adjoint equation."""
    rows = [each for each in multipliers if isinstance(each, StateRows | FunctionalRows)]
    return [each.loads(x, multipliers[each]) for each in rows]


def _lagrangian_hessian(dynamics: Dynamics, x: Vec, multipliers: dict[Limit, Array]) -> Hessian:
    curved = [
        (each.functional, each.shared(values))
        for each, values in multipliers.items()
        if isinstance(each, FunctionalRows) and not each.functional.affine
    ]
    more: list[list[Blocks]] = [
        [functional.blocks(float(factors[k])) for functional, factors in curved]
        for k in (dynamics.steps_at(x) if curved else range(len(dynamics.split(x))))
    ]
    return dynamics.lagrangian_hessian(
        x, sum(state_loads(x, multipliers), 0 * dynamics.free_states(x)), more
    )


def _name(constraint: Constraint | Budget, place: int, among: list) -> str:
    kind = type(constraint).__name__
    return f"the {kind}" if len(among) == 1 else f"constraints[{place}] (a {kind})"
