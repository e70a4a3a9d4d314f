"""Formats that Gmsh or VTK reads for us, in another process since damaged files crash them."""

import re
import shutil
import tempfile
from pathlib import Path

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.subprocesses import run_isolated
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.formats.msh import read_msh
from sparsecontrol.mesh.formats.tags import groups_from_fields

_VTK_TYPES = {
    "point": (1, 2),
    "interval": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27),
}


def read_nastran(path: Path) -> RawMesh:
    """A Nastran mesh. Gmsh would pass over the part that is missing or in another file."""
    content = path.read_bytes()
    if re.search(rb"(?im)^INCLUDE\b", content):
        raise SparseControlError("it includes other files. Export the bulk data as one file.")
    if not re.search(rb"(?im)^\s*ENDDATA", content):
        raise SparseControlError("it is truncated: bulk data must end with a line ENDDATA.")
    return read_through_gmsh(path)


def read_through_gmsh(path: Path) -> RawMesh:
    """A Nastran or MED mesh.

    Gmsh picks these readers by the suffix, so it never takes the file for a script. It gets a
    copy in an empty folder, because it would run an ``.opt`` file that lay beside the original.
    """
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copyfile(path, Path(scratch) / f"mesh{path.suffix.lower()}")
        if failure := run_isolated(
            Path(__file__).with_name("gmsh_script.py"), Path(scratch), copy.name
        ):
            raise SparseControlError(f"Gmsh failed on it: {failure}")
        return read_msh((Path(scratch) / "converted.msh").read_bytes())


def read_through_vtk(path: Path) -> RawMesh:
    """A VTU, PVTU or legacy VTK mesh."""
    with tempfile.TemporaryDirectory() as scratch:
        if failure := run_isolated(
            Path(__file__).with_name("vtk_script.py"), Path(scratch), str(path.absolute())
        ):
            raise SparseControlError(f"it is truncated or is not an unstructured grid: {failure}")
        with np.load(Path(scratch) / "converted.npz") as stored:
            arrays = dict(stored)

    def fields(prefix: str) -> dict:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    raw = RawMesh(arrays["points"], [], "vtk", fields("point:"))
    offsets, kinds = arrays["offsets"], arrays["types"] * 1000 + np.diff(arrays["offsets"])
    for kind in np.unique(kinds).tolist():
        code, count = divmod(kind, 1000)
        shape = next((shape for shape, codes in _VTK_TYPES.items() if code in codes), None)
        if shape is None:
            raise SparseControlError(
                f"VTK's cell type {code} is not supported. In ParaView, apply Tetrahedralize."
            )
        cells = np.flatnonzero(kinds == kind)
        nodes = arrays["nodes"][offsets[cells, None] + np.arange(count)]
        values = {name: rows[cells] for name, rows in fields("cell:").items()}
        raw.blocks.append(Block(shape, nodes, fields=values))
    groups_from_fields(raw.blocks)
    return raw
