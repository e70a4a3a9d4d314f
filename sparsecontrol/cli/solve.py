"""``sparsecontrol solve``: one weight, one solution."""

from dataclasses import asdict
from typing import cast

from sparsecontrol.cli.assessment import assess, field_limits, field_response
from sparsecontrol.cli.progress import ProgressTable
from sparsecontrol.cli.run import INTERRUPTED, SCALARS, Outcome, Row, Run, Sheet
from sparsecontrol.composite.result import Iteration, Result
from sparsecontrol.continuation.critical_weight import critical_weight, with_weight
from sparsecontrol.solvers.driver import solve
from sparsecontrol.study.figures import limit_reached
from sparsecontrol.study.model import Model
from sparsecontrol.study.syntax.section import blame

_COLUMNS = ("iteration", "objective", "residual", "pde_solves", "seconds", "method")


def run_solve(run: Run) -> Outcome:
    """Solve the study. A resumed run goes on counting where the earlier one stopped."""
    model = run.model
    weights = _resolve_weight(model)
    history: list[Row] = run.earlier["history"] if run.earlier else []
    if history:
        run.checkpoint.restore(model.iterate)
    offset = history.pop() if history else {"iteration": 0, "pde_solves": 0, "seconds": 0.0}
    progress = ProgressTable(run.comm, _COLUMNS)

    def on_iteration(record: Iteration) -> bool:
        row = history_row(record)
        row |= {name: row[name] + offset[name] for name in ("iteration", "pde_solves", "seconds")}
        history.append(row)
        if record.iteration and run.checkpoint.due():
            run.checkpoint.save(model.iterate, history=history)
        progress.show(row)
        return run.stop.made()

    result = solve(model.problem, callback=on_iteration, **model.study.solver)
    if result.iterations or result.converged:
        run.checkpoint.save(model.iterate, history=history)
    figures: Row = {name: getattr(result, name) for name in SCALARS} | weights
    figures["iterations"] += offset["iteration"]
    figures["pde_solves"] += offset["pde_solves"]
    if run.stop.made() and not result.converged:
        figures["message"] = INTERRUPTED
    elif offset["iteration"]:
        figures["message"] += f" The run was resumed at iteration {offset['iteration']}."
    return field_outcome(model, result, figures, [history_sheet(history)])


def _resolve_weight(model: Model) -> dict[str, float]:
    """Give the problem its penalty, and return the weights to report."""
    if not model.study.penalties:
        return {}
    table, problem = model.study.penalties[0], model.problem
    weight = cast(float, table.penalty.weight)
    if table.weight_key == "weight":
        return {"weight": weight}
    with blame(f"{table.key} relative_weight"):
        critical = critical_weight(problem, **model.study.solver)
    problem.penalty = with_weight(table.penalty, weight * critical)
    return {"weight": weight * critical, "critical_weight": critical}


def field_outcome(model: Model, result: Result, figures: Row, sheets: list[Sheet]) -> Outcome:
    """Describe a field as the control, or a flow."""
    fields = model.fields(result)
    if not model.tracking:
        return Outcome(figures | model.measures(result), fields, sheets, result, [])
    if model.study.constraints.levels:
        states = result.states[1:] if result.states else [model.state]
        fields["limit_reached"] = limit_reached(model, states)
    responses = [field_response(model, result)]
    found, steps = assess(model, responses)
    figures = figures | found | field_limits(model, result)
    return Outcome(figures, fields, sheets + steps, result, responses)


def history_row(record: Iteration) -> Row:
    """An iteration, with the figures of its method as further columns."""
    row = asdict(record)
    return row | row.pop("details")


def history_sheet(history: list[Row]) -> Sheet:
    """The table of iterations."""
    panels = (("iteration", "residual"), ("iteration", "objective"))
    return Sheet("history", history, _COLUMNS, panels)
