"""The plots of a run: convergence, and the trade-off between error and effort."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

type Rows = Sequence[Mapping[str, Any]]

_LABELS = {
    "iteration": "iteration",
    "residual": "relative optimality residual",
    "objective": "objective",
    "tracking_error": "tracking error",
    "support_fraction": "share of the region in use",
    "actuators": "number of actuators",
    "count": "actuators allowed",
    "weight": "yield stress",
    "flow_rate": "flow rate",
    "rigid_fraction": "rigid share of the section",
}


def draw_chart(file: Path, rows: Rows, panels: Sequence[tuple[str, str]]) -> None:
    """Plot pairs of columns, (horizontal, vertical), side by side."""
    # Matplotlib is slow to import, and only rank 0 needs it.
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    # A bare Figure needs no display, whatever backend the user has configured.
    figure = Figure(figsize=(5.2 * len(panels), 3.6), layout="constrained")
    for index, (across, up) in enumerate(panels, 1):
        axes = figure.add_subplot(1, len(panels), index)
        x, y = [row[across] for row in rows], [row[up] for row in rows]
        # Patches split and merge along a path, so a line through their counts would zigzag.
        style = "o" if across == "actuators" else "o-" if len(rows) <= 60 else "-"
        axes.plot(x, y, style, markersize=4, color="#1f5fa8")
        positive = [value for value in y if value > 0]
        if positive and min(y) >= 0 and max(positive) > 20 * min(positive):
            axes.set_yscale("log", nonpositive="mask")
        if all(isinstance(value, int) for value in x):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel=_LABELS[across], ylabel=_LABELS[up])
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=130)
