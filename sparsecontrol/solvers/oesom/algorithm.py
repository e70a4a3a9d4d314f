"""The orthant-wise enriched second-order method and its reduced and inexact variants.

De los Reyes, Loayza and Merino, "Second-order orthant-based methods with enriched Hessian
information for sparse ℓ1-optimization". Equation numbers are the paper's, and docs/methods.md
gives the reason for each safeguard.
"""

from dataclasses import dataclass
from itertools import count
from typing import ClassVar

import numpy as np

from sparsecontrol.checks import fraction, is_number, positive
from sparsecontrol.composite.problem import Composite
from sparsecontrol.linalg.collective import global_any, global_max, global_sum
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.solvers.method import (
    NO_DESCENT,
    Iterates,
    SecondOrder,
    Settings,
    needs_separable,
)
from sparsecontrol.solvers.newton.hessians import HessianSource, leading_curvature
from sparsecontrol.solvers.newton.system import NewtonSystem
from sparsecontrol.solvers.oesom.step import OrthantStep

# The default βγ, as a multiple of the curvature of f. The paper's best γ gives about this.
_ENRICHMENT = 1e3
# Where the Hessian is singular, a step needs some curvature added. It fades with the residual.
_LEAST_DAMPING = 1e-4


@dataclass(frozen=True, kw_only=True)
class OESOM(SecondOrder):
    """Algorithm 1: Newton steps with the curvature of a Huber function near the kinks.

    Args:
        enrichment: The paper's γ. Entries within 1/γ of zero or of a bound get the curvature βγ.
            The default comes from the problem's scale.
        hessian, memory: See `SecondOrder`.
        safeguards: False runs the method as printed, which stalls near the solution.
    """

    name: ClassVar[str] = "oesom"
    default_iterations: ClassVar[int] = 1000

    enrichment: float | None = None
    safeguards: bool = True

    def __post_init__(self) -> None:
        if self.enrichment is not None:
            positive(self.enrichment, "enrichment")
        super().__post_init__()

    def _obstacle(self, problem: Composite) -> str | None:
        return needs_separable(problem, groups=False) or super()._obstacle(problem)

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        space, point = problem.space, problem.first
        yield (iterate := problem.measure(point))
        pseudo_gradient = problem.pseudo_gradient(point)
        typical = leading_curvature(problem)
        curvatures = HessianSource(problem, self, typical)
        system = NewtonSystem(space, settings.linear)
        threshold = problem.separable.threshold
        strongest = global_max(space.comm, threshold) or global_max(
            space.comm, np.abs(pseudo_gradient)
        )
        threshold = np.where(threshold > 0, threshold, strongest)
        standard = self.enrichment or _ENRICHMENT * typical / strongest
        steps_off_kink, damping = np.zeros(len(threshold)), _LEAST_DAMPING * self.safeguards
        iterations = count(1)
        while True:
            x, pseudo_gradient = point.x.array_r, problem.pseudo_gradient(point)  # (5)
            smooth = problem.separable.smooth_at(x)
            strongly_active = ~smooth & (pseudo_gradient == 0)  # (15)
            distance = _distance_to_kink(problem, x)
            gamma = self._gamma(problem, standard, pseudo_gradient / threshold, distance)
            enriched = gamma * distance <= 1  # (8)
            if self.safeguards:
                steps_off_kink = np.where(smooth, steps_off_kink + 1, 0)
                enriched &= steps_off_kink <= 1
            step = OrthantStep(
                problem,
                system,
                point,
                curvatures.at(point),
                diagonal=threshold * gamma * enriched
                + damping * typical * min(iterate.residual, 1),
                free=self._free(strongly_active),
                forcing=self._forcing(next(iterations), iterate.residual),
            )  # (9), (53)
            new, length = self._advance(step)  # (6), (11)
            if new is None:
                return NO_DESCENT
            damping = damping / length if length < 1 else damping / 4
            damping = max(damping, _LEAST_DAMPING * self.safeguards)
            curvatures.moved(point, new)  # (10)
            point = new
            active = global_sum(space.comm, strongly_active)
            iterate = problem.measure(point, step=length, enrichment=gamma, strongly_active=active)
            yield iterate

    def _gamma(self, problem: Composite, standard: float, excess: Array, distance: Array) -> float:
        return standard

    def _free(self, strongly_active: Mask) -> Mask | None:
        return None

    def _forcing(self, k: int, residual: float) -> float:
        return 1e-6

    def _advance(self, step: OrthantStep) -> OrthantStep.Outcome:
        return step.search(pin=self.safeguards)


@dataclass(frozen=True, kw_only=True)
class ReducedOESOM(OESOM):
    """Algorithm 2: only entries outside the strongly active set take part in the system.

    Its arguments are those of `OESOM`. Without ``enrichment``, γ adapts by the paper's (60).
    """

    name: ClassVar[str] = "reduced-oesom"

    def _gamma(self, problem: Composite, standard: float, excess: Array, distance: Array) -> float:
        off_kink = (distance > 0) & np.isfinite(distance)
        if self.enrichment or not global_any(problem.space.comm, off_kink):
            return standard
        gamma = global_max(
            problem.space.comm, np.abs(excess[off_kink]) / distance[off_kink]
        )  # (60)
        return (min(gamma, standard) if self.safeguards else gamma) or standard

    def _free(self, strongly_active: Mask) -> Mask | None:
        return ~strongly_active

    def _advance(self, step: OrthantStep) -> OrthantStep.Outcome:
        return step.search(pin=True) if self.safeguards else step.full()


@dataclass(frozen=True, kw_only=True)
class InexactOESOM(OESOM):
    """Algorithm 1 with the enriched system solved only to the relative residual of (63).

    Args:
        forcing: That residual: a number below 1, ``halving`` for 2⁻ᵏ at iteration k, or
            ``residual`` for the optimality residual. The other arguments are those of `OESOM`.
    """

    name: ClassVar[str] = "inexact-oesom"

    forcing: float | str = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.forcing not in ("halving", "residual"):
            fraction(self.forcing, "forcing, unless it is 'halving' or 'residual',")

    def _forcing(self, k: int, residual: float) -> float:
        if is_number(self.forcing):
            return float(self.forcing)
        return float(np.clip(0.5**k if self.forcing == "halving" else residual, 1e-10, 0.5))


def _distance_to_kink(problem: Composite, x: Array) -> Array:
    to_zero = np.where(problem.separable.threshold > 0, np.abs(x), np.inf)
    return np.minimum(to_zero, np.minimum(x - problem.lower, problem.upper - x))
