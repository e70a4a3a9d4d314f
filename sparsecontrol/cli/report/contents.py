"""What the report of a run says, and in which order: the answer first, the solver last."""

from typing import Any

from sparsecontrol.cli.report.tables import (
    Table,
    balance_table,
    device_table,
    figure_table,
    is_whole,
    limit_table,
    point,
)
from sparsecontrol.cli.report.words import UNMET, Words, number
from sparsecontrol.cli.run import SCALARS, Outcome, Row, Sheet

#: Paragraphs, tables and pictures.
type Blocks = list[Any]

_IDLE = "rms_error_without_control"
_ERRORS = ("rms_error", _IDLE, "peak_to_valley")
_OF_A_CASE = (*_ERRORS, "state_min", "state_max", "total_strength")
_DETAILS = (*SCALARS, "tracking_error", "violation", "weight", "critical_weight", "cells", "ranks")


def compose(words: Words, summary: Row, outcome: Outcome) -> Row:
    """The variables of the template."""
    sheets = {sheet.name: sheet for sheet in outcome.sheets}
    sections = {
        "Devices" if summary["method"] in ("rating", "tuning") else "What to install": (
            _devices(words, outcome, sheets)
        ),
        "Result": _result(words, summary, outcome),
        "Load cases": _cases(words, summary),
        "Over time": _chart(words, sheets.get("response"), "the state and the total over time"),
        "Limits": _limits(words, summary),
        "Heat balance" if words.state == "temperature" else "Balance": _balance(words, summary),
        "Trade-off": _trade_off(words, summary, sheets),
        "How far to trust it": _trust(words, summary),
        "Solver": _solver(words, summary, sheets),
    }
    study = words.study
    kind = "in time" if len(study.equation.times) else "steady"
    return {
        "title": study.title,
        "subtitle": f"{study.file.name} · sparsecontrol {summary['command']} · "
        f"{words.dimension}D, {kind}, {summary['cells']:,} cells",
        "failure": "" if summary["converged"] else summary["message"],
        "answer": words.prose(_answer(words, summary)),
        "warnings": summary["warnings"],
        "tiles": [map(words.prose, tile) for tile in _tiles(words, summary)],
        "sections": [{"heading": h, "blocks": blocks} for h, blocks in sections.items() if blocks],
        "study": study.text,
        "versions": " · ".join(f"{name} {v}" for name, v in summary["versions"].items()),
    }


def _answer(words: Words, summary: Row) -> str:
    def told(key: str) -> str:
        return words.quantity(key, summary[key], 3)

    last = " at the last weight of the path" * (summary["command"] == "path")
    if "flow_rate" in summary:
        stress = (
            f"At a yield stress of {number(summary['weight'])} the"
            if "weight" in summary
            else "The"
        )
        rigid = f"{told('rigid_fraction')} of the section is rigid"
        return f"{stress} flow rate is {told('flow_rate')}, and {rigid}."
    if "devices" in summary:
        count = summary["actuators"]
        means = f"{count or 'no'} {words.device}{'s' * (count != 1)}"
    else:
        means = (
            f"{words.strength} applied to {told('support_fraction')} of the allowed region{last}"
        )
    without = f", against {told(_IDLE)} without control" if _IDLE in summary else ""
    most = "up to " * bool(len(summary["cases"]) > 1 or len(words.study.equation.times))
    return (
        f"With {means}, the {words.state} misses its target by {told('rms_error')} rms{without}. "
        f"That takes {most}{_total(words, summary)} in all."
    )


def _total(words: Words, summary: Row) -> str:
    total = summary["total_strength"]
    if words.thickness:
        return f"{number(total * words.thickness)} {words.whole_unit}".strip()
    unit = words.unit("strength")
    return f"{number(total)} {unit}" if unit else f"a {words.strength} of {number(total)}"


