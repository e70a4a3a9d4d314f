"""Read XDMF files as DOLFINx, legacy FEniCS, cashocs and meshio write them.

DOLFINx must be told the names of the grids, and meshio reads only files with one grid.
"""

import json
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import listing, read_text
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.elements.shapes import corner_keys
from sparsecontrol.mesh.formats.tags import groups_from_fields
from sparsecontrol.mesh.formats.xdmf_items import XdmfFile
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.numbering import distinct, leading_alike

# By the code that a mixed topology uses: the name, the shape and the number of nodes.
_TYPES = {
    1: ("polyvertex", "point", 1),
    2: ("polyline", "interval", 2),
    4: ("triangle", "triangle", 3),
    5: ("quadrilateral", "quadrilateral", 4),
    6: ("tetrahedron", "tetrahedron", 4),
    7: ("pyramid", "pyramid", 5),
    8: ("wedge", "prism", 6),
    9: ("hexahedron", "hexahedron", 8),
    34: ("edge_3", "interval", 3),
    35: ("quadrilateral_9", "quadrilateral", 9),
    36: ("triangle_6", "triangle", 6),
    37: ("quadrilateral_8", "quadrilateral", 8),
    38: ("tetrahedron_10", "tetrahedron", 10),
    39: ("pyramid_13", "pyramid", 13),
    40: ("wedge_15", "prism", 15),
    41: ("wedge_18", "prism", 18),
    48: ("hexahedron_20", "hexahedron", 20),
    50: ("hexahedron_27", "hexahedron", 27),
}
_ALIASES = {"tri_6": "triangle_6", "quad_8": "quadrilateral_8", "tet_10": "tetrahedron_10"}
_ALIASES |= {"hex_20": "hexahedron_20", "hex_27": "hexahedron_27"}
_MESH = ("Geometry", "Topology")
_COMPANIONS = ("facets", "boundaries", "subdomains")


def read_xdmf(path: Path) -> RawMesh:
    """The mesh, tags and fields of a file, with those of ``<name>_facets.xdmf`` and the like."""
    raw = RawMesh(np.zeros((0, 3)), [], "vtk")
    companions = [path.with_stem(f"{path.stem}_{kind}") for kind in _COMPANIONS]
    for file in [path, *filter(Path.is_file, companions)]:
        _add_file(raw, XdmfFile(file))
    groups_from_fields(raw.blocks)
    if (names := path.with_name(f"{path.stem}_physical_groups.json")).is_file():
        _name_groups(raw, names)
    return raw


def _name_groups(raw: RawMesh, path: Path) -> None:
    """cashocs keeps the names of Gmsh's groups as {"dx": {name: tag}, "ds": {name: tag}}."""
    top = max((block.dim for block in raw.blocks), default=0)
    try:
        tables = json.loads(read_text(path, 2**24))
        names = {
            (dim, Label.of(int(tag))): Label(name, int(tag))
            for dim, key in ((top, "dx"), (top - 1, "ds"))
            for name, tag in tables.get(key, {}).items()
        }
    except (ValueError, TypeError, AttributeError):
        raw.notes.append(f"{path.name} is not as cashocs writes it, and was left out.")
        return
    for block in raw.blocks:
        block.groups = {names.get((block.dim, k), k): at for k, at in block.groups.items()}


def _add_file(raw: RawMesh, file: XdmfFile) -> None:
    # Of a series over time, the last step has the fields, and the first may hold the mesh.
    earlier, replaced = set[Element](), set[Element]()
    for series in file.root.iter("Grid"):
        if series.get("CollectionType") == "Temporal" and (steps := series.findall("Grid")):
            before = {grid for step in steps[:-1] for grid in step.iter("Grid")}
            earlier |= before
            if all(steps[-1].find(f".//{tag}/DataItem") is not None for tag in _MESH):
                replaced |= before
    parts: list[tuple[str, list[Block]]] = []
    base: list[Block] = []
    lost = []
    for grid in file.root.iter("Grid"):
        if grid in replaced or (base and grid in earlier):
            continue
        if _kind(grid) == "subset":
            raw.notes.append(f"the subset grid {grid.get('Name', '')!r} was left out.")
            continue
        renumber, blocks = np.arange(len(raw.points)), base
        geometry, topology = (file.child(grid, tag) for tag in _MESH)
        if topology is not None and "mesh" in _kind(topology):
            raise SparseControlError(f"its structured grid ({_kind(topology)}) is not supported.")
        if geometry is not None and geometry.find("DataItem") is not None:
            renumber = _place(raw, _points(geometry, file))
        if topology is not None and topology.find("DataItem") is not None:
            blocks = [
                Block(shape, np.append(renumber, -1)[np.clip(nodes, -1, len(renumber))])
                for shape, nodes in _elements(topology, file)
            ]
            raw.blocks += blocks
            base = base or blocks
            parts.append((grid.get("Name", ""), blocks))
        ends = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        for attribute in grid.findall("Attribute") if grid not in earlier else []:
            name, centre = attribute.get("Name", "field"), attribute.get("Center", "Node")
            if centre == "Node":
                values = file.array(attribute).reshape(len(renumber), -1)
                raw.fields[name] = np.full((len(raw.points), values.shape[1]), np.nan)
                raw.fields[name][renumber] = values
            elif centre == "Cell":
                values = file.array(attribute).reshape(ends[-1], -1)
                for block, part in zip(blocks, np.split(values, ends[1:-1]), strict=True):
                    block.fields[name] = part
            else:
                lost.append(name)
        for subset in grid.findall("Set"):
            label, kind = Label(subset.get("Name", "set")), _kind(subset)
            if kind == "node":
                raw.node_sets[label] = renumber[file.array(subset).astype(np.int64).ravel()]
            elif kind == "cell":
                members = file.array(subset).astype(np.int64).ravel()
                for block, (start, end) in zip(blocks, pairwise(ends), strict=True):
                    block.groups[label] = members[(start <= members) & (members < end)] - start
            else:
                lost.append(label.name)
    if not base and file.root.find(".//Topology/DataItem") is not None:
        raise SparseControlError(
            "a Topology outside any Grid is not supported without a Reference."
        )
    if lost:
        raw.notes.append(f"data on neither nodes nor cells were left out: {listing(lost)}.")
    _name_parts(parts, len(raw.points))


