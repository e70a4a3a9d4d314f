"""A run says when its mesh is too coarse, and when its limits put the target out of reach."""

import pytest

from sparsecontrol.cli import main
from sparsecontrol.study.finer import equation

DEVICES = """
[[device]]
name = "point"
position = [0.25, 0.5]
[[device]]
name = "half"
region = "Stahl"
"""
COOLED = """
mesh = { file = "halves.msh", refine = 1 }
boundary = { on = "left", robin = { coefficient = 2, ambient = 1 } }
"""
STUDIES = {
    "cases": COOLED
    + """
target = { value = "3 + sin(4 * y)", ignore = "plane" }
pde.source = 1
case = [{ name = "one" }, { name = "two", weight = 3, pde.source = -9 }]
""",
    "nonlinear in time": COOLED
    + """
target.value = "1 + 4 * t * x"
pde = { type = "heat", end_time = 1, steps = 2, initial = 1, conductivity = "1 + state / 9" }
""",
}


def fixed(bench):
    """The devices with the strengths of the last run."""
    text = ""
    for table in DEVICES.split("[[device]]")[1:]:
        rows = [row for row in bench.table("strengths") if f'"{row["device"]}"' in table]
        by_case = ", ".join(f"{row['case']} = {row['strength']}" for row in rows)
        by_step = ", ".join(row["strength"] for row in rows)
        strength = f"{{ {by_case} }}" if rows[0]["case"] else f"[{by_step}]"
        text += f"[[device]]{table}strength = {strength}\n"
    return text


@pytest.mark.parallel
@pytest.mark.parametrize("name", STUDIES)
def test_mesh_error_is_the_change_when_the_design_is_rated_at_degree_2(bench, monkeypatch, name):
    study = STUDIES[name]
    factorised = bench.run(study + DEVICES, "--mesh-check")
    monkeypatch.setitem(equation._DIRECT, 2, 0)
    monkeypatch.setattr(equation, "_MOST_ENTRIES", 0)
    iterated = bench.run(study + DEVICES, "--mesh-check")
    finer = study.replace("pde.source = 1", "pde = { source = 1 }")
    rated = bench.run(finer.replace("pde = {", "pde = { degree = 2,") + fixed(bench))
    assert "mesh_error" not in rated
    for summary, rel in ((factorised, 1e-3), (iterated, 2e-2)):
        assert summary["finer"]["state_max"] == pytest.approx(rated["state_max"], rel=1e-3)
        for coarse, fine in [(summary, rated), *zip(summary["cases"], rated["cases"], strict=True)]:
            change = abs(fine["rms_error"] / coarse["rms_error"] - 1)
            assert coarse["mesh_error"] == pytest.approx(change, rel=rel)


@pytest.mark.parallel
def test_mesh_error_of_a_field_against_the_exact_state(bench):
    """The control is held at 2, so the state is x (1 - x), which degree 2 has exactly."""
    study = """
    mesh.unit_square = 4
    boundary = { on = ["left", "right"], dirichlet = 0 }
    target.value = 0
    control = { bounds = [2, 3], l2 = 1 }
    """
    summary = bench.run(study, "--mesh-check")
    assert summary["finer"] == pytest.approx({"rms_error": 30**-0.5, "state_max": 0.25})
    assert summary["mesh_error"] == pytest.approx(30**-0.5 / summary["rms_error"] - 1)
    assert summary["state_max_at"][0] == pytest.approx(0.5)


@pytest.mark.parallel
def test_the_check_gives_a_pad_sharp_edges_and_warns_of_the_limit_that_it_passes(bench):
    """For the power q on the strip 1/3 < x < 2/3 the state peaks at 5 q / 24, between two nodes."""
    study = """
    mesh.unit_square = 3
    boundary = { on = ["left", "right"], dirichlet = 0 }
    target.value = 9
    constraints.max_state = 1
    device = { position = [0.5, 0.5], shape = "rectangle", size = [0.333333333, 1] }
    """
    summary = bench.run(study, "--mesh-check")
    peak = 5 * summary["total_strength"] / 24
    assert summary["state_max"] == pytest.approx(1)
    assert summary["finer"]["state_max"] == pytest.approx(peak, rel=2e-3)
    assert summary["finer"]["beyond_limits"] == pytest.approx(summary["finer"]["state_max"] - 1)
    assert any("passes its limit" in each for each in summary["warnings"])


