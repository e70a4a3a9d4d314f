"""Which part of a coefficient that is given by region holds where."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.study.syntax.coefficients import DEFAULT, Coefficient, Components


def parts(
    coefficient: Coefficient, domain: Domain, entities: NDArray[np.int32], whole: bool = True
) -> Iterator[tuple[NDArray[np.int32], Components]]:
    """Each part with the entities it holds on. Collective.

    Args:
        coefficient: If it names regions, ``entities`` must be all cells.
        domain: The mesh with its regions.
        entities: Cells or facets.
        whole: Whether each of them must have a value.
    """
    comm, gdim = domain.mesh.comm, domain.mesh.geometry.dim
    named = [name for name in coefficient.parts if name != DEFAULT]
    owner = np.full(len(entities), -1)
    for index, name in enumerate(named):
        cells = domain.cells([name])
        for earlier, other in enumerate(named[:index]):
            differ = coefficient.parts[other] != coefficient.parts[name]
            if differ and global_any(comm, owner[cells] == earlier):
                raise SparseControlError(
                    f"the regions {other!r} and {name!r} overlap, and their values differ. "
                    "Name regions that share no cell."
                )
        cells = cells[owner[cells] < 0]
        owner[cells] = index
        yield cells, _sized(coefficient, coefficient.parts[name], gdim)
    if DEFAULT in coefficient.parts:
        yield entities[owner < 0], _sized(coefficient, coefficient.parts[DEFAULT], gdim)
    elif whole and global_any(comm, owner < 0):
        raise left_out(
            [n for n in domain.regions if global_any(comm, owner[domain.cells([n])] < 0)]
        )


def left_out(regions: list[str] | None = None) -> SparseControlError:
    """The error for a table that does not cover these regions."""
    where = f"cells of {', '.join(map(repr, regions))}" if regions else "some cells"
    return SparseControlError(
        f"the table gives no value for {where}. Add their region, or {DEFAULT} = ... for all "
        "that it does not name."
    )


def _sized(coefficient: Coefficient, part: Components, gdim: int) -> Components:
    if not coefficient.vector or len(part) == gdim:
        return part
    if len(part) == 1 and part[0] and (coefficient.repeats or part[0].constant == 0):
        return part * gdim
    raise SparseControlError(
        f"it has {len(part)} component(s), but the mesh is {gdim}D. Give {gdim}."
    )
