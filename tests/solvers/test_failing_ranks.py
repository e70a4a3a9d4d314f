"""Whatever fails on one rank ends all of them, with its traceback."""

from mpi4py import MPI
from petsc4py import PETSc

import pytest
from cases import WAVY, heat, poisson
from launch import run

import sparsecontrol as sc

COMM = MPI.COMM_WORLD
ON_LAST = COMM.rank == COMM.size - 1
PRELUDE = """
import sys
sys.path.insert(0, "tests/helpers")
from cases import *
from sparsecontrol.linalg import ranks
ranks.PATIENCE = 0.5
comm = MPI.COMM_WORLD

def read_missing_file(*_):
    if comm.rank == 0:
        open("no/such/file.csv")
"""
FAILURES = {
    "a hook that then communicates": """
def callback(line):
    read_missing_file()
    print("paired", comm.allreduce(1.0), flush=True)
sc.solve(poisson(4, *WAVY), callback=callback)
""",
    "a hook that then solves with a hook": """
def callback(line):
    read_missing_file()
    print("paired", sc.solve(other, callback=print), flush=True)
other = poisson(4, *WAVY)
sc.solve(poisson(4, *WAVY), callback=callback)
""",
    "memory, with a caller that would catch the error": """
from sparsecontrol.linalg.space import Space
problem = poisson(4, *WAVY)
if comm.rank == 0:
    Space.norm = lambda *_: np.empty(2**58)
try:
    sc.solve(problem)
except MemoryError:
    print("paired", comm.allreduce(1.0), flush=True)
""",
    "the script between two solves": """
problem = poisson(4, *WAVY)
read_missing_file()
print("paired", sc.solve(problem), flush=True)
""",
}


@pytest.mark.parametrize("name", FAILURES)
def test_ranks_that_wait_for_a_failed_one_are_ended(name):
    done = run("-c", PRELUDE + FAILURES[name], ranks=2, timeout=200)
    assert done.returncode == 3 and "paired" not in done.stdout
    said = ("in solve", "MemoryError") if "memory" in name else ("in read_missing_file", "file.csv")
    assert all(words in done.stderr for words in said), done.stderr


# The order in which Python's collector frees a cycle may differ between ranks.
COLLECTORS_OUT_OF_STEP = """
from petsc4py import PETSc
from sparsecontrol.linalg.space import Space, persistent_comm
vector = Space(persistent_comm(comm), np.ones(3)).vector()
PETSc.garbage_cleanup(comm)
view = vector.array_r
if comm.rank == 0:
    del view, vector  # PETSc keeps it for a later clean-up.
else:
    del vector, view  # It is destroyed at once.
"""


def test_a_job_ends_although_the_ranks_collect_garbage_at_different_times():
    done = run("-c", PRELUDE + COLLECTORS_OUT_OF_STEP, ranks=2, timeout=200)
    assert done.returncode == 0, done.stderr


@pytest.mark.parallel
@pytest.mark.parametrize("error", [MemoryError, SystemExit])
def test_any_exception_of_a_hook_reaches_all_ranks_which_can_go_on(error):
    def callback(_):
        assert COMM.allreduce(1) == COMM.size
        if ON_LAST:
            raise error("mine")

    problem = poisson(4, *WAVY)
    with pytest.raises(error, match="mine"):
        sc.solve(problem, callback=callback)
    assert sc.solve(problem).converged


@pytest.mark.parallel
def test_an_exception_before_a_time_step_reaches_all_ranks():
    def before_step(time):
        if ON_LAST and time > 0.6:
            raise FileNotFoundError("mine")

    with pytest.raises(FileNotFoundError, match="mine"):
        sc.solve(heat(4, 4, 1e-3, sc.L1(1e-3), before_step=before_step))


@pytest.mark.parallel
def test_a_callback_may_be_given_on_one_rank_alone():
    seen = []
    result = sc.solve(poisson(4, *WAVY), callback=seen.append if ON_LAST else None)
    assert result.converged and seen == (result.history if ON_LAST else [])


@pytest.mark.parallel
@pytest.mark.parametrize("missing", ["value", "gradient"])
def test_a_loss_that_returns_nothing_on_one_rank_is_refused_on_all(missing):
    functions = {"value": lambda x: (x - 1).norm() ** 2 / 2, "gradient": lambda x: x - 1}
    whole = functions[missing]
    functions[missing] = lambda x: (whole(x), None)[ON_LAST]
    start = PETSc.Vec().createMPI(10)
    with pytest.raises(sc.SparseControlError, match=f"The {missing}"):
        sc.solve(sc.ArrayProblem(sc.SmoothFunction(**functions), sc.L1(0.5), x0=start))
