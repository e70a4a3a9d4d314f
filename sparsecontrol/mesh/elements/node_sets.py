"""Boundaries from sets of nodes."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.files.text import listing
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.elements.shapes import CORNERS, FACE_SHAPES, FACES, middles, unshared


def add_facets_of_node_sets(raw: RawMesh, dim: int) -> None:
    """Add to ``raw`` the facets whose nodes are all in a set, as a group of that name.

    Facets inside the mesh count only where exterior ones leave nodes of the set over, and the set
    does not fill a volume: then it marks an interface.
    """
    cells = [block for block in raw.blocks if block.dim == dim]
    taken = defaultdict(list)
    for block in (block for block in raw.blocks if block.dim == dim - 1):
        for label, rows in block.groups.items():
            taken[label.name].append(block.nodes[rows].ravel())
    wanted = {label: at for label, at in raw.node_sets.items() if label.name not in taken}
    if not raw.node_sets:
        return
    is_corner = np.zeros(len(raw.points), dtype=bool)
    for block in cells:
        is_corner[block.nodes[:, : CORNERS[block.shape]]] = True
    if hidden := [
        label.name
        for label, at in raw.node_sets.items()
        if label.name in taken
        and is_corner[np.setdiff1d(at[at >= 0], np.concatenate(taken[label.name]))].any()
    ]:
        raw.notes.append(f"node sets named like another boundary were left out: {listing(hidden)}.")
    lost, partly = [], []
    for label, nodes in wanted.items():
        member = np.zeros(len(raw.points), dtype=bool)
        member[nodes[nodes >= 0]] = True
        faces, whole = _faces(cells, member, raw.convention, is_corner)
        for rows in faces:
            raw.blocks.append(
                Block(FACE_SHAPES[rows.shape[1]], rows, {label: np.arange(len(rows))})
            )
        if not faces:
            raw.declared.setdefault(dim - 1, []).append(label)
            lost.append(label.name)
        elif not whole:
            partly.append(label.name)
    if partly:
        raw.notes.append(f"nodes on no side of a cell were left out of {listing(partly)}.")
    if lost:
        raw.notes.append(f"node sets that cover no side of a cell were left out: {listing(lost)}.")


def _faces(
    cells: list[Block], member: NDArray, convention: str, is_corner: NDArray
) -> tuple[list[NDArray], bool]:
    """The corners of the facets that the ``member`` nodes stand for, and if none is left over."""
    found, complete, filled = [], [], np.zeros_like(member)
    has_middles = False
    for block in cells:
        count, inside = CORNERS[block.shape], member[block.nodes]
        has_middles |= bool(inside[:, count:].any())
        filled[block.nodes[inside[:, :count].all(axis=1)]] = True
        touched = inside.any(axis=1)
        nodes, inside = block.nodes[touched], inside[touched]
        further = list(enumerate(middles(block, convention) or [], count))
        for face in FACES[block.shape]:
            rows = inside[:, face].all(axis=1)
            on_edges = [i for i, ends in further if len(ends) == 2 and set(ends) <= set(face)]
            found.append(nodes[rows][:, face])
            complete.append(inside[rows][:, on_edges].all(axis=1))
    if has_middles:  # they tell a face of the set from one that only has its corners there
        found = [rows[keep] for rows, keep in zip(found, complete, strict=True)]
    exterior, left = unshared(found), member & is_corner
    for rows, outside in zip(found, exterior, strict=True):
        left[rows[outside]] = False
    if 2 * np.sum(left & filled) > np.sum(left):
        left[:] = False
    chosen = [rows[out | left[rows].any(axis=1)] for rows, out in zip(found, exterior, strict=True)]
    for rows in chosen:
        left[rows] = False
    return [rows for rows in chosen if len(rows)], not left.any()