def test_the_study_switches_the_check_off(bench):
    bench.write("study.toml", "mesh.unit_square = 4\ntarget.value = 0\nsolver.mesh_check = false")
    assert main(["solve", str(bench.study), "-o", str(bench.out)]) == 0
    assert "mesh_error" not in bench.summary()
    assert "not checked" in (bench.out / "report.html").read_text()


def test_a_check_that_fails_costs_no_result(bench):
    pole = 'mesh.unit_square = 4\ntarget.value = "1 / (x - 0.125)"\ncontrol.l2 = 1'
    summary = bench.run(pole, "--mesh-check")
    assert "mesh_error" not in summary
    assert ["could not be checked" in each for each in summary["warnings"]] == [True]


@pytest.mark.parametrize(("cells", "warned"), [(24, False), (3, True)])
def test_mesh_error_of_a_flow_against_the_exact_rate(bench, cells, warned):
    """Between two plates the rate is (1 - 3a/2 + a³/2) / 12, where a is twice the yield stress."""
    study = f"""
    mesh.unit_square = {cells}
    pde.type = "viscoplastic"
    boundary = {{ on = ["left", "right"], dirichlet = 0 }}
    penalty = {{ type = "total_variation", isotropic = true, weight = 0.25 }}
    """
    summary = bench.run(study, "--mesh-check")
    error = abs((1 - 0.75 + 0.0625) / 12 / summary["flow_rate"] - 1)
    assert 0.7 * error < summary["mesh_error"] < 2 * error
    assert bool(summary["warnings"]) == warned


def test_a_solid_that_locks_is_not_to_be_trusted(bench, capsys):
    study = """
    mesh.unit_square = 4
    pde = { type = "elasticity", young = 1, poisson = 0.499, source = [0, -1] }
    boundary = { on = "left", dirichlet = 0 }
    target.value = ["free", 0]
    device = [
        { position = [1, 0.5], direction = [0, 1] },
        { boundary = "top", strength = [0.01, 0.02] },
    ]
    """
    summary = bench.run(study, "--mesh-check")
    (warning,) = summary["warnings"]
    assert summary["mesh_error"] > 0.5 and "degree = 2" in warning
    assert warning in capsys.readouterr().err
    same = study.replace("[0, 1] }", f"[0, 1], strength = {summary['devices'][0]['strength']} }}")
    rated = bench.run(same.replace("young", "degree = 2, young"))
    assert summary["finer"]["rms_error"] == pytest.approx(rated["rms_error"])


HEATED = """
mesh.unit_square = 4
pde.reaction = 1
boundary = { on = "left", flux = 0 }
target.value = 10
"""
WHOLE = 'groups.all.region = "x > -1"\ndevice = { region = "all", limits = [0, MOST] }\n'


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("means", "said"),
    [
        (WHOLE.replace("MOST", "4"), "1 of 1 devices are at their limits"),
        (WHOLE.replace("MOST", "99") + "constraints.max_total = 4", "Raise [constraints] max_tot"),
        ("control = { bounds = [0, 4], l2 = 1e-3 }", "Widen [control] bounds"),
    ],
)
def test_too_little_power_is_a_warning_with_what_would_do(bench, means, said):
    """The state equals the power, so 4 leaves an error of 6, and 2.5 times as much leaves none."""
    (warning,) = bench.run(HEATED + means)["warnings"]
    assert said in warning
    assert "the rms error is 6. With 2.5 times the power" in warning


def test_enough_power_is_no_warning_and_the_wrong_sign_is_one(bench):
    assert bench.run(HEATED + WHOLE.replace("MOST", "9.9"))["warnings"] == []
    (warning,) = bench.run(HEATED.replace("10", "-10") + WHOLE.replace("MOST", "9"))["warnings"]
    assert "hardly less than with no control" in warning
