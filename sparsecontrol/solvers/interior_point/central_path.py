"""A strictly interior point with its multipliers, and Mehrotra's step along the central path."""

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.linalg.collective import global_min, global_sum
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.solvers.interior_point.start import Scales, central_point
from sparsecontrol.solvers.newton.globalization import ARMIJO, InertiaCorrection, backtrack
from sparsecontrol.solvers.newton.system import NewtonSystem

_MOST_TRIES = 40
# A step goes this share of the way to the edge of the interior.
_FRACTION = 0.995


class CentralPath:
    """The state of the interior-point method.

    Attributes:
        point: The present x with f and its gradient.
        barriers: One for each term with a weight, then one for each side that has bounds.
        mu: The mean product of slacks and multipliers, which starts at 1.
        multiplier_gradient: Σ Cᵀξ, what the barriers add to the gradient of f.
    """

    def __init__(self, problem: Composite, system: NewtonSystem, scales: Scales, rtol: float):
        self._problem, self._rtol, self._comm = problem, rtol, problem.space.comm
        self.system, self.scales = system, scales
        least = 1e-12 if problem.smooth.quadratic else 1e-4
        self._inertia = InertiaCorrection(scales.curvature, least, 10, decay=4, negligible=1e-12)
        self.point, self.barriers = central_point(problem, scales)
        self._first = global_sum(self._comm, [b.initial_complementarity() for b in self.barriers])
        self.mu = self._mean_product(0.0)
        self.multiplier_gradient = self._transposed([b.duals() for b in self.barriers])
        self._earlier = [(self.mu, [each.tapia_ratio() for each in self.barriers])]

    def _transposed(self, duals: list[Array]) -> Vec:
        """Σ Cᵀ(weights · duals)."""
        result = self._problem.space.vector()
        for barrier, values in zip(self.barriers, duals, strict=True):
            result += barrier.term.adjoint(barrier.term.weights[:, None] * values)
        return result

    def _mean_product(self, length: float) -> float:
        products = global_sum(self._comm, [b.complementarity(length) for b in self.barriers])
        return products / self._first if self._first else 0.0

    def _update_mu(self) -> None:
        self.mu = self._mean_product(0.0)
        self.multiplier_gradient = self._transposed([b.duals() for b in self.barriers])
        if self.mu < self._earlier[-1][0] / 5:
            self._earlier = [self._earlier[-1], (self.mu, [b.tapia_ratio() for b in self.barriers])]

    def active(self) -> list[Mask]:
        """For each barrier, the groups that head for their kink or bound.

        Comparing with an earlier point of the path, as Tapia's indicator does, needs no scale.
        """
        return [b.active(old) for b, old in zip(self.barriers, self._earlier[0][1], strict=True)]

    def stationarity(self, point: Point) -> float:
        """The relative size of the gradient of the Lagrangian at ``point``."""
        slope = self._problem.space.slope(point.gradient + self.multiplier_gradient)
        return self._problem.space.norm(slope * self._problem.movable) / self.scales.gradient

    def _direction(self, mu: float, *, correct: bool, error: float) -> tuple[Vec, float]:
        """The Newton step toward ``mu``, and the length at which it leaves the interior."""
        sides = [each.newton_rhs(mu, correct=correct) for each in self.barriers]
        rhs = -(self.point.gradient + self._transposed(sides))
        size = self._problem.space.dual_norm(rhs)
        step = self.system.solve(
            rhs, min(0.1, error * self.scales.gradient / size) if size else 0.1
        )
        return step, global_min(self._comm, [each.recover_step(step) for each in self.barriers])

    def _predict(self, error: float) -> float | None:
        """Factorise, with curvature added until the matrix is positive definite, and aim at 0."""
        problem = self._problem
        hessian = problem.smooth.hessian(self.point.x)
        curvatures = [each.linearise(self.point.x) for each in self.barriers]
        self._inertia.decrease()
        for _ in range(_MOST_TRIES):
            diagonal = self._inertia.shift * problem.space.weights
            self.system.update(hessian, diagonal, curvatures, problem.movable)
            _, longest = self._direction(0.0, correct=False, error=error)
            if not self.system.indefinite:
                return longest
            self._inertia.increase()
        return None

    def step(self) -> float:
        """Take one predictor-corrector step, and return its length. Zero means failure."""
        stationarity = self.stationarity(self.point)
        error = max(1e-2 * (self.mu or stationarity**2), 1e-3 * self._rtol)
        longest = self._predict(error)
        if longest is None:
            return 0.0
        target = self.mu * (self._mean_product(min(longest, 1)) / (self.mu or 1)) ** 3
        guarded = bool(self._inertia.shift) or not self._problem.smooth.quadratic
        if guarded:  # μ must not fall faster than the stationarity error does.
            target = max(target, min(self.mu, 1e-2 * stationarity))
        for correct in (True, False):
            step, longest = self._direction(target, correct=correct, error=error)
            length = min(1.0, _FRACTION * longest)
            found = self._search(step, length, target, guarded)
            if found is not None:
                if found[1] < length / 2:  # The quadratic model holds only for shorter steps.
                    self._inertia.increase(8, 1e-2)
                self.point, length = found
                for barrier in self.barriers:
                    barrier.advance(length)
                self._update_mu()
                return length
        return 0.0

    def _search(
        self, step: Vec, length: float, mu: float, guarded: bool
    ) -> tuple[Point, float] | None:
        """If ``guarded``, backtrack until the barrier function falls, up to rounding."""
        problem, point = self._problem, self.point

        def barriers(length: float) -> float:
            return global_sum(self._comm, [each.merit(length, mu) for each in self.barriers])

        def attempt(length: float) -> Point | None:
            new = problem.try_evaluate(problem.clip(point.x.array_r + length * step.array_r))
            if not (new and guarded):
                return new
            change = problem.smooth_change(point, new) + barriers(length)
            return new if change <= ARMIJO * length * slope + noise else None

        slope = (
            point.gradient.dot(step) + barriers(1e-7 * length) / (1e-7 * length) if guarded else 0
        )
        noise = 1e-15 * (self.scales.objective + abs(point.value))
        return backtrack(attempt, _MOST_TRIES if guarded else 1, length) if slope <= noise else None
