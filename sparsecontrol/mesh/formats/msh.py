"""Read Gmsh's MSH 2.2 and 4.1 files, text and binary.

Gmsh itself is not used: it runs what it does not recognise as a script, can crash on a damaged
file, and needs graphics libraries that servers lack. meshio loses cells that are in no group or
in two.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import decode
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.formats.msh_sections import MshFile, Numbers
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.numbering import Index, leading_alike

# The number of nodes of each of Gmsh's element types.
_NODES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "prism": {6: 6, 13: 18, 18: 15},
    "pyramid": {7: 5, 14: 14, 19: 13},
}
_TYPES = {code: (shape, n) for shape, codes in _NODES.items() for code, n in codes.items()}

# The shape, the element numbers, the node numbers, and the rows in each physical group.
type Elements = tuple[str, NDArray, NDArray, dict[int, NDArray]]


def read_msh(content: bytes) -> RawMesh:
    """The nodes, elements, physical groups and fields in the bytes of an MSH file."""
    file = MshFile(content)
    if file.version == 4:
        physical = _entities(file)
        numbers, points = _nodes_4(file.numbers("Nodes"))
        elements = list(_elements_4(file.numbers("Elements"), physical))
        shapes = {shape for shape, *_ in elements}
        if shapes <= {"point", "interval"} and shapes and any(dim > 1 for dim, _ in physical):
            raise SparseControlError(
                "it holds only the curves of a geometry that has surfaces. In Gmsh, mesh in 2D "
                "or 3D, and add a Physical Surface or Volume or set Mesh.SaveAll = 1."
            )
    else:
        numbers, points = _nodes_2(file)
        elements = list(_elements_2(file.numbers("Elements")))

    names = _names(file)
    raw = RawMesh(points, [], "gmsh")
    for (dim, _), label in names.items():
        raw.declared.setdefault(dim, []).append(label)
    if file.sections["ElementNodeData"]:
        raw.notes.append("its fields in $ElementNodeData were left out.")
    nodes = Index(numbers)
    if nodes.repeats:
        raise SparseControlError("two of its nodes have the same number.")
    for name, (index, values) in _fields(file, "NodeData").items():
        raw.fields[name] = index.rows(values, numbers)
    element_fields = _fields(file, "ElementData")
    for shape, ids, corners, groups in elements:
        block = Block(shape, nodes.find(corners))
        block.groups = {names.get((block.dim, n), Label.of(n)): at for n, at in groups.items()}
        block.fields = {name: at.rows(values, ids) for name, (at, values) in element_fields.items()}
        raw.blocks.append(block)
    return raw


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise SparseControlError(
            f"Gmsh's element type {code} is not supported. Set Mesh.ElementOrder to 1 or 2."
        )
    return _TYPES[code]


def _names(file: MshFile) -> dict[tuple[int, int], Label]:
    names = {}
    for body in file.sections["PhysicalNames"]:
        count, *lines = [line for line in decode(body).split("\n") if line.strip()]
        entries = [re.fullmatch(r"\s*(\d)\s+-?(\d+)\s+(.*?)\s*", line) for line in lines]
        if not all(entries) or int(count) != len(entries):
            raise SparseControlError("its $PhysicalNames section is damaged.")
        for dim, number, name in (entry.groups() for entry in entries if entry):
            names[int(dim), int(number)] = Label(name.strip('"“”').strip() or number, int(number))
    return names


def _entities(file: MshFile) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each geometric entity, by its dimension and number."""
    physical = {}
    for name in ("Entities", "PartitionedEntities"):
        if not file.sections[name]:
            continue
        section, partitioned = file.numbers(name), name != "Entities"
        if partitioned:
            section.take("int", 2 * section.take("size", 2)[1])
        for dim, count in enumerate(section.take("size", 4)):
            for _ in range(count):
                number, parent_dim = section.one("int"), dim
                if partitioned:
                    parent_dim, _parent = section.take("int", 2)
                    section.take("int", section.one("size"))
                section.take("float", 6 if dim else 3)
                groups = abs(section.take("int", section.one("size"))).tolist()
                physical[dim, number] = groups if parent_dim == dim else []
                if dim:
                    section.take("int", section.one("size"))
    return physical


