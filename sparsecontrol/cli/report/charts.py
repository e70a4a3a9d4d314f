"""The plots of a run: schedules, the trade-off between error and effort, and convergence."""

from itertools import groupby

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from sparsecontrol.cli.report.words import UNMET, Words, bracketed, number
from sparsecontrol.cli.run import Row, Sheet

_BLUE, _GREY, _RED = "#1f5fa8", "#5a6675", "#b3261e"
_MOST_LABELS = 10  # Then the colours repeat.


def chart(sheet: Sheet, words: Words) -> Figure:
    """The sheet's pairs of columns side by side."""
    count, rows = len(sheet.panels), sheet.rows
    width = 10.6 if count > 1 else 7.5
    # A bare Figure needs no display, whatever backend the user has configured.
    figure = Figure(figsize=(width, 3.4))
    figure.subplots_adjust(0.95 / width, 0.15, 1 - 0.2 / width, 0.96, wspace=0.25)
    for index, (across, up) in enumerate(sheet.panels, 1):
        axes = figure.add_subplot(1, count, index)
        if across != "time":
            _draw_points(axes, rows, across, up)
        elif up == "state_max":
            _draw_range(axes, rows)
            up = "state"
        else:
            _draw_schedules(axes, rows, up, words.thickness or 1.0)
        if up == "rms_error" and (floor := rows[0].get("rms_floor")):
            label = f"floor, with any number: {words.quantity('rms_floor', floor, 3)}"
            axes.axhline(floor, color=_GREY, linestyle="--", label=label)
        if 0 < len(axes.get_legend_handles_labels()[0]) <= _MOST_LABELS:
            axes.legend(frameon=False)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(float(value), 8)))
        unit = words.whole_unit if up.endswith("strength") else words.unit(up)
        axes.set(xlabel=words.label(across), ylabel=bracketed(words.name(up), unit))
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_points(axes: Axes, rows: list[Row], across: str, up: str) -> None:
    x, y = [row[across] for row in rows], [row[up] for row in rows]
    # Patches split and merge along a path, so a line through their counts would zigzag.
    style = "o" if across == "actuators" else "o-" if len(rows) <= 60 else "-"
    axes.plot(x, y, style, markersize=4, color=_BLUE)
    if broken := [(row[across], row[up]) for row in rows if row.get("violation", 0.0) > UNMET]:
        axes.plot(*zip(*broken, strict=True), "x", color=_RED, markersize=9, label="limits not met")
    positive = [value for value in y if value > 0]
    if positive and min(y) >= 0 and max(positive) > 20 * min(positive):
        axes.set_yscale("log", nonpositive="mask")
        few = max(positive) < 1e3 * min(positive)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few else (1,)))
        axes.yaxis.set_minor_locator(NullLocator())
    elif up == "rms_error":
        axes.update_datalim([(x[0], 0)])
    if all(isinstance(value, int) for value in x):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_schedules(axes: Axes, rows: list[Row], up: str, factor: float) -> None:
    """A staircase for each device and case, under the device's number in the plan."""
    names = dict.fromkeys(row.get("device") for row in rows)
    numbers = {name: f"no. {n}" for n, name in enumerate(names, 1) if name}
    for (device, case), series in groupby(rows, lambda row: (row.get("device"), row["case"])):
        times, strengths = zip(*((row["time"], factor * row[up]) for row in series), strict=True)
        label = _label(numbers.get(device, ""), case)
        axes.stairs(strengths, [0, *times], baseline=None, linewidth=1.5, label=label)
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()


def _draw_range(axes: Axes, rows: list[Row]) -> None:
    for case, group in groupby(rows, lambda row: row["case"]):
        keys = ("time", "state_min", "state_mean", "state_max")
        times, low, mean, high = zip(*([row[key] for key in keys] for row in group), strict=True)
        (line,) = axes.plot(times, mean, ".-", label=_label("mean", case))
        label = "" if case else "lowest to highest"
        axes.fill_between(times, low, high, color=line.get_color(), alpha=0.2, lw=0, label=label)
    axes.set_xlim(left=0)


def _label(what: str, case: str) -> str:
    return ", ".join(filter(None, (what, case[:20])))
