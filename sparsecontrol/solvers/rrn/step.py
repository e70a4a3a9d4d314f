"""One step of the R-regularized Newton scheme: lines 3 to 25 of Algorithm 3.6."""

import numpy as np

from sparsecontrol.composite.problem import Composite
from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import global_any, global_sum
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.solvers.method import Settings
from sparsecontrol.solvers.newton.globalization import InertiaCorrection
from sparsecontrol.solvers.newton.hessians import HessianSource
from sparsecontrol.solvers.rrn.relaxation import Relaxation

_POOR, _GOOD = 0.25, 0.75  # ρ₁ and ρ₂
_SHRINK, _GROW = 0.25, 2.0  # κ₁ and κ₂
_WIDEST = 100.0  # The radius stays within this multiple of the last step.
_RIDGE = 1e-4  # ε, as a share of the mean curvature of the reweighted penalty
_LEAST_COSINE = 1e-8  # ε_d
_FORCING = 0.1
# A solve with a sparse matrix stops by the preconditioned residual, which hides stiff rows.
_SPARSE_FORCING = 1e-3
# The paper's c, in units of the squared radius, and the weight that follows a step with weight 1.
_CAUTION, _RELIEF = 4.0, 1 / 3
_MOST_SHIFTS = 30
_MOST_PINNINGS = 3


