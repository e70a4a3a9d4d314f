"""Searches in the long arrays of node and element numbers that meshes consist of."""

import numpy as np
from numpy.typing import NDArray


class Index:
    """Finds nodes or elements by their numbers, which may have gaps and any order."""

    def __init__(self, numbers: NDArray) -> None:
        self._order = np.append(np.argsort(numbers, kind="stable"), -1)
        self._sorted = np.append(numbers[self._order[:-1]], np.iinfo(np.int64).max)
        self.repeats = bool(np.any(np.diff(self._sorted) == 0))

    def find(self, numbers: NDArray) -> NDArray:
        """The position of each number, or -1."""
        at = np.searchsorted(self._sorted, numbers)
        return np.where(self._sorted[at] == numbers, self._order[at], -1)

    def rows(self, values: NDArray, numbers: NDArray) -> NDArray:
        """The row of ``values`` for each number, or NaN."""
        at = self.find(numbers)
        return np.where(at[:, None] >= 0, values[at], np.nan)


def distinct(values: NDArray) -> NDArray:
    """``np.unique`` by sorting, which on a million indices is far faster than its hash table."""
    ordered = np.sort(values, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def leading_alike(values: NDArray, stride: int, columns: slice) -> NDArray:
    """The first records of length ``stride``, as far as they agree in ``columns``."""
    records = values[: len(values) // stride * stride].reshape(-1, stride)
    window = 16  # grows, so that many short runs do not each scan the whole file
    while True:
        differs = (records[:window, columns] != records[0, columns]).any(axis=1)
        if differs.any() or window >= len(records):
            return records[: differs.argmax() or len(records)]
        window *= 4
