"""Local coordinate systems. Angles are in degrees."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsecontrol.errors import SparseControlError


class Frame(NamedTuple):
    """An origin, and the three axes as rows."""

    origin: NDArray = np.zeros(3)
    axes: NDArray = np.eye(3)

    def place(self, local: NDArray) -> NDArray:
        """The global coordinates of rows of local rectangular ones."""
        return self.origin + local @ self.axes


def right_handed(first: ArrayLike, in_plane: ArrayLike, what: str) -> NDArray:
    """Orthonormal rows: along ``first``, toward ``in_plane``, and normal to both."""
    first, in_plane = np.asarray(first, float), np.asarray(in_plane, float)
    normal = np.cross(first, in_plane)
    if not np.linalg.norm(normal) > 1e-12 * np.linalg.norm(first) * np.linalg.norm(in_plane):
        raise SparseControlError(f"the points that define {what} lie on one line.")
    axes = np.array([first, np.cross(normal, first), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def from_cylindrical(radius: NDArray, azimuth: NDArray, z: NDArray) -> NDArray:
    """Rows of rectangular coordinates."""
    angle = np.radians(azimuth)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), z], axis=-1)


def from_spherical(radius: NDArray, azimuth: NDArray, elevation: NDArray) -> NDArray:
    """Rows of rectangular coordinates. The elevation is measured from the x-y plane."""
    angle = np.radians(elevation)
    return from_cylindrical(radius * np.cos(angle), azimuth, radius * np.sin(angle))
