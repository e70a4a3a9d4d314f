"""Run the tests marked ``parallel`` again under mpirun, in whichever folder they are.

All of them run on two ranks. Three ranks are slow on two cores, so they take the tests in which
the number of ranks matters most. ``mpirun -n 3 python -m pytest -m parallel`` runs them all.
"""

from pathlib import Path

import pytest
from launch import run

pytestmark = [pytest.mark.exclusive, pytest.mark.timeout(3600)]

FILES = sorted(
    file
    for file in Path(__file__).parent.glob("*/**/test_*.py")
    if "mark.parallel" in file.read_text()
)
# Words in the names of the tests, by file. Each method and each kind of data is there once.
ON_THREE = {
    "test_collective.py": [""],
    "test_dense_equivalents.py": ["subspace", "blocks", "woodbury"],
    "test_reference_values.py": ["each_method and wavy and not reduced and not inexact"],
    "test_gsom.py": ["each_linear_solver", "indefinite"],
    "test_rrn.py": ["plateaus and None"],
    "test_energy.py": ["any_cell and False", "any_cell and triangles"],
    "test_control_problem.py": ["rank"],
    "test_stored_results.py": ["saving_on_all"],
    "test_mesh_faults.py": [""],
}
# A rank that waits inside PETSc runs no Python, so only faulthandler can end it.
OPTIONS = ["-o", "faulthandler_timeout=700", "-o", "faulthandler_exit_on_timeout=true"]
OPTIONS += ["-q", "-x", "-m", "parallel", "-p", "no:cacheprovider"]


def rerun(ranks, *selection):
    done = run("-m", "pytest", *OPTIONS, *selection, ranks=ranks, timeout=3500)
    assert done.returncode == 0, done.stderr + done.stdout


def test_on_two_ranks():
    rerun(2, *FILES)


def test_on_three_ranks():
    files = {file.name: file for file in FILES}
    chosen = [(name, words) for name, each in ON_THREE.items() for words in each]
    assert all(words.split(" ")[0] in files[name].read_text() for name, words in chosen)
    names = " or ".join(f"({name} and {words or name})" for name, words in chosen)
    rerun(3, "-k", names, *(files[name] for name in ON_THREE))
