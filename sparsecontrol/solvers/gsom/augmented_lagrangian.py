"""GSOM's safeguard where rows are too entangled for pinning: (11) is repeated until D settles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.collective import total
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.solvers.gsom.model import EnrichedModel, Indefinite

# The springs of each stage, as multiples of the curvature of f.
_SOFTEST, _GROWTH, _STIFFEST = 0.1, 3.0, 1e10
# They stop growing once a solve takes this many Krylov iterations.
_LABORIOUS = 500
_MOST_STAGES = 30
# Above this, a failure with a quadratic model shows the limit of the linear solver.
_FRAGILE = 1e4
_DAMPING = 1e-3
_INEXACTNESS = 1e-2
_MOST_REPEATS, _MOST_POLISHES = 100, 20


@dataclass(eq=False)
class _Forces:
    """The ξ of the rows, and the pressure of the entries' own kinks and bounds, as a slope."""

    signs: Array
    pressure: Array


class Settling:
    """Minimises the model by solving (11) again and again, with ξ and D taken at x + d.

    Each stage is Newton's method on a Huber function centred by the last ξ, and γ grows from
    stage to stage: an augmented Lagrangian. Unlike pinning, it lets rows go again.

    Args:
        model: What is minimised.
        final_gap: Tells from the model's fall how small a duality gap will end the whole run.
        enough: The norm of the slope that will do so.
        share: A gap below this share of the fall is enough for one step.

    Attributes:
        forces: The last multipliers.
        closed: Whether the gap has become small enough to end the run.
        landing: x + d, with the entries that are held on a kink exactly there.
    """

    def __init__(
        self, model: EnrichedModel, final_gap: Callable[[float], float], enough: float, share: float
    ) -> None:
        self._model, self._sub = model, model.subgradient
        self._final_gap, self._enough, sub = final_gap, enough, self._sub
        self.closed = False
        self.forces = _Forces(sub.signs, sub.smallest - sub.slope - sub.rows.pull(sub.signs))
        self._step, self._bent, self._image = 0 * sub.x, 0 * sub.x, sub.image
        stiffness = _SOFTEST
        for _ in range(_MOST_STAGES):
            self._gamma, self._spring = stiffness * model.unit, stiffness * model.curvature
            # A proximal term keeps the matrix definite where f is flat.
            self._damping, self._centre = _DAMPING * model.curvature / stiffness, self._step
            try:
                if self._stage(share):
                    break
            except (Indefinite, SolveError):
                if share or stiffness < _FRAGILE:
                    raise
                break
            if model.effort.latest < _LABORIOUS:
                stiffness = min(_GROWTH * stiffness, _STIFFEST)

    def _stage(self, share: float) -> bool:
        """Minimise for one γ, update the multipliers, and tell whether that is the end."""
        space, likely = self._sub.space, self.forces
        now, self.landing = self._forces(self._step, self._image)
        repeats, done = 0, False
        while not done and repeats < _MOST_REPEATS:
            repeats += 1
            springs, held = self._secants(now, likely)
            slope = self._slope(now)
            direction = self._model.solve(slope, springs, self._damping + held, None, 0 * slope)
            signs = np.clip(now.signs + springs * self._sub.rows.apply(direction), -1, 1)
            likely = _Forces(signs, now.pressure + held * direction)
            untaken = (1 - self._advance(direction)) ** 2 * -space.dot(slope, direction)
            now, self.landing = self._forces(self._step, self._image)
            drift = self._damping * space.norm(self._step - self._centre) ** 2
            gap, fall = self._gap(now) + drift, space.dot(self._step, self._bent) / 2
            self.closed = gap <= self._final_gap(fall)
            if self.closed:
                done = repeats > _MOST_POLISHES or space.norm(self._slope(now)) <= self._enough
            else:  # Rockafellar's rule: little is left to gain beside the multipliers' change.
                change = self._distance(now, self.forces) + drift
                done = max(untaken, self._distance(now, likely)) <= _INEXACTNESS * change
        self.forces = now
        return not done or self.closed or gap <= share * fall

    def _forces(self, step: Array, image: Array) -> tuple[_Forces, Array]:
        """The forces after ``step``, and the nearest point that the pressure allows."""
        separable, spring = self._sub.separable, self._spring
        ahead = self._sub.x + step + self.forces.pressure / spring
        landing = separable.prox(ahead, 1 / spring)
        # The same as spring · (ahead − landing), in which large numbers would cancel.
        on_kink = self.forces.pressure + spring * (self._sub.x - landing + step)
        off_kink = separable.threshold * np.sign(landing)
        pressure = np.where(separable.smooth_at(landing), off_kink, on_kink)
        return _Forces(np.clip(self.forces.signs + self._gamma * image, -1, 1), pressure), landing

    def _smooth_slope(self) -> Array:
        return self._sub.slope + self._bent + self._damping * (self._step - self._centre)

    def _slope(self, now: _Forces) -> Array:
        return self._smooth_slope() + self._sub.rows.pull(now.signs) + now.pressure

    def _secants(self, now: _Forces, likely: _Forces) -> tuple[Array, Array]:
        """γD for rows and entries. Off a kink it is the secant to the force last predicted."""
        separable = self._sub.separable
        run = self.forces.signs + self._gamma * self._image - likely.signs
        rows = _ratio(now.signs - likely.signs, run, np.abs(now.signs) < 1)
        rest = np.select(
            [likely.pressure < -separable.threshold, likely.pressure > separable.threshold],
            [separable.lower, separable.upper],
            np.clip(0, separable.lower, separable.upper),
        )
        rise = now.pressure - likely.pressure
        run = self._spring * (self.landing - rest) + rise
        entries = _ratio(rise, run, ~separable.smooth_at(self.landing))
        return self._gamma * rows, self._spring * entries

    def _advance(self, direction: Array) -> float:
        """Go to the minimum along ``direction``, and return the step length."""
        sub, space = self._sub, self._sub.space
        bent, moved = self._model.bend(direction), sub.rows.apply(direction)
        weighted, stretch = space.weights * direction, sub.rows.weights * moved
        start = weighted @ self._smooth_slope()
        growth = weighted @ (bent + self._damping * direction)

        def rate(t: float) -> float:
            at = self._forces(self._step + t * direction, self._image + t * moved)[0]
            return total(
                space.comm, start + t * growth + stretch @ at.signs + weighted @ at.pressure
            )

        length = 1.0
        if rate(0.0) < 0 < rate(2.0):
            length = scipy.optimize.brentq(rate, 0.0, 2.0, xtol=1e-12, rtol=1e-5, disp=False)
        self._step = self._step + length * direction
        self._bent, self._image = self._bent + length * bent, self._image + length * moved
        return length

    def _distance(self, one: _Forces, other: _Forces) -> float:
        """The energy that the springs would take to change one set of forces into the other."""
        space, weights = self._sub.space, self._sub.rows.weights
        rows = total(space.comm, weights @ (one.signs - other.signs) ** 2) / self._gamma
        return rows + space.norm(one.pressure - other.pressure) ** 2 / self._spring

    def _gap(self, now: _Forces) -> float:
        astray = np.abs(self._sub.x - self.landing + self._step)
        rows = self._sub.rows.gap(self._image, now.signs)
        return rows + self._sub.space.dot(np.abs(now.pressure), astray)


def _ratio(rise: Array, run: Array, on_kink: Mask) -> Array:
    """``rise`` over ``run`` within [0, 1], and 1 on a kink."""
    ratio = np.divide(rise, run, out=np.zeros_like(rise), where=run != 0)
    return np.where(on_kink, 1.0, np.clip(ratio, 0, 1))
