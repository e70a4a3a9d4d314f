"""Each key of a study means what the manual says, shown on problems with known answers."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from workbench import SMOOTH, SMOOTH_OBJECTIVE

from sparsecontrol import load_result

OFF = "control.bounds = [0, 0]\n"
HALVES = """
mesh.file = "halves.msh"
pde.conductivity = { stahl = 1, "Kühl körper" = 3 }
boundary = [{ on = "left", dirichlet = 0 }, { on = 2, dirichlet = 4 }]
"""


@pytest.mark.parallel
def test_reference_value(bench):
    summary = bench.run(SMOOTH)
    assert summary["objective"] == pytest.approx(SMOOTH_OBJECTIVE, rel=1e-8)
    stored = load_result(bench.out)
    assert set(stored.fields) == {"control", "state", "adjoint", "target"}
    assert len(stored.history) == summary["iterations"] + 1
    assert summary["study"]["penalty"] == {"weight": 1e-3}


def test_every_term_of_diffusion(bench):
    # The state 1 + x^2 + x y lies in the space.
    summary = bench.run(
        OFF
        + """
        mesh = { unit_square = 2, refine = 1 }
        target.value = "1 + x^2 + x*y"
        boundary = [
            { on = ["left", "bottom"], dirichlet = "1 + x^2" },
            { on = "right", flux = "2 * (2 + y)" },
            { on = "top", flux = "x^2", robin = { coefficient = 4, ambient = "1 + x^2 + 1.25*x" } },
        ]
        [pde]
        degree = 2
        conductivity = "1 + x"
        velocity = [3, "y"]
        reaction = 5
        nonlinear_reaction = "state^2"
        source = "-(2 + 4*x + y) + 3*(2*x + y) + x*y + 5*(1 + x^2 + x*y) + (1 + x^2 + x*y)^2"
        """
    )
    assert summary["tracking_error"] < 1e-9


@pytest.mark.parallel
def test_materials_and_targets_by_region(bench):
    exact = 'target.value = { Stahl = "6*sqrt(x)^2", 4 = "2 + 2*x" }'
    assert bench.run(OFF + HALVES + exact)["tracking_error"] < 1e-12


def test_formulas_at_the_limits_compile(bench):
    long, deep = "+".join(["x-x"] * 800), "(" * 48 + "x" + " and y)" * 48
    study = f'mesh.unit_square = 2\npde.source = "({long}) + {deep} - 1"\ntarget.value = 0\n'
    assert bench.run(OFF + study)["tracking_error"] < 1e-12


def test_tracked_region_and_scale(bench):
    # The mesh is 2 wide, and the error of 1 is tracked on half of its area.
    study = 'mesh.scale = 2\ntarget = { value = "1 + 3*x + 0*sqrt(1 - x)", region = "stahl" }'
    summary = bench.run(OFF + HALVES + study)
    assert (summary["tracking_error"], summary["rms_error"]) == pytest.approx((math.sqrt(2), 1))


def test_a_stored_field_is_a_target_like_its_formula(bench):
    study = HALVES + "control.l2 = 1e-3\npenalty.weight = 1e-2\n"
    formula = bench.run(study + 'target.value = "x*y"')
    assert formula["support_fraction"] > 0
    stored = bench.run(study + 'target.field = "Measured"')
    assert stored["objective"] == pytest.approx(formula["objective"], rel=1e-12)


@pytest.mark.parallel
def test_measurements_are_tracked_at_their_points(bench):
    bench.write("probes.csv", "X;Y;T\n0,1;0,3;3,6\n0,9;0,7;-0,2\n")
    study = HALVES + 'target.file = "probes.csv"\n'
    summary = bench.run(OFF + study)
    assert summary["tracking_error"] == pytest.approx(5)  # The state is 0.6 and 3.8 there.
    assert summary["objective"] == pytest.approx(12.5)


def test_l1_tracking_takes_the_median(bench):
    # A flux gives the states c x. The target is 2 x but for an outlier, which L2 would follow.
    bench.run(
        """
        mesh.unit_square = 4
        boundary = [{ on = "left", dirichlet = 0 }]
        target = { value = "2*x + 100*(x == 0.5)", norm = "l1" }
        control = { boundary = "right", bounds = [-50, 50] }
        """.replace("x == 0.5", "0.4 < x < 0.6")
    )
    state = load_result(bench.out).fields["state"]
    x = state.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(state.x.array, 2 * x, atol=1e-6)


@pytest.mark.parametrize(
    ("plane", "along", "across"), [("stress", 1, -0.25), ("strain", 15 / 16, -5 / 16)]
)
def test_a_bar_in_tension(bench, plane, along, across):
    study = f"""
        mesh.unit_square = 2
        pde = {{ type = "elasticity", young = 10, poisson = 0.25, plane = "{plane}" }}
        boundary = [
            {{ on = "left", dirichlet = [0, "free"] }},
            {{ on = "bottom", dirichlet = ["free", 0] }},
            {{ on = "right", traction = [10, 0] }},
        ]
        target.value = ["{along}*x", "{across}*y"]
        """
    assert bench.run(OFF + study)["tracking_error"] < 1e-12


HEAT = """
mesh.unit_square = 3
boundary = [{ on = "left", dirichlet = "1 + t" }, { on = "right", flux = "2*t" }]
[pde]
type = "heat"
conductivity = 2
capacity = 3
initial = 1
source = "3 * (1 + x)"
end_time = 4
steps = 5
"""


@pytest.mark.parallel
def test_heat_with_data_that_vary_in_time(bench):
    # Implicit Euler is exact for the state 1 + t + t x, which stays 3 below the target.
    summary = bench.run(OFF + 'target.value = "4 + t + t*x"' + HEAT)
    assert summary["tracking_error"] == pytest.approx(3 * math.sqrt(4))
    assert summary["objective"] == pytest.approx(18)
    stored = load_result(bench.out)
    assert (len(stored.fields["control"]), len(stored.fields["state"])) == (5, 6)


def test_heat_tracked_at_the_end_by_actuators_that_stay_in_place(bench):
    study = """
        target = { value = "4 + t + t*x", when = "end" }
        control.l2 = 1e-2
        penalty = { type = "group_l1", relative_weight = WEIGHT }
        """
    idle = bench.run(study.replace("WEIGHT", "1.001") + HEAT)
    assert (idle["tracking_error"], idle["support_fraction"]) == (pytest.approx(3), 0)
    assert bench.run(study.replace("WEIGHT", "0.9") + HEAT)["objective"] < idle["objective"]
    on = np.array([step.x.array != 0 for step in load_result(bench.out).fields["control"]])
    assert (on == on[0]).all()
    assert 0 < on.mean() < 1


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("isotropic", "energy"), [("false", -1.227171279e-3), ("true", -1.752041570e-3)]
)
def test_viscoplastic_reference_values(bench, isotropic, energy):
    summary = bench.run(
        'mesh.unit_square = 32\npde.type = "viscoplastic"\n'
        f'penalty = {{ type = "total_variation", weight = 0.15, isotropic = {isotropic} }}'
    )
    assert summary["objective"] == pytest.approx(energy, rel=2e-8)  # Clarabel
    fields = load_result(bench.out, MPI.COMM_SELF).fields
    velocity, rigid = fields["velocity"].x.array, fields["rigid"].x.array
    assert summary["flow_rate"] == pytest.approx(velocity.sum() / 32**2)
    assert 0 < summary["rigid_fraction"] == pytest.approx(rigid.mean())


@pytest.mark.parametrize(
    ("keys", "integrand"),
    [
        ('type = "l1"', lambda s: s),
        ('type = "bridge", q = 0.5', lambda s: 2 * np.sqrt(s)),
        ('type = "fraction", q = 0.1', lambda s: 0.1 * s / (1 + 0.1 * s)),
        ('type = "logarithmic", q = 0.1', lambda s: np.log1p(0.1 * s)),
    ],
)
def test_penalties_on_a_smooth_control_held_at_zero(bench, keys, integrand):
    summary = bench.run(
        f"""
        mesh.unit_square = 12
        target.value = "sin(2*pi*x) * sin(pi*y)"
        control = {{ h1 = 1e-7, zero_on = true }}
        penalty = {{ weight = 1e-3, {keys} }}
        """
    )
    control = load_result(bench.out).fields["control"]
    i, j, _ = np.rint(12 * control.function_space.tabulate_dof_coordinates().T).astype(int)
    u = np.zeros((13, 13))
    u[i, j] = control.x.array
    assert np.count_nonzero(u) == np.count_nonzero(u[1:-1, 1:-1]) > 0
    # On this grid the stiffness matrix is the five-point stencil, and every weight is h^2.
    slopes = np.sum(np.diff(u, axis=0) ** 2) + np.sum(np.diff(u, axis=1) ** 2)
    cost = (summary["tracking_error"] ** 2 + 1e-7 * slopes) / 2
    assert summary["objective"] == pytest.approx(cost + 1e-3 * integrand(abs(u)).sum() / 144)
