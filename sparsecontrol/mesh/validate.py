"""Turn what a file lists into a sound mesh, or say what is wrong with it."""

from collections import defaultdict
from itertools import pairwise

import basix
import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import listing
from sparsecontrol.mesh.cells import Cell
from sparsecontrol.mesh.data import Block, MeshData, RawMesh
from sparsecontrol.mesh.elements.mixed import split_mixed
from sparsecontrol.mesh.elements.node_sets import add_facets_of_node_sets
from sparsecontrol.mesh.elements.shapes import CORNERS, corner_keys
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.numbering import distinct
from sparsecontrol.mesh.parts import components

_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}
_HIGHEST_DEGREE = {
    "interval": 3,
    "triangle": 3,
    "quadrilateral": 3,
    "tetrahedron": 3,
    "hexahedron": 2,
}
_ELEMENTS = ("point elements", "line elements", "surface elements")
_CHUNK = 100_000


def tidy(raw: RawMesh) -> MeshData:
    """The cells of the highest dimension, each once, with their groups and only their nodes.

    What is left out or changed is added to the notes of ``raw``.
    """
    blocks = raw.blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise SparseControlError(
            "it holds no cells. In Gmsh, generate the mesh before saving it, and put the "
            "surfaces or volumes in a physical group or set Mesh.SaveAll = 1."
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in blocks):
        raise SparseControlError("an element refers to a node that the file does not have.")
    raw.points = np.pad(np.asarray(raw.points, float), [(0, 0), (0, 3 - raw.points.shape[1])])
    if not all(np.isfinite(raw.points).all(axis=1)[b.nodes].all() for b in blocks if b.dim == dim):
        raise SparseControlError("the coordinates of a node are NaN or infinite.")
    add_facets_of_node_sets(raw, dim)
    split_mixed(raw, dim)
    solid = [block for block in raw.blocks if block.dim == dim]
    cell = _only_cell(solid[0])
    listed = np.concatenate([block.nodes for block in solid]).astype(np.int64)

    # Gmsh 2.2 repeats a cell for each group that it is in.
    _, first, copy_of = np.unique(
        corner_keys(listed[:, : cell.vertices], len(raw.points)),
        return_index=True,
        return_inverse=True,
    )
    kept = np.sort(first)
    cell_of_row = np.searchsorted(kept, first[copy_of])
    starts = np.cumsum([0, *(len(block.nodes) for block in solid)])
    rows = [cell_of_row[start:end] for start, end in pairwise(starts)]

    data = MeshData(cell, raw.points, listed[kept], node_fields=dict(raw.fields))
    if listed.shape[1] < cell.element.dim:
        _complete(data, raw.convention)
    data.cells = data.cells[:, cell.order(raw.convention)]
    data.regions = _merged(solid, rows, raw.declared.get(dim, []))
    data.boundaries = _boundaries(data, raw, [b for b in raw.blocks if b.dim == dim - 1])
    _note_lower_elements(raw, dim)
    for block, at in zip(solid, rows, strict=True):
        for name, values in block.fields.items():
            if name not in data.cell_fields:
                data.cell_fields[name] = np.full((len(kept), values.shape[1]), np.nan)
            given = ~np.isnan(values).all(axis=1)  # of a repeated cell, one copy may have none
            data.cell_fields[name][at[given]] = values[given]
    _drop_unused(data)
    _check_shapes(data)
    if (parts := components(data.cells, len(data.points))[0]) > 1:
        raw.notes.append(
            f"it has {parts} parts that share no nodes. Nothing passes between them, even where "
            "they touch, so each needs a boundary condition of its own."
        )
    return data


def facet_keys(data: MeshData) -> NDArray[np.uint64]:
    """A key for each local facet of each cell, equal where two cells share the facet."""
    facets = data.cell.facets
    return np.stack(
        [corner_keys(data.cells[:, f], len(data.points)) for f in facets], axis=1
    ).ravel()


