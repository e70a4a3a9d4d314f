"""The loop that every method runs in: stopping, history and callbacks."""

import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import TypedDict

from petsc4py import PETSc

import numpy as np
from threadpoolctl import threadpool_limits

from sparsecontrol.checks import non_negative, whole_number
from sparsecontrol.composite.problem import Composite, Iterate, Problem, check_problem
from sparsecontrol.composite.result import Iteration, Result
from sparsecontrol.errors import SolveError, SparseControlError
from sparsecontrol.linalg.collective import failing_together, global_sum
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.solvers.callbacks import Hooks
from sparsecontrol.solvers.catalogue import check_pairing, lookup
from sparsecontrol.solvers.inexact import remeasured
from sparsecontrol.solvers.method import Method, Settings
from sparsecontrol.solvers.monitor import Monitor
from sparsecontrol.typing import PetscOptions

type Callback = Callable[[Iteration], bool | None]


class SolveOptions(TypedDict, total=False):
    """The keywords of `solve` that other functions pass on."""

    method: str | Method
    rtol: float
    max_iterations: int | None
    linear_solver: str
    petsc_options: PetscOptions


def solve(
    problem: Problem,
    method: str | Method = "auto",
    *,
    rtol: float = 1e-8,
    max_iterations: int | None = None,
    linear_solver: str = "auto",
    petsc_options: PetscOptions = None,
    callback: Callback | None = None,
) -> Result:
    """Minimise, starting from the problem's unknown and leaving the solution there.

    Args:
        problem: A control, time-dependent, energy or array problem.
        method: A name, or an object that carries a method's parameters.
        rtol: The optimality residual to reach, relative to its value at zero.
        max_iterations: When to give up. The default depends on the method.
        linear_solver: ``auto``, ``direct``, ``multigrid``, ``pcg``, ``gmres`` or ``schwarz``. It
            solves the PDE of a control problem, and otherwise the Newton system.
        petsc_options: Options for the KSP of the Newton system. Those that start with ``state_``
            go to the solvers of the PDE.
        callback: Called on every rank with each `Iteration`, the start included, while the
            problem's unknown holds that iterate. Returning True on any rank ends the run.

    Raises:
        SparseControlError: On every rank, for bad input or a failed linear solve.
    """
    began = time.perf_counter()
    check_problem(problem, "solve")
    non_negative(rtol, "rtol")
    chosen = lookup(method)
    limit = chosen.default_iterations if max_iterations is None else max_iterations
    whole_number(limit, "max_iterations", 0)
    options = LinearOptions.read(linear_solver, petsc_options)
    with failing_together(problem.comm):
        discrete = problem.discretize(options)
    check_pairing(chosen, discrete)
    comm, earlier_solves = discrete.space.comm, discrete.smooth.pde_solves
    hooks, history = Hooks(comm, callback, None), list[Iteration]()

    def record(iterate: Iterate) -> bool:
        """Extend the history, and tell whether the callback asks to stop."""
        if not np.isfinite(iterate.objective + iterate.residual):
            raise SolveError(f"The objective or its gradient is NaN at iteration {len(history)}.")
        history.append(
            Iteration(
                iteration=len(history),
                objective=float(iterate.objective),
                residual=float(iterate.residual),
                pde_solves=discrete.smooth.pde_solves - earlier_solves,
                seconds=private_comm(comm).bcast(time.perf_counter() - began),
                method=iterate.method or chosen.name,
                details={key: float(value) for key, value in iterate.details.items()},
            )
        )
        PETSc.garbage_cleanup(comm)
        if not hooks.has_callback:
            return False
        problem.set_iterate(iterate.x)
        return hooks.report(history[-1])

    # Ranks already fill the cores, so BLAS threads would only compete with them.
    with (
        failing_together(comm),
        threadpool_limits(1) if comm.size > 1 else nullcontext(),
        closing(
            Monitor(chosen, discrete, Settings(rtol, options.for_newton(), rtol)).iterates()
        ) as iterates,
    ):
        last, ending, stopped = None, None, False
        try:
            while ending is None:
                last = next(iterates)
                if stopped := record(last):
                    ending = "the callback asked to stop. Solve again to go on from here"
                elif len(history) > limit or last.residual <= rtol:
                    ending = (
                        "max_iterations was reached. Raise it, or solve again to go on from here"
                    )
        except StopIteration as stall:
            ending = stall.value
        except SparseControlError as error:
            problem.set_iterate(discrete.start if last is None else last.x)
            if isinstance(error, SolveError):
                problem.check_smooth()
            raise
        assert last is not None
        if last.estimated:  # It has not passed the second test of convergence.
            last = remeasured(discrete, last)
            residual = max(last.residual, float(np.nextafter(rtol, 1)))
            history[-1] = replace(history[-1], objective=last.objective, residual=residual)
        fields = problem.finalize(discrete, last)
        if last.residual > rtol and not stopped:
            problem.check_smooth()

    final = history[-1]
    converged = final.residual <= rtol
    state = f"after {final.iteration} iterations with residual {final.residual:.1e}"
    verdict = f"Converged {state}." if converged else f"Not converged {state}: {ending}."
    return Result(
        objective=final.objective,
        converged=converged,
        message=f"{verdict} {last.remark}".strip(),
        method=final.method,
        iterations=final.iteration,
        pde_solves=discrete.smooth.pde_solves - earlier_solves,
        residual=final.residual,
        support_fraction=_support(discrete, last),
        history=history,
        **fields,
    )


def _support(problem: Composite, last: Iterate) -> float:
    """The weighted share of entries that are not zero, as far as the method can tell."""
    active = last.x.array_r != 0
    for term, zeros in zip(problem.terms, last.zeros or [], strict=False):
        if term.operator is None and not term.penalty.convex:
            active &= ~np.repeat(zeros, term.group)
    comm, weights = problem.space.comm, problem.space.weights
    return global_sum(comm, weights[active]) / global_sum(comm, weights)
