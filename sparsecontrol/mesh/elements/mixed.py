"""Split elements of several kinds into triangles or tetrahedra that fit together.

Each quadrilateral face is cut from its corner of lowest number, so both its cells cut it alike.
A cell is then the cones from its lowest corner to the triangles that do not have that corner. See
Dompierre, Labbé, Vallet and Camarero, "How to subdivide pyramids, prisms and hexahedra into
tetrahedra". A face that meets two triangles is cut as they are, and if that cut misses the cell's
lowest corner, the cones start from its centre.
"""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.elements.shapes import CORNERS, FACES, corner_keys, edges, middles
from sparsecontrol.mesh.numbering import Index, distinct

_SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
_SLIVER = 0.01  # of the cell's volume; a prism's parts have a third and a hexahedron's a sixth
_BODY_DIAGONALS = [[0, 6], [1, 7], [2, 4], [3, 5]]


def split_mixed(raw: RawMesh, dim: int) -> None:
    """Give ``raw`` cells of one kind if it has several, prisms, pyramids or collapsed ones."""
    kinds = defaultdict(list)
    for block in raw.blocks:
        if block.dim == dim:
            kinds[block.shape, block.nodes.shape[1]].append(block)
    # A side of no size would count as a boundary inside the mesh.
    collapsed = sum(
        np.sum(~_proper(block.nodes[:, : CORNERS[block.shape]]))
        for block in raw.blocks
        if block.dim == dim and block.shape in ("quadrilateral", "hexahedron")
    )
    if len(kinds) == 1 and next(iter(kinds))[0] not in ("prism", "pyramid") and not collapsed:
        return
    cells = [_joined(blocks) for blocks in kinds.values()]
    found = " and ".join(
        f"{len(b.nodes)} {b.shape} cells of {b.nodes.shape[1]} nodes" for b in cells
    )
    found += f", of which {collapsed} repeat a corner," if collapsed else ""
    if any(middles(block, raw.convention) is None for block in cells):
        raise SparseControlError(
            f"it has {found.rstrip(',')}, which can be split only up to order 2. In Gmsh, set "
            "Mesh.ElementOrder to 1 or 2."
        )
    diagonals = _given_diagonals(cells)
    parts = [_simplices(raw, block, diagonals) for block in cells]
    if any(middles(block, raw.convention) for block in cells):
        between = _Midpoints(raw)
        _place_midpoints(between, cells, raw.convention)
        for part in parts:
            ends = part.nodes[:, _edges_in_order(part.shape, raw.convention)]
            part.nodes = np.hstack([part.nodes, between.find(ends)])
    lower = [block for block in raw.blocks if block.dim < dim]
    raw.blocks = parts + [
        _children(b, _triangles(b.nodes[:, :4], diagonals)) if b.shape == "quadrilateral" else b
        for b in lower
    ]
    count = sum(len(part.nodes) for part in parts)
    raw.notes.append(
        f"its {found} were split into {count} {_SIMPLICES[dim]} cells, with groups and fields."
    )


def _edges_in_order(shape: str, convention: str) -> list[list[int]]:
    quadratic = Block(shape, np.zeros((0, CORNERS[shape] + len(edges(shape)))))
    return middles(quadratic, convention) or []


def _joined(blocks: list[Block]) -> Block:
    whole = Block(blocks[0].shape, np.concatenate([b.nodes for b in blocks]).astype(np.int64))
    start = 0
    for block in blocks:
        for label, rows in block.groups.items():
            whole.groups[label] = np.append(whole.groups.get(label, rows[:0]), start + rows)
        for name, values in block.fields.items():
            if name not in whole.fields:
                whole.fields[name] = np.full((len(whole.nodes), values.shape[1]), np.nan)
            whole.fields[name][start : start + len(values)] = values
        start += len(block.nodes)
    return whole


def _children(block: Block, candidates: NDArray) -> Block:
    """The simplices of each element that repeat no node, with its groups and fields."""
    proper = _proper(candidates)
    parent = np.nonzero(proper)[0]
    return Block(
        _SIMPLICES[candidates.shape[2] - 1],
        candidates[proper],
        {label: np.flatnonzero(np.isin(parent, rows)) for label, rows in block.groups.items()},
        {name: values[parent] for name, values in block.fields.items()},
    )


