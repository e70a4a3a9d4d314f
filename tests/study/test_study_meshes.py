"""Groups by formula, flat meshes in space, and measurements on a curved wall."""

import shutil
from pathlib import Path

import pytest
from workbench import COMM

from sparsecontrol import read_mesh
from sparsecontrol.linalg.collective import on_root
from sparsecontrol.study.model import Model
from sparsecontrol.study.study import parse_study

CASES = Path(__file__).parent / "cases"
OFF = "control.bounds = [0, 0]\n"


def case(bench, name):
    on_root(COMM, lambda: shutil.copytree(CASES, bench.folder, dirs_exist_ok=True))
    return (CASES / f"{name}.toml").read_text()


@pytest.mark.parallel
def test_groups_by_formula_are_in_scaled_lengths_and_keep_their_names(bench):
    summary = bench.run(
        OFF
        + """
        mesh = { file = "halves.msh", scale = 2, refine = 1 }
        pde.conductivity = { "Near-Side" = 1, default = 3 }
        boundary = [{ on = "left", dirichlet = 0 }, { on = "far end", flux = 3 }]
        target.value = "min(3*x, 1 + x)"
        [groups]
        Near-Side = { region = "x <= 0.5" }
        "far end" = { boundary = "x > 2 - 1e-9" }
        """
    )
    assert summary["tracking_error"] < 1e-12
    assert summary["heat_balance"]["boundaries"] == pytest.approx({"left": -6, "far end": 6})


@pytest.mark.parametrize("scale", [3, 0.001, 7e5])
def test_rounding_does_not_decide_what_belongs_to_a_group(scale):
    for tenths in range(1, 10):
        edge = f"{scale * tenths / 10:.6g}"
        groups = f'groups = {{ a.region = "x <= {edge}", b.region = "x >= {edge}" }}'
        text = f"mesh = {{ unit_square = 10, scale = {scale} }}\ntarget.value = 0\n{groups}"
        domain = parse_study(text, Path("study.toml")).mesh.domain(COMM)
        assert (len(domain.cells("a")), len(domain.cells("b"))) == (20 * tenths, 200 - 20 * tenths)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("group", "said"),
    [
        ('a.boundary = "0.4 < x < 0.6"', "'a'"),
        ('a.region = "sqrt(x - 0.9)"', "NaN"),
        ('left.boundary = "x < 0.1"', "'left'"),
    ],
)
def test_a_group_that_cannot_be_made(bench, capsys, group, said):
    assert bench.status(f'mesh.file = "halves.msh"\ntarget.value = 1\ngroups.{group}') == 2
    error = COMM.bcast(capsys.readouterr().err)
    assert "[groups]" in error and said in error


def test_a_flat_mesh_at_a_height_is_plane(bench):
    study = case(bench, "raised_csv")
    plain = bench.run(study)
    assert plain["rms_error"] < 0.2 * plain["rms_error_without_control"]
    bench.write("raised.csv", "x,y,z,value\n0.5,0.5,0.5,1\n0.8,0.2,0.5,2\n")
    assert bench.run(study)["objective"] == pytest.approx(plain["objective"])
    formula = bench.run(study.replace('file = "raised.csv"', 'value = "4 * z"'))
    assert formula["rms_error_without_control"] == pytest.approx(2)


def test_a_flat_solid_at_a_height(bench):
    summary = bench.run(case(bench, "raised_elasticity"))
    assert summary["rms_error"] < 0.5 * summary["rms_error_without_control"]
    assert summary["rms_error_without_control"] == pytest.approx(0.01)


@pytest.mark.parallel
def test_sensors_on_the_true_circle(bench):
    summary = bench.run(case(bench, "sensors_on_rim"))
    # The penalty at 5 % of its critical weight leaves about 5 % of the error.
    assert summary["rms_error"] == pytest.approx(0.05, abs=0.01)


def test_a_model_on_another_mesh_and_of_another_degree(bench):
    text = 'mesh.file = "halves.msh"\npde.source = 2\ntarget.value = "x * (2 - x)"\n'
    study = parse_study(text + 'boundary = { on = "left", dirichlet = 0 }', bench.study)

    def error(**options):
        model = Model(study, COMM, **options)
        return model.tracking.errors(model.simulate())["rms_error"]

    finer = read_mesh(bench.folder / "halves.msh", COMM, refine=1)
    assert error(degree=2) < 1e-12 < error(domain=finer) < 0.4 * error()
