"""Domains from mesh files, and the unit square and cube."""

import os
import stat
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh

from sparsecontrol.checks import positive, whole_number
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import failing_together, global_sum, on_root, shared_errors
from sparsecontrol.mesh.cells import Cell
from sparsecontrol.mesh.data import MeshData, RawMesh
from sparsecontrol.mesh.distribute import as_slices, distribute, partitioner
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.formats.abaqus.read import read_abaqus
from sparsecontrol.mesh.formats.external import read_med, read_through_vtk
from sparsecontrol.mesh.formats.msh import read_msh
from sparsecontrol.mesh.formats.nastran.read import read_nastran
from sparsecontrol.mesh.formats.step import read_step
from sparsecontrol.mesh.formats.unsupported import refuse_known_format
from sparsecontrol.mesh.formats.xdmf import read_xdmf
from sparsecontrol.mesh.limits import check_request, check_room
from sparsecontrol.mesh.refine import refined
from sparsecontrol.mesh.validate import tidy

_STEP = (".step", ".stp")
_READERS = {
    ".inp": read_abaqus,
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    **dict.fromkeys((".vtu", ".pvtu", ".vtk"), read_through_vtk),
    **dict.fromkeys((".bdf", ".nas"), read_nastran),
    ".med": read_med,
}


def read_mesh(
    path: str | os.PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    refine: int = 0,
    size: float | None = None,
) -> Domain:
    """Read a mesh with its named regions, boundaries and fields.

    Rank 0 reads the file, and no code in it or beside it is run. Whatever is left out or
    changed is said in a warning, on every rank.

    Args:
        path: A Gmsh (2.2 or 4.1), XDMF, VTU, VTK, Abaqus, Nastran, MED or STEP file.
        comm: The ranks that share the mesh.
        refine: How often to halve every edge. Groups and fields are kept.
        size: The size of the cells for a STEP file, in the file's unit of length. By default, one
            that suits the part.

    Raises:
        SparseControlError: On every rank, if the file is missing, damaged or not supported.
    """
    refine = whole_number(refine, "refine", 0)
    size = None if size is None else positive(size, "size")
    data, notes = None, list[str]()
    with shared_errors(comm):
        if comm.rank == 0:
            data, notes = _read(Path(path), size)
    with failing_together(comm):
        data, links = as_slices(comm, data)
        cells, dim = round(global_sum(comm, len(data.cells))), data.cell.dim
        if refine:
            check_request(f"refine = {refine}", cells, dim, refine)
        check_room(comm, data.cell, cells << dim * refine)
        for _ in range(refine):
            data = refined(comm, data, links)
        domain = distribute(comm, data, links)
    for note in on_root(comm, lambda: notes):
        warnings.warn(f"{Path(path).name}: {note}", stacklevel=2)
    return domain


def unit_square(n: int, comm: MPI.Comm = MPI.COMM_WORLD, refine: int = 0) -> Domain:
    """DOLFINx's ``create_unit_square``, with sides left, right (x) and bottom, top (y)."""
    return _unit_box("unit_square", n, comm, refine, [("left", "right"), ("bottom", "top")])


def unit_cube(n: int, comm: MPI.Comm = MPI.COMM_WORLD, refine: int = 0) -> Domain:
    """DOLFINx's ``create_unit_cube``, with sides left, right; front, back; bottom, top (z)."""
    sides = [("left", "right"), ("front", "back"), ("bottom", "top")]
    return _unit_box("unit_cube", n, comm, refine, sides)


def _unit_box(
    key: str, n: int, comm: MPI.Comm, refine: int, sides: list[tuple[str, str]]
) -> Domain:
    n, refine, dim = whole_number(n, key), whole_number(refine, "refine", 0), len(sides)
    cells = {2: 2, 3: 6}[dim] * n**dim
    request = f"{key} = {n}" + (f" with refine = {refine}" if refine else "")
    check_request(request, cells, dim, refine)
    check_room(comm, Cell("triangle" if dim == 2 else "tetrahedron"), cells << dim * refine)
    create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
    corners = [np.zeros(dim), np.ones(dim)]
    split = partitioner(comm, cells << dim * refine)
    mesh = create(comm, corners, [n << refine] * dim, partitioner=split)
    boundaries = {
        name: lambda x, axis=axis, end=end: np.isclose(x[axis], end)
        for axis, names in enumerate(sides)
        for end, name in enumerate(names)
    }
    return Domain(mesh, boundaries=boundaries)


@np.errstate(all="ignore")  # what overflows is refused as infinite or degenerate
def _read(path: Path, size: float | None) -> tuple[MeshData, list[str]]:
    suffix = path.suffix.lower()
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise SparseControlError("it is not a file.")
        refuse_known_format(path, by_suffix=suffix not in (*_READERS, *_STEP))
        if suffix in _STEP:
            raw = read_step(path, size)
        elif size is None:
            raw = _READERS.get(suffix, _read_gmsh)(path)
        else:
            raise SparseControlError("size is for STEP files. To make this mesh finer, use refine.")
        return tidy(raw), raw.notes
    except MemoryError:
        cause = "there is not enough memory for it."
    except OSError as error:
        cause = f"{error.strerror or error}. Check the path."
    except SparseControlError as error:
        cause = str(error)
    except (ValueError, LookupError, OverflowError, RecursionError) as error:
        cause = f"it is truncated or damaged ({error}). Save or copy it again."
    raise SparseControlError(f"Cannot read the mesh {path}: {cause}")


def _read_gmsh(path: Path) -> RawMesh:
    """A Gmsh mesh is known by its contents, whatever its name."""
    try:
        return read_msh(path.read_bytes())
    except SparseControlError as error:
        if path.suffix.lower().startswith(".msh"):
            raise
        raise SparseControlError(
            f"{error} Other formats go by suffix: {' '.join([*_READERS, *_STEP])}"
        ) from None
