"""The tables of a report, as text."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsecontrol.cli.report.words import Words, bracketed, number, rounded
from sparsecontrol.cli.run import Outcome, Row

_FOLDED_ROWS, _MOST_ROWS, _MOST_CASE_COLUMNS = 25, 200, 6


@dataclass(frozen=True)
class Table:
    """``texts`` are the columns that hold words. With a line in ``folded`` it starts closed."""

    header: list[str]
    rows: list[list[str]]
    texts: tuple[int, ...] = (0,)
    folded: str = ""


def figure_table(
    words: Words, rows: Sequence[Row], keys: Sequence[str], folded: bool = False
) -> Table:
    """Those of the columns that hold something. A long table leaves its middle to the CSV file."""
    keys = [key for key in keys if any(row.get(key, "") != "" for row in rows)]
    lines = [[number(row.get(key, "")) for key in keys] for row in rows]
    if len(lines) > _MOST_ROWS:
        lines[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [["…"] * len(keys)]
    texts = tuple(k for k, key in enumerate(keys) if isinstance(rows[0].get(key), str))
    line = f"The figures, in {len(rows)} rows" * (folded or len(rows) > _FOLDED_ROWS)
    return Table([words.label(key) for key in keys], lines, texts, line)


def device_table(words: Words, outcome: Outcome) -> Table:
    """What to install where, with the strength in each case if these are few and steady."""
    devices, cases = outcome.figures["devices"], words.study.cases
    gdim = words.gdim
    axes = "xyz" if gdim == 3 or any(each["centre"][2] for each in devices) else "xyz"[:gdim]
    size = max(abs(c) for each in devices for c in (*each["centre"], each.get("radius", 0.0)))
    columns = {"no.": [str(k + 1) for k in range(len(devices))]}
    columns["name"] = [each["name"] for each in devices]
    columns["shape"] = [_shape(words, each) for each in devices]
    for k, axis in enumerate(axes):
        columns[words.label(axis)] = _aligned([each["centre"][k] for each in devices], size / 10)
    steady, name = not len(words.study.equation.times), words.strength
    strengths = {
        name if steady and len(cases) < 2 else f"peak {name}": _column(devices, "strength")
    }
    if steady and 1 < len(cases) <= _MOST_CASE_COLUMNS:
        (sheet,) = (each for each in outcome.sheets if each.name == "strengths")
        values = _column(sheet.rows, "strength")
        strengths = {f"{name}, {c.name}": values[k :: len(cases)] for k, c in enumerate(cases)}
    elif "strength_x" in devices[0] and not all("along" in each for each in devices):
        strengths |= {f"in {axis}": _column(devices, f"strength_{axis}") for axis in "xyz"[:gdim]}
    largest = float(np.abs(list(strengths.values())).max()) / 10
    for title, values in strengths.items():
        if words.thickness:
            whole = _aligned([words.thickness * v for v in values], words.thickness * largest)
            columns[bracketed(title, words.whole_unit)] = whole
        columns[bracketed(title, words.unit("strength"))] = _aligned(values, largest)
    if any("along" in each for each in devices):
        columns["direction"] = [point(each.get("along", [])[:gdim], 1.0) for each in devices]
    held = {row["device"] for row in outcome.figures["binding_limits"] if row["limit"] == "limits"}
    columns[""] = ["fixed" if e["fixed"] else "at a limit" * (e["name"] in held) for e in devices]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table(list(columns), rows, (1, 2, len(columns) - 1))


def is_whole(words: Words, devices: Sequence[Row]) -> bool:
    """Whether the `device_table` of a steady study has every strength."""
    cases, forces = (
        len(words.study.cases),
        any("strength_x" in e and "along" not in e for e in devices),
    )
    return cases < 2 or (cases <= _MOST_CASE_COLUMNS and not forces)


def point(coordinates: Sequence[float], size: float) -> str:
    """Coordinates in brackets, to the digits that count beside this size."""
    return f"({number([rounded(c, 10 * size) for c in coordinates])})" if coordinates else ""


def _column(rows: Sequence[Row], key: str) -> list[float]:
    return [row[key] for row in rows]


def _aligned(values: Sequence[float], size: float) -> list[str]:
    """All with the same decimals: those that give a value of ten times this size four digits."""
    if not 1e-6 < size < 1e6:
        return [number(rounded(value, 100 * size)) for value in values]
    decimals = max(0, 2 - int(np.floor(np.log10(size))))
    return [f"{round(value, decimals) + 0.0:.{decimals}f}" for value in values]


def _shape(words: Words, device: Row) -> str:
    if "position" not in device:
        kind = "region" if "region" in device else "boundary"
        return f"{'fills' if kind == 'region' else 'covers'} {', '.join(map(str, device[kind]))}"
    control, shape = words.study.control, device.get("shape")
    solid = words.dimension == 3 and not (control and control.region.on_boundary)
    if shape == "rectangle":
        sides = " × ".join(map(number, device["size"]))
        return f"{'box' if solid else shape}, {sides} {words.unit('x')}".strip()
    if not shape:
        return "point"
    diameter = f"Ø {words.quantity('x', 2.0 * device['radius'])}"
    if shape == "disk":
        return f"{'ball' if solid else shape}, {diameter}"
    used = np.flatnonzero(device["axis"])
    axis = "xyz"[used[0]] if len(used) == 1 else f"({number(device['axis'])})"
    return f"rod along {axis}, {diameter} × {words.quantity('x', device['length'])}"


def limit_table(words: Words, figures: Row) -> Table:
    """The limits that bind, and what each costs."""
    limits, units = words.study.constraints, words.study.units
    rate = f"{units.strength}/{units.time}" if units.strength and units.time else ""
    kinds = {
        "max_state": (words.name("state_max"), units.state),
        "min_state": (words.name("state_min"), units.state),
        "max_total": (words.name("total_strength"), units.strength),
        "limits": (words.strength, units.strength),
        "max_rate": (f"rate of change of the {words.strength}", rate),
    }
    rows, devices = [], {each["name"]: each for each in figures.get("devices", [])}
    for row in figures["binding_limits"]:
        key, given = row["limit"], devices.get(row.get("device"), {})
        name, unit = kinds[key]
        if key in limits.levels:
            levels = limits.levels[key].items()
            value = "; ".join(
                f"{number(v)} {unit}" + f" in {n}" * (n != "default") for n, v in levels
            )
        elif key == "limits":
            ends = given.get(key)
            value = f"{' to '.join(map(number, ends))} {unit}" if ends else "from [control] bounds"
        else:
            value = f"{number(given.get(key, limits.max_total))} {unit}"
        gain = f"the objective by {number(row['multiplier'], 2)}"
        if "rms_per_unit" in row:
            gain = f"the rms error by {words.quantity('rms_error', row['rms_per_unit'], 2)}"
        what = f"{name} of {row['device']}" if "device" in row else name
        rows.append([what, key, value, f"1 {unit or 'unit'} lowers {gain}"])
    folded = f"Table of {len(rows)} rows" * (len(rows) > _FOLDED_ROWS)
    return Table(["limit on the", "key", "value", "easing it by"], rows, (0, 1, 2, 3), folded)


def balance_table(words: Words, cases: Sequence[Row]) -> Table:
    """A row for each way by which heat comes and goes, and a column for each case."""
    in_time, time = bool(len(words.study.equation.times)), words.unit("time")
    factor, unit = words.thickness or 1.0, words.whole_unit
    if in_time:
        unit = {"W s": "J", "W h": "Wh"}.get(
            f"{unit} {time}", f"{unit} · {time}" * bool(unit and time)
        )
    columns = []
    for balance in (case["heat_balance"] for case in cases):
        flows = {"supplied by the control": balance["supplied"]}
        flows["from sources and losses in the body"] = balance["body"]
        flows |= {f"through {name}": flow for name, flow in balance["boundaries"].items()}
        flows |= {"stored in the part": balance["stored"]} if in_time else {}
        flows["left unexplained"] = balance["imbalance"]
        values = [factor * flow for flow in flows.values()]
        columns.append(_aligned(values, max(map(abs, values)) / 10))
    header = ["", *(bracketed(case.get("name", "inflow"), unit) for case in cases)]
    return Table(header, [list(row) for row in zip(flows, *columns, strict=True)])
