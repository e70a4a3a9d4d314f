"""Read XDMF files as DOLFINx, legacy FEniCS and meshio write them.

DOLFINx must be told the names of the grids, and meshio reads only files with one grid.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import locate
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.formats.tags import groups_from_fields
from sparsecontrol.mesh.numbering import leading_alike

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
    48: ("hexahedron_20", "hexahedron", 20),
    50: ("hexahedron_27", "hexahedron", 27),
}


def read_xdmf(path: Path) -> RawMesh:
    """The mesh, tags and fields of a file, with the tags of ``<name>_facets.xdmf`` beside it."""
    raw = RawMesh(np.zeros((0, 3)), [], "vtk")
    _add_file(raw, path)
    if (facets := path.with_stem(f"{path.stem}_facets")).is_file():
        _add_file(raw, facets)
    groups_from_fields(raw.blocks)
    return raw


def _add_file(raw: RawMesh, path: Path) -> None:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise SparseControlError(f"it is truncated or is not XML ({error}).") from None
    # Of a series over time, the first step may hold the mesh and the last has the fields.
    earlier = [
        step
        for series in root.iter("Grid")
        if series.get("CollectionType") == "Temporal"
        for step in series.findall("Grid")[:-1]
    ]
    base: list[Block] = []
    for grid in root.iter("Grid"):
        if base and grid in earlier:
            continue
        renumber, blocks = np.arange(len(raw.points)), base
        geometry, topology = grid.find("Geometry"), grid.find("Topology")
        if geometry is not None and geometry.find("DataItem") is not None:
            renumber = _place(raw, _array(geometry, path))
        if topology is not None and topology.find("DataItem") is not None:
            blocks = [Block(shape, renumber[nodes]) for shape, nodes in _elements(topology, path)]
            raw.blocks += blocks
            base = base or blocks
        for attribute in grid.findall("Attribute") if grid not in earlier else []:
            name, centre = attribute.get("Name", "field"), attribute.get("Center", "Node")
            if centre == "Node":
                values = _array(attribute, path).reshape(len(renumber), -1)
                raw.fields[name] = np.full((len(raw.points), values.shape[1]), np.nan)
                raw.fields[name][renumber] = values
            elif centre == "Cell":
                ends = np.cumsum([len(block.nodes) for block in blocks])
                values = _array(attribute, path).reshape(ends[-1], -1)
                for block, part in zip(blocks, np.split(values, ends[:-1]), strict=True):
                    block.fields[name] = part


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


def _elements(topology: Element, path: Path) -> Iterator[tuple[str, NDArray]]:
    kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    values = _array(topology, path).astype(np.int64).ravel()
    if kind != "mixed":
        known = [(shape, nodes) for name, shape, nodes in _TYPES.values() if name == kind]
        if not known:
            raise SparseControlError(f"its cell type {kind!r} is not supported.")
        shape, nodes = known[0]
        yield shape, values.reshape(-1, int(topology.get("NodesPerElement", nodes)))
        return
    while len(values):
        if values[0] not in _TYPES:
            raise SparseControlError(f"its cell type number {values[0]} is not supported.")
        name, shape, nodes = _TYPES[values[0]]
        head = 2 if name.startswith("poly") else 1  # these also give their number of nodes
        rows = leading_alike(values, head + nodes, slice(0, 1))
        yield shape, rows[:, head:]
        values = values[rows.size :]


def _array(parent: Element, path: Path) -> NDArray:
    item = parent.findall("DataItem")[0]
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        whole = re.fullmatch(r"[-\d\s]*", text) and parent.get("Center") == "Cell"
        declared = item.get("NumberType") or item.get("DataType")
        kind = int if "Int" in (declared or "") or (whole and not declared) else float
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        return np.fromstring(text, kind, sep=" ").reshape(shape)
    if storage != "HDF":
        raise SparseControlError(f"its data are stored as {storage}; store them as HDF or XML.")
    import h5py  # slow to import

    name, _, dataset = text.rpartition(":")
    heavy = locate(path.parent, name)
    if not heavy.is_file():
        raise SparseControlError(f"its data file {name} is missing. Copy it along with the XDMF.")
    try:
        with h5py.File(heavy, "r", locking=False) as file:
            return file[dataset][()]
    except (OSError, KeyError) as error:
        raise SparseControlError(
            f"its data file {name} is truncated or damaged ({error})."
        ) from None