def _tiles(words: Words, summary: Row) -> list[tuple[str, str, str]]:
    """The main figures, each with a remark."""
    remarks = dict.fromkeys(("flow_rate", "rigid_fraction"), "")
    if target := words.study.target:
        place, ends = summary["state_max_at"], (summary["error_min"], summary["error_max"])
        place = point(place[: 3 if place[2] else words.gdim], max(map(abs, place)))
        idle = words.quantity(_IDLE, summary.get(_IDLE, 0.0), 3)
        several = isinstance(ends[0], list) and len(ends[0]) > 1
        worst = ["case"] * (len(summary["cases"]) > 1) + ["direction"] * several
        worst += ["step"] * bool(len(words.study.equation.times) and not target.at_end)
        remarks = {
            "rms_error": f"{idle} without control" * (_IDLE in summary),
            "peak_to_valley": f"in the worst {' and '.join(worst)}"
            if worst
            else f"errors from {number(ends[0], 3)} to {words.quantity('state', ends[1], 3)}",
            "state_max": f"at {place} {words.unit('x')}".strip()
            + "; at a point source it depends on the mesh" * _has_point_sources(words, summary),
            "total_strength": "per unit of thickness" * (words.dimension == 2),
        }
    tiles = [
        (words.name(key), words.quantity(key, summary[key], 4 - (key in _ERRORS)), text)
        for key, text in remarks.items()
    ]
    if words.thickness and "total_strength" in summary:
        thickness = f"for a thickness of {words.quantity('x', words.thickness)}"
        tiles[-1] = tiles[-1][0], _total(words, summary), thickness
    if "mesh_error" not in summary:
        return [*tiles, ("mesh error", "not checked", "")]
    error = words.quantity("mesh_error", summary["mesh_error"])
    key, finer = next(iter(summary["finer"].items()))
    remark = f"finer elements give {words.quantity(key, finer, 3)}" + " rms" * (key == "rms_error")
    return [*tiles, ("mesh error", error, remark)]


def _has_point_sources(words: Words, summary: Row) -> bool:
    devices = summary.get("devices", []) if words.dimension > 1 else []
    return any("position" in each and "shape" not in each for each in devices)


def _picture(name: str, shows: str) -> Row:
    return {"picture": name, "shows": shows}


def _chart(words: Words, sheet: Sheet | None, shows: str, folded: bool = True) -> Blocks:
    if not (sheet and sheet.rows):
        return []
    keys = list(sheet.columns if sheet.name != "response" else sheet.rows[0])
    if sheet.name in ("tradeoff", "path"):
        keys = [
            key
            for key in keys
            if key not in ("tracking_error", "floor", "pde_solves", "iterations")
        ]
    table = figure_table(words, sheet.rows, keys, folded)
    return [_picture(sheet.name, shows), table] if sheet.panels else [table]


def _devices(words: Words, outcome: Outcome, sheets: dict[str, Sheet]) -> Blocks:
    if not outcome.figures.get("devices"):
        return []
    blocks: Blocks = [device_table(words, outcome)]
    control = words.study.control
    note = "Positions are those of the centres, and the shapes are drawn to scale."
    note += " Devices may stand in the yellow part." * bool(control and control.region.names)
    if words.thickness:
        note += f" The part is {words.quantity('x', words.thickness)} thick."
    elif words.dimension == 2:
        note += f" In 2D a {words.strength} is for one unit of thickness."
    blocks += [note, _picture("layout", "the devices in a plan")] * (words.gdim > 1)
    schedule = sheets["strengths"]
    if schedule.panels:
        blocks.append(f"The schedule. Each {words.strength} holds for one step.")
    if schedule.panels or not is_whole(words, outcome.figures["devices"]):
        blocks += _chart(words, schedule, "the schedule")
    return blocks


def _result(words: Words, summary: Row, outcome: Outcome) -> Blocks:
    target, notes = words.study.target, []
    if target:
        out = {"mean": ", less its mean", "plane": ", less its best plane"}.get(
            target.ignore or "", ""
        )
        notes.append(
            f"The error is {words.state} − target{out}: red is above, and blue below. Its rms is "
            "the root of its mean square where it is tracked."
        )
    else:
        notes.append("The hatched zones are rigid.")
    if any(row["limit"].endswith("_state") for row in summary.get("binding_limits", [])):
        notes.append(
            f"Cells with a pink edge reach a limit of the {words.state}, in some case or step."
        )
    if len(summary.get("cases", [])) > 1:
        notes.append("The errors are those of the three worst cases at most, the worst first.")
    return [_picture("solution", "the result on the part"), " ".join(notes), {"turnable": True}]


