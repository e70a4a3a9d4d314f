"""Pictures of fields, side by side."""

import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import on_root, shared_errors
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.gather import (
    Sampler,
    common_mesh,
    display_degree,
    gather_groups,
    plain_parts,
)
from sparsecontrol.mesh.refine import halved
from sparsecontrol.plotting.scene import DeviceMarkers, Scene, make_scene

_FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_MARKED = "\0marked"  # no title can clash with it


def plot(
    path: str | os.PathLike,
    fields: Mapping[str, fem.Function],
    *,
    on: Mapping[str, ufl.Measure] | None = None,
    devices: tuple[ArrayLike, ArrayLike] | None = None,
    radius: float | None = None,
    marked: fem.Function | None = None,
) -> bool:
    """Draw fields side by side into an image file, off screen. Every rank must call it.

    Vector fields are shown by magnitude and arrows, and solids are cut open. Where PyVista cannot
    render, a warning says so and Matplotlib draws a plainer picture.

    Args:
        path: A PNG, JPEG, PDF or SVG file.
        fields: A Function for each panel, by title, all on one mesh.
        on: For some titles, the ``dx`` or ``ds`` measure to which the field is confined.
        devices: The points and the strengths of actuators, which are numbered in every panel.
        radius: The radius of the devices.
        marked: A DG0 function that is not zero in the cells to hatch, such as a rigid plug.

    Returns:
        Whether the file was written. A failure to draw is a warning, never an error.
    """
    path = picture_path(path)
    common_mesh(fields.values())
    parts = {k: part for title, f in fields.items() for k, part in plain_parts(title, f).items()}
    for title, measure in (on or {}).items():
        if title not in parts or not isinstance(measure, ufl.Measure):
            raise SparseControlError(
                f"on must map titles among {list(parts)} to dx or ds measures."
            )
    shown = parts if marked is None else {**parts, _MARKED: marked}
    mesh = common_mesh(shown.values())
    if marked is not None and marked.function_space.ufl_element().degree != 0:
        raise SparseControlError("marked must be a DG0 function, with one value for each cell.")
    markers = _devices(devices, radius)
    data = Sampler(mesh, display_degree(shown.values())).sample(shown, on)

    def draw(data: MeshData) -> bool:
        linear = halved(data) if data.cell.degree == 2 else data
        hatched = linear.cell_fields.pop(_MARKED, np.zeros((0, 1))).any(axis=1)
        return _draw(path, make_scene(linear, list(parts), np.flatnonzero(hatched), markers))

    with shared_errors(mesh.comm):
        try:
            drawn = data is not None and draw(data)
        finally:
            _wait_idly(mesh.comm)
    return mesh.comm.bcast(drawn)


def plot_groups(path: Path, domain: Domain) -> list[Path]:
    """Draw each region and boundary under its name, and return the files. Collective."""
    data = gather_groups(domain)

    def draw() -> list[Path]:
        from sparsecontrol.plotting.groups import draw_groups  # Matplotlib is slow to import

        try:
            return draw_groups(path, data) if data else []
        except OSError as error:
            raise SparseControlError(f"Cannot write {path}: {error.strerror}.") from None

    return on_root(domain.mesh.comm, draw)


def picture_path(path: str | os.PathLike) -> Path:
    """The path, if its suffix is that of a picture."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise SparseControlError(f"Cannot draw {path}: end its name in {', '.join(_FORMATS)}.")
    return Path(path)


def _wait_idly(comm: MPI.Comm) -> None:
    """A barrier that sleeps: ranks that wait in MPI spin, on cores that the renderer could use."""
    arrived = comm.Ibarrier()
    while not arrived.Test():
        time.sleep(0.01)


def _devices(devices: tuple[ArrayLike, ArrayLike] | None, radius: float | None) -> DeviceMarkers:
    try:
        points, strengths = (np.asarray(part, dtype=float) for part in devices or np.zeros((2, 0)))
        if not len(points):
            return DeviceMarkers(np.zeros((0, 3)), np.zeros((0, 1)), radius)
        points, strengths = points.reshape(len(points), -1), strengths.reshape(len(strengths), -1)
        if len(strengths) == len(points) and points.shape[1] <= 3:
            return DeviceMarkers(
                np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), strengths, radius
            )
    except (TypeError, ValueError):
        pass
    raise SparseControlError("devices must be (points, strengths), with a row for each device.")


def _draw(path: Path, scene: Scene) -> bool:
    try:
        # Matplotlib is slow to import, and only rank 0 needs it.
        from sparsecontrol.plotting.figure import save_figure
        from sparsecontrol.plotting.rendering import render

        images, failure = render(scene)
        save_figure(path, scene, images)
    except Exception as error:  # whatever went wrong, the results matter more than their picture
        warnings.warn(f"The picture {path.name} could not be drawn: {error}", stacklevel=4)
        return False
    if failure:
        warnings.warn(
            f"PyVista could not render ({failure}), so {path.name} is a plainer picture by "
            "Matplotlib. Off screen it needs OpenGL: on Debian, libegl1 and libgl1-mesa-dri.",
            stacklevel=4,
        )
    return True
