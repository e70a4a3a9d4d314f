"""The concave priors, their derivatives and their Huber relaxation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparsecontrol as sc


@given(st.sampled_from([sc.Bridge, sc.Fraction, sc.Logarithmic]), st.floats(0.05, 0.95))
def test_derivatives_match_difference_quotients(kind, q):
    prior, s, h = kind(1.0, q), np.logspace(-2, 2, 9), 1e-5
    first, second = prior.derivatives(s)
    above, below = s * (1 + h), s * (1 - h)
    assert (prior.psi(above) - prior.psi(below)) / (2 * h * s) == pytest.approx(first, rel=1e-6)
    growth = prior.derivatives(above)[0] - prior.derivatives(below)[0]
    assert growth / (2 * h * s) == pytest.approx(second, rel=1e-6)


def test_the_relaxation_is_the_papers():
    # For ψ = 2√s and γ = 4: ψ′(γ) s²/(2γ) = s²/16 below γ, and ψ − 3 above.
    s = np.array([0.0, 2.0, 4.0, 9.0])
    assert sc.Bridge(1.0, 0.5, huber=4).profile(s) == pytest.approx([0, 0.25, 1, 3])
    assert sc.Bridge(1.0, 0.5).profile(s) == pytest.approx(2 * np.sqrt(s))


ROOT = (np.sqrt, lambda s: 0.5 * s**-0.5, lambda s: -0.25 * s**-1.5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sc.Bridge(1.0, 1.0), "between 0 and 1"),
        (lambda: sc.Bridge(-1.0, 0.5), "not negative"),
        (lambda: sc.Fraction(1.0, 0), "positive"),
        (lambda: sc.Logarithmic(1.0, float("nan")), "positive"),
        (lambda: sc.Logarithmic(1.0, "2"), "positive"),
        (lambda: sc.Bridge(1.0, 0.5, huber=0), "None for exact zeros"),
        (lambda: sc.ConcavePrior(1.0, np.sqrt, None, None), "three functions"),
        (lambda: sc.ConcavePrior(1.0, np.square, lambda s: 2 * s, lambda s: 2), "concave"),
        (lambda: sc.ConcavePrior(1.0, np.log1p, *ROOT[1:]), "The derivative"),
        (lambda: sc.ConcavePrior(1.0, *ROOT[:2], lambda s: -(s**-1.5)), "second_derivative"),
        (lambda: sc.RRN(reduction=1.5), "between 0 and 1"),
        (lambda: sc.IRLS(initial_huber=-1), "positive"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(sc.SparseControlError, match=cause):
        make()
