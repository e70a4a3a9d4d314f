"""Have PyVista render a scene in another process, since VTK aborts where OpenGL is missing."""

import pickle
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.files.subprocesses import run_isolated
from sparsecontrol.plotting.scene import Scene

_PIXELS = 1100


def render(scene: Scene) -> tuple[list[NDArray | None], str | None]:
    """An image of the scene's window for each panel that has one, and why not if it failed."""
    images: list[NDArray | None] = [None] * len(scene.panels)
    least = 2 if scene.flat else 1  # lines in the plane are left to Matplotlib
    wanted = [i for i, panel in enumerate(scene.panels) if panel.dim >= least and len(panel.pieces)]
    if not wanted:
        return images, None
    size = _PIXELS * np.array([1, scene.aspect]) / max(1, scene.aspect)
    job = {
        "points": scene.points,
        "dim": scene.data.cell.dim,
        "cells": scene.data.ordered("vtk"),
        "hatched": scene.hatched,
        "flat": scene.flat,
        "axes": scene.axes,
        "window": scene.window,
        "size": size.round().astype(int).tolist(),
        "panels": {
            i: {**vars(scene.panels[i]), "colours": scene.panels[i].colours} for i in wanted
        },
    }
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "job").write_bytes(pickle.dumps(job))
        failure = run_isolated(Path(__file__).with_name("render_script.py"), Path(scratch))
        if failure is None:
            for i in wanted:
                images[i] = np.load(Path(scratch) / f"{i}.npy")
    return images, failure
