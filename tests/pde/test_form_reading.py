"""Forms are solved as they are written, or refused with the reason."""

import basix.ufl
import pytest
import ufl
from cases import integral
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from parts import Parts
from ufl import conditional, ds, dx, grad, gt, inner, lt, max_value, min_value, sqrt

import sparsecontrol as sc
from sparsecontrol.pde.forms.switches import Break, classify, switches

CONVEX, CONCAVE, JUMP = Break
BREAKS = [
    (abs, CONVEX),
    (lambda r: sqrt(r**2), CONVEX),
    (lambda r: (r * r) ** 0.5, CONVEX),
    (lambda r: max_value(r, 0), CONVEX),
    (lambda r: ufl.sign(r) * r, CONVEX),
    (lambda r: conditional(gt(r, 0), r, 0), CONVEX),
    (lambda r: min_value(r, 0), CONCAVE),
    (lambda r: min_value(r**2, 4), CONCAVE),
    (ufl.sign, JUMP),
    (lambda r: conditional(gt(r, 0), 1, 0), JUMP),
    (lambda r: max_value(r, 0) ** 2, None),
    (lambda r: abs(r) * r, None),
    (lambda r: abs(r) ** 3, None),
    (lambda r: abs(r) ** 1.5, None),
    (lambda r: sqrt(r**2 + 1e-4), None),
    (lambda r: conditional(lt(abs(r), 2), r**2 / 2, 2 * abs(r) - 2), None),
]


@pytest.mark.parametrize(("term", "expected"), BREAKS)
@settings(max_examples=5)
@given(shift=st.sampled_from([0, 0.1, -3, 300]), weight=st.sampled_from([1e-3, 1, 1e6]))
def test_breaks_are_told_apart(term, expected, shift, weight):
    p = Parts(1)
    integrand = weight * term(p.u - p.constant(shift)) + p.y**2 * 1e-3
    found = {classify(integrand, s, [p.u, p.y]) for s in switches(integrand, [p.u], roots=True)}
    assert found - {None} == {expected} - {None}


KINKED = {
    "cost": lambda p: p.steady(cost=p.cost + 0.02 * abs(p.u) * dx),
    "root": lambda p: p.steady(cost=p.cost + 0.02 * sqrt(p.u**2) * dx),
    "terminal": lambda p: p.heat(terminal_cost=10 * max_value(p.y - 0.1, 0) * dx),
    "energy": lambda p: p.energy(2 * abs(p.u)),
    "stationary at the kink": lambda p: p.steady(abs(p.u)),
    "jump": lambda p: p.steady(p.u + 1e-6 * ufl.sign(p.y - 0.5)),
}


@pytest.mark.parametrize("case", KINKED)
def test_a_kink_that_the_solution_meets_is_refused(case):
    with pytest.raises(sc.SparseControlError, match=r"has a (kink|jump).*sc\.L1.*state_bounds"):
        sc.solve(KINKED[case](Parts()), max_iterations=10)


@pytest.mark.parallel
def test_a_kink_that_the_solution_avoids_counts():
    p = Parts()
    kinked = sc.solve(p.steady(cost=p.cost + 0.02 * abs(p.u) * dx, bounds=(1, None)))
    p.u.x.array[:] = 0
    plain = sc.solve(p.steady(penalty=sc.L1(0.02), bounds=(1, None)))
    assert kinked.converged and kinked.objective == pytest.approx(plain.objective, rel=1e-9)


def test_a_squared_hinge_with_the_default_quadrature():
    p = Parts(16)
    floor = 0.1 - 2 * ((p.x[0] - 0.5) ** 2 + (p.x[1] - 0.5) ** 2)
    p.target.value = 0
    cost = p.cost + 0.5e4 * max_value(floor - p.y, 0) ** 2 * dx
    problem = p.steady(cost=cost)
    assert not sc.solve(problem, max_iterations=1).converged
    result = sc.solve(problem, max_iterations=60)
    assert result.converged and result.objective == pytest.approx(integral(cost), rel=1e-12)


def test_a_piecewise_equation_is_solved_as_a_nonlinear_one():
    """With y ≥ 0 and u > 0 the pieces that count are smooth."""
    p = Parts()
    piecewise = sc.solve(p.steady(abs(p.u) - max_value(p.y, 0), bounds=(1, None)))
    smooth = sc.solve(p.steady(p.u - p.y, bounds=(1, None)))
    assert piecewise.converged and piecewise.objective == pytest.approx(smooth.objective, rel=1e-9)


def test_data_that_are_integrated_inexactly_have_one_rule():
    p = Parts(3)
    cost = (p.y - ufl.sin(9 * p.x[0])) ** 2 * dx + conditional(lt(p.x[0], 0.4), 1, 2) * p.u**2 * dx
    problem = p.steady(100 * p.u, cost=cost)
    assert problem.reduced_cost.quadratic
    assert sc.solve(problem).objective == pytest.approx(integral(cost), rel=1e-12)


def alias(function):
    return fem.Function(function.function_space, function.x)


def rim_condition(p, value):
    return fem.dirichletbc(value, p.domain.dirichlet(p.space, 0.0).dof_indices()[0])