def _name_parts(grids: list[tuple[str, list[Block]]], points: int) -> None:
    """Grids that share the cells out among themselves are regions, by their names."""
    top = max((block.dim for _, blocks in grids for block in blocks), default=0)
    parts = [(name, block) for name, blocks in grids for block in blocks if block.dim == top]
    if len({name for name, _ in parts}) < 2:
        return
    keys = np.concatenate([corner_keys(block.nodes, points + 1) for _, block in parts])
    if len(distinct(keys)) == len(keys):
        for name, block in parts:
            block.groups |= {Label(name): np.arange(len(block.nodes))} if name else {}


def _kind(element: Element) -> str:
    return (element.get(f"{element.tag}Type") or element.get("Type") or "").lower()


def _points(geometry: Element, file: XdmfFile) -> NDArray:
    kind = _kind(geometry)
    if kind in ("x_y", "x_y_z"):
        return np.column_stack([file.values(item).ravel() for item in geometry.findall("DataItem")])
    if kind not in ("", "x", "xy", "xyz"):
        raise SparseControlError(f"its geometry of the type {kind.upper()} is not supported.")
    points = file.array(geometry)
    if points.ndim != 2 or points.shape[1] > 3:
        points = points.reshape(-1, len(kind) or 3)
    origin = np.array(geometry.get("Origin", "").split(), dtype=float)
    return points + origin[: points.shape[1]] if origin.any() else points


def _place(raw: RawMesh, points: NDArray) -> NDArray:
    """The index among the mesh's points of each point of a grid. The first grid defines them."""
    points = np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])
    if not len(raw.points):
        raw.points = points
    if np.array_equal(points, raw.points, equal_nan=True):
        return np.arange(len(points))
    from scipy.spatial import KDTree  # slow to import and seldom needed

    distances, nearest = KDTree(raw.points).query(points)
    if distances.max() > 1e-6 * np.ptp(raw.points, axis=0).max():
        raise SparseControlError("its grids have different points. Store one mesh in a file.")
    return nearest


def _elements(topology: Element, file: XdmfFile) -> Iterator[tuple[str, NDArray]]:
    kind, values = _kind(topology), file.array(topology).astype(np.int64).ravel()
    kind, first = _ALIASES.get(kind, kind), int(topology.get("BaseOffset", 0))
    if "Order" in topology.attrib:
        raise SparseControlError("the attribute Order of its Topology is not supported.")
    if kind != "mixed":
        known = [(shape, nodes) for name, shape, nodes in _TYPES.values() if name == kind]
        if not known:
            raise SparseControlError(f"its cell type {kind!r} is not supported.")
        shape, nodes = known[0]
        rows = values.reshape(-1, int(topology.get("NodesPerElement", nodes))) - first
        if kind == "polyline" and rows.shape[1] > 2:  # a chain of intervals, not a curved one
            rows = np.stack([rows[:, :-1], rows[:, 1:]], axis=2).reshape(-1, 2)
        yield shape, rows
        return
    while len(values):
        if values[0] not in _TYPES:
            raise SparseControlError(f"its cell type number {values[0]} is not supported.")
        name, shape, nodes = _TYPES[values[0]]
        head = 2 if name.startswith("poly") else 1  # these also give their number of nodes
        rows = leading_alike(values, head + nodes, slice(0, 1))
        if head == 2 and np.any(rows[:, 1] != nodes):
            raise SparseControlError(f"its {name} of more than {nodes} nodes is not supported.")
        yield shape, rows[:, head:] - first
        values = values[rows.size :]
