"""Stopping, history, callbacks, refusals and memory."""

from mpi4py import MPI

import numpy as np
import pytest
from cases import MEASURE, WAVY, duct, everywhere, poisson, somewhere
from launch import run

import sparsecontrol as sc

RANK, LAST = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size - 1


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "oesom", "interior-point"])
def test_running_out_of_iterations_gives_a_remedy_and_the_last_iterate(method):
    problem = poisson(16, *WAVY)
    result = sc.solve(problem, method, max_iterations=2)
    assert not result.converged and result.iterations == 2 and result.residual > 1e-8
    assert "max_iterations" in result.message and "Raise it" in result.message
    assert [line.iteration for line in result.history] == [0, 1, 2]
    assert sc.solve(problem, max_iterations=0).objective == pytest.approx(result.objective)


@pytest.mark.parametrize("method", ["auto", "oesom", "interior-point"])
def test_an_unreachable_tolerance_ends_without_a_claim(method):
    result = sc.solve(poisson(8, *WAVY), method, rtol=1e-30)
    assert not result.converged and result.residual < 1e-10


@pytest.mark.parallel
def test_a_callback_sees_the_iterate_and_stops_all_ranks_from_one():
    problem, seen = poisson(16, *WAVY), []

    def callback(line):
        seen.append(problem.control.x.array.copy())
        return line.iteration == 2 and RANK == LAST

    result = sc.solve(problem, callback=callback)
    assert result.iterations == 2 and not result.converged and "callback" in result.message
    assert everywhere(seen[0] == 0) and somewhere(seen[1] != 0)
    assert everywhere(seen[2] == problem.control.x.array)


@pytest.mark.parallel
def test_an_exception_in_a_callback_on_one_rank_reaches_all():
    def callback(_):
        if RANK == LAST:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        sc.solve(poisson(8, *WAVY), callback=callback)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "newton"}, "no method 'newton'.*oesom"),
        ({"rtol": -1}, "rtol"),
        ({"rtol": np.nan}, "rtol"),
        ({"max_iterations": 2.5}, "max_iterations"),
        ({"linear_solver": "lu"}, "no linear solver 'lu'.*multigrid"),
        ({"petsc_options": "-ksp_type cg"}, "dictionary"),
        ({"petsc_options": {"ksp_type": "nonsense"}}, "nonsense"),
        ({"petsc_options": {"state_pc_type": "nonsense"}}, "state equation.*nonsense"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(sc.SparseControlError, match=cause):
        sc.solve(poisson(8, *WAVY), **options)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sc.OESOM(enrichment=0), "enrichment"),
        (lambda: sc.OESOM(hessian="sr1"), "bfgs"),
        (lambda: sc.SemismoothNewton(memory=0), "memory"),
        (lambda: sc.InexactOESOM(forcing=1.5), "forcing"),
        (lambda: sc.L1(-1), "not negative"),
        (lambda: sc.TotalVariation(np.nan), "finite"),
        (lambda: sc.GroupL1("1"), "number"),
        (lambda: sc.solve("problem"), "takes a problem"),
    ],
)
def test_bad_parameters_are_named(make, cause):
    with pytest.raises(sc.SparseControlError, match=cause):
        make()


def test_an_unsupported_pairing_names_what_works_before_any_work():
    # The equation is singular, which the first solve would report.
    problem = poisson(8, *MEASURE, bcs=[], penalty=sc.TotalVariation(1e-3))
    with pytest.raises(sc.SparseControlError, match=r"'oesom' takes.*operator.*auto, interior-p"):
        sc.solve(problem, "oesom")
    with pytest.raises(sc.SparseControlError, match=r"no concave penalty.*rrn"):
        sc.solve(duct(4, False, 0.1, penalty=sc.Bridge(0.1, 0.5)), "interior-point")


MANY_SOLVES = """
import os, sys
sys.path.insert(0, "tests/helpers")
from cases import *

def megabytes():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6

zones = sc.TotalVariation(1e-4)
fresh = {1: lambda: duct(12, False, 0.1), 2: lambda: poisson(12, *WAVY, penalty=zones)}
kept, sizes = poisson(12, *WAVY), []
for k in range(300):
    kept.control.x.array[:] = 0
    assert sc.solve(fresh.get(k % 30, lambda: kept)()).converged
    sizes.append(megabytes())
assert max(sizes[250:]) - max(sizes[:100]) < 4, sizes[::25]
"""


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.exclusive)])
def test_three_hundred_solves_leave_memory_flat(ranks):
    done = run("-c", MANY_SOLVES, ranks=ranks)
    assert done.returncode == 0, done.stderr
