"""Stored runs: saving fields with their mesh, and opening an output folder again."""

import csv
import io
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.archive import check_version, read_archive, write_archive
from sparsecontrol.files.text import read_text
from sparsecontrol.io.checkpoints import Fields, gather_steps, scatter_steps, steps, stored_shape
from sparsecontrol.io.paraview import write_paraview
from sparsecontrol.io.publish import finish_publishing
from sparsecontrol.linalg.collective import on_root, require, shared_errors
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.mesh.cells import Cell
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.distribute import create_mesh
from sparsecontrol.mesh.gather import Sampler, common_mesh, geometry_degree, plain_parts

_KIND = "sparsecontrol fields"
_LARGEST_TEXT = 2**30


@dataclass(frozen=True, repr=False)
class StoredResult:
    """A run as ``load_result`` found it. The keys of the summary are attributes too.

    Attributes:
        summary: The contents of ``summary.json``.
        tables: The rows of each CSV file, by its name without ``.csv``.
        mesh: The mesh of the fields.
        fields: A Function for each name, or a list of them for a series over time.
        times: The times of the series, which all end at the last; ``None`` if there are none.
    """

    summary: dict[str, Any]
    tables: dict[str, list[dict[str, Any]]]
    mesh: dmesh.Mesh
    fields: dict[str, Any]
    times: list[float] | None

    @property
    def history(self) -> list[dict[str, Any]]:
        """A row for each iteration."""
        return self.tables.get("history", [])

    def __getattr__(self, name: str) -> Any:
        summary = vars(self).get("summary", {})
        if name not in summary:
            raise AttributeError(f"The stored run has no {name!r}; it has {', '.join(summary)}.")
        return summary[name]

    def __repr__(self) -> str:
        return f"StoredResult(fields={list(self.fields)}, tables={list(self.tables)})"


def save_fields(
    folder: str | os.PathLike, fields: Fields, times: Sequence[float] | None = None
) -> None:
    """Write ``fields.npz`` for ``load_result``, and ``fields.vtu`` or ``fields.pvd`` for ParaView.

    Args:
        folder: Where to write; it is made if need be.
        fields: A Function for each name, or a list of them for a series over time.
        times: The times of the series, by default 0, 1, 2 and so on. A series that is shorter,
            such as a control with no value at the start, belongs to the last of them.
    """
    mesh = common_mesh(function for field in fields.values() for function in steps(field))
    plain: dict[str, list[fem.Function]] = {}
    series = set()
    for name, field in fields.items():
        for function in steps(field):
            for key, part in plain_parts(name, function).items():
                plain.setdefault(key, []).append(part)
                if isinstance(field, Sequence):
                    series.add(key)
    longest = max(map(len, plain.values()))
    times = None if not series else list(map(float, range(longest) if times is None else times))
    if times is not None and len(times) < longest:
        raise SparseControlError(f"A series has {longest} steps, but there are {len(times)} times.")

    data = Sampler(mesh, geometry_degree(mesh)).sample({})
    arrays = {f"values_{i}": gather_steps(field) for i, field in enumerate(plain.values())}
    entries = [_entry(name, field[0], name in series) for name, field in plain.items()]
    with shared_errors(mesh.comm):
        if data:
            header = {**vars(data.cell), "fields": entries, "times": times}
            arrays |= {"points": data.points, "cells": data.cells.astype(np.int32)}
            write_archive(Path(folder) / "fields.npz", _KIND, header, arrays)
    write_paraview(Path(folder) / "fields", plain, times)


def load_result(folder: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> StoredResult:
    """Open the output folder of a run, on any number of ranks. No code in it is run.

    Returns:
        An object with the keys of ``summary.json`` as attributes (``objective``, ``converged``
        and so on), and ``summary``, ``history``, ``tables``, ``mesh``, ``fields`` and ``times``.
    """
    folder = Path(folder)
    summary, tables = on_root(comm, lambda: _read_texts(folder))
    path, data, layout, values = folder / "fields.npz", None, None, {}
    with shared_errors(comm):
        if comm.rank == 0:
            with read_archive(path, _KIND) as (header, arrays):
                cell = Cell(header["shape"], header["degree"])
                data = MeshData(cell, arrays["points"], arrays["cells"].astype(np.int64))
                if data.cells.shape[1] != cell.element.dim or data.cells.max() >= len(data.points):
                    raise ValueError("its cells do not fit its points")
                layout = header["fields"], header["times"]
                values = {e["name"]: arrays[f"values_{i}"] for i, e in enumerate(layout[0])}
    entries, times = private_comm(comm).bcast(layout)
    counts = private_comm(comm).bcast({name: len(array) for name, array in values.items()})
    mesh, fields = create_mesh(comm, data), {}
    for entry in entries:
        name, space = entry["name"], _space(mesh, entry)
        field = _series(fem.Function(space, name=name), counts[name])
        shape = stored_shape(field)
        require(comm, comm.rank or values[name].shape == shape, f"{path} is damaged in {name!r}.")
        scatter_steps(values.get(name), field)
        fields[name] = field if entry["series"] else field[0]
    return StoredResult(summary, tables, mesh, fields, times)


def _series(like: fem.Function, count: int) -> list[fem.Function]:
    """Copies share their MPI communicators, of which new Functions would soon run out."""
    functions = [like.copy() for _ in range(count)]
    for function in functions:
        function.name = like.name
    return functions


def _entry(name: str, function: fem.Function, series: bool) -> dict[str, Any]:
    element = function.function_space.ufl_element()
    return {
        "name": name,
        "degree": element.degree,
        "variant": element.lagrange_variant.name,
        "discontinuous": element.discontinuous,
        "shape": list(function.ufl_shape),
        "series": series,
    }


def _space(mesh: dmesh.Mesh, entry: dict[str, Any]) -> fem.FunctionSpace:
    element = basix.ufl.element(
        "Lagrange",
        mesh.topology.cell_name(),
        entry["degree"],
        basix.LagrangeVariant[entry["variant"]],
        discontinuous=entry["discontinuous"],
        shape=tuple(entry["shape"]) or None,
    )
    return fem.functionspace(mesh, element)


def _read_texts(folder: Path) -> tuple[dict[str, Any], dict[str, list[dict[str, Any]]]]:
    finish_publishing(folder)
    path = folder / "summary.json"
    if not os.path.isfile(path):
        raise SparseControlError(f"{folder} is not the folder of a finished run: no summary.json.")
    try:
        summary = check_version(json.loads(read_text(path, _LARGEST_TEXT)), path)
    except ValueError as error:
        raise SparseControlError(f"Cannot read {path}: it is damaged ({error}).") from None
    tables = {}
    for table in sorted(folder.glob("*.csv")):
        with suppress(SparseControlError, csv.Error):  # users keep files of their own here too
            rows = csv.DictReader(io.StringIO(read_text(table, _LARGEST_TEXT)))
            tables[table.stem] = [{key: _value(text) for key, text in r.items()} for r in rows]
    return summary, tables


def _value(text: Any) -> Any:
    for number in (int, float):
        with suppress(TypeError, ValueError):
            return number(text)
    return {"true": True, "false": False, "": None}.get(str(text).lower(), text)