def _proper(simplices: NDArray) -> NDArray:
    return np.diff(np.sort(simplices, axis=-1), axis=-1).all(axis=-1)


def _pair_keys(ends: NDArray) -> NDArray:
    return ends.min(axis=-1).astype(np.int64) << 32 | ends.max(axis=-1)


def _given_diagonals(cells: list[Block]) -> Index:
    """The diagonals of quadrilateral faces that are edges of cells, as where two triangles meet."""
    across = [
        _pair_keys(block.nodes[:, face[start::2]])
        for block in cells
        for face in FACES[block.shape]
        for start in (0, 1)
        if len(face) == 4
    ]
    if not across:
        return Index(np.zeros(0, np.int64))
    along = np.concatenate([_pair_keys(b.nodes[:, edges(b.shape)]).ravel() for b in cells])
    diagonals = distinct(np.concatenate(across))
    return Index(diagonals[Index(distinct(along)).find(diagonals) >= 0])


def _cut_otherwise(faces: NDArray, diagonals: Index) -> NDArray:
    """Which quadrilaterals have a given diagonal that misses their lowest corner."""
    ends = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.array([1, 3])) % 4, axis=1)
    return (diagonals.find(_pair_keys(ends)) >= 0) & _proper(faces)


def _triangles(faces: NDArray, diagonals: Index) -> NDArray:
    if faces.shape[1] == 3:
        return faces[:, None]
    first = faces.argmin(axis=1) + _cut_otherwise(faces, diagonals)
    turns = (first[:, None] + np.array([0, 1, 2, 0, 2, 3])) % 4
    return np.take_along_axis(faces, turns, axis=1).reshape(-1, 2, 3)


@np.errstate(all="ignore")
def _simplices(raw: RawMesh, block: Block, diagonals: Index) -> Block:
    corners = block.nodes[:, : CORNERS[block.shape]]
    if block.shape in _SIMPLICES.values():
        return Block(block.shape, corners, block.groups, block.fields)
    candidates, sound = (
        _halves(raw, corners) if block.dim == 2 else _cones(raw, block.shape, corners, diagonals)
    )
    if not sound.all():
        place = ", ".join(f"{x:.6g}" for x in raw.points[corners[~sound][0]].mean(axis=0))
        raise SparseControlError(
            f"it has degenerate {block.shape} cells, flat or folded over themselves: "
            f"{np.sum(~sound)} of {len(sound)}, the first near ({place}). Mesh the geometry again."
        )
    return _children(block, candidates)