def _cases(words: Words, summary: Row) -> Blocks:
    cases = summary.get("cases")
    keys = [key for key in _OF_A_CASE if key != "state_min" or not words.study.equation.vector]
    return [figure_table(words, cases, ("name", "weight", *keys))] if cases else []


def _limits(words: Words, summary: Row) -> Blocks:
    blocks: Blocks = []
    if share := summary.get("share_at_bounds"):
        told = words.quantity("_fraction", share)
        blocks.append(
            f"{told} of the {words.strength} is applied at the limit of [control] bounds."
        )
    if summary.get("violation", 0.0) > UNMET:
        return [*blocks, "The limits are not met."]
    if beyond := summary.get("finer", {}).get("beyond_limits"):
        told = words.quantity("beyond_limits", beyond, 2)
        finer = [f"With finer elements the {words.state} passes its limit by {told}."]
    else:
        finer = []
    if summary.get("binding_limits"):
        blocks += [
            "These limits bind. Their cost holds for small changes.",
            limit_table(words, summary),
        ]
    elif "binding_limits" in summary and summary["method"] != "rating":
        blocks.append("No other limit binds." if blocks else "No limit binds.")
    return blocks + finer


def _balance(words: Words, summary: Row) -> Blocks:
    cases = [each for each in summary.get("cases") or [summary] if "heat_balance" in each]
    what = "The energy of the whole run" if len(words.study.equation.times) else "The steady flows"
    return [f"{what}. A loss is negative.", balance_table(words, cases)] if cases else []


def _trade_off(words: Words, summary: Row, sheets: dict[str, Sheet]) -> Blocks:
    blocks = _chart(words, sheets.get("tradeoff") or sheets.get("path"), "the trade-off")
    if blocks and summary.get("rms_floor") == 0:
        blocks.insert(0, f"The floor is 0: more {words.device}s may take the error near to zero.")
    elif blocks and "rms_floor" in summary:
        floor = words.quantity("rms_floor", summary["rms_floor"], 3)
        blocks.insert(
            0,
            f"The floor is {floor}: within the same region and limits, no number of "
            f"{words.device}s gives a lower rms error."
            + " The equation is nonlinear, so that is an estimate."
            * (not words.study.is_linear),
        )
    return blocks


def _trust(words: Words, summary: Row) -> Blocks:
    blocks: Blocks = ["The answer was not checked with finer elements."]
    if finer := summary.get("finer"):
        degree = words.study.equation.degree
        rows = [
            [words.label(k), number(summary[k]), number(value)]
            for k, value in finer.items()
            if k in summary
        ]
        what = (
            f"The same {words.strength}s were applied" if words.strength else "The flow was found"
        )
        blocks = [
            f"{what} again with elements of one degree more, on the same cells. That does not "
            "check how well the cells follow the part's shape"
            + ", or the length of the time steps" * bool(len(words.study.equation.times))
            + ".",
            Table(["", f"degree {degree}", f"degree {degree + 1}"], rows),
        ]
    if _has_point_sources(words, summary):
        blocks.append(
            f"The {words.state} right at a point source grows without end as the cells shrink. "
            "Give the devices a shape before relying on its peak."
        )
    if summary["command"] == "place":
        blocks.append("The search for places is a heuristic, so a better layout may exist.")
    return blocks


def _solver(words: Words, summary: Row, sheets: dict[str, Sheet]) -> Blocks:
    keys = [key for key in _DETAILS if summary.get(key) is not None and key != "message"]
    rows = [[words.name(key), number(summary[key], 6)] for key in keys]
    history = _chart(words, sheets.get("history"), "the convergence")
    return [summary["message"], Table([], rows), *history]
