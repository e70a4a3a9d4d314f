"""The corners, faces and further nodes of elements, as Gmsh and VTK number them."""

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.mesh.data import Block


def _lists(text: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in text.split()]


# Each face turns the same way, and they are in the order of Abaqus's S1, S2 and so on.
FACES = {
    "interval": _lists("0 1"),
    "triangle": _lists("01 12 20"),
    "quadrilateral": _lists("01 12 23 30"),
    "tetrahedron": _lists("012 031 132 230"),
    "hexahedron": _lists("0123 4765 0451 1562 2673 3740"),
    "prism": _lists("012 354 0341 1452 2530"),
    "pyramid": _lists("0123 041 142 243 340"),
}
CORNERS = {"point": 1} | {shape: 1 + max(map(max, faces)) for shape, faces in FACES.items()}
FACE_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}

_BOTH = {"interval": "01", "triangle": "01 12 20", "quadrilateral": "01 12 23 30 0123"}
_MIDDLES = {
    "gmsh": _BOTH
    | {
        "tetrahedron": "01 12 20 30 32 31",
        "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567 01234567",
        "prism": "01 02 03 12 14 25 34 35 45 0143 0352 1254",
        "pyramid": "01 03 04 12 14 23 24 34 0123",
    },
    "vtk": _BOTH
    | {
        "tetrahedron": "01 12 20 03 13 23",
        "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0473 1265 0154 3267 0123 4567 01234567",
        "prism": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
        "pyramid": "01 12 23 30 04 14 24 34",
    },
}


def edges(shape: str) -> list[list[int]]:
    """The two corners of each edge."""
    return [corners for corners in _lists(_MIDDLES["vtk"][shape]) if len(corners) == 2]


def middles(block: Block, convention: str) -> list[list[int]] | None:
    """The corners that each further node lies between, or None if the order is above 2."""
    every = _lists(_MIDDLES[convention][block.shape])
    count = block.nodes.shape[1] - CORNERS[block.shape]
    return every[:count] if count in (0, len(edges(block.shape)), len(every)) else None


def corner_keys(corners: NDArray, points: int) -> NDArray[np.uint64]:
    """A 64-bit hash of each row that ignores its order; much faster to sort than the rows."""
    codes = np.random.default_rng(0).integers(2**64, size=points, dtype=np.uint64)
    return codes[corners].sum(axis=1, dtype=np.uint64)


def unshared(faces: list[NDArray]) -> list[NDArray[np.bool_]]:
    """For each array of faces, the rows whose corners no other row of any array has."""
    # A triangle may be given as a quadrilateral with a repeated corner, so each corner counts once.
    rows = np.concatenate([np.pad(f, [(0, 0), (0, 4 - f.shape[1])], "edge") for f in faces])
    rows = np.sort(np.unique(rows, return_inverse=True)[1].reshape(-1, 4) + 1, axis=1)
    rows[:, 1:][np.diff(rows, axis=1) == 0] = 0
    keys = corner_keys(rows, int(rows.max(initial=0)) + 1)
    _, kind, copies = np.unique(keys, return_inverse=True, return_counts=True)
    return np.split(copies[kind] == 1, np.cumsum([len(each) for each in faces])[:-1])