class RegularizedNewton:
    """Takes the steps, and carries the dual variable, the weight and the radius between them.

    Args:
        problem: What is minimised.
        curvatures: The source of the Hessian of f.
        typical: The size of that Hessian.
        settings: The user's tolerance and linear solver.
        adaptive: False keeps the weight at 1, which is iterative reweighting.

    Attributes:
        details: Figures of the last step, for the history.
    """

    def __init__(
        self,
        problem: Composite,
        curvatures: HessianSource,
        typical: float,
        settings: Settings,
        adaptive: bool,
    ) -> None:
        self._problem, self._curvatures, self._typical = problem, curvatures, typical
        self._adaptive, self._rtol = adaptive, settings.rtol
        self.system = settings.newton_system(problem.space)
        self._duals: list[Array] | None = None
        self._weight, self._radius = 1.0, 0.0
        self._inertia = InertiaCorrection(typical, 1e-6, 10, negligible=1e-8)
        self._hessian = Hessian(lambda step: typical * step)
        # ε, and the diagonal of R for each term.
        self._ridge, self._r = 0.0, list[Array]()
        self.details: dict[str, float] = {}

    def step(self, here: Relaxation) -> Relaxation | None:
        """The next iterate, or None if no step lowers the relaxed objective."""
        self._linearise(here)  # line 3
        new = self._descend(here)
        if new is None and self._weight < 1:
            self._weight = 1.0
            new = self._descend(here)
        if new is not None:
            self._curvatures.moved(here.point, new.point)
        return new

    def _linearise(self, here: Relaxation) -> None:
        space, x = self._problem.space, here.point.x.array_r
        self._hessian = self._curvatures.at(here.point)
        duals = self._duals or [each.dual for each in here.terms]
        self._r = [t.regularization(p) for t, p in zip(here.terms, duals, strict=True)]
        energy = [t.term.weights @ (t.reweighting * t.size**2) for t in here.terms]
        mean = global_sum(space.comm, energy) / (space.dot(x, x) or np.inf)
        self._ridge = _RIDGE * min(mean, self._typical)
        self._inertia.decrease()

    def _descend(self, here: Relaxation) -> Relaxation | None:
        direction = self._direction(here)  # lines 5 to 8
        if direction is None:
            return None
        full = here.moved(direction)
        if not here.accepts(*full):
            direction, full = self._within_bounds(here, direction, full)
        new, length = here.search(direction, full)  # line 23
        if new is None:
            return None
        self.details = {"regularization": self._weight, "step": length}
        step = self._problem.space.vector(direction)
        images = [each.term.apply(step) for each in here.terms]
        if self._adaptive:
            self._update_weight(here, direction, images, full[1])  # lines 9 to 22
            self.details["radius"] = self._radius
        self._duals = [
            each.next_dual(r, image)  # line 24
            for each, r, image in zip(here.terms, self._r, images, strict=True)
        ]
        self.details["krylov"] = self.system.iterations
        return new

    def _solve(self, here: Relaxation, free: Mask, fixed: Array | None = None) -> Array:
        """The solution of (3.5) on the ``free`` entries, given the ``fixed`` step on the rest."""
        space, weight = self._problem.space, self._weight
        curvatures = [
            each.curvature((1 - weight) * r) for each, r in zip(here.terms, self._r, strict=True)
        ]
        diagonal = (weight * self._ridge + self._inertia.shift) * space.weights
        self.system.update(self._hessian, diagonal, curvatures, free)
        # Only true Newton steps can repay a closer solve with superlinear convergence.
        residual = here.error / self._problem.gradient_scale
        closer = max(np.sqrt(residual), 0.3 * self._rtol / residual) if residual else _FORCING
        forcing = _FORCING if weight else min(_FORCING, closer)
        if self._hessian.complete:
            forcing = min(forcing, _SPARSE_FORCING)
        return self.system.solve(-here.gradient, forcing, fixed).array_r

    def _direction(self, here: Relaxation) -> Array | None:
        """A direction of descent from a positive definite matrix."""
        space = self._problem.space
        for _ in range(_MOST_SHIFTS):
            direction = self._solve(here, here.free)
            least = _LEAST_COSINE * here.error * space.norm(direction)
            if not self.system.indefinite and -here.rate(direction) > least:
                return direction
            if self._weight < 1:
                self._weight, self._radius = 1.0, 0.0
            else:  # The paper's f is strictly convex. Ours need not be.
                self._inertia.increase()
        return None

    def _within_bounds(
        self, here: Relaxation, direction: Array, full: tuple[Relaxation | None, float]
    ) -> tuple[Array, tuple[Relaxation | None, float]]:
        """A full step that is accepted once the entries that hit a bound stay on it, if any."""
        problem, x = self._problem, here.point.x.array_r
        free, pinned = here.free, direction
        for _ in range(_MOST_PINNINGS):
            landed = np.clip(x + pinned, problem.lower, problem.upper)
            crossing = free & (landed != x + pinned)
            if not global_any(problem.space.comm, crossing):
                break
            free = free & ~crossing
            pinned = self._solve(here, free, np.where(free, 0, landed - x))
            if here.rate(pinned) < 0 and here.accepts(*(trial := here.moved(pinned))):
                return pinned, trial
        return direction, full

    def _update_weight(
        self, here: Relaxation, direction: Array, images: list[Array], gain: float
    ) -> None:
        """Update the weight from the radius, and the radius from the change over a full step."""
        space, weight = self._problem.space, self._weight
        shares = [
            each.term.weights @ (r * each.along(image) ** 2)
            for each, r, image in zip(here.terms, self._r, images, strict=True)
        ]
        # dᵀRd
        reach = global_sum(space.comm, shares) + self._ridge * space.dot(direction, direction)
        if (weight == 1 or not self._radius) and reach > self._radius**2:
            self._weight, self._radius = _RELIEF, float(np.sqrt(reach))
        elif self._radius:
            excess = (reach - self._radius**2) / max(self._radius**2, abs(reach))
            self._weight = float(np.clip(weight + excess / _CAUTION, 0, 1))
        # By (3.5), dᵀHd = −gᵀd − β dᵀRd, which spares a product with the Hessian.
        predicted = (here.rate(direction) - weight * reach) / 2
        if predicted >= 0 or gain > _POOR * predicted:
            self._radius *= _SHRINK
        elif gain < _GOOD * predicted:
            self._radius = min(_GROW * self._radius, _WIDEST * np.sqrt(abs(reach)))
