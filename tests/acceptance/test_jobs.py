"""The mould, the tray and the mirror, by the commands of their pages, at a coarse size.

Each answer is checked by a plain DOLFINx solve that takes only the mesh and the reported devices.
"""

import tomllib
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse.linalg
import scipy.stats
import ufl
from dolfinx import fem, geometry
from dolfinx import mesh as dmesh
from launch import ROOT
from ufl import dx, grad, inner
from walk_through import WalkThrough

from sparsecontrol import load_result, read_mesh


@pytest.fixture
def bench(bench, monkeypatch):
    """A working folder with the clone's meshes, and room for its studies."""
    monkeypatch.chdir(bench.folder)
    Path("meshes").symlink_to(ROOT / "meshes")
    Path("demos").mkdir()
    return bench


def matrix(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().tocsc()


def surfaces(mesh, *tests):
    """The measure whose tag k is on the exterior facets whose centres first pass test k."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    centres = dmesh.compute_midpoints(mesh, dim, facets).T
    tags = np.select([test(*centres) for test in tests], range(len(tests)), len(tests))
    return ufl.ds(domain=mesh, subdomain_data=dmesh.meshtags(mesh, dim, facets, np.int32(tags)))


def cloud(device, dimension):
    """Points that fill a device's shape evenly."""
    box = 2 * scipy.stats.qmc.Sobol(dimension, seed=0).random(2**13) - 1
    box = np.pad(box, [(0, 0), (0, 3 - dimension)])
    if device["shape"] == "rectangle":
        offsets = box * [*device["size"], 0] / 2
    elif device["shape"] == "rod":  # along y
        offsets = box[np.hypot(box[:, 0], box[:, 2]) < 1]
        offsets *= [device["radius"], device["length"] / 2, device["radius"]]
    else:
        offsets = box[np.hypot(box[:, 0], box[:, 1]) < 1] * device["radius"]
    return offsets + np.pad(device["position"], (0, 3 - len(device["position"])))


def density(space, weights, points):
    """The P1 function ∫_shape φ_i / ∫φ_i with the integral 1. Every point must be in the mesh."""
    mesh = space.mesh
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
    near = geometry.compute_collisions_points(tree, points)
    found = geometry.compute_colliding_cells(mesh, near, points)
    assert np.diff(found.offsets).all()
    nodes = space.dofmap.list[found.array[found.offsets[:-1]]]
    corners = space.tabulate_dof_coordinates()[nodes][..., : mesh.topology.dim]
    left = np.pad(corners, [(0, 0), (0, 0), (0, 1)], constant_values=1).swapaxes(1, 2)
    right = np.column_stack([points[:, : mesh.topology.dim], np.ones(len(points))])
    shares = np.bincount(
        nodes.ravel(), np.linalg.solve(left, right[..., None]).ravel(), len(weights)
    )
    return np.divide(shares / len(points), weights, out=0 * shares, where=weights > 0)


def layout(bench):
    """The devices, and their strengths by device and then by case or step."""
    devices = tomllib.loads((bench.out / "devices.toml").read_text())["device"]
    return devices, reported(bench).reshape(len(devices), -1)


def reported(bench):
    return np.array([float(row["strength"]) for row in bench.table("strengths")])


@pytest.mark.filterwarnings("ignore:mould.step. the cells miss the volume")
def test_the_mould_is_rated_tuned_and_drilled_anew(bench):
    page = WalkThrough(bench, "mould.md", size=0.03)
    page.draw("--size=30")
    domain = read_mesh(ROOT / "meshes/mould.step", size=30)
    mesh = domain.mesh
    mesh.geometry.x[:] *= 1e-3
    space = fem.functionspace(mesh, ("Lagrange", 1))
    t, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ds = surfaces(
        mesh,
        lambda x, y, z: z < 1e-9,
        lambda x, y, z: (abs(x - 0.12) < 0.119) & (abs(y - 0.07) < 0.069) & (z < 0.0499),
    )
    factors = [fem.Constant(mesh, 0.0) for _ in range(4)]
    inside = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    form = factors[3] * inner(grad(t), grad(v)) * dx + inside * t * v * dx
    form = fem.form(sum((factors[k] * t * v * ds(k) for k in range(3)), form))

    def part(term=None, cells=()):
        for k, factor in enumerate(factors):
            factor.value = float(k == term)
        inside.x.array[:] = np.isin(np.arange(len(inside.x.array)), cells)
        return fem.assemble_matrix(form).to_scipy().tocsc()

    back, cavity, air, stiffness = map(part, range(4))
    mass, one = part(cells=domain.cells()), np.ones(back.shape[0])

    def check(summary, loads, rtol):
        for case, powers in zip(summary["cases"], reported(bench).reshape(-1, 2).T, strict=True):
            transfer, flux = (15, 15 * 25) if case["name"] == "idle" else (0, -12e3)
            cooling = 40 * back + 15 * air + transfer * cavity
            gains = (40 * 40 * back + 15 * 25 * air + flux * cavity) @ one
            state = scipy.sparse.linalg.spsolve(30 * stiffness + cooling, gains + powers @ loads)
            rms = np.sqrt((state - 180) @ cavity @ (state - 180) / cavity.sum())
            assert (case["rms_error"], case["state_max"]) == pytest.approx((rms, state.max()), rtol)
            balance, lost = case["heat_balance"], (cooling @ state - gains).sum()
            assert -sum(balance["boundaries"].values()) == pytest.approx(lost)
            assert [balance["supplied"], case["total_strength"]] == pytest.approx([lost] * 2)

    bores = np.array([part(cells=domain.cells(f"solid {k}")) @ one for k in range(2, 6)])
    bores /= bores.sum(axis=1, keepdims=True)
    errors = []
    for _ in ("rated", "tuned"):
        summary = page.run("solve")
        check(summary, bores, 1e-8)
        errors.append(summary["rms_error"])
    assert errors[1] < errors[0]

    # Placing all four takes a while. The first three stay, and the last may move.
    kept = Path("demos/mould_tuned.toml").read_text().split("[[device]]")[1:4]
    placed = page.run("place", "[[device]]".join(["", *kept]), actuators=1)
    assert page.commands == []
    rod = mass @ density(space, mass @ one, cloud(layout(bench)[0][3], 3))
    check(placed, np.array([*bores[:3], rod]), 5e-3)
    assert placed["rms_error"] < errors[1]
    for limited in (summary, placed):
        assert limited["state_max"] < 197 + 1e-6 and limited["total_strength"] < 520 + 1e-6


def test_the_tray_follows_its_ramp(bench):
    page = WalkThrough(bench, "warm-up.md", steps=6, actuators=2)
    page.draw()
    summary = page.run("place")
    assert page.commands == []
    mesh = load_result(bench.out, MPI.COMM_SELF).mesh
    space = fem.functionspace(mesh, ("Lagrange", 1))
    t, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ds = surfaces(mesh, lambda x, y, z: x < 1e-9)
    mass = matrix(t * v * dx)
    flow = matrix(167 * inner(grad(t), grad(v)) * dx + 300 * t * v * ds(0) + 10 * t * v * ds(1))
    flow += 2 * 10 / 0.006 * mass
    weights, (pads, schedules) = mass @ np.ones(mass.shape[0]), layout(bench)
    loads = np.array([mass @ density(space, weights, cloud(pad, 2)) for pad in pads])
    rise, squares, peaks, lost = 0 * weights, [], [], 0
    for step, powers in enumerate(schedules.T, 1):
        rise = scipy.sparse.linalg.spsolve(
            24300 * mass + flow, 24300 * mass @ rise + powers @ loads
        )
        error = rise - 60 * min(step / 3, 1)
        squares.append(error @ mass @ error / weights.sum())
        peaks.append(20 + rise.max())
        lost += 100 * (flow @ rise).sum()
    expected = (np.sqrt(np.mean(squares)), max(peaks))
    assert (summary["rms_error"], summary["state_max"]) == pytest.approx(expected, rel=1e-3)
    balance = summary["heat_balance"]
    assert balance["supplied"] == pytest.approx(lost + 2.43e6 * weights @ rise)
    assert -balance["body"] - sum(balance["boundaries"].values()) == pytest.approx(lost, rel=1e-3)
    assert summary["state_max"] < 84 + 1e-6 and schedules.max() < 10e3 + 1e-6
    assert summary["rms_error"] < 0.2 * summary["rms_error_without_control"]


def test_the_mirror_is_pushed_flat(bench):
    page = WalkThrough(bench, "mirror.md", size=0.035, actuators=2)
    page.draw("--size=35")
    summary = page.run("place")
    mesh = load_result(bench.out, MPI.COMM_SELF).mesh
    space = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
    linear = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ds = surfaces(mesh, lambda x, y, z: z > 0.00799, lambda x, y, z: abs(z) < 1e-9)
    shear, lame = 90e9 / 2.48, 90e9 * 0.24 / (1.24 * 0.52)
    stress = 2 * shear * ufl.sym(grad(u)) + lame * ufl.div(u) * ufl.Identity(3)
    stiffness, face = matrix(inner(stress, grad(v)) * dx), matrix(u[2] * v[2] * ds(0))[2::3, 2::3]
    assembled = dolfinx.fem.petsc.assemble_matrix(
        fem.form(ufl.TrialFunction(linear) * v[2] * ds(1))
    )
    assembled.assemble()
    push = scipy.sparse.csr_array(assembled.getValuesCSR()[::-1], assembled.size)
    gravity = fem.Constant(mesh, np.zeros(3))
    weight = fem.form(2530 * 9.81 * inner(gravity, v) * dx)
    x, y, z = space.tabulate_dof_coordinates().T
    free = np.repeat(z > -0.0099, 3)
    solve = scipy.sparse.linalg.factorized(stiffness[free][:, free])
    areas, (rods, forces) = push.T @ np.ones(push.shape[0]), layout(bench)
    loads = np.array([push @ density(linear, areas, cloud(rod, 2)) for rod in rods])
    planes = np.array([x, y, 1 + 0 * x])
    for case, pushes in zip(summary["cases"], forces.T, strict=True):
        gravity.value = [0.5**0.5, 0, -(0.5**0.5)] if case["name"] == "tipped" else [0, 0, -1]
        load = fem.assemble_vector(weight).array + pushes @ loads
        load[2::3] -= (case["name"] == "wind") * face @ (60 * (1 + y / 0.1))
        moved = np.zeros(len(load))
        moved[free] = solve(load[free])
        sag = moved[2::3]
        sag = sag - np.linalg.solve(planes @ face @ planes.T, planes @ face @ sag) @ planes
        peak = np.linalg.norm(moved.reshape(-1, 3), axis=1).max()
        expected = (np.sqrt(sag @ face @ sag / face.sum()), np.ptp(sag[z > 0.00799]), peak)
        found = (case["rms_error"], case["peak_to_valley"], case["state_max"])
        assert found == pytest.approx(expected, rel=5e-3, abs=0)
    assert forces.min() >= 0
    assert summary["rms_error"] < 0.5 * summary["rms_error_without_control"]

    page.shell()
    again = page.run("solve")
    assert page.commands == []
    assert again["rms_error"] == pytest.approx(summary["rms_error"], rel=1e-7, abs=0)

    # Limits for each component make a push rod too.
    study = Path("demos/mirror.toml").read_text().replace("../", "")
    axial = study.replace('direction = "normal"', "").replace("[0, 3]", "[[0, 0, 0], [0, 0, 3]]")
    by_component = bench.run(axial, "--actuators=1", command="place")
    assert by_component["tracking_error"] == pytest.approx(
        summary["tracking_errors"][0], rel=0.02, abs=0
    )
    assert {float(row["strength_x"]) for row in bench.table("strengths")} == {0}
