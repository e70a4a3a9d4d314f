"""The nodes, elements, sets and surfaces that the keywords of an input file define.

Each instance of a part is a scope with numbers and names of its own, and scope 0 is all else.
A node or an element is known by ``scope * SPAN + number``.
"""

from collections import Counter
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.mesh.formats.abaqus.elements import Elements, is_left_out, read_elements
from sparsecontrol.mesh.formats.abaqus.syntax import Keyword, spelled_out
from sparsecontrol.mesh.formats.frames import Frame, from_cylindrical, from_spherical, right_handed

SPAN = 2**40
_MOST_GENERATED = 50_000_000
_SET_OPTIONS = ("generate", "instance", "internal", "unsorted", "frequency")
_NONE = np.zeros(0, np.int64)


@dataclass
class Named:
    """A set or a surface.

    Attributes:
        name: As first written.
        listed: Whether it becomes a group, which CAE's internal sets do not.
        members: The nodes or elements of a set, or the nodes of a surface.
        faces: The elements of a surface, by the label of their face.
        combined: The operation and the operands of a surface that is made of others.
    """

    name: str
    listed: bool = False
    members: NDArray = field(default_factory=_NONE.copy)
    faces: dict[str, NDArray] = field(default_factory=dict)
    combined: tuple[str, list["Named"]] | None = None