def _nodes_2(file: MshFile) -> tuple[NDArray, NDArray]:
    if not file.sections["ParametricNodes"]:
        section = file.numbers("Nodes")
        return section.records(section.line_count(), 3)
    # Each node also has its entity's dimension and number, and u on a curve or u, v on a surface.
    section, numbers, points = file.numbers("ParametricNodes"), [], []
    for _ in range(section.line_count()):
        numbers.append(section.one("int"))
        points.append(section.take("float", 3))
        section.take("float", section.take("int", 2)[0] % 3)
    section.finish()
    return np.array(numbers, dtype=np.int64), np.reshape(points, (-1, 3))


def _nodes_4(section: Numbers) -> tuple[NDArray, NDArray]:
    numbers, points = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(section.take("size", 4)[0]):
        dim, _entity, parametric = section.take("int", 3).tolist()
        count, width = section.one("size"), 3 + dim * parametric
        numbers.append(section.take("size", count))
        points.append(section.take("float", count * width).reshape(count, width)[:, :3])
    section.finish()
    return np.concatenate(numbers), np.concatenate(points)


def _elements_4(section: Numbers, physical: dict[tuple[int, int], list[int]]) -> Iterator[Elements]:
    for _ in range(section.take("size", 4)[0]):
        dim, entity, code = section.take("int", 3).tolist()
        count, (shape, nodes) = section.one("size"), _element_type(code)
        rows = section.take("size", count * (1 + nodes)).reshape(count, 1 + nodes)
        groups = dict.fromkeys(physical.get((dim, entity), []), np.arange(count))
        yield shape, rows[:, 0], rows[:, 1:], groups
    section.finish()


def _elements_2(section: Numbers) -> Iterator[Elements]:
    expected = section.line_count()
    rest, runs = section.remaining_integers(), defaultdict(list)
    while len(rest):
        # Text has "number, type, tag count" before each element. Binary files have "type,
        # element count, tag count" before each batch, and Gmsh writes batches of one.
        if len(rest) < 3:
            raise section.damaged()
        head = rest[:3].tolist()
        code, batch, tags = head if section.binary else (head[1], 1, head[2])
        shape, nodes = _element_type(code)
        width = tags + nodes + section.binary
        stride = 3 + batch * width
        if tags < 0 or batch < 1 or stride > len(rest):
            raise section.damaged()
        alike = leading_alike(rest, stride, slice(0 if section.binary else 1, 3))
        rows = alike[:, 3:].reshape(-1, width)
        groups = abs(rows[:, -nodes - tags]) if tags else np.zeros(len(rows), np.int64)
        ids = (rows if section.binary else alike)[:, 0]
        runs[shape, nodes].append(np.column_stack([ids, groups, rows[:, -nodes:]]))
        rest, expected = rest[alike.size :], expected - len(rows)
    if expected:
        raise section.damaged()
    for (shape, _), parts in runs.items():
        rows = np.concatenate(parts)
        members = {int(n): np.flatnonzero(rows[:, 1] == n) for n in np.unique(rows[:, 1]) if n}
        yield shape, rows[:, 0], rows[:, 2:], members


def _fields(file: MshFile, kind: str) -> dict[str, tuple[Index, NDArray]]:
    """The values of each view at its last time step, and the numbers that they belong to."""
    steps: dict[str, dict[int, list[tuple[NDArray, NDArray]]]] = defaultdict(dict)
    for body in file.sections[kind]:
        section = Numbers(file, kind, body)
        strings, _reals, integers = (
            [section.line() for _ in range(section.line_count())] for _ in range(3)
        )
        step, components, count = map(int, integers[:3])
        name = decode(strings[0]).strip('"') if strings else ""
        if count:
            steps[name or kind].setdefault(step, []).append(section.records(count, components))
    fields = {}
    for name, parts in steps.items():
        numbers, values = map(np.concatenate, zip(*parts[max(parts)], strict=True))
        fields[name] = Index(numbers), values
    return fields
