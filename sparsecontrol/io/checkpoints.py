"""Checkpoints: the values of some functions and a JSON state, for any number of ranks."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.archive import read_archive, write_archive
from sparsecontrol.linalg.collective import allreduce, on_root, shared_errors
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.mesh.gather import common_mesh
from sparsecontrol.mesh.ordering import gather_values, ordering, scatter_values

type Fields = Mapping[str, fem.Function | Sequence[fem.Function]]

_KIND = "sparsecontrol checkpoint"


def steps(field: fem.Function | Sequence[fem.Function]) -> list[fem.Function]:
    """The functions of a series, or the one function of a field that is not a series."""
    return list(field) if isinstance(field, Sequence) else [field]


def gather_steps(field: fem.Function | Sequence[fem.Function]) -> NDArray:
    """On rank 0, the values by step, node and component."""
    gathered = [gather_values(function) for function in steps(field)]
    return np.array([values for values in gathered if values is not None])


def scatter_steps(values: NDArray | None, field: fem.Function | Sequence[fem.Function]) -> None:
    """Fill a field from what ``gather_steps`` gave on rank 0."""
    for step, function in enumerate(steps(field)):
        scatter_values(None if values is None else values[step], function)


def stored_shape(field: fem.Function | Sequence[fem.Function]) -> tuple[int, int, int]:
    """The shape of what ``gather_steps`` gives."""
    space = steps(field)[0].function_space
    return len(steps(field)), ordering(space).size, space.dofmap.index_map_bs


def save_checkpoint(path: str | os.PathLike, fields: Fields, state: Mapping[str, Any]) -> None:
    """Store the fields and the state. An earlier checkpoint stays until this one is whole."""
    mesh = common_mesh(function for field in fields.values() for function in steps(field))
    arrays = {f"values_{i}": gather_steps(field) for i, field in enumerate(fields.values())}
    header = {"fields": list(fields), "mesh": _fingerprint(mesh), "state": state}
    header["dimension"] = mesh.geometry.dim
    on_root(mesh.comm, lambda: write_archive(Path(path), _KIND, header, arrays))


def checkpoint_state(path: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> dict[str, Any]:
    """The state of a checkpoint, without its fields."""

    def read() -> dict[str, Any]:
        with read_archive(Path(path), _KIND) as (header, _):
            return header["state"]

    return on_root(comm, read)


def load_checkpoint(path: str | os.PathLike, fields: Fields) -> dict[str, Any]:
    """Fill the fields from a checkpoint and return its state. On an error none is changed."""
    mesh = common_mesh(function for field in fields.values() for function in steps(field))
    fingerprint, per_height = _fingerprint(mesh), _fingerprint(mesh, [0, 0, 1])
    shapes = {name: stored_shape(field) for name, field in fields.items()}
    values, state = {}, None
    with shared_errors(mesh.comm):
        if mesh.comm.rank == 0:
            with read_archive(Path(path), _KIND) as (header, arrays):
                if "dimension" not in header and mesh.geometry.dim < 3:
                    # Such a checkpoint counts the z of a flat mesh, which adds a multiple of this.
                    height = max(0, (header["mesh"][1] - fingerprint[1]) / per_height[1])
                    fingerprint[1:] = [fingerprint[i] + height * per_height[i] for i in (1, 2)]
                if not np.allclose(header["mesh"], fingerprint, rtol=1e-10, atol=0):
                    raise _mismatch(path, "its mesh is another, or has its cells in another order")
                for name, shape in shapes.items():
                    if name not in header["fields"]:
                        raise _mismatch(path, f"it has no field {name!r}")
                    values[name] = arrays[f"values_{header['fields'].index(name)}"]
                    if values[name].shape != shape:
                        raise _mismatch(path, f"its {name!r} has another space or other steps")
                state = header["state"]
    for name, field in fields.items():
        scatter_steps(values.get(name), field)
    return private_comm(mesh.comm).bcast(state)


def _mismatch(path: str | os.PathLike, cause: str) -> SparseControlError:
    return SparseControlError(
        f"The checkpoint {path} does not fit this problem: {cause}. Start again without it."
    )


def _fingerprint(mesh: dmesh.Mesh, point: list[float] | None = None) -> list[float]:
    """Sums of positive terms that change if nodes move, or cells or their corners swap places.

    With a ``point``, they are those of the mesh with every node there.
    """
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = mesh.geometry.dofmaps[0][:owned]
    x = mesh.geometry.x
    heights = abs(x if point is None else np.broadcast_to(point, x.shape)) @ np.sqrt([2, 3, 5])
    terms = heights[nodes] @ np.sqrt(np.arange(nodes.shape[1]) + 1)
    weights = np.sin(mesh.topology.original_cell_index[:owned] + 1.0) ** 2
    return allreduce(mesh.comm, [owned, terms.sum(), terms @ weights]).tolist()
