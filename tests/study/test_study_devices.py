"""Devices, load cases and constraints in a study, on problems that can be solved by hand."""

import math
import shutil
import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from workbench import COMM, two_materials

from sparsecontrol import SparseControlError, load_result
from sparsecontrol.cli.progress import StopRequest
from sparsecontrol.study.study import parse_study

CASES = Path(__file__).parent / "cases"
# A power P through the right side gives the state P x, and a source f adds f (x - x²/2).
BAR = """
mesh.unit_square = 4
boundary = [{ on = "left", dirichlet = 0 }]
"""
END = '\n[[device]]\nname = "end"\nboundary = "right"\n'


def strengths(bench):
    return [float(row["strength"]) for row in bench.table("strengths")]


@pytest.mark.parallel
def test_a_fixed_device_is_rated_and_a_free_one_is_tuned(bench):
    study = BAR + 'target.value = "3 * x"' + END
    rated = bench.run(study + "strength = 1")
    assert (rated["rms_error"], rated["peak_to_valley"]) == pytest.approx((2 / math.sqrt(3), 2))
    assert rated["rms_error_without_control"] == pytest.approx(math.sqrt(3))
    assert bench.run(study)["rms_error"] < 1e-10
    (row,) = bench.table("strengths")
    assert (list(row), row["device"], row["case"], row["time"]) == (
        ["device", "case", "time", "strength"],
        *("end", "", ""),
    )
    (row,) = bench.table("actuators")
    assert [float(cell) for cell in row.values()] == pytest.approx([1, 0.5, 0, 3])


@pytest.mark.parametrize(
    ("before", "after", "key", "per_power"),
    [
        ("constraints.max_total = 2", "", "max_total", 1),
        ("constraints.max_state = 2", "", "max_state", 1),
        ("constraints.max_state = { near = 1 }", "", "max_state", 2),
        ("constraints.max_state = { right = 2, default = 1.9 }", "", "max_state", 1),
        ("", "limits = [0, 2]", "limits", 1),
    ],
)
def test_what_a_limit_costs(bench, before, after, key, per_power):
    study = BAR + 'groups.near.region = "x <= 0.5"\ntarget.value = "3 * x"\n'
    summary = bench.run(study + before + END + after)
    assert strengths(bench) == pytest.approx([2])
    # The cost is (3 - P)² / 6, and the error (3 - P) / √3.
    (binding,) = summary["binding_limits"]
    assert (binding["limit"], binding["multiplier"]) == (key, pytest.approx(per_power / 3))
    assert binding["rms_per_unit"] == pytest.approx(per_power / math.sqrt(3))


def test_limits_that_cannot_be_met(bench):
    limits = "constraints = { min_state = { right = 5 }, max_total = 2 }"
    assert bench.status(BAR + "target.value = 0\n" + limits + END) == 1
    assert bench.summary()["violation"] > 0.1
    assert "min_state" in bench.summary()["message"]


@pytest.mark.parallel
def test_each_case_replaces_what_it_names_and_no_more(bench):
    cases = """
        [[case]]
        name = "=as it is"
        [[case]]
        target.value = "5 * x"
        [[case]]
        target.value = "7 + 3 * x"
        boundary = [{ on = "LEFT", dirichlet = 7 }, { on = "right", flux = "1 + 0 * y" }]
        [[case]]
        boundary = [{ on = "right", robin = { coefficient = 2, ambient = 1 } }]
        [[case]]
        weight = 4
        pde.source = 8
        target.value = "8 * (x - x^2 / 2) - x"
        """
    summary = bench.run(BAR + 'pde.degree = 2\ntarget.value = "3 * x"' + cases + END)
    assert strengths(bench) == pytest.approx([3, 5, 2, 7, -1])
    assert [row["case"] for row in bench.table("strengths")][:2] == ["'=as it is", "case 2"]
    assert summary["tracking_error"] < 1e-9
    assert [case["state_max"] for case in summary["cases"][:4]] == pytest.approx([3, 5, 10, 3])
    assert (summary["state_max"], summary["total_strength"]) == pytest.approx((10, 7))
    assert float(bench.table("actuators")[0]["strength"]) == pytest.approx(7)
    balance = summary["cases"][3]["heat_balance"]
    assert balance["boundaries"] == pytest.approx({"left": -3, "right": -4})
    stored = load_result(bench.out, MPI.COMM_SELF).fields["state_case 2"]
    assert stored.x.array.max() == pytest.approx(5)


