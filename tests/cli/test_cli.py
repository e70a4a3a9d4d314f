import json
import math
import re
from html.parser import HTMLParser

import pytest
from launch import ROOT, run
from workbench import COMM, SMOOTH, two_materials

from sparsecontrol.cli import main


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(file.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_from_init_to_a_report_with_placed_heaters(tmp_path):
    folder = tmp_path / "my études"
    assert main(["init", str(folder)]) == 0
    done = run("-m", "sparsecontrol", "place", "study.toml", "--actuators", "2", cwd=folder)
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith("Picture: out/solution.png\n")
    header, *devices = (folder / "out/actuators.csv").read_text().splitlines()
    assert (header, len(devices)) == ("x,y,z,strength", 2)
    page = Page(folder / "out/report.html")
    assert [link[:27] for link in page.links] == ["data:image/png;base64,iVBOR"] * 3
    assert (folder / "study.toml").read_text() in page.text
    assert "dolfinx" in page.text


def test_forces_are_placed_within_their_limits(bench):
    study = (ROOT / "demos/bracket.toml").read_text().replace("../", f"{ROOT.as_posix()}/")
    summary = bench.run(study.replace("2e5", "5e4"), "--actuators=1", command="place")
    (device,) = [
        {key: float(cell) for key, cell in row.items()} for row in bench.table("actuators")
    ]
    assert device["strength_y"] == 5e4  # The rail sags, so the force lifts all it can.
    assert device["strength"] == pytest.approx(math.hypot(device["strength_x"], 5e4))
    assert device["y"] == pytest.approx((device["x"] - 0.04) * 0.11 / 0.36)  # the underside
    assert summary["tracking_errors"] == [pytest.approx(summary["tracking_error"])]


def test_the_tutorial(bench):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.S))
    bench.write("hotplate.geo", blocks["geo"])
    script = "import gmsh; gmsh.initialize(['gmsh', '-2', 'hotplate.geo'], run=True)"
    done = run("-c", script, cwd=bench.folder)
    if "OSError" in done.stderr:
        pytest.skip("Gmsh lacks its system libraries")
    summary = bench.run(blocks["toml"] + "floor = false", "--actuators=4", command="place")
    assert float(bench.table("tradeoff")[2]["rms_error"]) == pytest.approx(5.3, abs=0.3)
    assert summary["warnings"] == []
    for x, y in (device["position"] for device in summary["devices"]):  # It can be built.
        assert math.hypot(x, y) + 0.012 <= 0.11 and math.hypot(x, y + 0.097) - 0.012 >= 0.0046

    unscaled = blocks["toml"].replace("scale = 0.001", "") + "floor = false"
    small, weak = bench.run(unscaled, "--actuators=3", command="place")["warnings"]
    assert "far below the cells' size" in small and "out of reach" in weak


def test_init_overwrites_nothing(tmp_path, capsys):
    (tmp_path / "plate.msh").write_text("mine")
    assert main(["init", str(tmp_path)]) == 2
    assert "plate.msh exists" in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parallel
def test_mesh_facts(bench, capsys):
    assert main(["mesh", str(bench.folder / "halves.msh"), "--json"]) == 0
    facts = json.loads(COMM.bcast(capsys.readouterr().out))
    assert (facts["cells"], facts["measure"]) == (32, pytest.approx(1))
    assert facts["regions"] == ["Stahl", "Kühl körper", "<i>low</i>"]
    assert facts["region_measures"]["Stahl"] == pytest.approx(0.5)
    assert facts["boundary_facets"] == {"left": 4, "right": 4}
    assert main(["mesh", str(bench.folder / "halves.msh")]) == 0
    assert "'Kühl körper', area 0.5" in COMM.bcast(capsys.readouterr().out)


def test_out_of_iterations(bench, capsys):
    assert bench.status(SMOOTH.replace("30]", "inf]") + "solver.max_iterations = 2") == 1
    summary = bench.summary()
    assert (summary["converged"], summary["format_version"]) == (False, 1)
    assert "max_iterations" in summary["message"]
    assert summary["study"]["control"]["bounds"] == [-30, "inf"]
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[:5]] == ["iteration", "0", "1", "2", "Not"]


def test_names_stay_text_in_the_report(bench):
    title = "</title><script>alert(1)</script> & co"
    bench.run(f'title = "{title}"\n# </pre><i>low</i>\n' + SMOOTH)
    page = Page(bench.out / "report.html")
    assert not page.tags & {"script", "i"}
    assert page.text.count(title) == 3


