"""Checkpoints, stored runs, files for ParaView and the publishing of a folder."""

import json
import pickle
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from launch import ROOT
from sample_meshes import COMM, interpolated, matches, size, written

from sparsecontrol import SparseControlError
from sparsecontrol.io.checkpoints import checkpoint_state, load_checkpoint, save_checkpoint
from sparsecontrol.io.publish import check_writable, publishing
from sparsecontrol.io.results import load_result, save_fields
from sparsecontrol.linalg.collective import on_root
from sparsecontrol.mesh.read import read_mesh, unit_cube, unit_square

DOMAINS = {
    "refined file": lambda comm: read_mesh(ROOT / "meshes" / "bracket.msh", comm, refine=1),
    "refined cube": lambda comm: unit_cube(2, comm, refine=1),
    "two cells": lambda comm: unit_square(1, comm),
}
ELEMENTS = {
    "p1": ("Lagrange", 1),
    'p2 <é> & "/': ("Lagrange", 2, (2,)),
    "p3": ("Lagrange", 3),
    "dg0": ("DG", 0),
    "dg1": ("DG", 1),
}


def wave(x):
    return np.sin(3 * x[0]) + x[1] ** 2 - x[2]


def formula(name):
    return (lambda x: np.array([wave(x), x[0]])) if name.startswith("p2") else wave


def fields_on(mesh, scale=1):
    fields = {
        name: interpolated(mesh, formula(name), element) for name, element in ELEMENTS.items()
    }
    for function in fields.values():
        function.x.array[:] *= scale
    return fields | {
        "series": [interpolated(mesh, lambda x, k=k: scale * k * x[0]) for k in (1, 2)]
    }


def check_fields(fields):
    assert all(matches(fields[name], formula(name)) for name in ELEMENTS)
    assert all(
        matches(u, lambda x, k=k: k * x[0]) for k, u in zip((1, 2), fields["series"], strict=True)
    )


def finish(folder, version=1):
    written(folder / "summary.json", json.dumps({"format_version": version, "objective": 0.5}))


@pytest.mark.parallel
@pytest.mark.parametrize("name", DOMAINS)
def test_saving_on_all_ranks_and_loading_on_fewer(shared_path, name):
    fields = fields_on(DOMAINS[name](COMM).mesh)
    save_checkpoint(shared_path / "c.npz", fields, {"iteration": np.int64(7)})
    save_fields(shared_path, fields, times=[0, 0.5, 1])
    finish(shared_path)

    fewer = COMM.Split(COMM.rank == 0)  # three ranks become one and two
    blank = fields_on(DOMAINS[name](fewer).mesh, scale=0)
    assert load_checkpoint(shared_path / "c.npz", blank) == {"iteration": 7}
    check_fields(blank)
    stored = load_result(shared_path, fewer)
    assert (stored.objective, stored.times, stored.history) == (0.5, [0, 0.5, 1], [])
    check_fields(stored.fields)
    fewer.Free()


@pytest.mark.parallel
def test_a_mesh_refined_by_dolfinx_and_mixed_functions_are_stored(shared_path):
    coarse = unit_square(3).mesh
    coarse.topology.create_entities(1)
    mesh = dmesh.refine(coarse)[0]
    parts = [basix.ufl.element(family, "triangle", 2) for family in ("RT", "Lagrange")]
    mixed = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    mixed.sub(0).interpolate(lambda x: x[:2])
    mixed.sub(1).interpolate(wave)
    save_fields(shared_path, {"w": mixed})
    finish(shared_path)
    stored = load_result(shared_path, MPI.COMM_SELF)
    assert matches(stored.fields["w_0"], lambda x: x[:2]) and matches(stored.fields["w_1"], wave)
    with pytest.raises(SparseControlError, match="cannot be stored"):
        save_checkpoint(shared_path / "c.npz", {"w": mixed}, {})


