import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import pytest
from hypothesis import settings
from workbench import Workbench

from sparsecontrol.cli.report import output

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def shared_path(tmp_path):
    """An empty folder that is the same on every rank."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))


@pytest.fixture
def bench(shared_path, monkeypatch):
    """Drawing takes seconds, so only the tests that start a process draw."""
    monkeypatch.setattr(output, "gather_drawing", lambda *_: None)
    monkeypatch.setattr(output, "draw", lambda *_: None)
    return Workbench(shared_path)


def pytest_runtest_logreport(report):
    """A failure on one rank would leave the others waiting, so it ends them all."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\n{report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        os._exit(1)  # mpirun then ends the others. MPI_Abort can wait for them instead.