def test_solver_options_reach_petsc(bench, capsys):
    options = 'state_ksp_max_it = 1, state_pc_type = "jacobi"'
    study = SMOOTH + f'solver = {{ linear_solver = "pcg", petsc_options = {{ {options} }} }}'
    assert bench.status(study) == 2
    assert re.search("DIVERGED_(ITS|MAX_IT)", capsys.readouterr().err)


def test_bad_input_under_mpirun_is_one_message(tmp_path):
    done = run("-m", "sparsecontrol", "solve", ROOT / "meshes/plate.msh", ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "plate.msh: line 1" in done.stderr


MESH = 'mesh.file = "halves.msh"\n'
TARGET = "target.value = 1\n"
BASE = MESH + TARGET


def message(capsys):
    """The one line that rank 0 printed. Other ranks print nothing."""
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", int(COMM.rank == 0))
    return COMM.bcast(err)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("study", "said"),
    [
        (BASE + "pde.conductivity = -1", "[pde] conductivity: it is -1. Make it finite and above"),
        (BASE + "pde.conductivity = '0.99 - x*y'", "[pde] conductivity: it is -"),
        (BASE + "pde.source = 'sqrt(x + y - 0.1)'", "[pde] source: it is NaN at (0.0"),
        (BASE + "pde.conductivity.stahl = 1", "no value for cells of 'Kühl körper'"),
        (BASE + "pde.source = {3 = 1, 4 = 1, 5 = 2}", "'3' and '5' overlap"),
        (BASE + "pde.source.stal = 1", "[pde] source: There is no region 'stal'"),
        (BASE + "pde.velocity = [1, 0, 0]", "[pde] velocity: it has 3 component(s)"),
        (BASE + "control.region = 'unused'", "[control] region: The region 'unused' is empty"),
        (BASE + "control.region = 'left'", "Write boundary ="),
        (BASE + "boundary = {on = 'rim', dirichlet = 0}", "[boundary] on: There is no boundary"),
        (BASE + "boundary = {on = 1, dirichlet = '1/x'}", "[boundary] dirichlet: it is inf"),
        (BASE + "boundary = {on = 1, robin.coefficient = -1}", "robin coefficient: it is -1"),
        (BASE + "control.boundary = 'left'", "[control] boundary: the state is held there"),
        (BASE + "mesh.refine = 20", "[mesh]: refine = 20 asks for more than the limit"),
        (TARGET + "mesh.unit_square = 1_000_000", "more than the limit"),
        (TARGET + "mesh.file = 'absent.msh'", "absent.msh"),
        (TARGET + "mesh.file = 'cut.msh'", "cut.msh"),
        (MESH + "target.value = 'log(x)'", "[target] value: it is -inf at (0, "),
        (MESH + "target.field = 'T'", "[target] field: the mesh stores no field 'T'. It has: 'me"),
        (
            MESH + "target.file = 'far.csv'",
            "far.csv: The measurement point (250, 0.5) lies outside",
        ),
        (MESH + "target.file = 'absent.csv'", "[target] file: Cannot read"),
    ],
    ids=lambda value: value[-25:],
)
def test_mistake_in_a_study(bench, capsys, study, said):
    bench.write("cut.msh", two_materials()[:900])
    bench.write("far.csv", "x,y,value\n0.5,0.5,1\n250,0.5,1\n")
    assert bench.status(study) == 2
    text = message(capsys)
    assert said in text
    assert str(bench.study) in text
    assert not list(bench.out.glob("*"))


@pytest.mark.parallel
def test_an_output_folder_that_cannot_be_written(bench, capsys):
    bench.write("out", "a file is in the way")
    assert bench.status(SMOOTH) == 2
    assert f"Cannot write {bench.out}" in message(capsys)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("command", "flags", "said"),
    [
        ("solve", ["--res"], "unrecognized arguments: --res"),
        ("slove", [], "'solve'"),
        ("place", [], "--actuators"),
        ("place", ["--actuators", "0"], "--actuators"),
        ("place", ["--actuators", "2", "--radius", "nan"], "--radius"),
    ],
)
def test_mistake_on_the_command_line(bench, capsys, command, flags, said):
    assert bench.status(SMOOTH, *flags, command=command) == 2
    assert said in message(capsys)
