"""Formats that Gmsh or VTK reads for us, in another process since damaged files crash them."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.subprocesses import run_isolated
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.formats.msh import read_msh
from sparsecontrol.mesh.formats.tags import groups_from_fields
from sparsecontrol.mesh.groups import Label

_POLYGON = 7
_VTK_TYPES = {
    "point": (1, 2),
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27),
}


def read_med(path: Path) -> RawMesh:
    """A MED mesh, with its groups of elements and of nodes.

    Gmsh picks this reader by the suffix, so it never takes the file for a script. It gets a copy
    in an empty folder, because it would run an ``.opt`` file that lay beside the original.
    """
    raw, found = run_gmsh("mesh.med", path.read_bytes())
    for name in found["node_groups"]:
        raw.node_sets[Label(name)] = np.flatnonzero(raw.fields.pop(f"node group {name}") == 1)
    return raw


def run_gmsh(name: str, content: bytes, *job: str) -> tuple[RawMesh, dict[str, Any]]:
    """The mesh that ``gmsh_script.py`` makes of a file, and what else it found."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / name).write_bytes(content)
        if failure := run_isolated(Path(__file__).with_name("gmsh_script.py"), folder, name, *job):
            crashed = failure.startswith("it crashed")
            raise SparseControlError(f"Gmsh failed on it: {failure}" if crashed else failure)
        raw = read_msh((folder / "converted.msh").read_bytes())
        found = json.loads((folder / "found.json").read_text())
    raw.notes += found["notes"]
    return raw, found


def read_through_vtk(path: Path) -> RawMesh:
    """A VTU, PVTU or legacy VTK mesh."""
    with tempfile.TemporaryDirectory() as scratch:
        if failure := run_isolated(
            Path(__file__).with_name("vtk_script.py"), Path(scratch), str(path.absolute())
        ):
            raise SparseControlError(
                failure if failure.startswith("it is") else f"VTK failed on it: {failure}"
            )
        with np.load(Path(scratch) / "converted.npz") as stored:
            arrays = dict(stored)

    def fields(prefix: str) -> dict:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    raw = RawMesh(arrays["points"], [], "vtk", fields("point:"))
    offsets, kinds = arrays["offsets"], arrays["types"] * 1000 + np.diff(arrays["offsets"])
    for kind in np.unique(kinds).tolist():
        code, count = divmod(kind, 1000)
        shape = next((shape for shape, codes in _VTK_TYPES.items() if code in codes), None)
        shape = {3: "triangle", 4: "quadrilateral"}.get(count) if code == _POLYGON else shape
        if shape is None:
            raise SparseControlError(
                f"VTK's cell type {code} is not supported. In ParaView, apply Tetrahedralize."
            )
        cells = np.flatnonzero(kinds == kind)
        nodes = arrays["nodes"][offsets[cells, None] + np.arange(count)]
        if code in (8, 11):  # pixels and voxels list their corners row by row
            nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:count]]
        values = {name: rows[cells] for name, rows in fields("cell:").items()}
        raw.blocks.append(Block(shape, nodes, fields=values))
    groups_from_fields(raw.blocks)
    return raw