def _halves(raw: RawMesh, corners: NDArray) -> tuple[NDArray, NDArray]:
    """Each quadrilateral cut evenly along a short diagonal, and whether it is sound."""
    ways = corners[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    a, b, c = np.moveaxis(raw.points[ways], 3, 0)
    normals = np.cross(b - a, c - a)
    whole = normals[:, :1].sum(axis=2, keepdims=True)
    shares = np.sum(normals * whole, axis=3) / np.sum(whole**2, axis=3)
    least = np.where(_proper(ways), shares, 1).min(axis=2)
    diagonals = np.linalg.norm((c - a)[:, :, 0], axis=2)
    way = (least / diagonals).round(12).argmax(axis=1)
    rows = np.arange(len(way))
    return ways[rows, way], (least[rows, way] > 0) & whole.any(axis=(1, 2, 3))


def _cones(raw: RawMesh, shape: str, corners: NDArray, diagonals: Index) -> tuple[NDArray, NDArray]:
    """A tetrahedron for each triangle of each cell's surface, and if the cell is sound."""
    faces = [corners[:, face] for face in FACES[shape]]
    surface = np.concatenate([_triangles(face, diagonals) for face in faces], axis=1)
    cones = np.insert(surface, 0, corners.min(axis=1)[:, None], axis=2)

    def least_share(cones: NDArray) -> NDArray:
        volumes = np.zeros(cones.shape[:2])
        for i in range(cones.shape[1]):
            apex, a, b, c = raw.points[cones[:, i].T]
            volumes[:, i] = np.sum(np.cross(a - apex, b - apex) * (c - apex), axis=1)
        shares = volumes / volumes.sum(axis=1, keepdims=True)
        return np.where(_proper(cones), shares, 1).min(axis=1) * _proper(cones).any(axis=1)

    least = least_share(cones)
    for face in (face for face in faces if face.shape[1] == 4):
        least[_cut_otherwise(face, diagonals) & (face.min(axis=1) == corners.min(axis=1))] = 0
    # In a distorted cell the lowest corner may lie in the plane of a face. The centre does not.
    if len(poor := np.flatnonzero(~(least > _SLIVER))):
        keys = corner_keys(corners[poor], len(raw.points))  # a repeated cell gets the same centre
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.full(corners.shape[1], 1 / corners.shape[1])
        centred = cones[poor]
        centred[:, :, 0] = _add_nodes(raw, corners[poor[first]], weights)[which, None]
        shares = least_share(centred)
        better = shares > least[poor]
        cones[poor[better]], least[poor[better]] = centred[better], shares[better]
    return cones, least > 0


def _add_nodes(raw: RawMesh, nodes: NDArray, weights: NDArray) -> NDArray:
    """A new node for each row, where coordinates and fields are these combinations of its nodes."""

    def extended(values: NDArray) -> NDArray:
        return np.concatenate([values, np.einsum("k,nkc->nc", weights, values[nodes])])

    raw.points = extended(raw.points)
    raw.fields = {name: extended(values) for name, values in raw.fields.items()}
    return np.arange(len(raw.points) - len(nodes), len(raw.points))


class _Midpoints:
    """The node halfway between two corners. The first that is given for a pair holds."""

    def __init__(self, raw: RawMesh) -> None:
        self._raw = raw
        self._keys, self._nodes = np.zeros(0, np.int64), np.zeros(0, np.int64)

    def add(self, ends: NDArray, nodes: NDArray, weights: NDArray | None = None) -> None:
        """For each pair of ``ends``, one of ``nodes``, or else a combination of a row of them."""
        keys, first = np.unique(_pair_keys(ends), return_index=True)
        new = Index(self._keys).find(keys) < 0
        nodes = nodes[first[new]]
        nodes = nodes if weights is None else _add_nodes(self._raw, nodes, weights)
        self._keys, self._nodes = np.append(self._keys, keys[new]), np.append(self._nodes, nodes)

    def find(self, ends: NDArray) -> NDArray:
        """The node of each pair in the last axis; on the straight line if it has none yet."""
        pairs = ends.reshape(-1, 2)
        self.add(pairs, pairs, np.array([0.5, 0.5]))
        return self._nodes[Index(self._keys).find(_pair_keys(ends))]


def _place_midpoints(between: _Midpoints, cells: list[Block], convention: str) -> None:
    """Put the middle of every edge and diagonal where the curved elements have it."""
    diagonals = {2: [[0, 1]], 4: [[0, 2], [1, 3]], 8: _BODY_DIAGONALS}
    for size, pairs in diagonals.items():
        for block in cells:
            count = CORNERS[block.shape]
            for node, span in enumerate(middles(block, convention) or [], count):
                if len(span) == size:
                    ends = block.nodes[:, np.array(span)[pairs]].reshape(-1, 2)
                    between.add(ends, np.repeat(block.nodes[:, node], len(pairs)))
        # The centre of a serendipity face or cell is Σ middles / 2 or 4, less Σ corners / 4.
        for block in cells if size > 2 else []:
            whole = list(range(CORNERS[block.shape]))
            spans = FACES[block.shape] if block.dim == 3 else []
            spans = [*spans, whole] if block.shape in ("quadrilateral", "hexahedron") else spans
            for span in (span for span in spans if len(span) == size):
                rim = [ends for ends in edges(block.shape) if set(ends) <= set(span)]
                nodes = np.hstack([block.nodes[:, span], between.find(block.nodes[:, rim])])
                weights = np.repeat([-0.25, 2 / size], [size, len(rim)])
                ends = block.nodes[:, np.array(span)[pairs]].reshape(-1, 2)
                between.add(ends, np.repeat(nodes, len(pairs), axis=0), weights)
