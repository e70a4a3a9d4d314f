"""Read the mesh of an input file: flat, or an assembly of instances of parts."""

import re
from pathlib import Path

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import listing
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.formats.abaqus.groups import Grouping
from sparsecontrol.mesh.formats.abaqus.model import Model
from sparsecontrol.mesh.formats.abaqus.syntax import REFUSED, Keyword, read_keywords
from sparsecontrol.mesh.formats.frames import Frame, right_handed
from sparsecontrol.mesh.numbering import Index

_UNDERSTOOD = {"system", "node", "element", "elgen", "nset", "elset", "surface"}
_JOINING = {"tie", "mpc", "equation", "contactpair", "contact", "coupling", "rigidbody"}
_JOINING |= {"kinematiccoupling", "distributingcoupling", "embeddedelement", "shelltosolidcoupling"}
_CONDITIONS = {"boundary", "cflux", "dflux", "cload", "dload", "cfilm", "cradiate", "temperature"}


def read_abaqus(path: Path) -> RawMesh:
    """The mesh of all instances. Element sets, node sets and surfaces become groups."""
    keywords = read_keywords(path)
    model, notes = _assembled(keywords)
    if not model.nodes:
        raise SparseControlError("it has no *NODE keyword, so it is not an Abaqus mesh.")
    numbers, points = map(np.concatenate, zip(*model.nodes, strict=True))
    last = np.sort(len(numbers) - 1 - np.unique(numbers[::-1], return_index=True)[1])
    index = Index(numbers[last])
    if moved := np.any(points[last][index.find(numbers)] != points, axis=1).sum():
        notes.append(f"{moved} nodes are defined again in another place. The last place holds.")
    blocks = [Block(each.shape, index.find(each.nodes)) for each in model.elements]
    raw = RawMesh(points[last], blocks, "vtk", structural=True, notes=notes)
    if not blocks and model.left_out:
        raise SparseControlError(f"it holds no cells, only {', '.join(model.left_out)} elements.")
    if not blocks:
        raise SparseControlError("it has no *ELEMENT keyword, so it is truncated or is no mesh.")
    unused = np.ones(len(last) + 1, dtype=bool)
    for block in blocks:
        unused[block.nodes] = False
    _list_sets_in_use(model, keywords)
    Grouping(model, raw, index).add_all()

    if count := unused[:-1].sum():
        notes.append(f"{count} nodes of no cell, such as reference points, were left out.")
    if model.left_out:
        found = ", ".join(f"{count} {name}" for name, count in model.left_out.items())
        notes.append(f"elements that are no cells were left out: {found}.")
    if model.unused:
        notes.append(f"surfaces that are no sides of cells were left out: {listing(model.unused)}.")
    names = [each.name for each in keywords]
    for name in ("part", "assembly"):
        if names.count(name) > names.count(f"end{name}"):
            notes.append(f"its *{name.upper()} has no end, so it may be truncated.")
    if joints := dict.fromkeys(each.written for each in keywords if each.name in _JOINING):
        notes.append(f"only shared nodes join cells, so it was read without {', '.join(joints)}.")
    if any(each.name == "element" and "AX" in each.need("type").upper() for each in keywords):
        notes.append("its axisymmetric elements are read as plane ones.")
    return raw


def _list_sets_in_use(model: Model, keywords: list[Keyword]) -> None:
    """CAE marks as internal what the user picked without naming it, such as ``_PickedSet2``.

    Those that carry a material or a condition are groups. Those that only make a surface are not.
    """
    starts = {
        name.strip(' \t"').upper()
        for each in keywords
        if each.name in _CONDITIONS
        for name in re.findall(r"(?m)^[^,\n]+", each.body)
    }
    used = {
        (scope, key)
        for (_, scope, key), named in model.named.items()
        if any(named is each for each in model.with_section)
        or (f"{model.instances[scope].upper()}.{key}" if scope else key) in starts
    }
    for (kind, scope, key), named in model.named.items():
        named.listed |= kind != "surface" and (scope, key) in used


def _assembled(keywords: list[Keyword]) -> tuple[Model, list[str]]:
    """Go through the keywords, and through those of a part again for each of its instances."""
    model, placed = Model(), set()
    parts: dict[str, list[Keyword]] = {}
    part: list[Keyword] | None = None
    has_instances = any(keyword.name == "instance" for keyword in keywords)
    for keyword in keywords:
        if keyword.name == "part" and not has_instances:
            model.enter(keyword.options.get("name", "Part"), Frame())
        elif keyword.name == "part":
            part = parts[keyword.need("name").upper()] = []
        elif keyword.name in ("endpart", "endinstance", "assembly"):
            part = None
            model.enter(None, Frame())
        elif part is not None:
            part.append(keyword)
        elif keyword.name == "instance":
            keyword.allow("name", "part")
            if (name := keyword.need("part").upper()) not in parts:
                raise SparseControlError(f"it uses the part {name!r} without defining it first.")
            placed.add(name)
            model.enter(keyword.need("name"), _placement(keyword))
            for each in parts[name]:
                _apply(model, each)
        else:
            _apply(model, keyword)
    if part is not None or (has_instances and model.scope):
        raise SparseControlError("it is truncated: a *PART or an *INSTANCE has no end.")
    idle = [name for name in parts if name not in placed]
    return model, [f"parts with no instance were left out: {listing(idle)}."] if idle else []


def _apply(model: Model, keyword: Keyword) -> None:
    if keyword.name in _UNDERSTOOD:
        getattr(model, keyword.name)(keyword)
    elif keyword.name in REFUSED or keyword.name in ("part", "instance"):
        raise SparseControlError(
            f"its keyword {keyword.written} is not supported. Import the file into Abaqus/CAE "
            "and write it again, which lists every node and element."
        )
    elif keyword.name.endswith("section"):
        key = ("elset", model.scope, keyword.options.get("elset", "").upper())
        model.with_section += [model.named[key]] if key in model.named else []


def _placement(instance: Keyword) -> Frame:
    """A translation, and then a rotation about the line between two points."""
    rows = instance.table(7)
    if len(rows) > 2:
        raise SparseControlError("an *INSTANCE has more than a translation and a rotation.")
    shift = rows[0, :3] if len(rows) and not rows[0, 3:].any() else np.zeros(3)
    if not len(rows) or not rows[-1, 6]:
        return Frame(shift)
    start, axis, angle = rows[-1, :3], rows[-1, 3:6] - rows[-1, :3], np.radians(rows[-1, 6])
    basis = right_handed(axis, np.eye(3)[abs(axis).argmin()], "the rotation of an *INSTANCE")
    cos, sin = np.cos(angle), np.sin(angle)
    turn = basis.T @ np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]]) @ basis
    return Frame(start + (shift - start) @ turn, turn)
