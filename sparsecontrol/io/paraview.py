"""Fields as VTU files, with a PVD index for a series over time."""

import re
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from sparsecontrol.files.archive import replacing
from sparsecontrol.linalg.collective import on_root, shared_errors
from sparsecontrol.mesh.cells import MESHIO_NAMES
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.gather import Sampler, common_mesh, display_degree


def write_paraview(
    stem: Path, fields: Mapping[str, Sequence[fem.Function]], times: Sequence[float] | None
) -> None:
    """Write ``stem.vtu``, or with times ``stem.pvd`` and a folder ``stem_steps``.

    Series end together at the last time, and a shorter one holds its first value until it starts.
    """
    firsts = [series[0] for series in fields.values()]
    mesh = common_mesh(firsts)
    sampler = Sampler(mesh, display_degree(firsts))

    def write(path: Path, to_go: int) -> None:
        data = sampler.sample({name: s[max(len(s) - to_go, 0)] for name, s in fields.items()})
        with shared_errors(mesh.comm):
            if data:
                _write_vtu(path, data)

    if times is None:
        write(stem.with_suffix(".vtu"), 1)
        return
    entries = []
    for step, time in enumerate(times):
        file = f"{stem.name}_steps/{step:05d}.vtu"
        write(stem.parent / file, len(times) - step)
        entries.append(f'<DataSet timestep="{float(time)!r}" file="{_attribute(file)}"/>')
    on_root(mesh.comm, lambda: _write_pvd(stem.with_suffix(".pvd"), entries))


def _write_pvd(path: Path, entries: list[str]) -> None:
    lines = ['<VTKFile type="Collection" version="0.1">', "<Collection>", *entries]
    with replacing(path) as scratch:
        scratch.write_text("\n".join([*lines, "</Collection>", "</VTKFile>", ""]))


def _write_vtu(path: Path, data: MeshData) -> None:
    import meshio  # slow to import, and only rank 0 needs it

    cell = data.cell
    kind = next(name for name, shape in MESHIO_NAMES.items() if shape == cell.shape)
    grid = meshio.Mesh(
        _spatial(data.points, always=True),
        [
            (
                kind + (str(cell.element.dim) if cell.degree > 1 else ""),
                data.ordered("vtk").astype(np.int32),
            )
        ],
        point_data={_attribute(name): _spatial(v) for name, v in data.node_fields.items()},
        cell_data={_attribute(name): [_spatial(v)] for name, v in data.cell_fields.items()},
    )
    with replacing(path) as scratch:
        meshio.vtu.write(scratch, grid)


def _spatial(values: NDArray, always: bool = False) -> NDArray:
    """ParaView takes an array for a vector only if it has three components."""
    width = values.shape[1]
    if width == 2 or always:
        return np.pad(values, [(0, 0), (0, 3 - width)])
    return values[:, 0] if width == 1 else values


def _attribute(text: str) -> str:
    """Text for an XML attribute in any locale; meshio escapes nothing."""
    escaped = escape(re.sub(r"[\x00-\x1f]", " ", text))
    return escaped.encode("ascii", "xmlcharrefreplace").decode()
