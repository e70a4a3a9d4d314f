"""The flow rate of a viscoplastic fluid with elements of one degree more."""

from collections.abc import Callable

import ufl

from sparsecontrol.composite.result import Result
from sparsecontrol.errors import SolveError
from sparsecontrol.pde.forms.assembly import differentiate
from sparsecontrol.pde.state_equation import StateEquation
from sparsecontrol.solvers.driver import solve
from sparsecontrol.study.discretisation import Discretisation
from sparsecontrol.study.model import Model
from sparsecontrol.study.weak_form import energy

# Above this change the rigid zones move too far for one linear solve to tell.
_SMALL = 0.05
_STIFF = 1e5  # times the viscosity


def finer_flow_rate(model: Model, result: Result, stop: Callable[[], bool]) -> float | None:
    """By one linear solve if that shows a small change, else by a whole one. None if stopped."""
    context, coarse = model.context, model.context.integral(model.state * ufl.dx)
    # The stress is stored by its mean in each cell, which is all of it only for degree 1.
    if model.degree == 1 and result.stress is not None and len(model.study.penalties) == 1:
        estimate = _with_the_same_plastic_stress(model, result)
        if abs(estimate - coarse) < _SMALL * abs(coarse):
            return estimate
    fine = Model(model.study, context.comm, context.domain, model.degree + 1)
    fine.problem.penalty = model.problem.penalty
    fine.state.interpolate(model.state)
    finer = solve(fine.problem, rtol=1e-5, callback=lambda _: stop())
    if stop():
        return None
    if not finer.converged:
        raise SolveError(finer.message)
    return 0.0 if not finer.support_fraction else fine.context.integral(fine.state * ufl.dx)


def _with_the_same_plastic_stress(model: Model, result: Result) -> float:
    fine = Discretisation(model.study, model.context.domain, 2)
    form, bcs = energy(fine.study, fine.context, fine.state)
    test = ufl.TestFunction(fine.state.function_space)
    viscous = fine.study.equation.operator(fine.context, model.state, test)
    plastic = ufl.inner(result.stress, ufl.grad(test)) * ufl.dx - viscous
    # Rigid cells stay rigid, as the plastic stress there would see to.
    held = fine.study.equation.operator(fine.context, fine.state, test).integrals()
    stiff = ufl.Form([e.reconstruct(_STIFF * e.integrand() * result.rigid) for e in held])
    residual = differentiate(form, fine.state) + fine.context.with_quadrature(plastic + stiff)
    equation = StateEquation(residual, fine.state, bcs, [])
    equation.solve(equation.read())
    return fine.context.integral(fine.state * ufl.dx)