def _only_cell(block: Block) -> Cell:
    shape, nodes = block.shape, block.nodes.shape[1]
    if (shape, nodes) in _SERENDIPITY:
        return Cell(shape, 2)
    for degree in range(1, _HIGHEST_DEGREE[shape] + 1):
        if Cell(shape, degree).element.dim == nodes:
            return Cell(shape, degree)
    raise SparseControlError(
        f"its cell type is not supported: {shape} cells of {nodes} nodes. In Gmsh, set "
        "Mesh.ElementOrder to 1 or 2."
    )


def _complete(data: MeshData, convention: str) -> None:
    """Add the nodes that serendipity cells lack, which leaves their geometry as it is."""
    weights = data.cell.completion(convention, data.cells.shape[1])
    # A new node lies in the middle of the corners that it depends on, and they identify it.
    corners = [np.flatnonzero(abs(row[: data.cell.vertices]) > 1e-9) for row in weights]
    keys = np.stack([corner_keys(data.cells[:, at], len(data.points)) for at in corners], axis=1)
    _, first, new = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    cells, rows = np.divmod(first, len(weights))

    def extended(values: NDArray) -> NDArray:
        added = np.einsum("nk,nkc->nc", weights[rows], values[data.cells[cells]])
        return np.concatenate([values, added])

    new_nodes = len(data.points) + new.reshape(keys.shape)
    data.points = extended(data.points)
    data.node_fields = {name: extended(values) for name, values in data.node_fields.items()}
    data.cells = np.hstack([data.cells, new_nodes])


def _merged(
    blocks: list[Block], rows: list[NDArray], declared: list[Label]
) -> dict[Label, NDArray]:
    """Each group's entries of ``rows``, over all blocks, in the order of the groups' numbers."""
    parts: dict[Label, list[NDArray]] = defaultdict(list, {label: [] for label in declared})
    for block, values in zip(blocks, rows, strict=True):
        for label, members in block.groups.items():
            parts[label].append(values[members])
    return {
        label: distinct(np.concatenate(parts[label])) if parts[label] else np.zeros(0, int)
        for label in sorted(parts, key=lambda label: (label.number is None, label.number))
    }


def _boundaries(data: MeshData, raw: RawMesh, blocks: list[Block]) -> dict[Label, NDArray]:
    keys = facet_keys(data)
    order = np.argsort(keys)
    keys = keys[order]
    triple = order[2:][keys[2:] == keys[:-2]]
    if len(triple) and data.cell.dim == _dimension(data.points[distinct(data.cells)]):
        raise SparseControlError(
            f"cells overlap near {_place(data, triple[0] // len(data.cell.facets))}, where three "
            "share a facet. In Gmsh, join overlapping shapes with BooleanFragments."
        )

    listed = [corner_keys(b.nodes[:, : CORNERS[b.shape]], len(data.points)) for b in blocks]
    boundaries = {}
    for label, wanted in _merged(blocks, listed, raw.declared.get(data.cell.dim - 1, [])).items():
        wanted = wanted.astype(np.uint64)
        start, end = np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, side="right")
        count = end - start
        if count.any() and not count.all() and not raw.structural:
            raise SparseControlError(
                f"{np.sum(count == 0)} of the {len(count)} elements of the boundary "
                f"{label.name!r} are not sides of any cell. In Gmsh, embed them or use "
                "BooleanFragments, and put every surface or volume in a physical group."
            )
        within = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
        boundaries[label] = np.sort(order[np.repeat(start, count) + within])

    sides = distinct(np.concatenate([keys[:0], *listed]))
    if loose := np.sum(keys[np.searchsorted(keys, sides) % len(keys)] != sides):
        lost = [k.name for k, at in boundaries.items() if not len(at) and _has(blocks, k)]
        raw.notes.append(
            f"{loose} {_ELEMENTS[data.cell.dim - 1]} that are no sides of cells were left out"
            + (f", and with them {listing(lost)}." if lost else ".")
        )
    return boundaries


