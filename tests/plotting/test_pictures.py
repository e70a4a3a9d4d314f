"""Pictures show the right thing in the right place, and a broken renderer is only a warning."""

import warnings

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from matplotlib.image import imread
from sample_meshes import COMM, interpolated, written

from sparsecontrol import SparseControlError
from sparsecontrol.mesh.gather import Sampler
from sparsecontrol.mesh.read import unit_cube, unit_square
from sparsecontrol.plotting.pictures import plot
from sparsecontrol.plotting.rendering import render
from sparsecontrol.plotting.scene import DeviceMarkers, make_scene


def spots(x):
    """Positive at the lower left and negative at the upper right, in the picture too."""
    return 1.0 * (x[0] + x[1] + x[2] < 0.6) - 1.0 * (np.minimum(x[0], x[1]) > 0.7)


def check_spots(image):
    """Red lies to the left of blue and below it."""
    redness = image[..., 0].astype(float) - image[..., 2]
    red, blue = (np.argwhere(sign * redness > 0.15 * image.max()) for sign in (1, -1))
    assert min(len(red), len(blue)) > 300
    (red_row, red_column), (blue_row, blue_column) = np.median(red, axis=0), np.median(blue, axis=0)
    assert red_row > blue_row and red_column < blue_column


@pytest.fixture
def crashing_renderer(shared_path, monkeypatch):
    """PyVista ends the process, as VTK does where there is no OpenGL."""
    written(shared_path / "pyvista.py", "import os, signal\nos.kill(os.getpid(), signal.SIGKILL)")
    monkeypatch.setenv("PYTHONPATH", str(shared_path))


@pytest.mark.parametrize("make", [unit_square, unit_cube])
def test_pyvista_renders_every_kind_of_panel(make):
    domain = make(8)
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    fields = {
        "sparse": interpolated(mesh, spots),
        "cells": interpolated(mesh, spots, ("DG", 0)),
        "dense": interpolated(mesh, lambda x: 0.9 - x[0] - x[1]),
        "vector": interpolated(mesh, lambda x: x[:dim], ("Lagrange", 1, (dim,))),
    }
    data = Sampler(mesh, 1).sample(fields)
    none = np.zeros((0, 3))
    images, failure = render(
        make_scene(data, list(fields), np.zeros(0, int), DeviceMarkers(none, none, None))
    )
    if failure and "Error:" not in failure:
        pytest.skip(f"no OpenGL here: {failure}")
    assert failure is None
    for image in images[:3]:
        check_spots(image)
    yellow = np.argwhere((images[3][..., 1] > 200) & (images[3][..., 2] < 120))
    assert np.median(yellow[:, 1]) > 0.7 * images[3].shape[1]  # where the magnitude is largest


@pytest.mark.parametrize("make", [pytest.param(unit_square, marks=pytest.mark.parallel), unit_cube])
def test_a_crash_of_the_renderer_is_a_warning(shared_path, crashing_renderer, make):
    field = interpolated(make(6).mesh, spots, ("Lagrange", 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert plot(shared_path / "p.png", {r"$\bad{$ <b>": field})
    assert ["could not render" in str(each.message) for each in caught] == [True] * (COMM.rank == 0)
    image = imread(shared_path / "p.png")
    check_spots(image[:-110])  # without the colour bar


@pytest.mark.parallel
def test_a_control_on_the_boundary_is_drawn_only_there(shared_path):
    domain = unit_square(8)
    fields = {"flux": interpolated(domain.mesh, spots)}
    assert plot(shared_path / "p.png", fields, on={"flux": domain.ds(["left", "right"])})
    image = imread(shared_path / "p.png")[:-110]
    check_spots(image)
    assert np.ptp(image[:, 100:-100, :3], axis=2).max() < 0.1


@pytest.mark.filterwarnings("ignore:PyVista could not render")
def test_devices_and_the_plug_are_marked_where_they_are(shared_path, crashing_renderer):
    mesh = unit_square(8).mesh
    fields = {"zero": interpolated(mesh, lambda x: 0 * x[0])}
    plug = interpolated(mesh, lambda x: np.maximum(x[0], x[1]) < 0.5, ("DG", 0))
    plot(shared_path / "p.png", fields, devices=([[0.8, 0.8]], [-1]), radius=0.1, marked=plug)
    check_spots(imread(shared_path / "p.png")[:-110])


def test_fields_on_an_interval_are_graphs(tmp_path):
    mesh = dmesh.create_unit_interval(COMM, 10)
    assert plot(tmp_path / "p.png", {"rising": interpolated(mesh, lambda x: x[0], ("DG", 0))})
    image = imread(tmp_path / "p.png")
    rows, columns = np.nonzero(image[..., 2] - image[..., 0] > 0.3)
    assert np.corrcoef(rows, columns)[0, 1] < -0.95


def test_a_picture_that_cannot_be_written_is_a_warning(tmp_path):
    field = interpolated(dmesh.create_unit_interval(COMM, 2), spots)
    with pytest.warns(UserWarning, match="could not be drawn"):
        assert not plot(written(tmp_path / "file", "") / "p.png", {"u": field})


@pytest.mark.parallel
def test_mistakes_are_errors(shared_path):
    domain = unit_square(2)
    u, other = interpolated(domain.mesh, spots), interpolated(unit_square(2).mesh, spots)
    for cause, name, fields, options in [
        ("end its name", "p.doc", {"u": u}, {}),
        ("at least one", "p.png", {}, {}),
        ("same mesh", "p.png", {"u": u, "v": other}, {}),
        ("not a list", "p.png", {"u": [u]}, {}),
        ("titles among", "p.png", {"u": u}, {"on": {"v": domain.dx()}}),
        ("DG0", "p.png", {"u": u}, {"marked": u}),
        ("a row for each", "p.png", {"u": u}, {"devices": ([[0, 0]], [1, 2])}),
    ]:
        with pytest.raises(SparseControlError, match=cause):
            plot(shared_path / name, fields, **options)
