"""A strictly interior point with its multipliers, and Mehrotra's step along the central path."""

from mpi4py import MPI

import numpy as np

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.collective import allreduce, global_min, global_sum
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.solvers.interior_point.limit_barrier import LimitBarrier
from sparsecontrol.solvers.interior_point.start import Scales, central_point
from sparsecontrol.solvers.method import Settings
from sparsecontrol.solvers.newton.globalization import ARMIJO, InertiaCorrection, backtrack
from sparsecontrol.solvers.newton.spectral_gap import SpectralGap

_MOST_TRIES, _MOST_RETRIES = 40, 3
# A step goes this share of the way to the edge of the interior.
_FRACTION = 0.995
# A shorter step is corrected again. With several correctors, μ may aim for at most this share.
_LONG_ENOUGH, _BOLD = 0.95, 0.1
# The shares of a corrector that are tried. The first of equally good ones is taken.
_WEIGHTS = np.array([1, 0, 0.85, 0.7, 0.55, 0.4, 0.25, 0.12, 1.3, 1.7])
# The error of an iterative solve in the norm of the Newton matrix, over the root of the gap.
_PREDICTOR_ERROR, _STEP_ERROR = 0.03, 0.01
_SHORT = 0.2
# From this μ down, rounding can make a linear solver fail on a sound problem.
_ROUNDED = 1e-8


