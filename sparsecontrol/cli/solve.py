"""``sparsecontrol solve``: one weight, one solution."""

from dataclasses import asdict

from sparsecontrol.cli.progress import ProgressTable
from sparsecontrol.cli.run import INTERRUPTED, Outcome, Row, Run, Sheet
from sparsecontrol.cli.weights import settle_weight
from sparsecontrol.composite.result import Iteration, Result
from sparsecontrol.solvers.driver import solve
from sparsecontrol.study.model import Model

_COLUMNS = ("iteration", "objective", "residual", "pde_solves", "seconds", "method")
_SCALARS = (
    "objective",
    "converged",
    "message",
    "method",
    "iterations",
    "pde_solves",
    "residual",
    "support_fraction",
)


def run_solve(run: Run) -> Outcome:
    """Solve the study. A resumed run goes on counting where the earlier one stopped."""
    model = run.model
    weights = settle_weight(model)
    history: list[Row] = run.earlier["history"] if run.earlier else []
    if history:
        run.journal.restore(model.iterate)
    offset = history.pop() if history else {"iteration": 0, "pde_solves": 0, "seconds": 0.0}
    progress = ProgressTable(run.comm, _COLUMNS)

    def on_iteration(record: Iteration) -> bool:
        row = history_row(record)
        row |= {name: row[name] + offset[name] for name in ("iteration", "pde_solves", "seconds")}
        history.append(row)
        if record.iteration and run.journal.due():
            run.journal.save(model.iterate, history=history)
        progress.show(row)
        return run.stop.made()

    result = solve(model.problem, callback=on_iteration, **model.study.solver)
    if result.iterations or result.converged:
        run.journal.save(model.iterate, history=history)
    figures: Row = result_figures(model, result) | weights
    figures["iterations"] += offset["iteration"]
    figures["pde_solves"] += offset["pde_solves"]
    if run.stop.made() and not result.converged:
        figures["message"] = INTERRUPTED
    elif offset["iteration"]:
        figures["message"] += f" The run was resumed at iteration {offset['iteration']}."
    return Outcome(
        figures, model.fields(result), [history_sheet(history)], plug_marks(result, model)
    )


def result_figures(model: Model, result: Result) -> Row:
    """The scalars of a result, and those that the study measures on it."""
    return {name: getattr(result, name) for name in _SCALARS} | model.measures(result)


def plug_marks(result: Result, model: Model) -> Row:
    """What the picture marks: the rigid zones of a flow."""
    return {} if model.tracking else {"marked": result.rigid}


def history_row(record: Iteration) -> Row:
    """An iteration, with the figures of its method as further columns."""
    row = asdict(record)
    return row | row.pop("details")


def history_sheet(history: list[Row]) -> Sheet:
    """The table of iterations."""
    panels = (("iteration", "residual"), ("iteration", "objective"))
    return Sheet("history", "Convergence", history, _COLUMNS, panels)
