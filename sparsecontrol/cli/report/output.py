"""The output folder of a run."""

import json
import math
import platform
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy

from sparsecontrol import __version__
from sparsecontrol.cli.report.contents import compose
from sparsecontrol.cli.report.page import write_page
from sparsecontrol.cli.report.panels import gather_drawing
from sparsecontrol.cli.report.pictures import PICTURE, draw, figures, picture_names
from sparsecontrol.cli.report.words import Words
from sparsecontrol.cli.run import Outcome, Row
from sparsecontrol.files.archive import FORMAT_VERSION, replacing, writing
from sparsecontrol.io.publish import publishing
from sparsecontrol.io.results import save_fields
from sparsecontrol.io.tables import write_table
from sparsecontrol.linalg.collective import on_root
from sparsecontrol.plotting.drawing import Drawing
from sparsecontrol.study.model import Model

REPORT = "report.html"


def versions() -> dict[str, str]:
    """The versions of the software that does the arithmetic."""
    return {
        "sparsecontrol": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": platform.python_version(),
    }


def write_output(folder: Path, command: str, model: Model, outcome: Outcome) -> dict[str, Path]:
    """Replace the results in ``folder``, and return the files to look at first. Collective."""
    context, study = model.context, model.study
    comm = context.comm
    facts = {
        "command": command,
        "cells": context.mesh.topology.index_map(context.tdim).size_global,
        "ranks": comm.size,
    }
    summary = {"format_version": FORMAT_VERSION, **outcome.figures, **facts}
    summary |= {"units": asdict(study.units), "study": study.document, "versions": versions()}
    later = [REPORT, *picture_names(outcome)]
    keep = not summary["converged"] and on_root(comm, lambda: _holds_converged_run(folder))
    with publishing(folder, comm, keep_earlier=keep) as staging:
        on_root(comm, lambda: _write_numbers(staging, summary, outcome))
        save_fields(staging, outcome.fields, context.times.tolist() or None)
        # Nothing is drawn until the numbers are safe. Empty files claim the names for this run.
        for name in later:
            on_root(comm, (staging / name).touch)
    for name in later:
        on_root(comm, (folder / name).unlink)
    words = Words.of(model)
    drawing = gather_drawing(model, outcome, words)
    on_root(comm, lambda: _write_report(folder, words, summary, outcome, drawing))
    drawn = on_root(comm, (folder / PICTURE).exists)
    return {"Report": folder / REPORT} | ({"Picture": folder / PICTURE} if drawn else {})


def _holds_converged_run(folder: Path) -> bool:
    try:
        return json.loads((folder / "summary.json").read_bytes())["converged"] is True
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _write_numbers(folder: Path, summary: Row, outcome: Outcome) -> None:
    text = json.dumps(_strict(summary), indent=2, allow_nan=False)
    with writing(folder.parent):
        (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
        for name, content in outcome.texts.items():
            (folder / name).write_text(content, encoding="utf-8")
        for sheet in outcome.sheets:
            columns = dict.fromkeys([*sheet.columns, *(key for row in sheet.rows for key in row)])
            write_table(folder / f"{sheet.name}.csv", sheet.rows, list(columns))


def _strict(value: Any) -> Any:
    """JSON has no infinity, so an open bound is stored as the text that TOML gives it."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _write_report(
    folder: Path, words: Words, summary: Row, outcome: Outcome, drawing: Drawing | None
) -> None:
    for name, make in figures(words, outcome, drawing).items():
        try:
            draw(folder / name, make)
        except Exception as error:  # The results matter more than their picture.
            warnings.warn(f"The picture {name} could not be drawn: {error}", stacklevel=1)
    with replacing(folder / REPORT) as scratch:
        write_page(scratch, folder, compose(words, summary, outcome), drawing)
