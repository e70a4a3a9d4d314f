"""Read the grid points, coordinate systems, elements and sets of bulk data."""

import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.mesh.cells import DIMENSIONS
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.elements.shapes import CORNERS
from sparsecontrol.mesh.formats.frames import Frame, from_cylindrical, from_spherical, right_handed
from sparsecontrol.mesh.formats.nastran.cards import Card, integer, read_cards, real
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.numbering import Index

# The cards of each shape, by the most nodes that they list after the element's and property's IDs.
_CARDS = {
    "interval": {2: "CBAR CBEAM CROD CTUBE CBEND CONROD"},
    "triangle": {3: "CTRIA3 CTRIAR CPLSTS3 CPLSTN3", 6: "CTRIA6 CPLSTS6 CPLSTN6"},
    "quadrilateral": {
        4: "CQUAD4 CQUADR CSHEAR CPLSTS4 CPLSTN4",
        8: "CQUAD8 CPLSTS8 CPLSTN8",
        9: "CQUAD CQUAD9",
    },
    "tetrahedron": {10: "CTETRA"},
    "hexahedron": {20: "CHEXA"},
    "prism": {15: "CPENTA"},
    "pyramid": {13: "CPYRAM CPYRA"},
}
_ELEMENTS = {
    name: (shape, most)
    for shape, kinds in _CARDS.items()
    for most, names in kinds.items()
    for name in names.split()
}
# Nastran lists the nodes on the upright edges before those on the top, and VTK after them.
_TO_VTK = {
    20: [*range(12), *range(16, 20), *range(12, 16)],
    15: [*range(9), *range(12, 15), *range(9, 12)],
}
_LEFT_OUT = re.compile(
    r"C(ONM\d|MASS\d|ELAS\d|DAMP\d|BUSH.*|VISC|GAP|WELD|FAST|SEAM|HBDY.?|AERO\d)|PLOTEL.*"
    r"|R(BE\d.*|BAR1?|ROD|SPLINE|TRPLT1?|JOINT|SSCON)|MPC|GENEL|SET[12]?|B(SURFS?|CPROPS?)"
)
# Every element's card starts with C. These do too, and say nothing about the mesh.
_HARMLESS = re.compile(
    r"C(ORD.*|END|ONVM?|ONTRLT|LOAD|SET1?|REEP|BARAO|SSCHD|AMPBLL|YAX|YJOIN|YSYM)"
)
_REFUSED = re.compile(r"C.*|EGRID|GRID[BFGSU]|RINGAX|SE(BULK|LOC|MPLN)|INSTNCE|RELOC|/")


def read_nastran(path: Path) -> RawMesh:
    """The mesh, with a group for each property and each ``SET3``."""
    cards, notes = read_cards(path)
    by_name: dict[str, list[Card]] = defaultdict(list)
    for card in cards:
        by_name[card[0]].append(card)
    left_out = Counter[str]()
    for name, alike in by_name.items():
        if _LEFT_OUT.fullmatch(name):
            left_out[name] = len(alike)
        elif name.split()[0] in ("GRID", *_ELEMENTS) and " " in name:
            raise SparseControlError(f"the fields of its card {name!r} are not 8 columns wide.")
        elif name not in _ELEMENTS and _REFUSED.fullmatch(name) and not _HARMLESS.fullmatch(name):
            raise SparseControlError(f"its card {name[:40]} is not supported.")
    if left_out:
        found = ", ".join(f"{count} {name}" for name, count in left_out.items())
        notes.append(f"cards that are neither cells nor their groups were left out: {found}.")
    if not by_name["GRID"]:
        raise SparseControlError("it has no GRID card, so it is not a Nastran mesh.")

    grids = _Grids(by_name)
    raw = RawMesh(grids.points(), [], "vtk", structural=True, notes=notes)
    numbers = []
    for (_, group, _, shape, count), rows in sorted(_elements(cards).items()):
        table = np.array(rows)
        nodes = grids.index.find(table[:, 1:])[:, _TO_VTK.get(count, slice(None))]
        raw.blocks.append(Block(shape, nodes))
        raw.blocks[-1].groups = {Label.of(group): np.arange(len(rows))} if group > 0 else {}
        numbers.append(table[:, 0])
    for card in by_name["SET3"]:
        label, kind = Label(f"set {integer(card, 1)}"), card[2]
        if kind == "GRID":
            raw.node_sets[label] = np.flatnonzero(_in_set(card, grids.numbers))
        elif kind in ("ELEM", "PROP"):
            for block, ids in zip(raw.blocks, numbers, strict=True):
                group = next(iter(block.groups), Label("", 0)).number or 0
                inside = _in_set(card, ids if kind == "ELEM" else np.full(len(ids), group))
                block.groups |= {label: np.flatnonzero(inside)} if inside.any() else {}
        else:
            notes.append(f"the SET3 {card[1]} of kind {kind} was left out.")
    _renumber(raw, grids.numbers)
    return raw


