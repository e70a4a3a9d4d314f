"""What ControlProblem keeps between solves, and how it fails."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import (
    WAVY,
    constant,
    everywhere,
    integral,
    interpolated,
    poisson,
    somewhere,
    square,
    zero_on_boundary,
)
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from launch import run
from ufl import dx, grad, inner

import sparsecontrol as sc
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.pde.forms import assembly


class Plate:
    """−ν Δy + reaction(y) = u + source, with every datum open to change."""

    def __init__(self, grid=None):
        self.grid = grid = grid or square(8)
        self.space = space = fem.functionspace(grid, ("Lagrange", 1))
        self.y, self.u, self.v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
        self.target = interpolated(space, lambda x: np.sin(6 * x[0]) * x[1])
        self.nu, self.source, self.rim, self.alpha = (constant(grid, c) for c in (1, 0, 0, 1e-4))
        self.residual = (self.nu * inner(grad(self.y), grad(self.v)) - self.u * self.v) * dx
        self.residual -= self.source * self.v * dx
        self.cost = ((self.y - self.target) ** 2 + self.alpha * self.u**2) * dx
        self.bcs = [sc.Domain(grid).dirichlet(space, self.rim)]

    def problem(self, **options):
        arguments = {"residual": self.residual, "cost": self.cost, "bcs": self.bcs}
        arguments |= {"state": self.y, "control": self.u, "penalty": sc.L1(1e-3)}
        return sc.ControlProblem(**arguments | options)


@pytest.fixture
def calls(monkeypatch):
    """Counts factorisations and matrix assemblies."""
    counts = {"update": 0, "assemble_rows": 0}
    for owner, name in ((LinearSolver, "update"), (assembly, "assemble_rows")):
        original = getattr(owner, name)

        def counted(*arguments, name=name, original=original):
            counts[name] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counted)
    return counts


def test_a_linear_equation_is_assembled_and_factorised_once(calls):
    plate = Plate()
    problem = plate.problem()
    assert sc.solve(problem).iterations > 2
    problem.penalty = sc.L1(5e-4)
    plate.target.x.array[:] *= 2
    assert sc.solve(problem).iterations > 2
    assert calls == {"update": 1, "assemble_rows": 4}


def test_so_it_is_under_a_cost_that_is_not_quadratic(calls):
    plate = Plate()
    assert sc.solve(plate.problem(cost=plate.cost + plate.y**4 * dx)).iterations > 2
    assert calls["update"] == 1


def test_a_nonlinear_equation_shares_its_factors_at_an_iterate(calls):
    plate = Plate()
    result = sc.solve(plate.problem(residual=plate.residual + 50 * plate.y**3 * plate.v * dx))
    assert result.converged and calls["update"] <= 4 * result.iterations < result.pde_solves / 2


@pytest.mark.parallel
@pytest.mark.parametrize("datum", ["nu", "source", "rim", "alpha", "target", "geometry"])
def test_changed_data_are_noticed(datum):
    plates = Plate(), Plate()
    used = plates[0].problem()
    before = sc.solve(used).objective
    for plate in plates:
        if datum == "target":
            plate.target.interpolate(lambda x: x[0] * (x[1] > 0.8))
        elif datum == "geometry":
            plate.grid.geometry.x[:] *= 1.5
        else:
            getattr(plate, datum).value += 3
    after = sc.solve(used).objective
    assert after == pytest.approx(sc.solve(plates[1].problem()).objective, rel=1e-10)
    assert after != pytest.approx(before, rel=1e-3)


@pytest.mark.parallel
def test_the_functions_hold_the_optimum_and_a_large_offset_costs_no_digits():
    plate = Plate()
    expected = sc.solve(plate.problem()).objective
    plate.rim.value, plate.u.x.array[:] = 1e5, 0
    plate.target.x.array[:] += 1e5
    result = sc.solve(plate.problem())
    assert result.objective == pytest.approx(expected, rel=1e-8)
    a = inner(grad(ufl.TrialFunction(plate.space)), grad(plate.v)) * dx
    options = {
        "petsc_options": {"pc_type": "lu", "ksp_type": "preonly"},
        "petsc_options_prefix": "t",
    }
    state = LinearProblem(a, plate.u * plate.v * dx, bcs=plate.bcs, **options).solve()
    assert everywhere(np.abs(state.x.array - plate.y.x.array) < 1e-8)
    size = interpolated(plate.space, lambda x: 0 * x[0])
    size.x.array[:] = np.abs(plate.u.x.array)
    assert integral(plate.cost + 1e-3 * size * dx) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("alpha", [1e-4, 0])
def test_a_region_that_most_ranks_do_not_reach(alpha):
    objectives = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        grid = square(12, comm)
        domain = sc.Domain(grid, regions={"spot": lambda x: np.maximum(x[0], x[1]) < 0.26})
        problem = poisson(grid, "smooth", alpha, 1e-5, region=domain.dx("spot"))
        problem.control.x.array[:] = 1
        objectives.append(sc.solve(problem).objective)
        outside = problem.control.function_space.tabulate_dof_coordinates().max(axis=1) > 0.26
        assert everywhere(problem.control.x.array[outside] == 0)
        assert somewhere(problem.control.x.array)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("penalty", [sc.L1(1e-3), sc.GroupL1(1e-3), sc.TotalVariation(1e-3)])
@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_fewer_cells_than_ranks(penalty, method):
    results = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        plate = Plate(square(1, comm))
        problem = plate.problem(residual=plate.residual + plate.y * plate.v * dx, bcs=[])
        problem.penalty = penalty
        results.append(sc.solve(problem, method))
    assert results[0].converged
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_pure_neumann_problem_is_an_error_that_loses_nothing(solver):
    plate = Plate()
    plate.u.x.array[:] = 3
    with pytest.raises(sc.SparseControlError, match=r"singular.*boundary conditions"):
        sc.solve(plate.problem(bcs=[]), linear_solver=solver)
    assert everywhere(plate.u.x.array == 3)


@pytest.mark.parallel
@pytest.mark.parametrize(("datum", "cause"), [("target", "the cost"), ("u", "starting point")])
def test_a_nan_on_one_rank_is_an_error_on_all(datum, cause):
    plate = Plate()
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        getattr(plate, datum).x.array[0] = np.nan
    with pytest.raises(sc.SparseControlError, match=f"NaN.*{cause}|{cause}.*NaN"):
        sc.solve(plate.problem())


def with_tag(plate, number):
    tags = mesh.meshtags(plate.grid, 2, np.arange(1, dtype=np.int32), 7)
    return ufl.Measure("dx", domain=plate.grid, subdomain_data=tags)(number)


def other(plate, degree):
    return fem.Function(fem.functionspace(plate.grid, ("Lagrange", degree)))


MISTAKES = {
    r"tag 9, but the mesh has only \[7\]": lambda p: {"region": with_tag(p, 9)},
    r"tag 8": lambda p: {"cost": p.cost + p.y * with_tag(p, 8)},
    r"no subdomain_data": lambda p: {"region": dx(1)},
    r"dx or ds measure": lambda p: {"region": "heaters"},
    r"crossed": lambda p: {"bounds": (1, -1)},
    r"bound is NaN": lambda p: {"bounds": (np.nan, None)},
    r"pair": lambda p: {"bounds": 3},
    r"lower bound must be a number": lambda p: {"bounds": ("low", 1)},
    r"penalty such as L1": lambda p: {"penalty": 1e-3},
    r"not negative": lambda p: {"penalty": sc.L1(p.target)},
    r"linear function": lambda p: {"penalty": sc.L1(1, operator=np.eye(3))},
    r"measure such as dx": lambda p: {"cost": p.y**2},
    r"test or trial": lambda p: {"cost": p.v * dx},
    r"cost or a misfit": lambda p: {"cost": None},
    r"one test function": lambda p: {"residual": ufl.TrialFunction(p.space) * p.v * dx},
    r"does not depend on the control": lambda p: {"residual": p.y * p.v * dx},
    r"linear in its test function": lambda p: {"residual": p.residual + p.v * p.v * dx},
    r"different Functions": lambda p: {"control": p.y},
    r"must be a dolfinx.fem.Function": lambda p: {"control": p.v},
    r"another function space": lambda p: {"bcs": [zero_on_boundary(other(p, 2).function_space)]},
    r"P2.*Use P1 or DG0": lambda p: {
        "control": (u := other(p, 2)),
        "residual": (p.y - u) * p.v * dx,
    },
    r"\(2, 0.5\) lies outside": lambda p: {"misfit": sc.PointMisfit([[2, 0.5]], [1])},
    r"L1Misfit needs a state equation that is linear": lambda p: {
        "misfit": sc.L1Misfit(p.target),
        "residual": p.residual + 50 * p.y**3 * p.v * dx,
    },
}


@pytest.mark.parallel
@pytest.mark.parametrize("cause", MISTAKES)
def test_mistakes_are_named(cause):
    plate = Plate()
    with pytest.raises(sc.SparseControlError, match=cause):
        sc.solve(plate.problem(**MISTAKES[cause](plate)))


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "oesom", "interior-point"])
def test_a_step_on_which_the_state_blows_up_is_shortened(method, monkeypatch):
    """−Δy = eʸ + u has no solution for a large u, which the first Newton step asks for."""
    from sparsecontrol.composite.problem import Composite

    plate, trials, attempt = Plate(), [], Composite.try_evaluate
    monkeypatch.setattr(
        Composite, "try_evaluate", lambda *a: trials.append(attempt(*a)) or trials[-1]
    )
    plate.target.interpolate(lambda x: 3 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    problem = plate.problem(residual=plate.residual - ufl.exp(plate.y) * plate.v * dx)
    assert sc.solve(problem, method).converged
    assert None in trials


def test_a_state_equation_without_a_solution_at_the_start_is_an_error():
    plate = Plate()
    plate.source.value = 1e3
    problem = plate.problem(residual=plate.residual - ufl.exp(plate.y) * plate.v * dx)
    with pytest.raises(sc.SparseControlError, match="did not solve the state equation"):
        sc.solve(problem)


AFTER_A_KILL = """
import sys, pathlib
from mpi4py import MPI
import ufl
from dolfinx import fem, jit, mesh
from sparsecontrol.pde.forms.compilation import compile_form

jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (1, "")
form = 3 * ufl.dx(mesh.create_unit_interval(MPI.COMM_WORLD, 4))
compile_form(form, "a form")
if MPI.COMM_WORLD.rank == 0:
    for mark in pathlib.Path(sys.argv[1]).rglob("*.cached"):
        mark.unlink()
print(round(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(compile_form(form, "a form"))), 9))
"""


def test_a_run_killed_while_compiling_does_not_block_the_next(tmp_path):
    done = run("-c", AFTER_A_KILL, tmp_path, ranks=2, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert done.stdout.count("3.0") == 2, done.stderr
    assert f"remove {tmp_path}" in done.stderr


def test_the_wavy_problem_accepts_plain_numbers_for_bounds():
    problem = poisson(8, *WAVY, bounds=(None, 0))
    assert sc.solve(problem).converged and problem.control.x.array.max() == 0


@pytest.mark.parallel
def test_a_mesh_with_no_free_state_has_the_zero_control_and_a_warning():
    with pytest.warns(UserWarning, match="fix the whole state"):
        problem = poisson(1, "smooth", 0, 1e-3)
    problem.control.x.array[:] = 1
    result = sc.solve(problem)
    assert result.converged and result.support_fraction == 0
