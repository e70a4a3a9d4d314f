"""Each demo runs as it stands in a new process, draws its picture and gives a sound answer."""

import ast
import math

import pytest
from launch import ROOT, run
from walk_through import blocks

from sparsecontrol.cli import main

DEMOS = sorted((ROOT / "demos").glob("*.py"))
# The others take minutes at the papers' sizes. test_paper_demos.py checks all at small ones.
PAPERS = ["subgradient_plane", "rrn_recovery"]
# As `python script`, which may count on nothing being loaded, and then the check of its answer.
START = """
import runpy, sys
from pathlib import Path
_, script, helpers = map(Path, sys.argv)
sys.argv, sys.path[0] = [str(script)], str(script.parent)
if script.stem == "concave_control":  # It takes most of a minute at its own size.
    demo = {name: each[0] for name, each in runpy.run_path(str(script))["main"](32).items()}
else:
    demo = runpy.run_path(str(script), run_name="__main__")
sys.path.append(str(helpers))
from demo_answers import check
check(script.stem, demo)
"""


def succeed(script, folder, ranks=1):
    done = run("-c", START, script, ROOT / "tests" / "helpers", ranks=ranks, cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.exclusive
@pytest.mark.parametrize("script", DEMOS, ids=lambda script: script.stem)
def test_a_demo_under_mpirun(script, tmp_path):
    succeed(script, tmp_path, ranks=2)
    assert (tmp_path / "out" / f"{script.stem}.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", PAPERS)
def test_a_demo_of_the_papers(name, tmp_path):
    succeed(ROOT / "demos" / "papers" / f"{name}.py", tmp_path)
    assert (tmp_path / "out" / "papers" / f"{name}.png").stat().st_size > 10_000


def test_the_example_of_the_readme(tmp_path):
    (tmp_path / "example.py").write_text("".join(blocks(ROOT / "README.md", "python")))
    assert main(["init", str(tmp_path / "plate")]) == 0
    assert "Converged" in succeed(tmp_path / "example.py", tmp_path)
    assert (tmp_path / "plate.png").stat().st_size > 10_000


PART = """
import gmsh
gmsh.initialize()
shapes = gmsh.model.occ
holes = [(3, shapes.addCylinder(x, 60, 0, 0, 0, 15, 6)) for x in (20, 180)]
shapes.cut([(3, shapes.addBox(0, 0, 0, 200, 120, 15))], holes)
shapes.synchronize()
gmsh.write("part.step")
"""


def test_the_study_of_the_readme(bench):
    assert run("-c", PART, cwd=bench.folder).returncode == 0
    (study,) = blocks(ROOT / "README.md", "toml")
    coarse = study.replace("scale =", "size = 0.015, scale =") + "floor = false"
    summary = bench.run(coarse, "--actuators=2", command="place")
    assert [device["position"][2] for device in summary["devices"]] == pytest.approx([0, 0])
    area = 2 * 0.2 * 0.12 + 0.64 * 0.015 + 2 * math.pi * 0.012 * (0.015 - 0.003)
    assert summary["total_strength"] == pytest.approx(10 * area * (150 - 20), rel=0.02)


def loads_mpi_too_late(text):
    """Whether a script imports DOLFINx or PETSc before it has itself had MPI loaded."""
    imports = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Import | ast.ImportFrom)]
    for node in sorted(imports, key=lambda node: node.lineno):
        for alias in node.names:
            name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
            if name.startswith(("mpi4py.MPI", "sparsecontrol")) and node.col_offset == 0:
                return False
            if name.startswith(("dolfinx", "petsc4py")):
                return True
    return False


def test_every_script_loads_mpi_before_dolfinx():
    scripts = [*(ROOT / "demos").rglob("*.py"), *(ROOT / "benchmarks").rglob("*.py")]
    assert [script.name for script in scripts if loads_mpi_too_late(script.read_text())] == []
    assert loads_mpi_too_late("import mpi4py\nfrom dolfinx import fem\nimport sparsecontrol")