def test_the_weights_of_cases_and_a_mean_that_is_ignored(bench):
    cases = """
        case = [{ name = "a", target.value = "9 + 2 * x" }, { weight = 3, target.value = "3 * x" }]
        target.ignore = "mean"
        """
    summary = bench.run(BAR + cases + END + 'strength = { A = 1, "case 2" = 1 }')
    # The errors are x - 1/2 and 2 x - 1.
    assert summary["tracking_error"] == pytest.approx(math.sqrt(13 / 12))
    assert summary["objective"] == pytest.approx(13 / 24)
    assert (summary["rms_error"], summary["peak_to_valley"]) == pytest.approx((0.5204165, 2))


def test_peak_to_valley_is_that_of_one_case(bench):
    cases = 'case = [{ target.value = "9 + 2 * x" }, { target.value = "4 * x" }]\n'
    summary = bench.run(BAR + cases + END + "strength = 1")
    assert summary["error_max"] - summary["error_min"] == pytest.approx(10)
    assert summary["peak_to_valley"] == pytest.approx(3)


def test_a_device_that_lies_on_held_nodes_is_in_the_heat_balance(bench):
    device = '[[device]]\nboundary = "top"\nstrength = 2'
    balance = bench.run(BAR + "target.value = 0\n" + device)["heat_balance"]
    assert (balance["supplied"], balance["boundaries"]["left"]) == pytest.approx((2, -2))


INSULATED = """
mesh.unit_square = 2
groups.all.region = "1"
boundary = [{ on = "left", flux = 0 }]
pde = { type = "heat", capacity = 2, end_time = 4, steps = 4 }
"""


@pytest.mark.parallel
def test_a_schedule(bench):
    study = INSULATED + 'target.value = "t^2"\n'
    device = '[[device]]\nregion = "all"\n'
    cases = 'case = [{}, { pde.initial = 1, target.value = "1 + t" }]\n'
    summary = bench.run(study + cases + device)
    assert strengths(bench) == pytest.approx([2, 6, 10, 14, 2, 2, 2, 2])
    assert [row["time"] for row in bench.table("strengths")][:4] == ["1.0", "2.0", "3.0", "4.0"]
    assert [case["heat_balance"]["stored"] for case in summary["cases"]] == pytest.approx([32, 8])
    assert bench.run(study + device + 'strength = "4 * t - 2"')["rms_error"] < 1e-10
    summary = bench.run(study + device + "max_rate = 3")
    assert np.diff(strengths(bench)) == pytest.approx([3, 3, 3])
    assert [row["limit"] for row in summary["binding_limits"]] == ["max_rate"]


def test_a_device_makes_up_for_radiation(bench):
    study = """
        mesh = { unit_square = 3, scale = 0.1 }
        pde.conductivity = 50
        boundary = [{ on = "right", radiation = { emissivity = 0.5, ambient = 20 } }]
        units.state = "C"
        target.value = 500
        control.boundary = "right"
        """
    bench.run(study + END)
    power = 0.5 * 5.670374419e-8 * (773.15**4 - 293.15**4) * 0.1
    assert strengths(bench) == pytest.approx([power])
    placed = bench.run(study + "placement.radius = 0.01", "--actuators=1", command="place")
    assert placed["heat_balance"]["boundaries"]["right"] == pytest.approx(-strengths(bench)[0])
    assert strengths(bench) == pytest.approx([power], rel=0.02)


SPOTS = """
mesh.unit_square = 10
constraints.max_state = 0.9
case = [{ target.value = "sin(pi*x) * sin(pi*y)" }, { target.value = "x * y", weight = 2 }]
[placement]
size = [0.2, 0.1]
limits = [0, 2]
[[device]]
name = 'the "first" \\ one'
position = [0.25, 0.7]
radius = 0.08
strength = { "case 1" = 1, "case 2" = 0.25 }
"""


