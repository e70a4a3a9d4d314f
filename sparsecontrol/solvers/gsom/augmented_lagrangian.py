"""GSOM's safeguard where pinning fails: an augmented Lagrangian method on the model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.solvers.gsom.model import EnrichedModel, Indefinite

# The γ of each stage, as multiples of the curvature of f.
_FIRST_GAMMA, _GROWTH, _LARGEST_GAMMA = 0.1, 3.0, 1e10
# It stops growing once a solve takes this many Krylov iterations.
_LABORIOUS = 500
_MOST_STAGES = 30
# Above this, a failure with a quadratic model shows the limit of the linear solver.
_FRAGILE = 1e4
_DAMPING = 1e-3
_INEXACTNESS = 1e-2
_MOST_REPEATS, _MOST_POLISHES = 100, 20


@dataclass(eq=False)
class _Multipliers:
    """The ξ of the rows, and the multipliers of the entries' own kinks and bounds, as a slope."""

    signs: Array
    bounds: Array


class AugmentedLagrangian:
    """Minimises the model by solving (11) again and again, with ξ and D taken at x + d.

    Each stage is Newton's method on a Huber function centred by the last ξ, and γ grows from
    stage to stage: an augmented Lagrangian. Unlike pinning, it lets rows go again.

    Args:
        model: What is minimised.
        final_gap: Tells from the model's fall how small a duality gap will end the whole run.
        enough: The norm of the slope that will do so.
        share: A gap below this share of the fall is enough for one step.

    Attributes:
        multipliers: The last multipliers.
        closed: Whether the gap has become small enough to end the run.
        prox_point: x + d, with the entries that are held on a kink exactly there.
    """

    def __init__(
        self, model: EnrichedModel, final_gap: Callable[[float], float], enough: float, share: float
    ) -> None:
        self._model, self._sub = model, model.subgradient
        self._final_gap, self._enough, sub = final_gap, enough, self._sub
        self.closed = False
        self.multipliers = _Multipliers(
            sub.signs, sub.smallest - sub.slope - sub.rows.slope_of(sub.signs)
        )
        self._step, self._hessian_step, self._image = 0 * sub.x, 0 * sub.x, sub.image
        self.prox_point, self._centre, self._share = sub.x, self._step, share
        self._gamma = self._bound_penalty = self._damping = 0.0

    def minimise(self) -> tuple[Array, Array]:
        """Go through the stages, and return ξ and the `prox_point`."""
        model, share, factor = self._model, self._share, _FIRST_GAMMA
        for _ in range(_MOST_STAGES):
            self._gamma, self._bound_penalty = factor * model.unit, factor * model.curvature
            # A proximal term keeps the matrix definite where f is flat.
            self._damping, self._centre = _DAMPING * model.curvature / factor, self._step
            try:
                if self._stage(share):
                    break
            except (Indefinite, SolveError):
                if share or factor < _FRAGILE:
                    raise
                break
            if model.effort.latest < _LABORIOUS:
                factor = min(_GROWTH * factor, _LARGEST_GAMMA)
        return self.multipliers.signs, self.prox_point

    def _stage(self, share: float) -> bool:
        """Minimise for one γ, update the multipliers, and tell whether that is the end."""
        space, likely = self._sub.space, self.multipliers
        now, self.prox_point = self._multipliers_after(self._step, self._image)
        repeats, done = 0, False
        while not done and repeats < _MOST_REPEATS:
            repeats += 1
            gammas, held = self._secants(now, likely)
            slope = self._slope(now)
            direction = self._model.solve(slope, gammas, self._damping + held, None, 0 * slope)
            signs = np.clip(now.signs + gammas * self._sub.rows.apply(direction), -1, 1)
            likely = _Multipliers(signs, now.bounds + held * direction)
            untaken = (1 - self._advance(direction)) ** 2 * -space.dot(slope, direction)
            now, self.prox_point = self._multipliers_after(self._step, self._image)
            drift = self._damping * space.norm(self._step - self._centre) ** 2
            gap, fall = self._gap(now) + drift, space.dot(self._step, self._hessian_step) / 2
            self.closed = gap <= self._final_gap(fall)
            if self.closed:
                done = repeats > _MOST_POLISHES or space.norm(self._slope(now)) <= self._enough
            else:  # Rockafellar's rule: little is left to gain beside the multipliers' change.
                change = self._distance(now, self.multipliers) + drift
                done = max(untaken, self._distance(now, likely)) <= _INEXACTNESS * change
        self.multipliers = now
        return not done or self.closed or gap <= share * fall

    def _multipliers_after(self, step: Array, image: Array) -> tuple[_Multipliers, Array]:
        """The multipliers after ``step``, and the proximal point that goes with them."""
        separable, penalty = self._sub.separable, self._bound_penalty
        ahead = self._sub.x + step + self.multipliers.bounds / penalty
        prox_point = separable.prox(ahead, 1 / penalty)
        # The same as penalty · (ahead − prox_point), in which large numbers would cancel.
        on_kink = self.multipliers.bounds + penalty * (self._sub.x - prox_point + step)
        off_kink = separable.threshold * np.sign(prox_point)
        bounds = np.where(separable.smooth_at(prox_point), off_kink, on_kink)
        return _Multipliers(
            np.clip(self.multipliers.signs + self._gamma * image, -1, 1), bounds
        ), prox_point

    def _smooth_slope(self) -> Array:
        return self._sub.slope + self._hessian_step + self._damping * (self._step - self._centre)

    def _slope(self, now: _Multipliers) -> Array:
        return self._smooth_slope() + self._sub.rows.slope_of(now.signs) + now.bounds

    def _secants(self, now: _Multipliers, likely: _Multipliers) -> tuple[Array, Array]:
        """γD for rows and entries. Off a kink it is the secant to the multiplier last predicted."""
        separable = self._sub.separable
        run = self.multipliers.signs + self._gamma * self._image - likely.signs
        rows = _ratio(now.signs - likely.signs, run, np.abs(now.signs) < 1)
        rest = np.select(
            [likely.bounds < -separable.threshold, likely.bounds > separable.threshold],
            [separable.lower, separable.upper],
            np.clip(0, separable.lower, separable.upper),
        )
        rise = now.bounds - likely.bounds
        run = self._bound_penalty * (self.prox_point - rest) + rise
        entries = _ratio(rise, run, ~separable.smooth_at(self.prox_point))
        return self._gamma * rows, self._bound_penalty * entries

    def _advance(self, direction: Array) -> float:
        """Go to the minimum along ``direction``, and return the step length."""
        sub, space = self._sub, self._sub.space
        hessian_step, moved = self._model.hessian_action(direction), sub.rows.apply(direction)
        weighted, row_weights = space.weights * direction, sub.rows.weights * moved
        start = weighted @ self._smooth_slope()
        growth = weighted @ (hessian_step + self._damping * direction)

        def rate(t: float) -> float:
            at = self._multipliers_after(self._step + t * direction, self._image + t * moved)[0]
            return global_sum(
                space.comm, start + t * growth + row_weights @ at.signs + weighted @ at.bounds
            )

        length = 1.0
        if rate(0.0) < 0 < rate(2.0):
            # SciPy's wrapper of the function refers to itself. A closure in it would keep this
            # run's PETSc objects until each rank's collector happens to run.
            length = scipy.optimize.brentq(
                lambda t, f: f(t), 0.0, 2.0, args=(rate,), xtol=1e-12, rtol=1e-5, disp=False
            )
        self._step = self._step + length * direction
        self._hessian_step = self._hessian_step + length * hessian_step
        self._image = self._image + length * moved
        return length

    def _distance(self, one: _Multipliers, other: _Multipliers) -> float:
        """Their squared distance, weighted by 1/γ."""
        space, weights = self._sub.space, self._sub.rows.weights
        rows = global_sum(space.comm, weights @ (one.signs - other.signs) ** 2) / self._gamma
        return rows + space.norm(one.bounds - other.bounds) ** 2 / self._bound_penalty

    def _gap(self, now: _Multipliers) -> float:
        infeasibility = np.abs(self._sub.x - self.prox_point + self._step)
        rows = self._sub.rows.gap(self._image, now.signs)
        return rows + self._sub.space.dot(np.abs(now.bounds), infeasibility)


def _ratio(rise: Array, run: Array, on_kink: Mask) -> Array:
    """``rise`` over ``run`` within [0, 1], and 1 on a kink."""
    ratio = np.divide(rise, run, out=np.zeros_like(rise), where=run != 0)
    return np.where(on_kink, 1.0, np.clip(ratio, 0, 1))
