"""Run the tests marked ``parallel`` again under mpirun.

All of them run on two ranks. Three ranks are slow on two cores, so they take the tests in which
the number of ranks matters most. ``mpirun -n 3 python -m pytest -m parallel`` runs them all.
"""

import pytest
from launch import run

ON_THREE = {
    "tests/solvers/test_reference_values.py": "(default_meets and 32) or each_method",
    "tests/solvers/test_gsom.py": "",
    "tests/solvers/test_rrn.py": "",
    "tests/pde/test_energy.py": "any_cell or (the_table and 32)",
    "tests/pde/test_control_problem.py": "rank",
    "tests/io/test_stored_results.py": "",
    "tests/mesh/test_mesh_faults.py": "",
}
FOLDERS = [
    f"tests/{name}"
    for name in (
        "acceptance",
        "arrays",
        "cli",
        "continuation",
        "io",
        "mesh",
        "pde",
        "placement",
        "plotting",
        "solvers",
        "study",
    )
]
RUNS = [(2, path, "") for path in FOLDERS]
RUNS += [(3, path, names) for path, names in ON_THREE.items()]


@pytest.mark.parametrize(("ranks", "path", "names"), RUNS)
def test_under_mpirun(ranks, path, names):
    options = ["-q", "-x", "-m", "parallel", "-k", names, "-p", "no:cacheprovider"]
    done = run("-m", "pytest", *options, path, ranks=ranks)
    assert done.returncode == 0, done.stderr + done.stdout
