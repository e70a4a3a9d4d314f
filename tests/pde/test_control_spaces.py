"""Controls that are a few numbers or several fields, and the ways to write their bounds."""

import basix.ufl
import numpy as np
import pytest
import scipy.optimize
import ufl
from cases import everywhere, integral, zero_on_boundary
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from parts import Parts
from ufl import dx, grad, inner

import sparsecontrol as sc

P1, DG0 = (basix.ufl.element(*e) for e in (("P", "triangle", 1), ("DG", "triangle", 0)))
PAIR = basix.ufl.real_element("triangle", value_shape=(2,))


def responses(p, steps):
    """The states for each number alone at 1, by DOLFINx's own solver: [step][number]."""
    trial, strengths, rate = ufl.TrialFunction(p.space), p.constant([0, 0]), 4 * (steps > 1)
    before, rate = p.function(0), p.constant(rate)
    step = LinearProblem(
        (rate * trial * p.v + inner(grad(trial), grad(p.v))) * dx,
        (rate * before + inner(strengths, p.x)) * p.v * dx,
        bcs=[zero_on_boundary(p.space)],
        petsc_options_prefix="responses_",
        petsc_options={"ksp_rtol": 1e-14},
    )
    states = [[] for _ in range(steps)]
    for number in np.eye(2 * steps):
        before.x.array[:] = 0
        for k in range(steps):
            strengths.value = number[2 * k : 2 * k + 2]
            before.x.array[:] = step.solve().x.array
            states[k].append(before.x.array.copy())
    return np.array(states)


@pytest.mark.parallel
@pytest.mark.parametrize("steps", [1, 4])
def test_a_few_numbers_agree_with_scipy(steps):
    p, beta = Parts(4, PAIR), 1e-3
    problem = (p.steady if steps == 1 else p.heat)(
        inner(p.u, p.x), penalty=sc.L1(beta), bounds=(0, [5, None])
    )
    result = sc.solve(problem)
    found = [u.x.array.copy() for u in result.controls or [p.u]]
    assert result.converged

    states, state = responses(p, steps), p.function(0)
    tracking = fem.form(0.5 * (state - 1) ** 2 * dx)

    def objective(numbers):
        value = 0.5e-4 * numbers @ numbers + beta * numbers.sum()
        for each in states:
            state.x.array[:] = numbers @ each
            value += p.grid.comm.allreduce(fem.assemble_scalar(tracking))
        return value / steps

    best = scipy.optimize.minimize(
        objective, np.ones(2 * steps), method="L-BFGS-B", jac="3-point",
        bounds=[(0, 5), (0, None)] * steps, options={"ftol": 1e-15, "gtol": 1e-10},
    )  # fmt: skip
    assert result.objective == pytest.approx(best.fun, rel=1e-9)
    assert np.concatenate(found) == pytest.approx(best.x, rel=1e-3)


def test_a_few_numbers_in_a_path_and_with_bounds_that_are_expressions():
    p = Parts(4, PAIR)
    problem = p.steady(inner(p.u, p.x), penalty=sc.L1(1e-3), bounds=(0, [2 * p.target, 3]))
    assert sc.solve(problem).converged and p.u.x.array == pytest.approx([2, 3])
    assert sc.regularization_path(problem, [1.0, 1e-3])[-1].objective < 0.5
    problem.bounds = (0, lambda x: x[0])
    with pytest.raises(sc.SparseControlError, match="varies in space"):
        sc.solve(problem)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "element", [basix.ufl.mixed_element([P1, DG0]), basix.ufl.blocked_element(P1, shape=(2,))]
)
def test_each_component_has_its_own_bound(element):
    """The target is out of reach, so the optimum is the upper bound."""
    p = Parts(4, element)
    p.alpha.value, p.target.value = 1e-8, 10
    problem = p.steady(p.u[0] + p.u[1], bcs=[], residual=(p.y - p.u[0] - p.u[1]) * p.v * dx)
    slope = p.function(0)
    slope.interpolate(lambda x: 2 * x[0])
    for upper in (
        [1, 2],
        [slope, p.function(2)],
        [2 * p.x[0], p.constant(2)],
        [lambda x: 2 * x[0], 2],
        lambda x: [2 * x[0], 2 + 0 * x[0]],
        ufl.as_vector([slope, 2]),
    ):
        problem.bounds = ([None, 0], upper)
        assert sc.solve(problem).converged
        assert [integral(part * dx) for part in ufl.split(p.u)] == pytest.approx([1, 2])
    problem.bounds = (None, slope)
    assert sc.solve(problem).converged and integral(p.u[1] * dx) == pytest.approx(1)


def test_a_function_of_x_bounds_each_node():
    p = Parts(4, ("Lagrange", 3))
    with pytest.warns(UserWarning, match="only at the nodes"):
        sc.solve(p.energy(bcs=[], bounds=(lambda x: x[0] ** 2, p.x[0] ** 2 + 1e-12)))
    points = p.u.function_space.tabulate_dof_coordinates()
    assert everywhere(abs(p.u.x.array - points[:, 0] ** 2) < 1e-11)


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        ("real_element", lambda p: {"control": p.target}),
        ("mixed_element", lambda p: {"control": [p.u, p.before]}),
        ("mixed_element", lambda p: {"state": (p.y, p.before)}),
        ("one for each component", lambda p: {"bounds": (0, [p.before, p.before])}),
        ("one for each component", lambda p: {"bounds": (0, "high")}),
        ("must take coordinates", lambda p: {"bounds": (0, lambda x: x)}),
        ("must be a number", lambda p: {"penalty": sc.TotalVariation([p.before, p.before])}),
        ("PointMisfit needs", lambda p: {"misfit": sc.PointMisfit([[0, 0]], [p.before])}),
    ],
)
def test_refusals_say_what_to_do(cause, words):
    p = Parts(2)
    plain = {"residual": p.diffusion - p.u * p.v * dx, "cost": p.cost, "state": p.y, "control": p.u}
    with pytest.raises(sc.SparseControlError, match=cause):
        sc.solve(sc.ControlProblem(**plain | words(p)))
