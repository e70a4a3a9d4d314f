"""Named sets of cells or facets, which may overlap."""

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold
from sparsecontrol.mesh.numbering import distinct

type Names = str | int | Iterable[str | int]


class Label(NamedTuple):
    """What a group answers to: its name, and its number in the file if it has one."""

    name: str
    number: int | None = None

    @classmethod
    def of(cls, key: "Label | str | int") -> "Label":
        """The label for a name alone or a number alone."""
        if isinstance(key, Label):
            return key
        return cls(key) if isinstance(key, str) else cls(str(key), int(key))


class Groups:
    """The groups of one dimension of a distributed mesh.

    DOLFINx allows one tag an entity and one set of tags a form. So each combination of groups
    that occurs gets a tag, and a group is the set of the tags whose combination includes it.

    Attributes:
        tags: The combination that each entity belongs to, the same on any number of ranks.
        members: The local entities of each group, ghosts included.
        names: The names of the groups that are not empty.
    """

    def __init__(self, mesh: dmesh.Mesh, dim: int, members: Mapping[Label, NDArray]) -> None:
        self.members = {label: distinct(at).astype(np.int32) for label, at in members.items()}
        self._kind = "region" if dim == mesh.topology.dim else "boundary"
        index_map = mesh.topology.index_map(dim)
        values = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)

        def occurring(local: NDArray) -> NDArray:
            return np.unique(np.concatenate(mesh.comm.allgather(np.unique(local))))

        combinations: list[tuple[Label, ...]] = [()]
        for label, at in self.members.items():
            before = occurring(values[at])
            values[at] = len(combinations) + np.searchsorted(before, values[at])
            combinations += [(*combinations[tag], label) for tag in before]
        self._tags_of: dict[Label, list[int]] = {label: [] for label in members}
        for tag in occurring(values).tolist():
            for label in combinations[tag]:
                self._tags_of[label].append(tag)
        tagged = np.flatnonzero(values).astype(np.int32)
        self.tags = dmesh.meshtags(mesh, dim, tagged, values[tagged])
        self.names = list(dict.fromkeys(label.name for label in members if self._tags_of[label]))

    def ids(self, names: Names) -> tuple[int, ...]:
        """The tags that make up the union of these groups."""
        return tuple(sorted({tag for label in self._select(names) for tag in self._tags_of[label]}))

    def entities(self, names: Names) -> NDArray[np.int32]:
        """The local entities in the union of these groups, sorted, ghosts included."""
        return distinct(np.concatenate([self.members[label] for label in self._select(names)]))

    def _select(self, names: Names) -> list[Label]:
        several = isinstance(names, Iterable) and not isinstance(names, str)
        keys = list(names) if several else [names]  # type: ignore[arg-type]
        if not keys:
            raise SparseControlError(f"The list names no {self._kind}. {self._listing()}")
        return [label for key in keys for label in self._find(key)]

    def _find(self, key: object) -> list[Label]:
        if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
            raise SparseControlError(
                f"A {self._kind} is given by name or number, not as {key!r}. {self._listing()}"
            )
        text = str(key)
        by_name = [label for label in self.members if label.name == text]
        by_number = [label for label in self.members if text == str(label.number)]
        found = (by_name or by_number) if isinstance(key, str) else (by_number or by_name)
        if not found:
            found = [label for label in self.members if fold(label.name) == fold(text)]
            if len({label.name for label in found}) != 1:
                close = difflib.get_close_matches(text, self.names, n=1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise SparseControlError(
                    f"There is no {self._kind} {key!r}.{hint} {self._listing()}"
                )
        if not any(self._tags_of[label] for label in found):
            raise SparseControlError(
                f"The {self._kind} {key!r} is empty: the mesh names it but puts nothing in it. "
                + self._listing()
            )
        return found

    def _listing(self) -> str:
        plural = {"region": "regions", "boundary": "boundaries"}[self._kind]
        if not self.names:
            return f"The mesh has no named {plural}; in Gmsh they are physical groups."
        return f"The mesh has these {plural}: {', '.join(map(repr, self.names))}."
