"""Each demo runs as it stands in a new process, draws its picture and gives a sound answer."""

import ast
import re

import pytest
from launch import ROOT, run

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


@pytest.mark.parametrize("script", DEMOS, ids=lambda script: script.stem)
def test_a_demo_under_mpirun(script, tmp_path):
    succeed(script, tmp_path, ranks=2)
    assert (tmp_path / "out" / f"{script.stem}.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", PAPERS)
def test_a_demo_of_the_papers(name, tmp_path):
    succeed(ROOT / "demos" / "papers" / f"{name}.py", tmp_path)
    assert (tmp_path / "out" / "papers" / f"{name}.png").stat().st_size > 10_000


def test_the_example_of_the_readme(tmp_path):
    blocks = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "README.md").read_text())
    (tmp_path / "example.py").write_text("".join(blocks))
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    assert "Converged" in succeed(tmp_path / "example.py", tmp_path)
    assert (tmp_path / "plate.png").stat().st_size > 10_000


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
