"""``sparsecontrol place``: a given number of devices."""

import warnings
from dataclasses import asdict, replace

from sparsecontrol.cli.design import design_outcome, errors_from
from sparsecontrol.cli.heartbeat import Heartbeat
from sparsecontrol.cli.progress import ProgressTable
from sparsecontrol.cli.run import INTERRUPTED, Outcome, Row, Run, Sheet
from sparsecontrol.placement import Layout, place_actuators
from sparsecontrol.study.device_text import as_toml

_COLUMNS = ("count", "actuators", "tracking_error", "rms_error", "pde_solves", "converged")


def run_place(run: Run) -> Outcome:
    """Place devices for each count up to the one asked for, which a resumed run may raise."""
    model, study = run.model, run.model.study
    options = dict(study.placement)
    count = options.pop("actuators")
    layouts: list[Row] = run.earlier["layouts"][:count] if run.earlier else []
    rows: list[Row] = run.earlier["rows"][:count] if run.earlier else []
    if layouts and "violation" not in layouts[0]:
        _continue_first_release(layouts, options, model.context.gdim)
    progress = ProgressTable(run.comm, _COLUMNS)
    heartbeat = Heartbeat(run.comm, run.stop, _task(len(rows), count))
    saved = len(rows)

    def save() -> None:
        nonlocal saved
        run.checkpoint.save({"control": model.unknown}, layouts=layouts, rows=rows)
        saved = len(rows)

    def on_layout(layout: Layout) -> None:
        layouts.append(asdict(layout))
        row = layouts[-1] | {"actuators": len(layout.positions)}
        row |= errors_from(model, layout.tracking_error)
        rows.append({name: row[name] for name in _COLUMNS})
        rows[-1] |= {"violation": layout.violation} if study.constraints else {}
        if len(rows) == count or run.checkpoint.due():  # The floor that follows may take long.
            save()
        progress.show(rows[-1])
        heartbeat.begin(_task(len(rows), count))

    placed = place_actuators(
        model.problem,
        count,
        devices=model.devices,
        floor=study.floor,
        start=[Layout(**layout) for layout in layouts],
        callback=on_layout,
        stop=heartbeat.stopped,
        **model.job,
        **options,
    )
    if saved < len(rows):
        save()
    figures: Row = {"method": "exchange", "tracking_errors": [r["tracking_error"] for r in rows]}
    if len(rows) < count:
        figures["message"] = INTERRUPTED
    floor: Row = {}
    if placed.floor is not None:
        floor = dict(
            zip(("floor", "rms_floor"), errors_from(model, placed.floor).values(), strict=True)
        )
    outcome = design_outcome(run, placed, figures | floor)
    columns = (*_COLUMNS, *floor, *(["violation"] if study.constraints else []))
    panels = (("count", "rms_error"),)
    tradeoff = Sheet("tradeoff", [r | floor for r in rows], columns, panels)
    texts = {"devices.toml": as_toml(placed.devices, study.devices)}
    return replace(outcome, sheets=[*outcome.sheets, tradeoff], texts=texts)


def _continue_first_release(layouts: list[Row], options: Row, dimension: int) -> None:
    """It let devices overhang, and took a flat mesh at a height for a surface in 3D."""
    for layout in layouts:
        layout["positions"] = [point[:dimension] for point in layout["positions"]]
    if options["radius"]:
        options["overhang"] = True
        warnings.warn(
            "The checkpoint is of a release that let devices overhang the edge of their region, so "
            "this run does too. Leave out --resume to keep them inside.",
            stacklevel=1,
        )


def _task(done: int, count: int) -> str:
    return f"Placing {done + 1} of {count}" if done < count else "Finding the floor"
