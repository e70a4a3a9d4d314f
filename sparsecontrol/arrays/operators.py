"""Sparse matrices for the ``operator`` of a penalty. Grids are flattened in NumPy's order."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy
import scipy.sparse
from scipy.sparse import csr_array, eye_array

from sparsecontrol.arrays.partition import real_array
from sparsecontrol.checks import whole_number
from sparsecontrol.errors import SparseControlError
from sparsecontrol.typing import MatrixLike


def grid_differences(
    shape: int | Sequence[int], order: int = 1, *, grouped: bool = False
) -> csr_array:
    """Forward differences along each axis of a grid.

    Args:
        shape: The grid's shape, or the length of a signal.
        order: How often each axis is differenced. 2 gives piecewise linear trends.
        grouped: Order the rows by grid point, one for each axis, with empty rows past the edge.
            ``GroupL1(weight, operator, size=len(shape))`` is then the isotropic total variation.
            Otherwise the rows go axis by axis.
    """
    sizes, blocks = _sizes(shape), []
    whole_number(order, "order")
    for axis, size in enumerate(sizes):
        along = eye_array(size, format="csr")
        for _ in range(min(order, size)):
            along = along[1:] - along[:-1]
        if grouped:
            along.resize((size, size))
        blocks.append(_kron([along if i == axis else eye_array(n) for i, n in enumerate(sizes)]))
    stacked = csr_array(scipy.sparse.vstack(blocks))
    if grouped:
        return stacked[np.arange(stacked.shape[0]).reshape(len(sizes), -1).T.ravel()]
    return stacked


def graph_differences(edges: MatrixLike, order: int = 1, *, nodes: int | None = None) -> csr_array:
    """The oriented incidence matrix D of a graph, or its higher orders DᵀD, DDᵀD and so on.

    Args:
        edges: Pairs (i, j) of node numbers from 0, each giving the row x[j] − x[i]. Or a sparse
            adjacency matrix, of which only the pattern counts.
        order: 1 is D, and 2 the graph Laplacian.
        nodes: The number of nodes, if the last ones have no edge.
    """
    whole_number(order, "order")
    if isinstance(edges, scipy.sparse.sparray | scipy.sparse.spmatrix):
        if edges.shape != edges.shape[::-1]:
            raise SparseControlError(f"An adjacency matrix is square, not of shape {edges.shape}.")
        nodes = edges.shape[0] if nodes is None else nodes
        edges = np.transpose(scipy.sparse.triu(abs(edges) + abs(edges.T), 1).nonzero())
    pairs = real_array(edges, "edges")
    if pairs.shape[1:] != (2,) or not (np.isfinite(pairs) & (pairs == abs(pairs.round()))).all():
        raise SparseControlError("edges must be pairs of node numbers from 0, or a sparse matrix.")
    needed = int(pairs.max(initial=0)) + 1
    nodes = needed if nodes is None else nodes
    whole_number(nodes, "nodes", needed)
    places = np.repeat(np.arange(len(pairs)), 2), pairs.astype(int).ravel()
    incidence = csr_array((np.tile([-1.0, 1.0], len(pairs)), places), shape=(len(pairs), nodes))
    operator = incidence
    for k in range(1, order):
        operator = (incidence.T if k % 2 else incidence) @ operator
    return csr_array(operator)


def dct_filters(shape: int | Sequence[int], size: int = 5) -> csr_array:
    """The orthonormal cosine filters of a window, all but the constant one, at each grid point.

    An image has size² − 1 filters. The rows go filter by filter, so ``numpy.repeat(weights,
    pixels)`` gives each filter a weight of its own. The grid is mirrored at its edges.

    Args:
        shape: The image's shape, or the length of a signal.
        size: The width of the window.
    """
    sizes = _sizes(shape)
    whole_number(size, "size", 2)
    cosines = scipy.fft.dct(np.eye(size), norm="ortho", axis=0)
    filters = [
        _kron([_sliding(cosines[k], n) for k, n in zip(frequencies, sizes, strict=True)])
        for frequencies in np.ndindex((size,) * len(sizes))
        if any(frequencies)
    ]
    return csr_array(scipy.sparse.vstack(filters))


def _sliding(taps: Any, length: int) -> csr_array:
    """The inner product of ``taps`` with the window around each entry of a mirrored signal."""
    padded = np.pad(np.arange(length), ((len(taps) - 1) // 2, len(taps) // 2), mode="symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(taps))
    places = np.repeat(np.arange(length), len(taps)), windows.ravel()
    return csr_array((np.tile(taps, length), places), shape=(length, length))


def _kron(factors: list[Any]) -> Any:
    return reduce(lambda left, right: scipy.sparse.kron(left, right, format="csr"), factors)


def _sizes(shape: Any) -> list[int]:
    sizes = list(shape) if np.iterable(shape) else [shape]
    for size in sizes or [shape]:
        whole_number(size, "Each size in shape")
    return sizes
