"""Each class of stationary control problem: derivatives, ranks, and an independent solver."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from cases import constant, everywhere, interpolated, somewhere, square
from dolfinx import fem, mesh
from independent import free_dofs, matrix, minimise, vector
from ufl import dx, grad, inner

import sparsecontrol as sc


def marked(grid):
    return sc.Domain(
        grid,
        regions={"corner": lambda x: (x[0] < 0.51) & (x[1] < 0.51), "far": lambda x: x[0] > 0.49},
        boundaries={"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9},
    )


def wave(x):
    return np.sin(5 * x[0]) * np.cos(3 * x[1] + x[2]) + x[0]


def scalar(grid, degree=1, controls=("Lagrange", 1)):
    """Convection, diffusion and a boundary value that is not zero."""
    domain, space = marked(grid), fem.functionspace(grid, ("Lagrange", degree))
    y, u = fem.Function(space), fem.Function(fem.functionspace(grid, controls))
    v, target = ufl.TestFunction(space), interpolated(space, wave)
    return (
        domain,
        v,
        target,
        {
            "residual": (0.3 * inner(grad(y), grad(v)) + y.dx(0) * v - u * v) * dx,
            "cost": (0.5 * (y - target) ** 2 + 5e-5 * u**2) * dx,
            "state": y,
            "control": u,
            "bcs": [domain.dirichlet(space, lambda x: 0.5 + x[1], on="left")],
            "penalty": sc.L1(2e-3),
            "bounds": (-20, 15),
        },
    )


def interval(comm):
    return scalar(mesh.create_unit_interval(comm, 40))[-1]


def tetrahedra(comm):
    return scalar(mesh.create_unit_cube(comm, 4, 4, 4))[-1]


def quadrilaterals(comm):
    return scalar(square(8, comm, cell_type=mesh.CellType.quadrilateral))[-1]


def quadratic_state_and_cellwise_control(comm):
    return scalar(square(8, comm), 2, ("DG", 0))[-1]


def local_control_and_tracking(comm):
    domain, _, target, case = scalar(square(8, comm))
    y, u = case["state"], case["control"]
    cost = 0.5 * (y - target) ** 2 * domain.dx("far") + 5e-5 * (u + 9 * y) ** 2 * dx
    return case | {"cost": cost, "region": domain.dx("corner"), "penalty": sc.L1(1e-3)}


def robin_control(comm):
    domain, v, target, case = scalar(square(8, comm))
    y, u, right = case["state"], case["control"], domain.ds("right")
    residual = inner(grad(y), grad(v)) * dx + 2 * (y - u) * v * right
    cost = 0.5 * (y - target) ** 2 * ufl.ds + 5e-5 * u**2 * right
    return case | {"residual": residual, "cost": cost, "region": right, "penalty": sc.L1(0.05)}


def smooth_control_with_conditions(comm):
    domain, _, _, case = scalar(square(8, comm))
    u = case["control"]
    held = domain.dirichlet(u.function_space, 2.0, on="right")
    cost = case["cost"] + 1e-6 * inner(grad(u), grad(u)) * dx
    return case | {"cost": cost, "control_bcs": [held], "penalty": sc.L1(4e-3)}


def varying_bounds_and_weight(comm):
    case = scalar(square(8, comm))[-1]
    space = case["control"].function_space
    upper, weight = (interpolated(space, f) for f in (lambda x: 9 * x[1], lambda x: x[0] / 100))
    return case | {"bounds": (-4, upper), "penalty": sc.L1(weight)}


def total_variation(comm):
    return scalar(square(8, comm))[-1] | {"penalty": [sc.TotalVariation(1e-4), sc.L1(2e-3)]}


def isotropic_variation(comm):
    case = scalar(square(8, comm))[-1]
    return case | {"penalty": [sc.TotalVariation(1e-4, isotropic=True), sc.L1(3e-3)]}


def jumps(comm):
    case = scalar(square(8, comm), 1, ("DG", 0))[-1]
    return case | {"penalty": [sc.TotalVariation(1e-4), sc.L1(2e-3)]}


def l1_tracking(comm):
    _, _, target, case = scalar(square(8, comm))
    return case | {"cost": None, "misfit": sc.L1Misfit(target), "penalty": sc.L1(1e-2)}


def both_norms(comm):
    _, _, target, case = scalar(square(8, comm))
    return case | {"misfit": sc.L1Misfit(target, weight=0.1)}


def measurements(comm):
    points = np.random.default_rng(0).uniform(size=(12, 2))
    points[0] = 0.5  # A vertex that several cells, and perhaps ranks, share.
    misfit = sc.PointMisfit(points, wave([*points.T, 0]), weight=0.1)
    return scalar(square(8, comm))[-1] | {"cost": None, "misfit": misfit}


def elasticity(comm):
    domain = marked(square(8, comm))
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    y, u, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    error = y - interpolated(space, lambda x: np.array([wave(x) * x[0], x[0] ** 2]))
    stress = 2 * ufl.sym(grad(y)) + ufl.div(y) * ufl.Identity(2)
    return {
        "residual": (inner(stress, grad(v)) - inner(u, v)) * dx,
        "cost": (inner(error, error) + constant(domain.mesh, 1e-5) * inner(u, u)) * dx,
        "state": y,
        "control": u,
        "bcs": [domain.dirichlet(space, (0, 0), on="left")],
        "penalty": sc.GroupL1(5e-3),
    }


def bounded_forces(comm):
    return elasticity(comm) | {"penalty": [sc.GroupL1(3e-3), sc.L1(1e-3)], "bounds": (-3, 8)}


def stokes(comm):
    domain = marked(square(6, comm))
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element([velocity, pressure]))
    state = fem.Function(space)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    (y, p), (v, q) = ufl.split(state), ufl.TestFunctions(space)
    x = ufl.SpatialCoordinate(domain.mesh)
    error = y - ufl.as_vector([0.5 - x[1], x[0]]) * x[0]
    return {
        "residual": (inner(grad(y), grad(v)) - p * ufl.div(v) - q * ufl.div(y) - inner(u, v)) * dx,
        "cost": inner(error, error) * dx,
        "state": state,
        "control": u,
        "bcs": [domain.dirichlet(space.sub(0), (0, 0), on="left")],
        "penalty": sc.GroupL1(2e-3),
    }


def semilinear(comm):
    _, v, _, case = scalar(square(8, comm))
    return case | {"residual": case["residual"] + 3 * case["state"] ** 3 * v * dx}


def semilinear_without_l2(comm):
    case = semilinear(comm)
    y = case["state"]
    return case | {"cost": 0.5 * (y - interpolated(y.function_space, wave)) ** 2 * dx}


def coefficient(comm):
    _, v, _, case = scalar(square(8, comm))
    y, u = case["state"], case["control"]
    residual = (ufl.exp(u) * inner(grad(y), grad(v)) + y * v - v) * dx
    return case | {"residual": residual, "bounds": (-3, 3), "penalty": sc.L1(1e-3)}


def quartic_cost(comm):
    _, _, target, case = scalar(square(8, comm))
    return case | {"cost": case["cost"] + (case["state"] - target) ** 4 * dx}


CONVEX = [
    interval,
    tetrahedra,
    quadrilaterals,
    quadratic_state_and_cellwise_control,
    local_control_and_tracking,
    robin_control,
    smooth_control_with_conditions,
    varying_bounds_and_weight,
    total_variation,
    isotropic_variation,
    jumps,
    l1_tracking,
    both_norms,
    measurements,
    elasticity,
    bounded_forces,
    stokes,
]
NONLINEAR = [semilinear, semilinear_without_l2, coefficient, quartic_cost]


def variation_rows(u, isotropic):
    """The rows and weights of total variation, from the geometry of the triangles."""
    space, grid = u.function_space, u.function_space.mesh
    if space.ufl_element().degree == 1:
        cellwise = fem.functionspace(grid, ("DG", 0, (2,)))
        areas = vector(sum(ufl.TestFunction(cellwise)) * dx)
        rows = matrix(inner(grad(ufl.TrialFunction(space)), ufl.TestFunction(cellwise)) * dx)
        return sp.diags_array(1 / areas) @ rows, areas[:: 1 + isotropic]
    grid.topology.create_connectivity(1, 2)
    sides = grid.topology.connectivity(1, 2)
    inside = np.flatnonzero(np.diff(sides.offsets) == 2).astype(np.int32)
    cells = space.dofmap.list[np.array([sides.links(facet) for facet in inside]), 0]
    ends = grid.geometry.x[mesh.entities_to_geometry(grid, 1, inside)]
    identity = sp.eye_array(len(u.x.array), format="csr")
    return identity[cells[:, 0]] - identity[cells[:, 1]], np.abs(ends[:, 0] - ends[:, 1]).sum(
        axis=1
    )


def by_clarabel(case):
    """The optimum of the full-space problem in (y, u), from forms assembled at zero."""
    y, u = case["state"], case["control"]
    n, m = len(y.x.array), len(u.x.array)
    states, controls = (
        sp.eye_array(n, n + m, format="csr"),
        sp.eye_array(m, n + m, k=n, format="csr"),
    )
    nothing = constant(y.function_space.mesh, 0) * (inner(y, y) + inner(u, u)) * dx
    cost = nothing if case["cost"] is None else case["cost"]
    pairs = [(y, states), (u, controls)]
    if "region" in case:  # DOLFINx takes the mesh tags of the first integral of each kind.
        cost = ufl.Form([i.reconstruct(subdomain_data=tags(case, i)) for i in cost.integrals()])

    def jacobian(form):
        forms = [(ufl.algorithms.expand_derivatives(ufl.derivative(form, f)), p) for f, p in pairs]
        zero = sp.csr_array(
            (len(fem.Function(form.arguments()[0].ufl_function_space()).x.array), n + m)
        )
        return sum((matrix(each) @ place for each, place in forms if not each.empty()), zero)

    quadratic = sum(place.T @ jacobian(ufl.derivative(cost, f)) for f, place in pairs)
    linear = sum(place.T @ vector(ufl.derivative(cost, f)) for f, place in pairs)
    offset = fem.assemble_scalar(fem.form(cost))
    free = free_dofs(y.function_space, case["bcs"])
    rows, sides = (
        [sp.csr_array(jacobian(case["residual"]))[free]],
        [-vector(case["residual"])[free]],
    )
    test = ufl.TestFunction(u.function_space)
    weights = vector((sum(test) if test.ufl_shape else test) * case.get("region", dx))
    for (function, place), bcs in zip(
        pairs, (case["bcs"], case.get("control_bcs", [])), strict=True
    ):
        for bc in bcs:
            values, dofs = np.zeros_like(function.x.array), bc.dof_indices()[0]
            bc.set(values)
            rows, sides = [*rows, place[dofs]], [*sides, values[dofs]]
    rows, sides = [*rows, controls[weights < 1e-14]], [*sides, 0 * weights[weights < 1e-14]]

    norms, penalties = [], case["penalty"]
    for penalty in penalties if isinstance(penalties, list) else [penalties]:
        weight = penalty.weight.x.array if hasattr(penalty.weight, "x") else penalty.weight
        if isinstance(penalty, sc.TotalVariation):
            differences, areas = variation_rows(u, penalty.isotropic)
            norms.append((differences @ controls, 0, weight * areas))
        else:
            norms.append((controls, 0, (weight * weights)[:: 1 + isinstance(penalty, sc.GroupL1)]))
    misfit = case.get("misfit")
    if isinstance(misfit, sc.L1Misfit):
        norms.append((states, -misfit.target.x.array, misfit.weight * weights))
    elif misfit:
        observe = hat_functions_at(y, misfit.points) @ states
        quadratic += misfit.weight * observe.T @ observe
        linear -= misfit.weight * observe.T @ misfit.values
        offset += misfit.weight * misfit.values @ misfit.values / 2
    bounds = case.get("bounds")
    bounds = bounds and (controls, *(b.x.array if hasattr(b, "x") else b for b in bounds))
    equal = (sp.vstack(rows), np.concatenate(sides))
    return offset + minimise(quadratic, linear, equal, norms, bounds)[0]


def tags(case, integral):
    region = case["region"]
    return region.subdomain_data() if region.integral_type() == integral.integral_type() else None


def hat_functions_at(y, points):
    """On the 8 × 8 mesh whose diagonals rise to the right, hat functions have a closed form."""
    dx_, dy_ = (8 * (points[:, None] - y.function_space.tabulate_dof_coordinates()[:, :2])).T
    return sp.csr_array(np.maximum(0, 1 - np.max(np.abs([dx_, dy_, dx_ - dy_]), axis=0)).T)


@pytest.mark.parametrize("make", CONVEX)
def test_convex_classes_match_clarabel(make):
    case = make(MPI.COMM_SELF)
    expected = by_clarabel(case)
    result = sc.solve(sc.ControlProblem(**case))
    assert result.converged and result.iterations <= 40
    assert result.objective == pytest.approx(expected, rel=2e-8)
    u = np.abs(case["control"].x.array)
    assert 0 < result.support_fraction < 1 and not np.any((u > 0) & (u < 1e-7))


@pytest.mark.parallel
@pytest.mark.parametrize("make", CONVEX + NONLINEAR)
def test_derivatives_are_right_and_ranks_agree(make):
    case = make(MPI.COMM_WORLD)
    problem = sc.ControlProblem(**case)
    taylor = sc.taylor_test(problem)
    assert taylor.passed
    if make in NONLINEAR:
        assert taylor.gradient_order == pytest.approx(2, abs=0.1)
        assert taylor.hessian_order == pytest.approx(3, abs=0.2)
    result = sc.solve(problem, rtol=1e-9)
    assert result.converged and somewhere(case["control"].x.array == 0)
    if MPI.COMM_WORLD.size > 1:
        alone = sc.solve(sc.ControlProblem(**make(MPI.COMM_SELF)), rtol=1e-9)
        assert result.objective == pytest.approx(alone.objective, rel=1e-9)


@pytest.mark.parametrize("method", ["oesom", "interior-point"])
def test_negative_curvature_is_overcome(method):
    """This problem has many local minima, so methods need not agree."""
    result = sc.solve(sc.ControlProblem(**coefficient(MPI.COMM_SELF)), method, max_iterations=150)
    assert result.converged and result.objective < 0.6 * result.history[0].objective


@pytest.mark.parametrize("make", [semilinear, quartic_cost])
def test_nonlinear_problems_have_one_answer_by_every_route(make):
    expected = sc.solve(sc.ControlProblem(**make(MPI.COMM_SELF)))
    assert expected.iterations <= 25
    for method, options in [
        ("oesom", {}),
        ("interior-point", {}),
        ("auto", {"gauss_newton": True}),
    ]:
        result = sc.solve(sc.ControlProblem(**make(MPI.COMM_SELF), **options), method)
        assert result.converged and result.objective == pytest.approx(expected.objective, rel=1e-9)


def test_the_taylor_test_notices_an_inexact_hessian():
    taylor = sc.taylor_test(sc.ControlProblem(**semilinear(MPI.COMM_SELF), gauss_newton=True))
    assert not taylor.passed and taylor.hessian_order == pytest.approx(2, abs=0.2)


def test_a_group_is_on_or_off_as_a_whole():
    case = elasticity(MPI.COMM_SELF)
    sc.solve(sc.ControlProblem(**case))
    zero = case["control"].x.array.reshape(-1, 2) == 0
    assert everywhere(zero[:, 0] == zero[:, 1]) and 0 < zero.sum() < zero.size