def _has(blocks: list[Block], label: Label) -> bool:
    return any(label in block.groups for block in blocks)


def _note_lower_elements(raw: RawMesh, dim: int) -> None:
    """Meshers list the edges and corners of a solid, which matter only if they are in groups."""
    for lower in range(dim - 1):
        blocks = [b for b in raw.blocks if b.dim == lower and (raw.structural or b.groups)]
        names = list(dict.fromkeys(label.name for block in blocks for label in block.groups))
        if blocks:
            raw.notes.append(
                f"{sum(len(block.nodes) for block in blocks)} {_ELEMENTS[lower]} are neither cells "
                f"nor their sides and were left out{', in ' + listing(names) if names else ''}."
            )


def _dimension(points: NDArray) -> int:
    """The number of coordinates up to the last that is needed: x, y if not 0, z if it varies."""
    spans, largest = np.ptp(points, axis=0), abs(points).max(axis=0)
    used = largest > 1e-10 * spans.max()
    used[2:] = spans[2:] > 1e-10 * spans.max() + 1e-14 * largest[2:]
    return int(np.max(np.flatnonzero(used), initial=0)) + 1


def _drop_unused(data: MeshData) -> None:
    """Remove the nodes of no cell, and the coordinates that a flat mesh does not need."""
    used = np.zeros(len(data.points), dtype=bool)
    used[data.cells] = True
    data.cells = (np.cumsum(used) - 1)[data.cells]
    points = data.points[used]
    gdim = max(_dimension(points), data.cell.dim)
    data.points = points[:, :gdim]
    if gdim < 3 and abs(points[0, 2]) > 1e-10 * np.ptp(points, axis=0).max():
        data.height = float(points[0, 2])
    data.node_fields = {name: values[used] for name, values in data.node_fields.items()}
    for fields in (data.node_fields, data.cell_fields):
        for name, values in fields.items():
            if values.shape[1] == 3 and not values[:, gdim:].any():
                fields[name] = values[:, :gdim]


@np.errstate(over="ignore", invalid="ignore")
def _check_shapes(data: MeshData) -> None:
    """Refuse cells that are flat or folded. Which way a whole cell turns does not matter."""
    cell = data.cell
    affine = cell.element.dim == cell.dim + 1
    points, _ = basix.make_quadrature(basix.CellType[cell.shape], 1 if affine else 2 * cell.degree)
    derivatives = cell.element.tabulate(1, points)[1:, :, :, 0].transpose(1, 0, 2)
    bad = []
    for start in range(0, len(data.cells), _CHUNK):
        nodes = data.points[data.cells[start : start + _CHUNK]]
        nodes = np.pad(nodes - nodes[:, :1], [(0, 0), (0, 0), (0, 3 - nodes.shape[2])])
        tangents = np.moveaxis(derivatives @ nodes[:, None], 2, 0)
        oriented = tangents[0] if cell.dim == 1 else np.cross(tangents[0], tangents[1])
        if cell.dim == 3:
            oriented = np.sum(oriented * tangents[2], axis=-1, keepdims=True)
        agreement = np.sum(oriented * oriented.mean(axis=1, keepdims=True), axis=-1).min(axis=1)
        least = 1e-13 * np.linalg.norm(tangents, axis=-1).prod(axis=0).max(axis=1)
        bad.append(~(agreement > least**2))
    where = np.flatnonzero(np.concatenate(bad))
    if len(where):
        size = ("length", "area", "volume")[cell.dim - 1]
        raise SparseControlError(
            f"it has degenerate cells, with no {size} or folded over themselves: {len(where)} of "
            f"{len(data.cells)}, the first near {_place(data, where[0])}. Mesh the geometry "
            "again; for curved cells in Gmsh, set Mesh.HighOrderOptimize = 2."
        )


def _place(data: MeshData, cell: int) -> str:
    return f"({', '.join(f'{x:.6g}' for x in data.points[data.cells[cell]].mean(axis=0))})"
