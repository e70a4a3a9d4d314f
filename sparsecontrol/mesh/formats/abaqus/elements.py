"""The element types: their shapes, the order of their nodes and the names of their faces."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.mesh.elements.shapes import FACES
from sparsecontrol.mesh.formats.abaqus.syntax import Keyword

WHOLE, FREE = 6, 7
"""Beside the numbers of faces: the element itself, and those faces that no other element has."""

_SOLID = {4: "tetrahedron", 10: "tetrahedron", 6: "prism", 15: "prism", 5: "pyramid"}
_SOLID |= dict.fromkeys((8, 20, 27), "hexahedron")
_FLAT = dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral")
_LINE = dict.fromkeys((2, 3), "interval")
# The pattern, which finds the number of nodes; the shapes; whether it is a shell or a beam.
_FAMILIES = [
    (r"(?:(?:D?C|DCC|AC|EC|EMC|Q)3D|SC|CSS)(\d+)(?!.*V)", _SOLID, False),
    (r"F3D(8|6)", _SOLID, False),
    (r"(?:CPS|CPEG?|(?:DC?|A)?CG?AX|(?:DC?|A|EM)C2D|WARP2D)(\d)", _FLAT, False),
    (r"(?:(?:SF)?M3D|R3D|D?S|STRI)(\d)", _FLAT, True),
    (r"(?:T[23]D|(?:DC?|A)C1D|R[23B]{1,2}D|RAX)(\d)", _LINE, True),
]
_BEAMS = re.compile(r"(?:B[23]|PIPE[23]|D?SAX|(?:SF)?MG?AX)([123])|FRAME[23]D")
_LEFT_OUT = re.compile(
    r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT|ITS|ITT|COH|GK|A?CIN|ASI).*|D"
)
_TO_VTK = {
    ("interval", 3): [0, 2, 1],
    ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20],
}


class Elements(NamedTuple):
    """Elements of one type: their numbers, and their nodes' numbers in the order of VTK."""

    shape: str
    thin: bool
    numbers: NDArray
    nodes: NDArray

    def face(self, label: str) -> int | None:
        """The face that a ``*SURFACE`` means by this label, or None if these have none such."""
        label = label.upper()
        if self.shape == "interval":
            return {"END1": 0, "END2": 1}.get(label, WHOLE)
        if not label or label == "EDGE":
            return WHOLE if self.thin and not label else FREE
        if label in ("SPOS", "SNEG", "SP", "SN"):
            return WHOLE
        if not (found := re.fullmatch(r"([SE])([1-6])", label)):
            return None
        face = int(found[2]) - 1
        if self.thin and found[1] == "S":  # CalculiX: S1 and S2 are a shell's two sides
            if face < 2:
                return WHOLE
            face -= 2
        return face if face < len(FACES[self.shape]) else None


def is_left_out(name: str) -> bool:
    """Whether elements of this type are masses, springs, connectors and the like."""
    return bool(_LEFT_OUT.fullmatch(name))


def read_elements(keyword: Keyword, name: str) -> Elements:
    """The data lines of an ``*ELEMENT`` of this type."""
    shape, count, thin = _kind(name)
    values, counts = keyword.numbers(int)
    ends, width = np.cumsum(counts), 1 + count
    starts = np.arange(0, len(values), width)
    if len(values) % width or not np.isin(starts[1:], ends).all():
        # A beam may list a node for its orientation, and CalculiX ignores a line's rest.
        starts = ends - counts
        if counts.min() < width:
            raise SparseControlError(
                f"it is truncated or damaged: not every {name} element lists its {count} nodes."
            )
    rows = values[starts[:, None] + np.arange(width)]
    nodes = rows[:, 1:][:, _TO_VTK.get((shape, count), slice(None))]
    return Elements(shape, thin, rows[:, 0], nodes)


def _kind(name: str) -> tuple[str, int, bool]:
    if found := _BEAMS.match(name):
        return "interval", 3 if found[1] == "2" else 2, True
    for pattern, shapes, thin in _FAMILIES:
        if (found := re.match(pattern, name)) and int(found[1]) in shapes:
            return shapes[int(found[1])], int(found[1]), thin
    raise SparseControlError(f"its element type {name!r} is not supported.")