class CentralPath:
    """The state of the interior-point method.

    Attributes:
        point: The present x with f and its gradient.
        barriers: One for each term with a weight, each side that has bounds, and each constraint.
        mu: The mean product of slacks and multipliers, which starts at 1.
        multiplier_gradient: Σ Cᵀξ, what the barriers add to the gradient of f.
        effort: The Krylov iterations of the last step.
        tried_at: The μ at which active-set steps last failed to end the path.
    """

    def __init__(
        self, problem: Composite, scales: Scales, settings: Settings, soft: bool = False
    ) -> None:
        self._problem, self._settings, self._comm = problem, settings, problem.space.comm
        self.system, self.scales = settings.newton_system(problem.space), scales
        # For a quadratic f a shift only has to outweigh rounding, and a large one would stall.
        least, growth, decay = (1e-18, 100, 30) if problem.smooth.quadratic else (1e-4, 10, 4)
        self._inertia = InertiaCorrection(scales.curvature, least, growth, decay, min(least, 1e-12))
        # Where active-set steps end the path, it is enough to stay near it in its own norm.
        self._slack = float(problem.is_separable and problem.smooth.quadratic)
        self.point, self.barriers = central_point(problem, scales, soft)
        self.effort = 0
        self._spectrum: SpectralGap | None = None
        self._first = global_sum(self._comm, [b.initial_complementarity() for b in self.barriers])
        self.mu, self.tried_at = self._mean_product(0.0), float("inf")
        self.multiplier_gradient = self._transposed([b.duals() for b in self.barriers])
        self._earlier = [(self.mu, [each.tapia_ratio() for each in self.barriers])]

    def _transposed(self, duals: list[Array]) -> Vec:
        """Σ Cᵀ(weights · duals)."""
        result = self._problem.space.vector()
        for barrier, values in zip(self.barriers, duals, strict=True):
            result += barrier.term.adjoint(barrier.term.weights[:, None] * values)
        return result

    @property
    def gap(self) -> float:
        """The sum of all products of slacks and multipliers."""
        return self.mu * self._first

    @property
    def is_linear(self) -> bool:
        """Whether the optimality conditions are linear but for those products."""
        limits = [each.limit for each in self.barriers if isinstance(each, LimitBarrier)]
        return self._problem.smooth.quadratic and all(limit.linear for limit in limits)

    def infeasibility(self) -> float:
        """How far the slacks are from those of x. Each step cuts it by its length."""
        return max((each.infeasibility() for each in self.barriers), default=0.0)

    def decrement(self, point: Point) -> float:
        """The fall that the last Newton matrix predicts from the Lagrangian's gradient there."""
        residual = point.gradient + self.multiplier_gradient
        return abs(self.system.solve(residual, 1e-4).dot(residual)) / 2

    def _hessian(self) -> Hessian:
        """That of the Lagrangian."""
        problem, x = self._problem, self.point.x
        if problem.limits is None or self.is_linear:
            return problem.smooth.hessian(x)
        rows = [each for each in self.barriers if isinstance(each, LimitBarrier)]
        return problem.limits.hessian(x, {b.limit: b.term.weights * b.duals()[:, 0] for b in rows})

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
        """The relative size of the gradient of the Lagrangian at ``point``.

        An entry that sits on a kink or a bound takes the multiplier that suits it best.
        """
        space, movable = self._problem.space, self._problem.movable
        slope = space.slope(point.gradient + self.multiplier_gradient)
        if point is not self.point:
            leeway = np.zeros((2, len(slope)))
            for barrier in self.barriers:
                leeway += barrier.leeway(point.x)
            slope = slope + np.clip(-slope, leeway[0], leeway[1])
        # Constraints can drive x to where the gradient is far larger than at zero.
        here = space.dual_norm(point.gradient) if self._problem.limits else 0.0
        return space.norm(slope * movable) / max(self.scales.gradient, here)

    def _direction(self, mu: float, *, correct: bool, error: float) -> tuple[Vec, float]:
        """The Newton step toward ``mu``, and the length at which it leaves the interior."""
        sides = [each.newton_rhs(mu, correct=correct) for each in self.barriers]
        return self._solve(sides, error, _STEP_ERROR if mu else _PREDICTOR_ERROR)

    def _solve(self, sides: list[Array], error: float, share: float) -> tuple[Vec, float]:
        problem, rhs = self._problem, -(self.point.gradient + self._transposed(sides))
        size = problem.space.dual_norm(rhs)
        rtol = min(0.1, error * self.scales.gradient / size) if size else 0.1
        energy = (self._slack * share) ** 2 * self.gap
        step = self.system.solve(rhs, rtol, energy=energy)
        return step, global_min(self._comm, [each.recover_step(step) for each in self.barriers])

    def _correctors(self) -> int:
        """About as many as cost one factorisation, whose price in solves grows like √size."""
        if not (self.system.is_factorised and all(each.pairs for each in self.barriers)):
            return 0
        return min(round(self._problem.space.size**0.5 / 25), 10)

    def _recentred(self, step: Vec, longest: float, mu: float, error: float) -> tuple[Vec, float]:
        """Colombo and Gondzio's weighted correctors, for as long as they lengthen a short step."""
        pairs = [each for barrier in self.barriers for each in barrier.pairs]
        for _ in range(self._correctors()):
            if longest >= _LONG_ENOUGH:
                break
            for each in pairs:
                each.recentre(mu, min(1.5 * longest + 0.3, 1))
            sides = [each.shifted_duals() for each in self.barriers]
            new, length = self._solve(sides, error, _STEP_ERROR)
            lengths = np.min([each.longest_by_weight(_WEIGHTS) for each in pairs], axis=0)
            weight = float(_WEIGHTS[np.argmax(allreduce(self._comm, lengths, MPI.MIN))])
            if weight != 1:
                new = step + weight * (new - step)
                for each in pairs:
                    each.weigh_corrector(weight)
                for barrier in self.barriers:
                    barrier.shifted_duals()
                length = global_min(self._comm, [b.recover_step(new) for b in self.barriers])
            if length < 1.01 * longest:
                return new, length
            step, longest = new, length
        return step, longest

    def _predict(self, error: float) -> float | None:
        """Factorise, with curvature added until the matrix is positive definite, and aim at 0."""
        problem = self._problem
        hessian = self._hessian()
        curvatures = [each.linearise(self.point.x) for each in self.barriers]
        curvatures += [rows for each in self.barriers for rows in each.dense_hessians()]
        self._inertia.decrease()
        if self._slack and not self.system.is_factorised:
            self._spectrum = self._spectrum or SpectralGap(hessian, problem.space)
            if self._spectrum.is_wide():
                self.system.prefer_factors()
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
        for _ in range(1 if self.is_linear else _MOST_RETRIES):
            try:
                if length := self._try_step():
                    return length
            except SolveError:
                if self.mu < _ROUNDED and self.stationarity(self.point) < _ROUNDED**0.5:
                    return 0.0
                raise
            self._inertia.increase(100, 1e-1)
        return 0.0

    def _try_step(self) -> float:
        stationarity, earlier = self.stationarity(self.point), self.system.iterations
        error = max(1e-2 * (self.mu or stationarity**2), 1e-3 * self._settings.rtol)
        longest = self._predict(error)
        if longest is None:
            return 0.0
        target = self.mu * (self._mean_product(min(longest, 1)) / (self.mu or 1)) ** 3
        guarded = bool(self._inertia.shift) or not self.is_linear
        small = self._settings.goal * (1 if self.is_linear else 0.1)
        if guarded and stationarity > small:  # μ must not fall faster than it.
            target = max(target, min(self.mu, 1e-2 * stationarity))
        elif self._correctors() > 1:
            target = min(target, _BOLD * self.mu)
        for correct in (True, False):
            step, longest = self._direction(target, correct=correct, error=error)
            if correct:
                step, longest = self._recentred(step, longest, target, error)
            length = min(1.0, _FRACTION * longest)
            found = self._search(step, length, target, guarded)
            if found is not None:
                # The quadratic model holds only for shorter steps, unless it is exact.
                if found[1] < length / 2 and not self.is_linear:
                    self._inertia.increase(8, 1e-2)
                self.point, length = found
                self.effort = self.system.iterations - earlier
                if length < _SHORT and self.is_linear:  # The cause may be an error of CG.
                    self._slack /= 10
                for barrier in self.barriers:
                    barrier.advance(length)
                    barrier.move_to(self.point.x)
                self._update_mu()
                return length
        return 0.0

    def _search(
        self, step: Vec, length: float, mu: float, guarded: bool
    ) -> tuple[Point, float] | None:
        """If ``guarded``, backtrack until the barrier function falls, up to rounding."""
        problem, point = self._problem, self.point

        def barriers(length: float, x: Vec | None = None) -> float:
            return global_sum(self._comm, [each.merit(length, mu, x) for each in self.barriers])

        def attempt(length: float) -> Point | None:
            new = problem.try_evaluate(problem.clip(point.x.array_r + length * step.array_r))
            if not (new and guarded):
                return new
            change = problem.smooth_change(point, new) + barriers(length, new.x)
            return new if change <= ARMIJO * length * slope + noise else None

        slope = (
            point.gradient.dot(step) + barriers(1e-7 * length) / (1e-7 * length) if guarded else 0
        )
        noise = 1e-15 * (
            min(self.scales.objective, 1e4 * self.gap or self.scales.objective) + abs(point.value)
        )
        return backtrack(attempt, _MOST_TRIES if guarded else 1, length) if slope <= noise else None