def test_a_layout_is_resumed_and_fed_back(bench):
    whole = bench.run(SPOTS, "--actuators=2", command="place")
    expected, tables = strengths(bench), (bench.out / "devices.toml").read_text()
    assert [device["placed"] for device in whole["devices"]] == [False, True, True]
    assert whole["state_max"] <= 0.9 + 1e-8
    rows = bench.table("tradeoff")
    assert 0 < float(rows[1]["rms_floor"]) < float(rows[1]["rms_error"])
    assert float(rows[1]["rms_error"]) == pytest.approx(whole["rms_error"])

    quick = SPOTS.replace("[placement]", "[placement]\nfloor = false")
    bench.run(quick, "--actuators=1", command="place")
    resumed = bench.run(quick, "--actuators=2", "--resume", command="place")
    assert resumed["tracking_errors"] == pytest.approx(whole["tracking_errors"], rel=1e-6)
    for study in (SPOTS, SPOTS.split("[[device]]")[0]):
        assert bench.run(study + tables)["rms_error"] == pytest.approx(whole["rms_error"], rel=1e-8)
        assert strengths(bench) == pytest.approx(expected, rel=1e-6)
    assert len(tomllib.loads(tables)["device"]) == 3


@pytest.mark.parametrize("command", ["solve", "place"])
def test_a_signal_before_any_answer_leaves_a_run_that_can_be_resumed(bench, monkeypatch, command):
    study = BAR + 'target.value = "3 * x"\nplacement = { actuators = 1, floor = false }' + END
    with monkeypatch.context() as patch:
        patch.setattr(StopRequest, "made", lambda _: True)
        assert bench.status(study, command=command) == 1
    assert "--resume" in bench.summary()["message"]
    assert bench.run(study, "--resume", command=command)["rms_error"] < 1e-9


def test_a_target_that_needs_no_device(bench):
    summary = bench.run(BAR + "target.value = 0", "--actuators=1", command="place")
    assert (summary["actuators"], summary["total_strength"], bench.table("strengths")) == (0, 0, [])


def test_each_case_may_track_a_stored_field(bench):
    once, twice = two_materials(), two_materials().split("$NodeData")[1].splitlines()
    rows = [f"{row.split()[0]} {2 * float(row.split()[1])}" for row in twice[9:-1]]
    bench.write(
        "two.msh", "\n".join([once + "$NodeData", "1", '"twice"', *twice[3:9], *rows, twice[-1]])
    )
    study = BAR.replace("unit_square = 4", 'file = "two.msh"') + 'target.field = "measured"\n'
    bench.run(study + 'case = [{ target.field = "twice" }, {}]' + END)
    assert strengths(bench) == pytest.approx([1, 0.5], rel=0.02)  # The mean of y is 1/2.


def test_devices_track_measurements(bench):
    bench.write("points.csv", "x,y,value\n0.25,0.5,11\n0.75,0.1,12\n")
    summary = bench.run(BAR + 'target = { file = "points.csv", ignore = "mean" }' + END)
    assert (strengths(bench), summary["rms_error"]) == (pytest.approx([2]), pytest.approx(0))


def test_a_checkpoint_of_the_first_release_with_devices_that_overhang(bench):
    study = (CASES / "overhang.toml").read_text()
    bench.out.mkdir()
    shutil.copy(CASES / "overhang-0.1.0.npz", bench.out / "checkpoint.npz")
    kept = bench.run(study, "--resume", "--actuators=2", command="place")
    assert kept["tracking_errors"] == pytest.approx([0.23046257892572755, 0.06020438936833213])
    centres = [device["position"] for device in kept["devices"]]
    np.testing.assert_allclose(centres, [[0.125, 0], [1, 0.875]], atol=1e-12)
    assert kept["tracking_error"] == pytest.approx(kept["tracking_errors"][1], rel=0.1)
    more = bench.run(study, "--resume", "--actuators=3", command="place")
    assert more["tracking_error"] < kept["tracking_error"]


