"""The proximal map and the smallest subgradient, against their definitions."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from independent import minimise

import sparsecontrol as sc
from sparsecontrol.linalg.space import Space
from sparsecontrol.penalties.separable import Separable
from sparsecontrol.penalties.term import Term

BOXES = [(-np.inf, np.inf), (0, np.inf), (-0.3, 0.5), (0.2, 1), (-1, 0)]


def example(seed, box, grouped):
    """Four groups of three entries, whose weights are products as in space and time."""
    random = np.random.default_rng(seed)
    areas, lengths = random.uniform(0.1, 2, 4), random.uniform(0.1, 2, 3)
    space = Space(MPI.COMM_SELF, np.kron(areas, lengths))
    terms = [Term(sc.L1(1), space, random.choice([0, 0.4], 12) * space.weights, space.weights)]
    if grouped:
        terms.append(
            Term(sc.GroupL1(1), space, 1.5 * areas, areas, 3, scale=np.tile(lengths**0.5, 4))
        )
    penalty = Separable(space, terms, np.full(12, float(box[0])), np.full(12, float(box[1])))
    return space, terms, penalty, random.normal(size=12), random.normal(size=12)


@given(st.integers(0, 1000), st.sampled_from(BOXES), st.booleans())
def test_prox_solves_its_problem(seed, box, grouped):
    space, terms, penalty, z, _ = example(seed, box, grouped)
    norms = [(sp.diags_array(np.ones(12) * term.scale), 0, term.weights) for term in terms]
    bounds = (sp.eye_array(12), *np.clip(box, -100, 100))
    weights = space.weights / 0.7
    _, expected = minimise(sp.diags_array(weights), -weights * z, norms=norms, bounds=bounds)
    assert penalty.prox(z, 0.7) == pytest.approx(expected, abs=1e-4)


@given(st.integers(0, 1000), st.sampled_from(BOXES), st.booleans())
def test_the_pseudo_gradient_is_the_limit_of_proximal_steps(seed, box, grouped):
    space, terms, penalty, z, slope = example(seed, box, grouped)
    x = penalty.prox(z, 0.7)
    moved = penalty.prox(x - 1e-8 * slope, 1e-8)
    assert penalty.pseudo_gradient(x, slope) == pytest.approx((x - moved) / 1e-8, abs=1e-4)
    values = [sum(term.value(space.vector(point)) for term in terms) for point in (x, z)]
    assert penalty.change(x, z) == pytest.approx(values[1] - values[0])
