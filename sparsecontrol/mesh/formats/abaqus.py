"""Read the nodes, elements, sets and surfaces of an Abaqus input file.

Gmsh cannot: it would run the file as a script. meshio lacks the thermal element types.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import locate, read_text
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.numbering import Index

_FAMILIES = {
    r"(?:D?C|AC)3D(\d+)": {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
    | {27: "hexahedron", 6: "prism", 15: "prism", 5: "pyramid"},
    r"(?:CP[SE]|D?CAX|[DA]C2D|[MR]3D|D?S|STRI)(\d)": {3: "triangle", 6: "triangle"}
    | {4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
    r"(?:T[23]D|DC1D)(\d)": {2: "interval", 3: "interval"},
}
# The shape and the corners of the faces S1, S2 and so on.
_FACES = {
    "triangle": ("interval", [[0, 1], [1, 2], [2, 0]]),
    "quadrilateral": ("interval", [[0, 1], [1, 2], [2, 3], [3, 0]]),
    "tetrahedron": ("triangle", [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]),
    "hexahedron": (
        "quadrilateral",
        [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
    ),
}
_LARGEST_FILE, _DEEPEST_INCLUDE = 2**33, 5

type Sets = dict[str, NDArray]


def read_abaqus(path: Path) -> RawMesh:
    """The mesh of a file with one part. Element sets, node sets and surfaces become groups."""
    tables, blocks, surfaces, instances = [], [], [], 0
    sets: dict[str, Sets] = {"nset": {}, "elset": {}}
    spelling: dict[str, str] = {}
    sections = list(_keywords(_expanded(path)))
    if sections and sections[-1][0] == "element" and not sections[-1][2].endswith("\n"):
        raise SparseControlError(  # the format has no end mark to go by
            "it stops within a line of elements, so it seems truncated. If it is whole, add a "
            "line break at its end."
        )
    for keyword, options, body in sections:
        members = None
        if keyword == "node":
            width = len(body.strip().partition("\n")[0].rstrip(", ").split(","))
            tables.append(_numbers(body, float).reshape(-1, width)[:, :4])
            keyword, members = "nset", tables[-1][:, 0].astype(np.int64)
        elif keyword == "element":
            shape, nodes = _element_type(options.get("type", "").upper())
            rows = _numbers(body, int).reshape(-1, 1 + nodes)
            if (shape, nodes) == ("interval", 3):
                rows = rows[:, [0, 1, 3, 2]]
            blocks.append((shape, rows))
            keyword, members = "elset", rows[:, 0]
        elif keyword in sets:
            members = _members(body, sets[keyword], "generate" in options)
        elif keyword == "surface" and options.get("type", "element").lower() == "element":
            surfaces.append((options["name"], body))
        elif keyword == "instance":
            instances += 1
            if instances > 1 or _numbers(body, float).any():
                raise SparseControlError(
                    "it is an assembly of several or of moved instances. Write it flat: in "
                    "Abaqus/CAE, tick 'Do not use parts and assemblies in input files'."
                )
        if members is not None and (name := options.get(keyword)):
            key = name.upper()
            sets[keyword][key] = np.union1d(sets[keyword].get(key, members), members)
            if "internal" not in options:
                spelling.setdefault(key, name)
    if not tables:
        raise SparseControlError("it has no *NODE keyword, so it is not an Abaqus mesh.")

    table = np.concatenate([np.pad(t, [(0, 0), (0, 4 - t.shape[1])]) for t in tables])
    index = Index(table[:, 0].astype(np.int64))
    if index.repeats:
        raise SparseControlError("two of its nodes have the same number. Write it without parts.")
    raw = RawMesh(table[:, 1:], [], "vtk")
    named = {
        kind: {Label(spelling[key]): ids for key, ids in each.items() if key in spelling}
        for kind, each in sets.items()
    }
    raw.node_sets = {label: index.find(ids) for label, ids in named["nset"].items()}
    for shape, rows in blocks:
        block = Block(shape, index.find(rows[:, 1:]))
        for label, ids in named["elset"].items():
            if len(inside := np.flatnonzero(np.isin(rows[:, 0], ids))):
                block.groups[label] = inside
        raw.blocks.append(block)
        for name, body in surfaces if shape in _FACES else []:
            raw.blocks += _faces(block, rows[:, 0], Label(name), body, sets["elset"])
    return raw


def _expanded(path: Path, depth: int = 0) -> str:
    """The text without comments, and with the files that it includes."""
    if depth > _DEEPEST_INCLUDE:
        raise SparseControlError(f"{path.name} includes itself, or includes nest too deeply.")
    return re.sub(
        r"(?im)^\*include\s*,\s*input\s*=(.*)$",
        lambda found: _expanded(locate(path.parent, found[1].strip(' "')), depth + 1),
        re.sub(r"(?m)^\*\*.*\n?", "", read_text(path, _LARGEST_FILE)),
    )


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    for section in f"\n{text}".split("\n*")[1:]:
        line, _, body = section.partition("\n")
        keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        pairs = (option.partition("=") for option in options)
        yield keyword.strip().lower(), {k.strip().lower(): v.strip(' "') for k, _, v in pairs}, body


def _numbers(body: str, kind: type) -> NDArray:
    return np.fromstring(body.replace(",", " ").strip(), kind, sep=" ")


def _element_type(name: str) -> tuple[str, int]:
    if re.fullmatch(r"B[23][13]H?", name):
        return "interval", 2
    for pattern, shapes in _FAMILIES.items():
        if (found := re.match(pattern, name)) and int(found[1]) in shapes:
            return shapes[int(found[1])], int(found[1])
    raise SparseControlError(f"its element type {name!r} is not supported.")


def _members(body: str, known: Sets, generate: bool = False) -> NDArray:
    """The numbers that the lines of a set list, by themselves, by ranges or by other sets."""
    parts = [np.zeros(0, np.int64)]
    if generate:
        for line in body.strip().splitlines():
            first, last, step = [*_numbers(line, int), 1][:3]
            parts.append(np.arange(first, last + 1, max(step, 1)))
    elif re.fullmatch(r"[\d,\s]*", body):
        parts.append(_numbers(body, int))
    else:
        for word in filter(None, (word.strip(' "') for word in re.split("[,\n]", body))):
            key = word.upper() if word.upper() in known else word.upper().rpartition(".")[2]
            if not key.isdigit() and key not in known:
                raise SparseControlError(f"it uses the set {word!r} without defining it first.")
            parts.append(known[key] if key in known else np.array([int(key)]))
    return np.concatenate(parts)


def _faces(block: Block, ids: NDArray, label: Label, body: str, known: Sets) -> Iterator[Block]:
    """The faces of these elements that a surface lists."""
    shape, corners = _FACES[block.shape]
    listed = defaultdict(list)
    for elements, face in re.findall(r"(?im)^(.+),\s*[SE](\d)\s*,?\s*$", body):
        listed[int(face) - 1].append(elements)
    for face, entries in listed.items():
        rows = block.nodes[np.isin(ids, _members("\n".join(entries), known))]
        if len(rows):
            yield Block(shape, rows[:, corners[face]], {label: np.arange(len(rows))})
