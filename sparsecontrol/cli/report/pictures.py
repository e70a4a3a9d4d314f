"""The PNG files of a run. Matplotlib is slow to import, so it is loaded when one is drawn."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from sparsecontrol.cli.report.words import Words
from sparsecontrol.cli.run import Outcome, Sheet
from sparsecontrol.files.archive import replacing
from sparsecontrol.plotting.drawing import Drawing

PICTURE, LAYOUT = "solution.png", "layout.png"


def picture_names(outcome: Outcome) -> list[str]:
    """The files that a run may draw."""
    return [PICTURE, LAYOUT, *(f"{sheet.name}.png" for sheet in outcome.sheets if sheet.panels)]


def figures(
    words: Words, outcome: Outcome, drawing: Drawing | None
) -> dict[str, Callable[[], Any]]:
    """What makes the Matplotlib figure of each file."""
    found: dict[str, Callable[[], Any]] = {}
    if drawing:
        found[PICTURE] = partial(_view, drawing, layout=False)
        if drawing.markers and drawing.dimension > 1:
            found[LAYOUT] = partial(_view, drawing, layout=True)
    charted = [sheet for sheet in outcome.sheets if sheet.panels and sheet.rows]
    return found | {f"{sheet.name}.png": partial(_chart, sheet, words) for sheet in charted}


def draw(file: Path, make: Callable[[], Any]) -> None:
    """Write a figure."""
    from sparsecontrol.plotting.figure import styled

    with styled(), replacing(file) as scratch:
        make().savefig(scratch, dpi=130, facecolor="white", pil_kwargs={"compress_level": 3})


def _view(drawing: Drawing, layout: bool) -> Any:
    from sparsecontrol.plotting.views import fields_figure, layout_figure

    return (layout_figure if layout else fields_figure)(drawing)


def _chart(sheet: Sheet, words: Words) -> Any:
    from sparsecontrol.cli.report.charts import chart

    return chart(sheet, words)
