"""Each way to extend the package that docs/architecture.md offers works, or is refused."""

from dataclasses import dataclass

import numpy as np
import pytest
from ufl import dot, dx, grad
from workbench import SMOOTH, SMOOTH_OBJECTIVE

import sparsecontrol as sc
from sparsecontrol.penalties.concave import Concave
from sparsecontrol.penalties.penalty import Penalty
from sparsecontrol.solvers.catalogue import METHODS
from sparsecontrol.study.equations import EQUATIONS, Equation


def denoise(penalty, method="auto"):
    return sc.solve(sc.ArrayProblem(sc.LeastSquares(None, [3.0, 4.0]), penalty), method)


@dataclass(frozen=True)
class Named(Penalty):
    weight: float


@dataclass(frozen=True)
class Root(Concave):
    weight: float

    def psi(self, s):
        return 2 * np.sqrt(s)

    def derivatives(self, s):
        return s**-0.5, -0.5 * s**-1.5


def test_a_subclass_with_groups_is_the_euclidean_norm():
    grouped = type("Pairs", (Named,), {"grouped": True, "size": 2})
    assert denoise(grouped(1.0)).x == pytest.approx([2.4, 3.2])


def test_a_concave_subclass_is_solved_with_its_own_psi():
    x = denoise(Root(1.0)).x
    assert x + x**-0.5 == pytest.approx([3, 4])


@pytest.mark.parametrize(
    ("base", "changes"),
    [
        (Named, {"profile": lambda self, s: s**2}),
        (Named, {"profile": lambda self, s: np.sqrt(s), "convex": False}),
        (sc.L1, {"psi": lambda self, s: s**2}),
        (Root, {"psi": lambda self, s: s**2, "derivatives": lambda self, s: (2 * s, 2 + 0 * s)}),
        (Root, {"psi": lambda self, s: np.log1p(s)}),
        (Root, {"profile": lambda self, s: s}),
    ],
)
def test_a_psi_that_would_be_ignored_is_refused(base, changes):
    with pytest.raises(sc.SparseControlError, match="Odd"):
        denoise(type("Odd", (base,), changes)(1.0))


def test_a_listed_method_has_its_name(monkeypatch):
    monkeypatch.setitem(METHODS, "mine", type("Mine", (sc.ISTA,), {"name": "mine"}))
    result = denoise(sc.L1(1.0), "mine")
    assert result.method == "mine" and result.x == pytest.approx([2, 3])


def test_a_listed_equation_serves_a_study(bench, monkeypatch):
    class Membrane(Equation):
        keys = ()

        def operator(self, context, state, test):
            return dot(grad(state), grad(test)) * dx

    monkeypatch.setitem(EQUATIONS, "membrane", Membrane)
    summary = bench.run(SMOOTH + 'pde.type = "membrane"')
    assert summary["objective"] == pytest.approx(SMOOTH_OBJECTIVE, rel=1e-8)


@pytest.mark.parametrize("make", [lambda n: sc.OESOM(memory=n), lambda n: sc.GSOM(blocks=n)])
def test_numpy_integers_count_and_booleans_do_not(make):
    assert make(np.int64(5)) == make(5)
    with pytest.raises(sc.SparseControlError, match="whole number"):
        make(True)
