"""What the problems on finite element functions share."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ufl
from dolfinx import fem

from sparsecontrol.checks import listed
from sparsecontrol.composite.problem import Composite, Problem
from sparsecontrol.linalg.space import Array, Vec
from sparsecontrol.mesh.dirichlet import condition_data, data_of, values_of
from sparsecontrol.pde.components import count_patches
from sparsecontrol.pde.constraints.discrete import ConstraintBuilder
from sparsecontrol.pde.constraints.statement import Constraint, Constraints, as_constraints
from sparsecontrol.pde.forms.assembly import depends
from sparsecontrol.pde.forms.kinks import Kinks
from sparsecontrol.pde.forms.validation import check_conditions, refuse_views
from sparsecontrol.pde.unknown import Unknown
from sparsecontrol.penalties.penalty import Penalties, as_list
from sparsecontrol.typing import Bounds


class FiniteElementProblem(Problem):
    """A problem whose vector x holds the free values of a Function, its ``variable``.

    Args:
        forms: The user's forms, by the names of their arguments.
        bcs: The conditions on the state, if there is one.
    """

    def __init__(
        self,
        variable: Unknown,
        penalty: Penalties,
        bounds: Bounds,
        forms: dict[str, ufl.Form],
        bcs: list[fem.DirichletBC],
    ) -> None:
        as_list(penalty)
        self.variable, self.penalty, self.bounds = variable, penalty, bounds
        self.forms, self._bcs, self._warned = forms, bcs, set[str]()
        unknowns, self.comm = variable.unknowns, variable.dofs.comm
        for name, form in forms.items():
            refuse_views(form, unknowns, name)
        check_conditions(bcs, unknowns, ("state", "previous"))
        states = [each for each in unknowns.values() if each is not variable.function]
        self._kinks = Kinks(forms, variable.function, variable.dofs, states)
        self._warn_of_pitfalls()

    def set_iterate(self, x: Vec) -> None:
        self.variable.write(x)

    def count_components(self, solved: Composite) -> int:
        return count_patches(self.variable, solved)

    def check_smooth(self) -> None:
        self._kinks.refuse_any()

    @contextmanager
    def preserved(self) -> Iterator[None]:
        kept = [(array, array.copy()) for array in self._user_arrays()]
        try:
            yield
        finally:
            for array, values in kept:
                array[...] = values

    def _user_arrays(self) -> list[Array]:
        """The values of the Functions and Constants that an evaluation may write to."""
        given = [*listed(self.bounds), *(each.weight for each in as_list(self.penalty))]
        data: list[Any] = [*self.variable.unknowns.values()]
        data += [each for source in [*self.forms.values(), *given] for each in data_of(source)]
        data += [each for bc in self._bcs + self.variable.bcs for each in condition_data(bc)]
        return [values_of(each) for each in data]

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=4)

    def _warn_of_pitfalls(self) -> None:
        """Point out a penalty or bounds that are valid, but seldom what was meant."""
        variable, residual = self.variable, self.forms.get("residual", ufl.Form([]))
        element = variable.function.ufl_element()
        acts_on = {
            integral.integral_type()
            for integral in residual.integrals()
            if depends(ufl.Form([integral]), variable.function)
        }
        over_cells = not (variable.region.on_boundary or element.is_real)
        if acts_on == {"exterior_facet"} and over_cells and as_list(self.penalty):
            self._warn(
                "The control acts only on the boundary, but its penalty is taken over cells. "
                "Pass the boundary's ds measure as region."
            )
        if _highest_degree(element) > 1 and any(side is not None for side in listed(self.bounds)):
            self._warn(
                f"The bounds hold only at the nodes. Between them the {variable.name}, whose "
                "degree is above 1, may pass them."
            )


class ConstrainedProblem(FiniteElementProblem):
    """A problem with a state equation. ``state_bounds`` and ``constraints`` may be replaced."""

    state_bounds: Bounds
    constraints: Constraints
    _builder: ConstraintBuilder

    @abstractmethod
    def each_step(self) -> Iterator[int]:
        """Give the user's data the values of each step in turn."""

    def state_limits(self) -> tuple[Array, Array]:
        """``state_bounds`` at the free values of the state, in a row for each step."""
        return self._builder.state_limits(self.state_bounds, self.each_step)[:2]

    def held_violation(self) -> float:
        """The relative violation of ``state_bounds`` by the Dirichlet values."""
        return self._builder.state_limits(self.state_bounds, self.each_step)[2]

    def check_smooth(self) -> None:
        super().check_smooth()
        self._builder.refuse_kinks(None)

    @contextmanager
    def unconstrained(self) -> Iterator[None]:
        given = self.state_bounds, self.constraints
        self.state_bounds = self.constraints = None
        try:
            yield
        finally:
            self.state_bounds, self.constraints = given

    def _constrain(self, state_bounds: Bounds, constraints: Constraints, counts: bool) -> None:
        """Take the two arguments. ``counts`` tells whether the objective depends on the state."""
        self.state_bounds, self.constraints = state_bounds, as_constraints(constraints)
        state = self.variable.unknowns["state"]
        forms = [each.form for each in self.constraints if isinstance(each, Constraint)]
        if not (counts or state_bounds is not None or any(depends(form, state) for form in forms)):
            self._warn(
                "Nothing in the problem depends on the state, so the equation has no effect on "
                "the optimum. Does the cost hold another Function in its place?"
            )

    def _with_limits(self, problem: Composite) -> Composite:
        given = self.state_bounds, self.constraints
        problem.limits = self._builder.limits(problem.space, *given, self.each_step)
        return problem


def _highest_degree(element: Any) -> int:
    parts = element.sub_elements
    return max(map(_highest_degree, parts)) if parts else element.embedded_superdegree
