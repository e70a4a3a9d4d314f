"""Run the tests marked ``parallel`` again under mpirun, one file at a time."""

from pathlib import Path

import pytest
from launch import run

HERE = Path(__file__)
FILES = [
    path.relative_to(HERE.parent)
    for path in sorted(HERE.parent.rglob("test_*.py"))
    if path != HERE and "mark.parallel" in path.read_text()
]


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("file", FILES, ids=str)
def test_under_mpirun(file, ranks):
    options = ["-q", "-x", "-m", "parallel", "-p", "no:cacheprovider", "-p", "no:xdist"]
    done = run("-m", "pytest", *options, HERE.parent / file, ranks=ranks)
    assert done.returncode == 0, done.stderr + done.stdout
