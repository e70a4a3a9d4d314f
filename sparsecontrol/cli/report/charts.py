"""The plots of a run: convergence, and the trade-off between error and effort."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from sparsecontrol.study.tables.units import Units

type Rows = Sequence[Mapping[str, Any]]

_LABELS = {
    "iteration": "iteration",
    "residual": "relative optimality residual",
    "objective": "objective",
    "tracking_error": "tracking error",
    "rms_error": "rms error",
    "time": "time",
    "strength": "strength",
    "support_fraction": "share of the region in use",
    "actuators": "number of actuators",
    "count": "actuators allowed",
    "weight": "yield stress",
    "flow_rate": "flow rate",
    "rigid_fraction": "rigid share of the section",
}


def draw_chart(file: Path, rows: Rows, panels: Sequence[tuple[str, str]], units: Units) -> None:
    """Plot pairs of columns, (horizontal, vertical), side by side."""
    # Matplotlib is slow to import, and only rank 0 needs it.
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    # A bare Figure needs no display, whatever backend the user has configured.
    figure = Figure(figsize=(5.2 * len(panels), 3.6), layout="constrained")
    for index, (across, up) in enumerate(panels, 1):
        axes = figure.add_subplot(1, len(panels), index)
        x, y = [row[across] for row in rows], [row[up] for row in rows]
        if across == "time":
            _draw_schedules(axes, rows)
        else:
            # Patches split and merge along a path, so a line through their counts would zigzag.
            style = "o" if across == "actuators" else "o-" if len(rows) <= 60 else "-"
            axes.plot(x, y, style, markersize=4, color="#1f5fa8")
            positive = [value for value in y if value > 0]
            if positive and min(y) >= 0 and max(positive) > 20 * min(positive):
                axes.set_yscale("log", nonpositive="mask")
        if up == "rms_error" and (floor := rows[0].get("rms_floor")) is not None:
            axes.axhline(floor, color="#5a6675", linestyle="--", label="with any number")
            axes.legend(frameon=False)
        if all(isinstance(value, int) for value in x):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_xlabel(_LABELS[across] + units.suffix(across), parse_math=False)
        axes.set_ylabel(_LABELS[up] + units.suffix(up), parse_math=False)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=130)


def _draw_schedules(axes: Any, rows: Rows) -> None:
    """A staircase for each device and case, under the device's number in the picture."""
    numbers = {name: n for n, name in enumerate(dict.fromkeys(row["device"] for row in rows), 1)}
    for (device, case), series in groupby(rows, lambda row: (row["device"], row["case"])):
        times, strengths = zip(*((row["time"], row["strength"]) for row in series), strict=True)
        label = f"{numbers[device]} {case[:20]}"
        axes.stairs(strengths, [0, *times], baseline=None, linewidth=1.5, label=label)
    if len(axes.patches) <= 10:  # Then the colours repeat.
        for text in axes.legend(frameon=False).get_texts():
            text.set_parse_math(False)