def test_a_strength_is_capped_by_the_bound_times_the_true_area(bench):
    bench.run((CASES / "cap_exceeded.toml").read_text(), command="place")
    assert strengths(bench) == pytest.approx([100 * math.pi * 0.112**2])


@pytest.mark.parametrize(
    ("command", "text", "said"),
    [
        ("solve", "[[case]]", "add [[device]] tables"),
        ("path", "target.ignore = 'mean'", "[target] ignore: it needs devices"),
        ("path", END, "path varies a field"),
        ("solve", "constraints.max_state.rim = 1" + END, "max_state: There is no region 'rim'"),
        ("solve", "constraints = { min_state = 2, max_state = 1 }" + END, "above max_state"),
        ("solve", "[[device]]\nposition = [0.5, 0.5, 1]", "the mesh is 2D"),
        ("solve", "[[device]]\nposition = [50, 0.5]", "lies outside"),
        ("solve", "case = [{ boundary = { on = ['left', 'top'], flux = 1 } }]" + END, "overlaps"),
    ],
)
def test_a_mistake_that_the_command_or_the_mesh_reveals(bench, capsys, command, text, said):
    assert bench.status(BAR + "target.value = 1\n" + text, command=command) == 2
    assert said in COMM.bcast(capsys.readouterr().err)


RADIANT = "case = [{ boundary = { on = 2, radiation = { emissivity = 1, ambient = 0 } } }]"
SOLID = "pde = { type = 'elasticity', young = 1, poisson = 0.3 }\ntarget.value = [0, 'free']\n"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("device = [{}]", "give one of region, boundary, position"),
        ("device = [{ region = 1, radius = 1 }]", "fills its region"),
        ("device = [{ region = 1, strength = 1, limits = [0, 1] }]", "excludes strength"),
        ("device = [{ region = 1, strength = [1, 2] }]", "strength: give a number"),
        ("device = [{ region = 1, strength.idle = 1 }]", "the study has none"),
        ("device = [{ region = 1, name = 'a' }, { region = 2, name = 'A' }]", "name of its own"),
        ("device = [{ region = 1, max_rate = 1 }]", "steady"),
        ("device = [" + "{ region = 1 }," * 1001 + "]", "limit of 1000"),
        ("case = [" + "{}," * 101 + "]", "limit of 100"),
        ("case = [{ name = 'a' }, { name = 'a' }]", "name of its own"),
        ("case = [{ pde.conductivity = 2 }]", "[[case]] 1 pde conductivity: there is no such key"),
        ("case = [{ boundary = { on = 'left', flux = 1 } }]", "where the state is held"),
        ("placement = { shape = 'rod', radius = 1, length = 2 }", "axis: it is missing"),
        ("placement = { shape = 'disk', size = [1, 1] }", "'disk' takes radius"),
        ("placement.size = [1, -1]", "size must be a positive number"),
        ("placement.direction = 'normal'", "only a force"),
        ("constraints.max_state = -inf", "no state can meet it"),
        ("groups.a = 'x < 1'", '{ boundary = "z < 1e-6" }'),
        ("groups.a.boundary = 'x == 1'", "abs("),
        ("mesh.size = 0.1", "STEP"),
        ("units.state = '°F'\n" + RADIANT, '"K" or "C", not \'°F\''),
        ("units = { state = 'K', length = 'mm' }\n" + RADIANT, "metres and watts"),
        (SOLID + "placement.limits = [[0, 1], [0, 0]]", "crossed"),
        (SOLID + "placement = { direction = [0, 1], limits = [[0, 0], [1, 1]] }", "one number"),
        (SOLID + "case = [{ target.value = [0, 0] }]", "leave the components free"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_in_a_table(text, said):
    target = "" if text.startswith(SOLID) else "target.value = 1\n"
    with pytest.raises(SparseControlError) as caught:
        parse_study(BAR + target + text, Path("study.toml"))
    assert said in str(caught.value)