def _renumber(raw: RawMesh, numbers: NDArray) -> None:
    """Order the nodes by the first block that has them and then by ID, as Gmsh does."""
    first = np.full(len(numbers) + 1, len(raw.blocks))  # the last entry is for a missing node
    for i, block in reversed(list(enumerate(raw.blocks))):
        first[block.nodes] = i
    order = np.lexsort((numbers, first[:-1]))
    place = np.append(np.argsort(order), -1)
    raw.points = raw.points[order]
    raw.node_sets = {label: place[nodes] for label, nodes in raw.node_sets.items()}
    for block in raw.blocks:
        block.nodes = place[block.nodes]


def _elements(cards: list[Card]) -> dict[tuple, list[list[int]]]:
    """Rows of an element's ID and its grid points, by dimension, property and kind.

    Cells are numbered by property and then as in the file, and stored checkpoints rely on that.
    """
    found: dict[tuple, list[list[int]]] = defaultdict(list)
    for card in cards:
        if card[0] not in _ELEMENTS:
            continue
        (shape, most), number = _ELEMENTS[card[0]], integer(card, 1)
        group, first = (0, 2) if card[0] == "CONROD" else (integer(card, 2, 0), 3)
        nodes = [integer(card, at, 0) for at in range(first, first + most)]
        while len(nodes) > CORNERS[shape] and not nodes[-1]:
            nodes.pop()
        if not all(nodes) or len(nodes) not in (CORNERS[shape], most, 8 if most == 9 else most):
            raise SparseControlError(
                f"its {card[0]} {number} lacks some of its nodes. Give all corners, and all "
                "midside nodes or none."
            )
        found[DIMENSIONS[shape], group, CORNERS[shape], shape, len(nodes)].append([number, *nodes])
    return found


def _in_set(card: Card, numbers: NDArray) -> NDArray:
    """Which of these numbers a ``SET3`` lists, singly or by ``THRU``."""
    card = [*card[:3], *filter(None, card[3:])]
    inside = np.isin(numbers, [integer(card, i) for i in range(3, len(card)) if card[i] != "THRU"])
    for i in (i for i, word in enumerate(card) if word == "THRU"):
        inside |= (integer(card, i - 1) <= numbers) & (numbers <= integer(card, i + 1))
    return inside


class _Grids:
    """The grid points, each in a coordinate system that may rest on others or on grid points."""

    def __init__(self, cards: dict[str, list[Card]]) -> None:
        grids = list({tuple(card[1:6]): card for card in cards["GRID"]}.values())
        default = integer(cards["GRDSET"][0], 2, 0) if cards["GRDSET"] else 0
        self.numbers = np.array([integer(card, 1) for card in grids])
        self.index = Index(self.numbers)
        if self.index.repeats:
            raise SparseControlError("two of its grid points have the same number.")
        self._systems = np.array([integer(card, 2, default) for card in grids])
        self._local = np.array([[real(card, at) for at in (3, 4, 5)] for card in grids])
        self._cards: dict[int, Card] = {}
        for name in [name for name in cards if name.startswith("CORD")]:
            for card in cards[name]:
                self._cards[integer(card, 1)] = card
                if name.startswith("CORD1") and len(card) > 5 and card[5]:  # two on one card
                    self._cards[integer(card, 5)] = [name, *card[5:]]
        self._frames: dict[int, Frame | None] = {}

    def points(self) -> NDArray:
        """The coordinates in the basic system."""
        points = self._local.copy()
        for system in np.unique(self._systems).tolist():
            points[self._systems == system] = self._basic(system, points[self._systems == system])
        return points

    def _basic(self, system: int, local: NDArray) -> NDArray:
        if system == 0:
            return local
        if system not in self._cards:
            raise SparseControlError(f"it uses the coordinate system {system} without defining it.")
        card = self._cards[system]
        if not re.fullmatch(r"CORD[12][RCS]", card[0]):
            raise SparseControlError(f"its card {card[0]} is not supported.")
        if system not in self._frames:
            self._frames[system] = None
            self._frames[system] = self._frame(card)
        if (frame := self._frames[system]) is None:
            raise SparseControlError(f"its coordinate system {system} is defined by itself.")
        if card[0].endswith("C"):
            local = from_cylindrical(*local.T)
        elif card[0].endswith("S"):  # R, then θ from the z-axis, then φ round it
            local = from_spherical(local[:, 0], local[:, 2], 90 - local[:, 1])
        return frame.place(local)

    def _frame(self, card: Card) -> Frame:
        """From the origin, a point on the z-axis and a point in the x-z plane."""
        if card[0].startswith("CORD2"):
            given = np.array([real(card, at) for at in range(3, 12)]).reshape(3, 3)
            origin, on_axis, in_plane = self._basic(integer(card, 2, 0), given)
        else:
            rows = self.index.find(np.array([integer(card, at) for at in (2, 3, 4)]))
            if rows.min() < 0:
                raise SparseControlError(
                    f"its {card[0]} {card[1]} uses a grid point that it lacks."
                )
            origin, on_axis, in_plane = (
                self._basic(self._systems[row], self._local[[row]])[0] for row in rows
            )
        z, x, y = right_handed(on_axis - origin, in_plane - origin, f"its {card[0]} {card[1]}")
        return Frame(origin, np.array([x, y, z]))
