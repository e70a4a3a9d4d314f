"""``sparsecontrol path``: solutions for a falling series of weights."""

from dataclasses import asdict

from sparsecontrol.cli.progress import ProgressTable
from sparsecontrol.cli.run import INTERRUPTED, SCALARS, Outcome, Row, Run, Sheet
from sparsecontrol.cli.solve import field_outcome, history_row, history_sheet
from sparsecontrol.composite.result import Result
from sparsecontrol.continuation.critical_weight import with_weight
from sparsecontrol.continuation.path import PathPoint, regularization_path
from sparsecontrol.solvers.driver import solve

_WEIGHTS = ("weight", "relative_weight")
_EFFORT = ("iterations", "pde_solves", "converged")


def run_path(run: Run) -> Outcome:
    """Follow the path. The fields of the outcome are those of its last weight."""
    model, study = run.model, run.model.study
    problem = model.problem
    measured: tuple[str, ...]
    if model.tracking:
        measured = ("tracking_error", "rms_error", "support_fraction", "actuators")
        panels = (("support_fraction", "rms_error"), ("actuators", "rms_error"))
    else:
        measured = ("flow_rate", "rigid_fraction", "objective")
        panels = (("weight", "flow_rate"), ("weight", "rigid_fraction"))
    columns = (*_WEIGHTS, *measured, *_EFFORT)
    progress = ProgressTable(run.comm, columns)
    points: list[Row] = run.earlier["points"] if run.earlier else []
    rows: list[Row] = run.earlier["rows"] if run.earlier else []
    if run.earlier:
        run.checkpoint.restore(model.iterate)
    saved = len(points)

    def save() -> None:
        nonlocal saved
        run.checkpoint.save(model.iterate, points=points, rows=rows)
        saved = len(points)

    def on_point(point: PathPoint, result: Result) -> None:
        points.append(asdict(point))
        row = points[-1] | model.measures(result)
        rows.append({name: value for name, value in row.items() if value is not None})
        if run.checkpoint.due():
            save()
        progress.show(rows[-1])

    path = regularization_path(
        problem,
        start=[PathPoint(**point) for point in points],
        callback=on_point,
        stop=run.stop.made,
        **study.path,
        **study.solver,
    )
    result = path.result
    if saved < len(points):
        save()
    if result is None:  # No weight was solved for in this run, so describe the control as it is.
        if points:
            problem.penalty = with_weight(problem.penalty, points[-1]["weight"])
        options: Row = study.solver | {"max_iterations": 0}
        result = solve(problem, **options)
    figures = {name: getattr(result, name) for name in SCALARS} | (rows[-1] if rows else {})
    figures |= {
        "converged": path.converged,
        "message": INTERRUPTED if run.stop.made() and not path.converged else path.message,
        "iterations": sum(point["iterations"] for point in points),
        "pde_solves": path.pde_solves,
    }
    if path.critical_weight is not None:
        figures["critical_weight"] = path.critical_weight
    sheets = [
        Sheet("path", rows, columns, panels),
        history_sheet([history_row(record) for record in result.history]),
    ]
    return field_outcome(model, result, figures, sheets)
