"""Every input may change between solves, and those of a step between steps."""

import numpy as np
import pytest
import scipy.sparse
from cases import everywhere, integral
from parts import Parts
from ufl import dx

import sparsecontrol as sc


class Inputs(Parts):
    """Problems in which each input has a Constant, a Function or an array of its own."""

    def __init__(self):
        super().__init__(4)
        self.source, self.wall, self.bump, self.top, self.share, self.factor = (
            self.function(value) for value in (0.1, 0.01, 0.01, 8, 1e-3, 1)
        )
        self.reaction, self.level, self.floor, self.beta, self.edge, self.trust, self.final = (
            self.constant(value) for value in (1, 0.01, 0.02, 1e-4, 0.1, 0.1, 0.1)
        )
        self.points, self.readings, self.wanted = (
            np.array([[0.3, 0.4]]),
            np.ones(1),
            self.function(1),
        )
        self.target.value = 0.066

    def build(self, kind, operators):
        """Without ``operators`` the penalties act on the control itself, which solves faster."""
        words = {
            "bounds": (self.floor * (1 + self.x[0]), self.top),
            "penalty": sc.L1(self.beta, lambda w: self.factor * w.dx(0))
            if operators
            else sc.L1(self.share),
        }
        edge = self.domain.dirichlet(self.u.function_space, self.edge * self.x[0])
        if kind == "energy":
            return self.energy(self.reaction * self.u**2 - self.source * self.u, bcs=edge, **words)
        words["control_bcs"] = edge
        words["bcs"] = self.domain.dirichlet(self.space, self.level * self.x[0] + self.bump)
        source = self.u + self.source - self.reaction * self.y
        if kind == "heat":
            return self.heat(source, terminal_cost=self.final * self.y**2 * dx, **words)
        points = sc.PointMisfit(self.points, self.readings, self.trust)
        return self.steady(
            source, misfit=sc.L1Misfit(self.wanted, 0.01) if operators else points, **words
        )

    def change(self, name):
        data = self.grid.geometry.x if name == "mesh" else getattr(self, name)
        array = data.x.array if hasattr(data, "x") else getattr(data, "value", data)
        array[...] = 0.05 if name == "top" else 1.2 * array + (name == "before")


SHARED = ["target", "source", "reaction", "floor", "share", "edge", "mesh", "top"]
INPUTS = {
    "steady": ["points", "readings", "trust", "alpha", "level", "bump", *SHARED],
    "heat": ["before", "final", "alpha", "level", "bump", *SHARED],
    "energy": SHARED,
}


@pytest.mark.parametrize("operators", [False, True])
@pytest.mark.parametrize("kind", INPUTS)
def test_a_changed_input_gives_the_answer_of_a_new_problem(kind, operators):
    inputs = Inputs()
    used = inputs.build(kind, operators)
    earlier = sc.solve(used).objective
    for name in ["beta", "factor"] + ["wanted"] * (kind == "steady") if operators else INPUTS[kind]:
        inputs.change(name)
        again, new = sc.solve(used), sc.solve(inputs.build(kind, operators))
        assert again.converged and again.objective == pytest.approx(new.objective, rel=1e-7), name
        assert again.objective != pytest.approx(earlier, rel=1e-6), name
        earlier = again.objective


@pytest.mark.parametrize("sparse", [False, True])
def test_changed_arrays_give_the_answer_of_a_new_problem(sparse):
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(12, 5)), random.normal(size=12)
    matrix = scipy.sparse.csr_array(matrix) if sparse else matrix
    weight, lower, operator = np.full(5, 0.1), np.full(5, 0.01), scipy.sparse.eye_array(5).tocsr()

    def build():
        penalty = [sc.L1(weight), sc.L1(0.1, operator)]
        return sc.ArrayProblem(sc.LeastSquares(matrix, data), penalty, (lower, None))

    earlier = sc.solve(used := build()).objective
    for array in (matrix.data if sparse else matrix, data, weight, lower, operator.data):
        array *= 1.5
        again = sc.solve(used).objective
        assert again == pytest.approx(sc.solve(build()).objective, rel=1e-7)
        assert again != pytest.approx(earlier, rel=1e-6)
        earlier = again


def test_two_values_with_one_crc32():
    p = Parts()
    p.target.value = 0.066
    sc.solve(problem := p.steady())
    p.target.value = 160.765
    assert sc.solve(problem).objective == pytest.approx(integral(p.cost))


@pytest.mark.parallel
def test_dirichlet_expressions_follow_the_time():
    p = Parts(4)
    edge = p.domain.dirichlet(p.u.function_space, 100 * p.t)
    result = sc.solve(p.heat(bcs=p.domain.dirichlet(p.space, 100 * p.t), control_bcs=edge))
    corner = edge.dof_indices()[0][0]
    for functions in (result.states[1:], result.controls):
        assert [f.x.array[corner] for f in functions] == pytest.approx([25, 50, 75, 100])


@pytest.mark.parametrize("way", ["function", "expression", "replaced"])
def test_a_bound_holds_for_its_step(way):
    p = Parts()
    top = p.function(0)
    problem = p.heat(
        bounds=(0, p.t * 1.0 if way == "expression" else top),
        before_step={
            "function": top.x.array.fill,
            "replaced": lambda t: setattr(problem, "bounds", (0, t)),
        }.get(way),
    )
    highest = [u.x.array.max() for u in sc.solve(problem).controls]
    assert highest == pytest.approx([0.25, 0.5, 0.75, 1])


def test_a_weight_holds_for_its_step():
    """For u ≥ 0, the penalty t |u| is the cost t u, however it is written."""
    p = Parts(4)
    weight = p.constant(0)

    def optimum(**words):
        step = {"before_step": lambda t: weight.value.fill(0.01 * t)}
        return sc.solve(p.heat(bounds=(0, None), **step, **words)).objective

    expected = optimum(cost=p.cost + weight * p.u * dx)
    for penalty in (
        sc.L1(weight),
        sc.L1(0.01 * p.t),
        sc.L1(0.01 * p.t, lambda w: w),
        sc.L1(1, lambda w: weight * w),
    ):
        assert optimum(penalty=penalty) == pytest.approx(expected, rel=1e-7)
    with pytest.raises(sc.SparseControlError, match="cannot change in time"):
        optimum(penalty=sc.GroupL1(weight))


@pytest.mark.parametrize("kind", ["steady", "heat", "energy"])
def test_taylor_test_leaves_the_functions(kind):
    p = Parts()
    sc.solve(problem := getattr(p, kind)())
    problem.bounds = (0, 0.01)
    arrays = [f.x.array for f in (p.y, p.before, p.u, *getattr(problem, "controls", []))]
    kept = [array.copy() for array in [*arrays, p.t.value]]
    assert sc.taylor_test(problem).passed
    assert all(everywhere(a == b) for a, b in zip([*arrays, p.t.value], kept, strict=True))
