"""Regions and boundaries from the sets and surfaces of an input file."""

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import listing
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.elements.shapes import FACE_SHAPES, FACES, unshared
from sparsecontrol.mesh.formats.abaqus.elements import FREE, WHOLE
from sparsecontrol.mesh.formats.abaqus.model import SPAN, Model, Named
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.numbering import Index, distinct

_OPERATIONS: dict[str, Callable] = {
    "union": np.union1d,
    "intersection": np.intersect1d,
    "difference": np.setdiff1d,
}


class Grouping:
    """Adds groups to a mesh that has a block for each of the model's batches of elements.

    Elements are counted through all blocks, and a face is ``8 * element + face``.
    """

    def __init__(self, model: Model, raw: RawMesh, nodes: Index) -> None:
        self._model, self._raw, self._nodes = model, raw, nodes
        self._blocks = list(raw.blocks)
        sizes = [len(block.nodes) for block in self._blocks]
        self._starts = np.cumsum([0, *sizes])
        self._numbers = np.concatenate([each.numbers for each in model.elements])
        self._dims = np.repeat([block.dim for block in self._blocks], sizes)
        self._dim = self._dims.max(initial=0)
        self._taken: set[tuple[bool, str]] = set()
        self._empty: list[str] = []

    def add_all(self) -> None:
        """Make a group of each set and surface, and of each of several instances."""
        model = self._model
        for (kind, scope, key), named in model.named.items():
            if not named.listed:
                continue
            if kind == "surface":
                faces, nodes = self._surface(named)
                self._add_faces(named.name, scope, faces)
                if len(nodes):
                    self._add_nodes(named.name, scope, nodes)
                elif not len(faces):
                    model.unused.append(named.name)
            elif kind == "elset":
                self._add_pair(scope, named, model.named.get(("nset", scope, key)))
            elif not getattr(model.named.get(("elset", scope, key)), "listed", False):
                self._add_nodes(named.name, scope, named.members)
        for scope, name in enumerate(model.instances if len(model.instances) > 2 else []):
            cells = np.flatnonzero((self._numbers // SPAN == scope) & (self._dims == self._dim))
            if scope and (True, name.upper()) not in self._taken:
                self._add_faces(name, 0, 8 * cells + WHOLE)
        for block in self._raw.blocks:
            block.groups = self._renamed(block.groups)
        self._raw.node_sets = self._renamed(self._raw.node_sets)
        if self._empty:
            self._raw.notes.append(f"sets with no cell were left out: {listing(self._empty)}.")
        if repeats := len(self._numbers) - len(distinct(self._numbers)):
            self._raw.notes.append(
                f"{repeats} elements repeat the number of another. All were kept, and a set that "
                "lists such a number has each of them."
            )

    def _add_pair(self, scope: int, elset: Named, nset: Named | None) -> None:
        """An element set, with the node set of its name if there is one.

        For a set of cells CAE writes their nodes. For a set of edges or faces it writes the nodes
        on them and the elements beside them, and those elements are no region.
        """
        elements = np.flatnonzero(np.isin(self._numbers, elset.members))
        if nset is not None and nset.listed:
            member = np.zeros(len(self._raw.points) + 1, dtype=bool)  # the last is for no node
            member[self._nodes.find(nset.members)] = True
            rows = [block.nodes[at] for _, block, at in self._by_block(elements)]
            inside = np.concatenate([[], *(member[nodes].mean(axis=1) for nodes in rows)])
            if not len(inside) or inside.min() < 1:
                self._add_nodes(nset.name, scope, nset.members)
            for nodes in rows:
                member[nodes] = False
            beside = len(inside) and inside.min() > 0 and np.mean(inside == 1) < 0.5
            has_section = any(elset is each for each in self._model.with_section)
            if beside and not member[:-1].any() and not has_section:
                return
        elif not len(elements):
            self._empty.append(elset.name)
        self._add_faces(elset.name, scope, 8 * elements + WHOLE)

    def _label(self, name: str, scope: int, region: bool) -> Label:
        """A label that holds the scope and the kind until all names are known."""
        if not scope:
            self._taken.add((region, name.upper()))
        return Label(name, 2 * scope + region)

    def _renamed(self, groups: dict[Label, NDArray]) -> dict[Label, NDArray]:
        """A part's group goes by ``Instance.name`` unless its name alone is unambiguous."""
        instances, renamed = self._model.instances, dict[Label, NDArray]()
        for (name, code), members in groups.items():
            scope, region = divmod(code or 0, 2)
            if scope and (len(instances) > 2 or (bool(region), name.upper()) in self._taken):
                name = f"{instances[scope]}.{name}"
            renamed[Label(name)] = np.union1d(renamed.get(Label(name), members), members)
        return renamed

    def _add_nodes(self, name: str, scope: int, numbers: NDArray) -> None:
        label = self._label(name, scope, region=False)
        self._raw.node_sets[label] = self._nodes.find(numbers)

    def _add_faces(self, name: str, scope: int, faces: NDArray) -> None:
        for face in distinct(faces % 8).tolist():
            for _, block, at in self._by_block(faces[faces % 8 == face] // 8):
                label = self._label(name, scope, face == WHOLE and block.dim == self._dim)
                if face == WHOLE:
                    block.groups[label] = np.union1d(block.groups.get(label, at), at)
                    continue
                corners = block.nodes[at][:, FACES[block.shape][face]]
                sides = Block(FACE_SHAPES[corners.shape[1]], corners, {label: np.arange(len(at))})
                self._raw.blocks.append(sides)

    def _by_block(self, elements: NDArray) -> list[tuple[int, Block, NDArray]]:
        """The place of each block that has some of these sorted elements, it, and their rows."""
        parts = np.split(elements, np.searchsorted(elements, self._starts[1:-1]))
        return [(i, self._blocks[i], at - self._starts[i]) for i, at in enumerate(parts) if len(at)]

    def _surface(self, surface: Named, depth: int = 0) -> tuple[NDArray, NDArray]:
        """The faces and the nodes of a surface."""
        if surface.combined:
            operation, parts = surface.combined
            if operation not in _OPERATIONS or not parts or depth > 20:
                raise SparseControlError(f"its *SURFACE {surface.name!r} has no sound COMBINE.")
            faces, nodes = zip(*(self._surface(part, depth + 1) for part in parts), strict=True)
            return reduce(_OPERATIONS[operation], faces), reduce(_OPERATIONS[operation], nodes)
        found = [np.zeros(0, np.int64)]
        for label, numbers in surface.faces.items():
            for i, block, at in self._by_block(np.flatnonzero(np.isin(self._numbers, numbers))):
                face, elements = self._model.elements[i].face(label), at + self._starts[i]
                if face is None:
                    raise SparseControlError(
                        f"its *SURFACE {surface.name!r} names the face {label[:20]!r}, which a "
                        f"{block.shape} does not have."
                    )
                free = self._free[np.isin(self._free // 8, elements)] if face == FREE else None
                found.append(8 * elements + face if free is None else free)
        return distinct(np.concatenate(found)), surface.members

    @cached_property
    def _free(self) -> NDArray:
        """The faces that only one element has."""
        faces, corners = [], []
        for start, block in zip(self._starts, self._blocks, strict=False):
            for face, at in enumerate(FACES[block.shape] if block.dim == self._dim else []):
                faces.append(8 * (start + np.arange(len(block.nodes))) + face)
                corners.append(block.nodes[:, at])
        return np.concatenate(faces)[np.concatenate(unshared(corners))]
