"""The method of multipliers on a quadratic model, with semismooth Newton steps in each stage."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.penalties.term import TermHessian, magnitudes
from sparsecontrol.solvers.newton.model import QuadraticModel

# The γ of each stage, as multiples of the curvature of f.
_FIRST_GAMMA, _GROWTH, _LARGEST_GAMMA = 0.1, 3.0, 1e10
_MOST_STAGES = 40
_DAMPING = 1e-3
_INEXACTNESS = 1e-2
# The tolerance of a Krylov solve while the multipliers still move, and in the last stage.
_FORCING, _LAST_FORCING = 3e-2, 1e-2
_MOST_REPEATS, _MOST_POLISHES = 100, 20


@dataclass(eq=False)
class Multipliers:
    """The ξ of each term, and the multipliers of the entries' own kinks and bounds, as a slope."""

    signs: list[Array]
    bounds: Array


class MultiplierMethod:
    """Minimises a model by an augmented Lagrangian whose parameter γ grows from stage to stage.

    Each stage is Newton's method on a Huber function centred by the last ξ. The duality gap falls
    at least like 1/γ, so the systems get no stiffer than the tolerance requires, and only the
    last stage needs accurate solves.

    Args:
        model: What is minimised.
        start: The first multipliers.
        goal: Tells from the model's fall how small a duality gap, and how small a norm of the
            slope, will end the whole run.

    Attributes:
        multipliers: The last multipliers.
        prox_point: x + d, with the entries that are held on a kink exactly there.
        factor: γ, in units of the curvature of f.
        gap, fall: The duality gap, and an estimate of how far the model has fallen.
        closed: Whether the gap has become small enough to end the run.
    """

    def __init__(
        self,
        model: QuadraticModel,
        start: Multipliers,
        goal: Callable[[float], tuple[float, float]],
    ) -> None:
        self._model, self._space, self._goal = model, model.space, goal
        self.multipliers, self.prox_point, self.factor = start, model.x, _FIRST_GAMMA
        self.gap, self.fall, self.closed = np.inf, 0.0, False
        self._step = self._hessian_step = self._centre = 0 * model.x
        self._images, self._gammas = model.images, list[float]()
        self._bound_penalty = self._damping = 0.0

    def stages(self) -> Iterator[None]:
        """Go through one stage at a time, for as long as Newton's method solves them."""
        scales = self._model.scales
        for _ in range(_MOST_STAGES):
            self._gammas = [self.factor * unit for unit in scales.units]
            self._bound_penalty = self.factor * scales.curvature
            # A proximal term keeps the matrix definite where f is flat.
            self._damping, self._centre = _DAMPING * scales.curvature / self.factor, self._step
            solved = self._stage()
            yield
            if not solved:
                return
            self.factor = min(_GROWTH * self.factor, _LARGEST_GAMMA)

    def _stage(self) -> bool:
        """Minimise for one γ, update the multipliers, and tell whether the minimum was reached."""
        model, space, likely = self._model, self._space, self.multipliers
        now, self.prox_point = self._multipliers_after(self._step, self._images)
        slope, repeats, done = self._slope(now), 0, False
        while not done and repeats < _MOST_REPEATS:
            repeats += 1
            blocks, held = self._row_secants(likely), self._entry_secants(now, likely)
            curvatures = [_weighted(block) for block in blocks]
            forcing = _LAST_FORCING if self.closed else _FORCING
            direction = model.solve(slope, curvatures, forcing, diagonal=self._damping + held)
            moves = [term.apply(space.vector(direction)) for term in model.terms]
            rows = zip(now.signs, blocks, moves, strict=True)
            signs = [_in_ball(each + block.weigh(moved)) for each, block, moved in rows]
            likely = Multipliers(signs, now.bounds + held * direction)
            untaken = (1 - self._advance(direction, moves)) ** 2 * -space.dot(slope, direction)
            now, self.prox_point = self._multipliers_after(self._step, self._images)
            slope, drift = (
                self._slope(now),
                self._damping * space.norm(self._step - self._centre) ** 2,
            )
            self.gap = self._gap(now) + drift
            self.fall = space.dot(self._step, self._hessian_step) / 2
            final_gap, final_slope = self._goal(self.fall)
            self.closed = self.gap <= final_gap
            if self.closed:
                done = repeats > _MOST_POLISHES or space.norm(slope) <= final_slope
            else:  # Rockafellar's rule: little is left to gain beside the multipliers' change.
                change = self._distance(now, self.multipliers) + drift
                done = max(untaken, self._distance(now, likely)) <= _INEXACTNESS * change
        self.multipliers = now
        return done

    def _unprojected(self, images: list[Array]) -> list[Array]:
        """ξ + γ (C x + offset) for each term."""
        rows = zip(self.multipliers.signs, self._gammas, images, strict=True)
        return [signs + gamma * image for signs, gamma, image in rows]

    def _multipliers_after(self, step: Array, images: list[Array]) -> tuple[Multipliers, Array]:
        """The multipliers after ``step``, and the proximal point that goes with them."""
        x, separable, penalty = self._model.x, self._model.separable, self._bound_penalty
        prox_point = separable.prox(x + step + self.multipliers.bounds / penalty, 1 / penalty)
        # The same as penalty · (argument − prox_point), in which large numbers would cancel.
        on_kink = self.multipliers.bounds + penalty * (x - prox_point + step)
        off_kink = separable.threshold * np.sign(prox_point)
        bounds = np.where(separable.smooth_at(prox_point), off_kink, on_kink)
        return Multipliers([_in_ball(q) for q in self._unprojected(images)], bounds), prox_point

    def _smooth_slope(self) -> Array:
        return self._model.slope + self._hessian_step + self._damping * (self._step - self._centre)

    def _slope(self, now: Multipliers) -> Array:
        return self._smooth_slope() + self._model.slope_of(now.signs) + now.bounds

    def _row_secants(self, likely: Multipliers) -> list[TermHessian]:
        """γD without the weights. Off a kink it is the secant to the multiplier last predicted."""
        blocks, targets = [], self._unprojected(self._images)
        for term, gamma, q, signs in zip(
            self._model.terms, self._gammas, targets, likely.signs, strict=True
        ):
            length = np.maximum(magnitudes(q), 1)
            axis = q / length[:, None]
            predicted = np.einsum("ij,ij->i", axis, signs)
            along = gamma * _ratio(1 - predicted, length - predicted, length == 1)
            radial = (along,) if term.group == 1 else (gamma / length, along, axis)
            blocks.append(TermHessian(term, *radial))
        return blocks

    def _entry_secants(self, now: Multipliers, likely: Multipliers) -> Array:
        """The same for the entries' own kinks and bounds."""
        separable = self._model.separable
        rest = np.select(
            [likely.bounds < -separable.threshold, likely.bounds > separable.threshold],
            [separable.lower, separable.upper],
            np.clip(0, separable.lower, separable.upper),
        )
        rise = now.bounds - likely.bounds
        run = self._bound_penalty * (self.prox_point - rest) + rise
        return self._bound_penalty * _ratio(rise, run, ~separable.smooth_at(self.prox_point))

    def _advance(self, direction: Array, moves: list[Array]) -> float:
        """Go to the minimum along ``direction``, whose images are ``moves``. Return the length."""
        hessian_step, weighted = (
            self._model.hessian_action(direction),
            self._space.weights * direction,
        )
        rows = zip(self._model.terms, moves, strict=True)
        loads = [term.weights[:, None] * moved for term, moved in rows]
        start = weighted @ self._smooth_slope()
        growth = weighted @ (hessian_step + self._damping * direction)

        def images(t: float) -> list[Array]:
            return [image + t * moved for image, moved in zip(self._images, moves, strict=True)]

        def rate(t: float) -> float:
            at = self._multipliers_after(self._step + t * direction, images(t))[0]
            work = sum(np.vdot(*pair) for pair in zip(loads, at.signs, strict=True))
            return global_sum(self._space.comm, start + t * growth + work + weighted @ at.bounds)

        length = 1.0
        if rate(0.0) < 0 < rate(2.0):
            # SciPy's wrapper of the function refers to itself. A closure in it would keep this
            # run's PETSc objects until each rank's collector happens to run.
            length = scipy.optimize.brentq(
                lambda t, f: f(t), 0.0, 2.0, args=(rate,), xtol=1e-12, rtol=1e-5, disp=False
            )
        self._step, self._images = self._step + length * direction, images(length)
        self._hessian_step = self._hessian_step + length * hessian_step
        return length

    def _distance(self, one: Multipliers, other: Multipliers) -> float:
        """Their squared distance, weighted by 1/γ."""
        parts = zip(self._model.terms, self._gammas, one.signs, other.signs, strict=True)
        rows = [term.weights @ magnitudes(a - b) ** 2 / gamma for term, gamma, a, b in parts]
        entries = self._space.norm(one.bounds - other.bounds) ** 2 / self._bound_penalty
        return global_sum(self._space.comm, rows) + entries

    def _gap(self, now: Multipliers) -> float:
        infeasibility = np.abs(self._model.x - self.prox_point + self._step)
        rows = self._model.gap(self._images, now.signs)
        return rows + self._space.dot(np.abs(now.bounds), infeasibility)


def _in_ball(values: Array) -> Array:
    """The rows of ``values``, each cut to the length 1."""
    return values / np.maximum(magnitudes(values), 1)[:, None]


def _weighted(block: TermHessian) -> TermHessian:
    weights = block.term.weights
    along = None if block.along is None else weights * block.along
    return TermHessian(block.term, weights * block.across, along, block.axis)


def _ratio(rise: Array, run: Array, on_kink: Mask) -> Array:
    """``rise`` over ``run`` within [0, 1], and 1 on a kink."""
    ratio = np.divide(rise, run, out=np.zeros_like(rise), where=run != 0)
    return np.where(on_kink, 1.0, np.clip(ratio, 0, 1))
