"""Refuse a mesh that would be too large before it is built.

DOLFINx and its partitioners abort the process when memory runs out, so that cannot be caught.
"""

import math
import re
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_min
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.linalg.space import check_index_range
from sparsecontrol.mesh.cells import Cell

MAX_CELLS = 50_000_000
"""The most cells that ``refine``, ``unit_square`` and ``unit_cube`` may ask for."""


def check_request(request: str, cells: int, dim: int, refine: int) -> None:
    """Refuse to make more cells than the limit by halving the edges ``refine`` times."""
    if refine > 64 or cells << dim * refine > MAX_CELLS:
        raise SparseControlError(
            f"{request} asks for more than the limit of {MAX_CELLS:,} cells. Lower it: each "
            f"halving of the edges multiplies the cells by {2**dim}."
        )


def check_room(comm: MPI.Comm, cell: Cell, cells: int) -> None:
    """Refuse a mesh of this many cells if its indices or the memory would not do. Collective."""
    facets, corners = cell.facets.shape
    check_index_range(cells * max(cell.element.dim, facets * corners) / comm.size, "mesh entries")
    needed = cells * _bytes_per_cell(cell, comm.size > 1)
    name = MPI.Get_processor_name()
    neighbours = private_comm(comm).allgather(name).count(name)
    free = global_min(comm, min(_free_address_space(), _free_memory() / neighbours)) * comm.size
    if needed > free:
        raise SparseControlError(
            f"There is not enough memory for a mesh of {cells:,} cells: it needs about "
            f"{needed / 1e9:.2g} GB, and {max(free, 0) / 1e9:.2g} GB are free. Use a coarser mesh "
            "or a lower refine."
        )


def _bytes_per_cell(cell: Cell, partitioned: bool) -> float:
    """A little above the peak of address space, measured on triangles, tetrahedra and hexahedra."""
    return (1.6 if partitioned else 1) * (400 + 100 * cell.element.dim)


def _free_address_space() -> float:
    """What ``ulimit -v`` and ``ulimit -d`` leave to this process."""
    free = math.inf
    for kind, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free = min(free, limit - 1024 * _entry("/proc/self/status", key, 0))
    return free


def _free_memory() -> float:
    """What the machine has free with its swap, within the limit of a container."""
    kilobytes = _entry("/proc/meminfo", "MemAvailable") + _entry("/proc/meminfo", "SwapFree", 0)
    used = _entry("/sys/fs/cgroup/memory.stat", "anon", 0)
    return min(1024 * kilobytes, _entry("/sys/fs/cgroup/memory.max", "") - used)


def _entry(file: str, key: str, default: float = math.inf) -> float:
    """The number after a key in one of Linux's tables, which other systems do not have."""
    with suppress(OSError):
        if found := re.search(rf"(?m)^{key}:?\s*(\d+)", Path(file).read_text()):
            return float(found[1])
    return default
