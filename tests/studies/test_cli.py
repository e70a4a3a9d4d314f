import json
from html.parser import HTMLParser

import pytest
from launch import ROOT, run
from workbench import COMM, SMOOTH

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
    assert [link[:27] for link in page.links] == ["data:image/png;base64,iVBOR"] * 2
    assert (folder / "study.toml").read_text() in page.text
    assert "dolfinx" in page.text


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
    assert "DIVERGED_MAX_IT" in capsys.readouterr().err.replace("DIVERGED_ITS", "DIVERGED_MAX_IT")


def test_bad_input_under_mpirun_is_one_message(tmp_path):
    done = run("-m", "sparsecontrol", "solve", ROOT / "meshes/plate.msh", ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "plate.msh: line 1" in done.stderr
