"""Radiation, conductivities and the figures of the summary, on problems with known answers."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from scipy.optimize import brentq

from sparsecontrol import load_result

OFF = "control.bounds = [0, 0]\n"
SIGMA = 5.670374419e-8


def value_at(function, *point):
    x = function.function_space.tabulate_dof_coordinates()[:, : len(point)]
    (node,) = np.flatnonzero(np.isclose(x, point).all(axis=1))
    return function.x.array[node]


def stored_state(bench):
    return load_result(bench.out, MPI.COMM_SELF).fields["state"]


def rectangle(xs, ys):
    """A grid of quadrilaterals as Gmsh text, with lines left, right, bottom and top."""
    number = np.arange(1, len(xs) * len(ys) + 1).reshape(len(ys), len(xs))
    nodes = [f"{number[j, i]} {x} {y} 0" for j, y in enumerate(ys) for i, x in enumerate(xs)]
    sides = {"left": number[:, 0], "right": number[:, -1], "bottom": number[0], "top": number[-1]}
    cells = [
        f"1 2 {tag} {tag} {a} {b}"
        for tag, line in enumerate(sides.values(), 1)
        for a, b in zip(line, line[1:], strict=False)  # noqa: RUF007
    ]
    cells += [f"3 2 5 5 {a} {a + 1} {a + 1 + len(xs)} {a + len(xs)}" for a in number[:-1, :-1].flat]
    sections = {
        "PhysicalNames": [f'1 {tag} "{name}"' for tag, name in enumerate(sides, 1)],
        "Nodes": nodes,
        "Elements": [f"{k} {cell}" for k, cell in enumerate(cells, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return "\n".join([*lines, ""])


@pytest.mark.parallel
@pytest.mark.parametrize(("unit", "zero"), [("K", 0), ("°C", 273.15)])
def test_nafems_t2_radiation(bench, unit, zero):
    summary = bench.run(
        OFF
        + f"""
        mesh = {{ unit_square = 3, scale = 0.1 }}
        units = {{ state = "{unit}", length = "m" }}
        pde.conductivity = 55.6
        target.value = 0
        boundary = [
            {{ on = "left", dirichlet = {1000 - zero} }},
            {{ on = "right", radiation = {{ emissivity = 0.98, ambient = {300 - zero} }} }},
        ]
        """
    )
    end = brentq(lambda t: 556 * (1000 - t) - 0.98 * SIGMA * (t**4 - 300**4), 300, 1000)
    assert end == pytest.approx(927.004, abs=1e-3)
    power = 55.6 * (1000 - end)  # through a width of 0.1
    figures = [summary[f"state_{name}"] + zero for name in ("min", "mean", "max")]
    assert figures == pytest.approx([end, (end + 1000) / 2, 1000], rel=1e-9)
    assert summary["peak_to_valley"] == pytest.approx(1000 - end)
    assert summary["heat_balance"]["boundaries"] == pytest.approx({"left": power, "right": -power})
    assert summary["units"]["state"] == unit


def test_nafems_t3_transient(bench):
    bench.run(
        OFF
        + """
        mesh = { unit_square = 20, scale = 0.1 }
        target.value = 0
        boundary = [
            { on = "left", dirichlet = 0 },
            { on = "right", dirichlet = "100*sin(pi*t/40)" },
        ]
        [pde]
        type = "heat"
        conductivity = 35
        capacity = "440.5 * 7200"
        end_time = 32
        steps = 64
        """
    )
    assert value_at(stored_state(bench)[-1], 0.08, 0.05) == pytest.approx(36.6, abs=0.1)
    balance = bench.summary()["heat_balance"]
    assert balance["stored"] == pytest.approx(sum(balance["boundaries"].values()), rel=1e-9)
    assert balance["stored"] > 1e5


def test_nafems_t4_convection(bench):
    bench.write("t4.msh", rectangle(np.linspace(0, 0.6, 49), np.linspace(0, 1, 81)))
    bench.run(
        OFF
        + """
        mesh.file = "t4.msh"
        pde.conductivity = 52
        target.value = 0
        boundary = [
            { on = "bottom", dirichlet = 100 },
            { on = ["right", "top"], robin = { coefficient = 750 } },
        ]
        """
    )
    assert value_at(stored_state(bench), 0.6, 0.2) == pytest.approx(18.25, abs=0.03)


RADIATING = """
mesh = { unit_square = 3, scale = 0.1 }
pde.conductivity = 50
boundary = [{ on = "right", radiation = { emissivity = 0.5, ambient = AMBIENT } }]
units.state = "K"
target.value = 800
control = { boundary = "right", l2 = 1e-12, bounds = [0, 1e5] }
"""


@pytest.mark.parametrize("ambient", [293, 3])
def test_a_control_heats_a_part_that_only_radiates(bench, ambient):
    summary = bench.run(RADIATING.replace("AMBIENT", str(ambient)))
    power = 0.5 * SIGMA * (800**4 - ambient**4) * 0.1
    assert summary["rms_error"] < 1e-3
    assert summary["rms_error_without_control"] == pytest.approx(800 - ambient)
    balance = summary["heat_balance"]
    assert [balance["supplied"], -balance["boundaries"]["right"]] == pytest.approx(
        [power] * 2, 1e-5
    )


@pytest.mark.parametrize(
    ("pde", "state"),
    [
        # The flux k(T) T' is constant, so the integral of k is linear in x.
        ("conductivity = '1000 / state'", "300 * 3^x"),
        ("conductivity = ['state / 100', 7]", "sqrt(300^2 + (900^2 - 300^2) * x)"),
    ],
)
def test_a_conductivity_that_is_undefined_at_zero(bench, pde, state):
    summary = bench.run(
        OFF
        + f"""
        mesh.unit_square = 16
        pde.{pde}
        boundary = [{{ on = "left", dirichlet = 300 }}, {{ on = "right", dirichlet = 900 }}]
        target.value = "{state}"
        """
    )
    assert summary["rms_error"] < 0.1


def test_a_loss_that_has_no_slope_at_zero(bench):
    study = """
        mesh.unit_square = 2
        pde = { nonlinear_reaction = "5.67e-8 * (state^4 - 293^4)", source = 1e3 }
        boundary = [{ on = "left", flux = 0 }]
        target.value = 500
        """
    assert bench.run(OFF + study)["state_mean"] == pytest.approx((1e3 / 5.67e-8 + 293**4) ** 0.25)


@pytest.mark.parametrize(("held", "heated", "rise"), [("left", "right", 2), ("bottom", "top", 1)])
def test_a_conductivity_for_each_direction(bench, held, heated, rise):
    study = f"""
        mesh.unit_square = 2
        pde.conductivity = [3, 6]
        boundary = [{{ on = "{held}", dirichlet = 0 }}, {{ on = "{heated}", flux = 6 }}]
        target.value = 0
        """
    summary = bench.run(OFF + study)
    assert (summary["state_max"], summary["rms_error"]) == pytest.approx(
        (rise, rise / math.sqrt(3))
    )


def test_a_state_at_which_the_conductivity_is_negative_is_not_converged(bench, capsys):
    study = """
        mesh.unit_square = 2
        pde.conductivity = "1 - state / 100"
        boundary = [{ on = "left", dirichlet = 0 }, { on = "right", dirichlet = 105 }]
        target.value = 0
        """
    assert bench.status(OFF + study) == 1
    assert "conductivity: it is -0.05" in bench.summary()["message"]
    # The integral of the conductivity is at most 50, so no state carries this flux.
    assert bench.status(OFF + study.replace("dirichlet = 105", "flux = 60")) == 2
    assert "conductivity falls to zero" in capsys.readouterr().err


def test_points_as_paraview_saves_them(bench):
    header = '"T","vtkValidPointMask","arc_length","Points:0","Points:1","Points:2"'
    bench.write("line.csv", f"{header}\n3,1,0,0.25,0.5,0\n-4,1,0.5,0.75,0.5,0\n")
    summary = bench.run(OFF + 'mesh.unit_square = 2\ntarget.file = "line.csv"')
    assert (summary["tracking_error"], summary["peak_to_valley"]) == pytest.approx((5, 7))
