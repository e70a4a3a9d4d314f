"""``sparsecontrol place``: a given number of devices."""

from dataclasses import asdict

import numpy as np

from sparsecontrol.cli.progress import ProgressTable
from sparsecontrol.cli.run import INTERRUPTED, Outcome, Row, Run, Sheet
from sparsecontrol.placement import Layout, Placement, place_actuators

_COLUMNS = ("count", "actuators", "tracking_error", "rms_error", "pde_solves", "converged")
_SCALARS = (
    "objective",
    "converged",
    "message",
    "iterations",
    "pde_solves",
    "residual",
    "support_fraction",
)


def run_place(run: Run) -> Outcome:
    """Place devices for each count up to the one asked for, which a resumed run may raise."""
    model, study = run.model, run.model.study
    tracking, options = model.tracking, dict(study.placement)
    assert tracking
    count = options.pop("actuators")
    layouts: list[Row] = run.earlier["layouts"][:count] if run.earlier else []
    rows: list[Row] = run.earlier["rows"][:count] if run.earlier else []
    progress = ProgressTable(run.comm, _COLUMNS)

    def on_layout(layout: Layout) -> None:
        layouts.append(asdict(layout))
        row = layouts[-1] | {"actuators": len(layout.positions)} | tracking.errors()
        rows.append({name: row[name] for name in _COLUMNS})
        run.checkpoint.save(model.iterate, layouts=layouts, rows=rows)
        progress.show(rows[-1])

    placed = place_actuators(
        model.problem,
        count,
        start=[Layout(**layout) for layout in layouts],
        callback=on_layout,
        stop=run.stop.made,
        linear_solver=study.solver["linear_solver"],
        petsc_options=study.solver["petsc_options"],
        **options,
    )
    figures = {name: getattr(placed, name) for name in _SCALARS} | {
        "method": "exchange",
        "actuators": len(placed.positions),
        **tracking.errors(),
        "tracking_errors": [row["tracking_error"] for row in rows],
    }
    if len(rows) < count:
        figures["message"] = INTERRUPTED
    sheets = [
        _devices(placed),
        Sheet("tradeoff", "Trade-off", rows, _COLUMNS, (("count", "tracking_error"),)),
    ]
    marks = {"devices": (placed.positions, placed.strengths), "radius": options["radius"]}
    return Outcome(figures, model.fields(None) | {"adjoint": placed.adjoint}, sheets, marks)


def _devices(placed: Placement) -> Sheet:
    """One row a device. The strength of a force is its size, and its components follow."""
    table = np.pad(placed.positions, [(0, 0), (0, 3 - placed.positions.shape[1])])
    columns = ["x", "y", "z", "strength"]
    if placed.strengths.ndim == 2:
        table = np.column_stack([table, np.linalg.norm(placed.strengths, axis=1)])
        columns += [f"strength_{axis}" for axis in "xyz"[: placed.strengths.shape[1]]]
    table = np.column_stack([table, placed.strengths])
    rows = [dict(zip(columns, row, strict=True)) for row in table.tolist()]
    return Sheet("actuators", "Actuators", rows, tuple(columns), numbered=True)
