"""The quadratic model of f at a point, with convex penalties and bounds as they are."""

import time
from dataclasses import dataclass

import numpy as np

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.penalties.separable import Separable
from sparsecontrol.penalties.term import Term, TermHessian, magnitudes
from sparsecontrol.solvers.newton.hessians import typical_curvature
from sparsecontrol.solvers.newton.system import NewtonSystem


@dataclass
class Effort:
    """A run's linear systems: their number, and this rank's time on them."""

    solves: int = 0
    seconds: float = 0.0


class Indefinite(Exception):
    """The model's matrix is not positive definite."""


@dataclass(frozen=True)
class ModelScales:
    """The sizes to which penalty parameters refer.

    Attributes:
        along_slope: The curvature of f along its gradient.
        curvature: The smaller of that and its curvature along a rough direction.
        units: For each term, the γ at which γ Cᵀ diag(weights) C is as large as the Hessian of f.
    """

    along_slope: float
    curvature: float
    units: list[float]


def model_scales(problem: Composite, point: Point, terms: list[Term]) -> ModelScales:
    """The scales of ``terms`` at ``point``."""
    space = problem.space
    rough = np.random.default_rng(space.comm.rank).standard_normal(len(space.weights))
    along_rough = typical_curvature(problem, point, rough)
    along_slope = typical_curvature(problem, point, space.slope(point.gradient))
    energies = [
        global_sum(space.comm, term.weights @ magnitudes(term.apply(space.vector(rough))) ** 2)
        for term in terms
    ]
    size = along_rough * space.dot(rough, rough)
    units = [size / energy if energy else 1.0 for energy in energies]
    return ModelScales(along_slope, min(along_rough, along_slope), units)


@dataclass(eq=False)
class QuadraticModel:
    """The model at ``x``, and the linear systems that minimise it.

    Attributes:
        slope: That of f.
        shift: The multiple of the weights that is added to ``hessian``.
        separable: The bounds, and the penalties on x itself.
        terms: The penalties with an operator.
        images: C x + offset for each of them.
    """

    system: NewtonSystem
    effort: Effort
    scales: ModelScales
    x: Array
    slope: Array
    hessian: Hessian
    shift: float
    separable: Separable
    terms: list[Term]
    images: list[Array]

    def __post_init__(self) -> None:
        self.space = self.terms[0].space

    def solve(
        self,
        slope: Array,
        curvatures: list[TermHessian],
        forcing: float,
        *,
        diagonal: Array | float = 0.0,
        free: Mask | None = None,
        fixed: Array | None = None,
        cap: float = np.inf,
    ) -> Array:
        """The Newton step against ``slope``. For the other arguments see `NewtonSystem`."""
        space, began = self.space, time.perf_counter()
        self.system.update(self.hessian, (self.shift + diagonal) * space.weights, curvatures, free)
        step = self.system.solve(space.vector(-space.weights * slope), forcing, fixed, cap).array_r
        self.effort.solves += 1
        self.effort.seconds += time.perf_counter() - began
        if self.system.indefinite:
            raise Indefinite
        return step

    def hessian_action(self, step: Array) -> Array:
        """The change of the model's slope over ``step``."""
        return self.space.slope(self.hessian.apply(self.space.vector(step))) + self.shift * step

    def slope_of(self, signs: list[Array]) -> Array:
        """The slope of Σ Cᵀ(weights · ξ)."""
        pairs = zip(self.terms, signs, strict=True)
        gradients = (term.adjoint(term.weights[:, None] * each).array_r for term, each in pairs)
        return sum(gradients) / self.space.weights

    def gap(self, images: list[Array], signs: list[Array]) -> float:
        """By how much ``signs`` fall short of being subgradients at ``images``."""
        shares = [
            term.weights @ (magnitudes(image) - np.einsum("ij,ij->i", each, image))
            for term, image, each in zip(self.terms, images, signs, strict=True)
        ]
        return global_sum(self.space.comm, shares)
