"""What the report of a run says, and in which order: the answer first, the solver last."""

from pathlib import Path

from sparsecontrol.cli.report.page import Report
from sparsecontrol.cli.run import SCALARS, Outcome, Row, Sheet
from sparsecontrol.study.study import Study

_ANSWER = (
    "rms_error",
    "rms_error_without_control",
    "rms_floor",
    "peak_to_valley",
    "state_min",
    "state_mean",
    "state_max",
    "total_strength",
    "flow_rate",
    "rigid_fraction",
)
_DETAILS = (*SCALARS, "tracking_error", "violation", "weight", "critical_weight")
_LIMITS = ("limit", "device", "multiplier", "rms_per_unit")
# A coordinate or a flow below this share of the largest is a rounding error.
_NOISE = 1e-12


def compose(picture: Path, study: Study, outcome: Outcome, facts: Row, versions: Row) -> Report:
    """The page. The plots of the sheets lie beside ``picture``."""
    figures = outcome.figures
    report = Report(study.title, figures["message"], figures["converged"], study.units)
    for sentence in figures["warnings"]:
        report.warning(sentence)
    report.picture(picture, "the solution on the geometry")
    if "limit_reached" in outcome.fields and _limits_the_state(figures):
        report.note("In the hatched cells the state reaches a limit, in some case or step.")
    report.heading("Result")
    report.facts({name: figures[name] for name in _ANSWER if name in figures})
    if cases := figures.get("cases"):
        report.table(cases, ["name", "weight", *(name for name in _ANSWER if name in cases[0])])
    for sheet in outcome.sheets:
        if sheet.name != "history":
            _add_sheet(report, sheet, picture.parent)
    if limits := figures.get("binding_limits"):
        report.heading("Limits that are reached")
        report.note("Easing a limit by one unit lowers the objective by its multiplier.")
        report.table(limits, [name for name in _LIMITS if any(name in row for row in limits)])
    _add_balance(report, [each for each in cases or [figures] if "heat_balance" in each], study)
    report.heading("Solver")
    details = {name: figures[name] for name in _DETAILS if name in figures and name != "message"}
    report.facts(details | facts)
    for sheet in outcome.sheets:
        if sheet.name == "history":
            _add_sheet(report, sheet, picture.parent)
    report.heading("Study")
    report.listing(study.text)
    report.heading("Versions")
    report.facts(versions)
    return report


def _limits_the_state(figures: Row) -> bool:
    return any(row["limit"].endswith("_state") for row in figures["binding_limits"])


def _add_sheet(report: Report, sheet: Sheet, folder: Path) -> None:
    report.heading(sheet.heading)
    if sheet.panels and sheet.rows:
        report.picture(folder / f"{sheet.name}.png", sheet.heading)
    rows = sheet.rows
    columns = [name for name in sheet.columns if any(row.get(name, "") != "" for row in rows)]
    if sheet.labels:
        size = max(abs(row[axis]) for row in rows for axis in "xyz")
        rows = [
            row
            | {"no.": number, "name": name}
            | {axis: 0.0 for axis in "xyz" if abs(row[axis]) < _NOISE * size}
            for number, (name, row) in enumerate(zip(sheet.labels, rows, strict=True), 1)
        ]
        columns = ["no.", "name", *columns]
    report.table(rows, columns)


def _add_balance(report: Report, cases: list[Row], study: Study) -> None:
    rows = []
    for case in cases:
        balance = case["heat_balance"]
        row = {"case": case["name"]} if "name" in case else {}
        row |= {"supplied": balance["supplied"], "in the body": balance["body"]}
        row |= {f"through {name}": flow for name, flow in balance["boundaries"].items()}
        row |= {"stored": balance["stored"]} if len(study.equation.times) else {}
        row["imbalance"] = balance["imbalance"]
        flows = {key: abs(flow) for key, flow in row.items() if key != "case"}
        noise = [key for key, flow in flows.items() if flow < _NOISE * max(flows.values())]
        rows.append(row | dict.fromkeys(noise, 0.0))
    if rows:
        report.heading("Heat balance")
        kind = (
            "energy that flows in over the whole run"
            if "stored" in rows[0]
            else "power that flows in"
        )
        report.note(f"The {kind}. A loss is negative.")
        report.table(rows, list(rows[0]))