HIDDEN = [
    ("ufl.split\\(state", lambda p: p.steady(cost=alias(p.y) ** 2 * dx)),
    ("ufl.split\\(control", lambda p: p.steady(alias(p.u))),
    ("ufl.split\\(previous", lambda p: p.heat(p.u + alias(p.before))),
    ("ufl.split\\(state", lambda p: p.heat(terminal_cost=alias(p.y) ** 2 * dx)),
    ("ufl.split\\(unknown", lambda p: p.energy(alias(p.u) ** 2)),
    ("share no memory", lambda p: setattr(p, "before", alias(p.y)) or p.heat()),
    ("control.*Nitsche", lambda p: p.steady(bcs=rim_condition(p, p.u))),
    ("control.*Nitsche", lambda p: p.steady(1, bcs=rim_condition(p, p.u))),
    ("control.*Nitsche", lambda p: p.heat(bcs=p.domain.dirichlet(p.space, 2 * p.u))),
    ("state.*Nitsche", lambda p: p.steady(control_bcs=p.domain.dirichlet(p.u.function_space, p.y))),
    ("upper bound depends on.*state", lambda p: p.steady(bounds=(0, 2 * p.y))),
    ("lower bound depends on.*previous", lambda p: p.heat(bounds=(p.before, None))),
    ("weight depends on.*control", lambda p: p.steady(penalty=sc.L1(p.u))),
    ("target of L1Misfit depends", lambda p: p.steady(misfit=sc.L1Misfit(p.u))),
    ("operator.*depends on.*state", lambda p: p.steady(penalty=sc.L1(1, lambda w: p.y * w))),
    ("must be a linear function", lambda p: p.steady(penalty=sc.L1(1, abs))),
    ("must be a linear function", lambda p: p.steady(penalty=sc.L1(1, lambda w: w - 1))),
]


@pytest.mark.parametrize(("cause", "build"), HIDDEN)
def test_a_hidden_unknown_is_refused(cause, build):
    with pytest.raises(sc.SparseControlError, match=cause):
        sc.solve(build(Parts(2)))


@pytest.mark.parallel
def test_a_view_of_a_mixed_state_is_refused():
    p, p1 = Parts(2), basix.ufl.element("Lagrange", "triangle", 1)
    state = fem.Function(fem.functionspace(p.grid, basix.ufl.mixed_element([p1, p1])))
    test = ufl.TestFunction(state.function_space)
    residual = (inner(state, test) - p.u * test[1]) * dx
    for view in (state.sub(1), state.split()[1]):
        with pytest.raises(sc.SparseControlError, match=r"ufl\.split\(state\)"):
            sc.ControlProblem(residual=residual, cost=view**2 * dx, state=state, control=p.u)


def test_a_dirichlet_control_by_nitsches_method():
    """The target x is harmonic, so the control that reaches it is x on the boundary."""
    p = Parts()
    y, u, v = p.y, p.u, p.v
    n, h = ufl.FacetNormal(p.grid), ufl.CellDiameter(p.grid)
    nitsche = (-inner(grad(y), n) * v - inner(grad(v), n) * (y - u) + 20 / h * (y - u) * v) * ds
    cost = (y - p.x[0]) ** 2 * dx + 1e-12 * u**2 * ds
    assert sc.solve(
        p.steady(residual=p.diffusion + nitsche, cost=cost, bcs=[], region=ds)
    ).converged
    assert integral((u - p.x[0]) ** 2 * ds) < 1e-10


def test_pitfalls_are_pointed_out():
    p = Parts(2)
    with pytest.warns(UserWarning, match="Nothing in the problem depends on the state"):
        p.steady(cost=p.u**2 * dx)
    with pytest.warns(UserWarning, match="only on the boundary.*region"):
        p.steady(residual=p.diffusion - p.u * p.v * ds, penalty=sc.L1(1))
    with pytest.warns(UserWarning, match="only at the nodes"):
        Parts(2, ("Lagrange", 2)).energy(bounds=(0, 1))


@pytest.mark.parametrize("kind", ["steady", "heat"])
def test_a_small_optimum_keeps_its_digits_beside_a_large_offset(kind):
    """With y = u at every node and u ≤ target − 0.1, the cost is 0.005."""
    p = Parts(2)
    p.target.value, p.alpha.value = 1e6, 0
    p.before.x.array[:] = 1e6 - 0.1
    words = {"residual": (p.y - p.u) * p.v * dx, "bcs": [], "bounds": (1e6 - 0.1, 1e6 - 0.1)}
    assert sc.solve(getattr(p, kind)(**words)).objective == pytest.approx(0.005, rel=1e-6)


@pytest.mark.parallel
def test_a_point_just_outside_the_wall_moves_onto_it():
    p = Parts()

    def optimum(x):
        misfit = sc.PointMisfit([[x, 0.4]], [1.0])
        return sc.solve(p.steady(p.u - p.y, bcs=[], cost=p.u**2 * dx, misfit=misfit)).objective

    assert optimum(1.01) == pytest.approx(optimum(1), rel=1e-10)
    with pytest.raises(sc.SparseControlError, match="outside the mesh"):
        optimum(1.03)
