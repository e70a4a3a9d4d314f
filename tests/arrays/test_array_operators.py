"""The penalty operators against NumPy's differences and SciPy's filters."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsecontrol as sc

SHAPES = st.lists(st.integers(1, 5), min_size=1, max_size=3)


def image(shape):
    return np.random.default_rng(0).normal(size=shape)


@given(SHAPES, st.integers(1, 3))
def test_grid_differences(shape, order):
    x = image(shape)
    expected = np.concatenate([np.diff(x, order, axis).ravel() for axis in range(x.ndim)])
    np.testing.assert_allclose(sc.grid_differences(shape, order) @ x.ravel(), expected, atol=1e-13)


@given(SHAPES)
def test_grouped_differences_are_the_gradient_at_each_point(shape):
    x = image(shape)
    parts = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(x.ndim)]
    actual = sc.grid_differences(shape, grouped=True) @ x.ravel()
    np.testing.assert_allclose(actual, np.stack(parts, axis=-1).ravel(), atol=1e-13)


def test_the_orders_of_a_graph():
    edges = [(0, 1), (0, 2), (1, 2), (2, 3)]
    adjacency = sp.coo_array((np.ones(4), np.transpose(edges)), shape=(5, 5))
    laplacian = sp.csgraph.laplacian(adjacency + adjacency.T).toarray()
    first, second, third, fourth = (
        sc.graph_differences(edges, order, nodes=5).toarray() for order in (1, 2, 3, 4)
    )
    np.testing.assert_array_equal(first @ [1, 2, 4, 8, 16], [1, 3, 2, 4])
    np.testing.assert_array_equal(second, laplacian)
    np.testing.assert_array_equal(third, first @ laplacian)
    np.testing.assert_array_equal(fourth, laplacian @ laplacian)
    np.testing.assert_array_equal(sc.graph_differences(adjacency.T).toarray(), first)


def test_dct_filters():
    x = image((7, 9))
    cosines = np.cos(np.pi * np.outer(range(5), np.arange(5) + 0.5) / 5)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    expected = [scipy.ndimage.correlate(x, np.outer(a, b)) for a in cosines for b in cosines]
    actual = sc.dct_filters(x.shape) @ x.ravel()
    np.testing.assert_allclose(actual, np.ravel(expected[1:]), atol=1e-13)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sc.grid_differences((3, 0)),
        lambda: sc.grid_differences(np.ones((3, 3))),
        lambda: sc.grid_differences(3, order=0),
        lambda: sc.graph_differences([(0, -1)]),
        lambda: sc.graph_differences([(0, 1, 2)]),
        lambda: sc.graph_differences([(0, 5)], nodes=3),
        lambda: sc.dct_filters((4, 4), size=1),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(sc.SparseControlError, match="must be"):
        make()