class Model:
    """What has been defined so far. Each method named like a keyword takes that keyword.

    Attributes:
        instances: The name of each scope.
        scope: The scope that keywords now define things in.
        nodes: Numbers and global coordinates.
        named: By keyword, scope and name in upper case.
        with_section: The element sets that have a material.
        left_out: How many there are of each type of element that is left out.
        unused: The surfaces that are no part of the mesh.
    """

    def __init__(self) -> None:
        self.instances, self.scope = [""], 0
        self.nodes: list[tuple[NDArray, NDArray]] = []
        self.elements: list[Elements] = []
        self.named: dict[tuple[str, int, str], Named] = {}
        self.with_section: list[Named] = []
        self.left_out: Counter[str] = Counter()
        self.unused: list[str] = []
        self._placement = self._system = Frame()
        self._own: set[str] = set()  # "nset" if scope 0 has nodes, and "elset" if it has elements

    def enter(self, name: str | None, placement: Frame) -> None:
        """Begin an instance, or go back to scope 0."""
        self.instances += [] if name is None else [name]
        self.scope = 0 if name is None else len(self.instances) - 1
        self._placement, self._system = placement, Frame()

    def system(self, keyword: Keyword) -> None:
        """The origin, a point on the x-axis and one in the x-y plane; each may be missing."""
        keyword.allow()
        values, counts = (
            keyword.table(9),
            keyword.numbers(float, keyword.body.lower().replace("d", "e"))[1],
        )
        if not len(values):
            self._system = Frame()
            return
        origin, on_axis, in_plane = values[0].reshape(3, 3)
        first, axes = on_axis - origin, np.eye(3)
        if len(values) > 1 or counts[0] > 6:
            in_plane = values[1, :3] if len(values) > 1 else in_plane
            axes = right_handed(first, in_plane - origin, "a *SYSTEM")
        elif counts[0] > 3:
            axes = right_handed(first * [1, 1, 0], [-first[1], first[0], 0], "a *SYSTEM")
        self._system = Frame(origin, axes)

    def node(self, keyword: Keyword) -> None:
        """Nodes in rectangular, cylindrical or spherical coordinates of the present system."""
        options, table = keyword.allow("nset", "system"), keyword.table(4)
        system, points = options.get("system", "R").upper(), table[:, 1:]
        if system not in ("R", "C", "S"):
            raise SparseControlError(f"*NODE, SYSTEM={system} is not supported.")
        if system != "R":
            points = (from_cylindrical if system == "C" else from_spherical)(*points.T)
        if not np.all((table[:, 0] % 1 == 0) & (abs(table[:, 0]) < SPAN)):
            raise SparseControlError("a line of *NODE does not start with a node's number.")
        numbers = self._in_scope(table[:, 0].astype(np.int64), self.scope)
        self.nodes.append((numbers, self._placement.place(self._system.place(points))))
        self._defined("nset", options, numbers)

    def element(self, keyword: Keyword) -> None:
        """Elements of one type."""
        name = keyword.need("type").upper()
        if is_left_out(name):
            self.left_out[name] += len(keyword.lines())
            self._defined("elset", keyword.options, _NONE)
            return
        options = keyword.allow("type", "elset")
        if "." in keyword.body and len(self.instances) > 1:  # nodes such as Part-1.7
            rows = [
                [self._members("nset", [word], self.scope) for word in row]
                for row in keyword.lines()
            ]
            lines = (" ".join(map(str, np.concatenate(row))) for row in rows)
            new = read_elements(keyword._replace(body="\n".join(lines)), name)
        else:
            new = read_elements(keyword, name)
            numbers, nodes = (self._in_scope(each, self.scope) for each in new[2:])
            new = new._replace(numbers=numbers, nodes=nodes)
        self.elements.append(new)
        self._defined("elset", options, new.numbers)

    def elgen(self, keyword: Keyword) -> None:
        """Rows and layers of a master element: count, step of nodes, step of elements, thrice."""
        options = keyword.allow("elset", "allnodes")
        for master, *rest in keyword.table(10).astype(np.int64).tolist():
            counts, node_steps, steps = np.array(rest).reshape(3, 3).T
            counts, master = np.maximum(counts, 1), master + self.scope * SPAN
            node_steps[0], steps[0] = node_steps[0] or 1, steps[0] or 1
            source = next((each for each in self.elements if master in each.numbers), None)
            if source is None:
                raise SparseControlError(
                    f"*ELGEN copies the element {master % SPAN}, which it lacks."
                )
            if counts.prod(dtype=float) > _MOST_GENERATED:
                raise SparseControlError(f"*ELGEN exceeds the limit of {_MOST_GENERATED:,} cells.")
            grid = np.indices(counts[::-1]).reshape(3, -1)[::-1].T
            numbers = master + grid @ steps
            nodes = source.nodes[source.numbers == master][0] + (grid @ node_steps)[:, None]
            self.elements.append(source._replace(numbers=numbers[1:], nodes=nodes[1:]))
            self._defined("elset", options, numbers)

    def nset(self, keyword: Keyword) -> None:
        """A node set, by numbers, ranges or other sets, or as the nodes of an element set."""
        options = keyword.allow("nset", "elset", *_SET_OPTIONS)
        if "elset" not in options:
            self._add("nset", keyword.need("nset"), options, self._listed("nset", keyword, options))
            return
        names = [options["elset"], *(word for row in keyword.lines() for word in row)]
        chosen = self._members("elset", names, self._scope_of(options.get("instance")))
        nodes = [each.nodes[np.isin(each.numbers, chosen)].ravel() for each in self.elements]
        self._add("nset", keyword.need("nset"), options, np.concatenate([_NONE, *nodes]))

    def elset(self, keyword: Keyword) -> None:
        """An element set, by numbers, ranges or other sets."""
        options = keyword.allow("elset", *_SET_OPTIONS)
        self._add("elset", keyword.need("elset"), options, self._listed("elset", keyword, options))

    def surface(self, keyword: Keyword) -> None:
        """A surface of faces or nodes, or a combination of surfaces."""
        name, options, lines = keyword.need("name"), keyword.options, keyword.lines()
        kind = spelled_out(options.get("type", "element").lower(), ("element", "node"))
        surface = self.named.setdefault(("surface", self.scope, name.upper()), Named(name, True))
        if "combine" in options:
            parts = [
                self.find("surface", word, self.scope) for row in lines for word in row if word
            ]
            if any(part is surface or not part.listed for part in parts):
                surface.listed = False
            else:
                surface.combined = (options["combine"].lower() or "union", parts)
        elif kind not in ("element", "node") or "crop" in options:
            surface.listed = False  # analytical, cutting and Eulerian surfaces
        elif kind == "node":
            surface.members = self._members("nset", [row[0] for row in lines], self.scope)
        else:
            by_label: dict[str, list[str]] = {}
            for first, label, *_ in ([*row, ""] for row in lines):
                by_label.setdefault(label.upper(), []).append(first)
            for label, words in by_label.items():
                chosen = self._members("elset", words, self.scope)
                if words == [""]:  # no element set means the whole model
                    chosen = np.concatenate([_NONE, *(each.numbers for each in self.elements)])
                surface.faces[label] = np.append(surface.faces.get(label, _NONE), chosen)
            surface.listed = "INTERIOR" not in by_label
        if not surface.listed:
            self.unused.append(name)

    def find(self, kind: str, word: str, scope: int) -> Named:
        """The set or surface that a name means in a scope."""
        places = [(scope, word), self._qualified(word) or (scope, word)]
        places += [(1, word)] if len(self.instances) == 2 else []
        for where, name in places:
            if (found := self.named.get((kind, where, name.upper()))) is not None:
                return found
        what = {"nset": "node set", "elset": "element set"}.get(kind, kind)
        raise SparseControlError(f"it uses the {what} {word[:80]!r} without defining it first.")

    def _qualified(self, word: str) -> tuple[int, str] | None:
        """The scope and the rest of ``Instance.rest`` or ``Assembly.Instance.rest``."""
        for text in (word, word.partition(".")[2]):
            for scope, name in enumerate(self.instances):
                if scope and text.upper().startswith(f"{name.upper()}."):
                    return scope, text[len(name) + 1 :]
        return None

    def _scope_of(self, instance: str | None) -> int:
        if instance is None:
            return self.scope
        if (found := self._qualified(f"{instance}.")) is None:
            raise SparseControlError(
                f"it uses the instance {instance!r} without defining it first."
            )
        return found[0]

    def _in_scope(self, numbers: NDArray, scope: int, kind: str = "") -> NDArray:
        if np.any((numbers < 0) | (numbers >= SPAN)):
            raise SparseControlError("the number of a node or an element is negative or too large.")
        if kind and not scope and kind not in self._own and len(self.instances) == 2:
            scope = 1  # bare numbers can only mean those of the one instance
        return numbers + scope * SPAN

    def _listed(self, kind: str, keyword: Keyword, options: dict[str, str]) -> NDArray:
        scope = self._scope_of(options.get("instance"))
        if "generate" not in options:
            return self._members(kind, [word for row in keyword.lines() for word in row], scope)
        ranges, total = [_NONE], 0
        for first, last, step in keyword.table(3).astype(np.int64).tolist():
            if last - first > _MOST_GENERATED // 10:  # such as 1 to 999999999, for all
                defined = [n for n, _ in self.nodes] + [each.numbers for each in self.elements]
                last = min(last, int(np.max(np.concatenate([_NONE, *defined]) % SPAN, initial=0)))
            numbers = range(first, (last or first) + 1, max(step, 1))
            if (total := total + len(numbers)) > _MOST_GENERATED:
                raise SparseControlError(f"a set exceeds the limit of {_MOST_GENERATED:,} members.")
            ranges.append(np.arange(numbers.start, numbers.stop, numbers.step))
        return self._in_scope(np.concatenate(ranges), scope, kind)

    def _members(self, kind: str, words: list[str], scope: int) -> NDArray:
        """What these numbers and names of sets stand for."""
        numbers, parts = [], []
        for word in filter(None, words):
            if word.isdecimal():
                numbers.append(int(word))
            elif (inner := self._qualified(word)) and inner[1].isdecimal():
                parts.append(self._in_scope(np.array([int(inner[1])]), inner[0]))
            elif all(each.isdecimal() for each in word.split()):
                numbers += map(int, word.split())
            else:
                parts.append(self.find(kind, word, scope).members)
        return reduce(np.append, parts, self._in_scope(np.array(numbers, np.int64), scope, kind))

    def _defined(self, kind: str, options: dict[str, str], numbers: NDArray) -> None:
        if not self.scope:
            self._own.add(kind)
        if options.get(kind):
            self._add(kind, options[kind], options, numbers)

    def _add(self, kind: str, name: str, options: dict[str, str], members: NDArray) -> None:
        named = self.named.setdefault((kind, self.scope, name.upper()), Named(name))
        named.members = np.union1d(named.members, members)
        named.listed |= "internal" not in options