@pytest.mark.parametrize(
    "shape", ["tetrahedron", pytest.param("hexahedron", marks=pytest.mark.parallel)]
)
def test_vtk_reads_what_is_written_for_paraview(shared_path, shape):
    mesh = dmesh.create_unit_cube(COMM, 2, 2, 2, dmesh.CellType[shape])
    save_fields(shared_path, fields_on(mesh), times=[0, 0.5, 1])
    entries = ElementTree.parse(shared_path / "fields.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == [0, 0.5, 1]
    grid = read_mesh(shared_path / entries[-1].get("file"))
    assert size(grid) == pytest.approx(1)
    assert matches(grid.fields["series"], lambda x: 2 * x[0]) and matches(grid.fields["dg0"], wave)
    assert matches(grid.fields[list(ELEMENTS)[1]], lambda x: np.array([wave(x), x[0], 0 * x[0]]))


@pytest.mark.parallel
def test_a_run_stored_in_format_1_still_opens():
    """Never write this folder again: it stands for the results that users have kept."""
    stored = load_result(Path(__file__).with_name("stored_run_1"))
    assert stored.format_version == 1 and stored.converged is True
    assert stored.history[-1]["objective"] == pytest.approx(stored.objective)
    assert stored.times == [0, 0.5, 1]
    check_fields(stored.fields)
    blank = fields_on(unit_square(3).mesh, scale=0)
    load_checkpoint(Path(__file__).with_name("stored_run_1") / "checkpoint.npz", blank)
    check_fields(blank)


def test_a_checkpoint_of_another_problem_changes_nothing(shared_path):
    path, mesh = shared_path / "c.npz", unit_square(4).mesh
    save_checkpoint(path, {"u": interpolated(mesh, wave)}, {})
    mirrored = dmesh.create_unit_square(COMM, 4, 4, diagonal=dmesh.DiagonalType.left)
    u = interpolated(mesh, lambda x: x[0])
    for cause, fields in {
        "its mesh is another": {"u": interpolated(mirrored, wave)},
        "another space": {"u": interpolated(mesh, wave, ("DG", 0))},
        "other steps": {"u": [u, u]},
        "no field 'v'": {"u": u, "v": u},
    }.items():
        with pytest.raises(SparseControlError, match=cause):
            load_checkpoint(path, fields)
    assert matches(u, lambda x: x[0])


@pytest.mark.parallel
def test_newer_damaged_and_missing_files_are_refused(shared_path):
    u, path = interpolated(unit_square(2).mesh, wave), shared_path / "c.npz"
    with pytest.raises(SparseControlError, match=r"no summary\.json"):
        load_result(shared_path)
    finish(shared_path, version=2)
    with pytest.raises(SparseControlError, match=r"version 2.*Upgrade"):
        load_result(shared_path)
    save_checkpoint(path, {"u": u}, {})
    whole = on_root(COMM, path.read_bytes)
    for content in (whole[:-40], b"", pickle.dumps({"a": 1})):
        with pytest.raises(SparseControlError, match="damaged"):
            load_checkpoint(written(path, content), {"u": u})
    for header, cause in [
        (np.array([{}]), "pickle"),
        (np.array(b'{"format_version": 2}'), "Upgrade"),
    ]:
        on_root(COMM, lambda header=header: np.savez(path, header=header))
        with pytest.raises(SparseControlError, match=cause):
            checkpoint_state(path)


@pytest.mark.parallel
def test_a_full_disk_keeps_the_earlier_checkpoint(shared_path, monkeypatch):
    def fail(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    fields = {"u": interpolated(unit_square(2).mesh, wave)}
    save_checkpoint(shared_path / "c.npz", fields, {"iteration": 1})
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(SparseControlError, match="No space left"):
        save_checkpoint(shared_path / "c.npz", fields, {"iteration": 2})
    assert checkpoint_state(shared_path / "c.npz") == {"iteration": 1}
    assert [entry.name for entry in shared_path.iterdir()] == ["c.npz"]


def publish(folder, files, fail=False, **options):
    with publishing(folder, **options) as staging:
        for name, text in files.items():
            on_root(COMM, lambda name=name: (staging / name).parent.mkdir(exist_ok=True))
            written(staging / name, text)
        if fail:
            raise RuntimeError


def contents(folder):
    def read():
        files = [file for file in folder.rglob("*") if file.is_file() and file.name != ".published"]
        return {str(file.relative_to(folder)): file.read_text() for file in files}

    return on_root(COMM, read)


OLD = {"summary.json": "old", "actuators.csv": "old", "steps/1": "old", "steps/2": "old"}
NEW = {"summary.json": "new", "path.csv": "new", "steps/1": "new"}


@pytest.mark.parallel
def test_only_a_finished_run_replaces_the_earlier_one(shared_path):
    written(shared_path / "notes.txt", "mine")
    publish(shared_path, OLD)
    with pytest.raises(RuntimeError):
        publish(shared_path, NEW, fail=True)
    assert contents(shared_path) == OLD | {"notes.txt": "mine"}
    publish(shared_path, NEW)
    assert contents(shared_path) == NEW | {"notes.txt": "mine"}
    with pytest.raises(SparseControlError, match=r"Cannot write .*notes\.txt"):
        check_writable(shared_path / "notes.txt" / "out")


def test_an_earlier_run_can_be_kept_beside_the_new_one(tmp_path):
    publish(tmp_path, OLD)
    publish(tmp_path, NEW, keep_earlier=True)
    publish(tmp_path, NEW)
    assert contents(tmp_path) == NEW | {f"previous/{name}": text for name, text in OLD.items()}
    publish(tmp_path, OLD, keep_earlier=True)
    assert contents(tmp_path) == OLD | {f"previous/{name}": text for name, text in NEW.items()}
    (tmp_path / "previous" / ".published").unlink()  # now it is a folder of the user's
    publish(tmp_path, NEW, keep_earlier=True)
    assert (contents(tmp_path / "previous"), contents(tmp_path / "previous_run")) == (NEW, OLD)


@pytest.mark.parametrize("moves", range(4))
def test_a_run_that_dies_while_moving_its_files_is_completed_later(tmp_path, monkeypatch, moves):
    publish(tmp_path, OLD)
    replace, left = Path.replace, [None] * moves
    with monkeypatch.context() as patch, pytest.raises(IndexError):
        patch.setattr(Path, "replace", lambda *paths: (left.pop(), replace(*paths)))
        publish(tmp_path, NEW)
    check_writable(tmp_path)
    assert contents(tmp_path) == NEW


@pytest.mark.parallel
def test_a_series_with_more_steps_than_mpi_has_communicators(shared_path, monkeypatch):
    monkeypatch.setattr("sparsecontrol.io.results.write_paraview", lambda *_: None)
    first = interpolated(unit_square(3, COMM).mesh, wave)
    series = [first.copy() for _ in range(2100)]
    series[-1].x.array[:] *= 2
    save_fields(shared_path, {"state": series})
    finish(shared_path)
    loaded = load_result(shared_path).fields["state"]
    assert len(loaded) == 2100 and loaded[-1].name == "state"
    assert matches(loaded[0], wave) and matches(loaded[-1], lambda x: 2 * wave(x))
