"""A coarse model of a large linear equation, made from its one mesh.

It is the Galerkin model on a level of algebraic multigrid: A⁻¹ ≈ γ P (PᵀAP)⁻¹ Pᵀ. Such a model is
too stiff, which the factor γ makes up for on average.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, global_sum
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.matrices import product, transposed_product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mat, Vec
from sparsecontrol.placement.model.linearisation import Linearisation
from sparsecontrol.placement.model.sources import Source

_SUBJECT = "the coarse model of the state equation"
# The first level with at most so many nodes is tried first, and then the finer ones.
_NODES = 12_000
# A level must have at most this share of the unknowns, and at most this error in the responses.
_SHARE, _ERROR = 0.3, 0.4
# Moves on the mesh itself are compared to fewer digits than the strengths are found to.
_LOOSE = 1e-6


@dataclass(frozen=True, eq=False)
class Coarse:
    """P, the solver for PᵀAP, and γ.

    Attributes:
        missing: The cost's curvature in the peak around a device, which the model cannot show.
    """

    prolongation: Mat
    solver: LinearSolver
    factor: float = 1.0
    missing: float = 0.0

    def solve(self, b: Vec, *, transpose: bool = False) -> Vec:
        """About A⁻¹b or A⁻ᵀb."""
        small = self.solver.solve(transposed_product(self.prolongation, b), transpose=transpose)
        return product(self.prolongation, small * float(self.factor))

    def of(self, linear: Linearisation) -> Linearisation:
        """The linearisation that solves with this model."""
        solve = self.solve
        steps = [replace(step, solve=solve) for step in linear.steps]
        return Linearisation(steps, linear.states, linear.pause, self.missing)


def loosened(linear: Linearisation) -> Linearisation:
    """The same invariant linearisation, with iterative solves that end early."""
    solve = partial(linear.steps[0].solve, rtol=_LOOSE)
    steps = [replace(step, solve=solve) for step in linear.steps]
    return Linearisation(steps, linear.states, linear.pause)


def coarsen(linear: Linearisation, probes: list[Source], dimension: int) -> Coarse | None:
    """For an invariant equation, a model that gives the responses to the ``probes`` well."""
    matrix = linear.steps[0].jacobian
    if not probes or global_any(linear.comm, matrix.getDiagonal().array <= 0):
        return None
    try:
        pc = LinearSolver(matrix, LinearOptions("multigrid"), _SUBJECT, dimension=dimension).ksp.pc
    except SparseControlError:
        return None
    levels: list[tuple[Mat, Mat]] = []
    for level in reversed(range(1, pc.getMGLevels())):
        step, matrix = pc.getMGInterpolation(level), pc.getMGSmoother(level - 1).getOperators()[0]
        levels.append((levels[-1][0].matMult(step) if levels else step, matrix))
        if matrix.getSize()[0] <= _NODES * linear.states.block:
            break
    exact = [_response(loosened(linear), probe) for probe in probes]
    for prolongation, coarser in reversed(levels[-2:]):
        if coarser.getSize()[0] > _SHARE * linear.states.size:
            break
        solver = LinearSolver(
            coarser, LinearOptions(), _SUBJECT, dimension=dimension, many_solves=True
        )
        model = Coarse(prolongation, solver)
        pairs = zip(exact, (_response(model.of(linear), probe) for probe in probes), strict=True)
        products = np.sum([_products(linear, *pair) for pair in pairs], axis=0)
        if products[1] > 0 and products[1] ** 2 >= (1 - _ERROR**2) * products[0] * products[2]:
            if len(linear.steps) > 1:  # A factor on each step would compound.
                return model
            factor, count = products[1] / products[2], sum(probe.width for probe in probes)
            missing = (products[0] - factor * products[1]) / count
            return replace(model, factor=factor, missing=missing)
    return None


def _response(linear: Linearisation, source: Source) -> Array:
    return linear.response([(source, np.ones((len(linear.steps), source.width)))])


def _products(linear: Linearisation, exact: Array, rough: Array) -> list[float]:
    """⟨exact, exact⟩, ⟨exact, rough⟩ and ⟨rough, rough⟩ in the metric of the cost."""
    images = linear.weigh(exact), linear.weigh(rough)
    pairs = (exact, images[0]), (exact, images[1]), (rough, images[1])
    return [global_sum(linear.comm, left * right) for left, right in pairs]
