"""One step of GSOM: the enriched direction and the search along its projection."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.collective import global_any, global_sum
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.solvers.gsom.min_subgradient import MinSub
from sparsecontrol.solvers.newton.globalization import ARMIJO, backtrack
from sparsecontrol.solvers.newton.model import Indefinite, QuadraticModel
from sparsecontrol.solvers.newton.multiplier_method import MultiplierMethod, Multipliers

_FORCING = 1e-4
# Unless the model is exact, a gap below this share of its fall is enough for one step.
_INEXACTNESS = 1e-4
# Above this γ, a failure with an exact model shows the limit of the linear solver.
_FRAGILE = 1e4
# A pinned step must gain this share of what the direction promised before any pinning.
_WORTHWHILE = 0.02
# The held rows lock x if the projection on them leaves less than this share of a step.
_LOCKED = 1e-2
_MOST_PINNINGS = 4
_TRIES, _FEW_TRIES = 40, 4
_MOST_CORRECTIONS = 3


@dataclass(eq=False)
class CompositeStep:
    """The ways to leave ``point``. All of them may raise `Indefinite`.

    Attributes:
        enrichment: γ.
        frozen: The entries that stay out of the linear system.
        multipliers: The ξ that balance the last direction, a guess at the next ones.
        enriched_share: The share of the first direction's energy that the enrichment absorbed.
        locked: Whether the rows with |ξ| < 1 left x no freedom, as on unstructured meshes at zero.
        safeguarded: Whether the augmented Lagrangian made the step, and not Algorithm 1.
    """

    type Outcome = tuple[Point, float] | None

    problem: Composite
    point: Point
    subgradient: MinSub
    model: QuadraticModel
    enrichment: float
    frozen: Mask

    def __post_init__(self) -> None:
        self._sub = sub = self.subgradient
        self._rows, self._x, self._space = sub.rows, sub.x, sub.space
        self._low, self._high = sub.separable.orthant(sub.x, sub.smallest)
        self._held = sub.active & (np.abs(sub.signs) < 1)
        self._free = (self._low < self._high) & ~self.frozen
        self.multipliers, self.enriched_share, self._change = sub.signs, 0.0, 0.0
        self.locked = self.safeguarded = False

    def plain(self) -> Outcome:
        """Lines 4 to 6 as printed: one solve, and backtracking."""
        sub = self._sub
        gammas = np.where(self.enrichment * np.abs(sub.image) <= 1, self.enrichment, 0.0)  # (10)
        direction = self._solve(sub.smallest, gammas, self._free, 0 * self._x)  # (11)
        if self._is_locked(direction):
            return self._unlocked()
        return backtrack(
            lambda s: self._try(self._project(self._x + s * direction, self._held)), _TRIES
        )

    def pinned(self) -> Outcome:
        """A full step, in which whatever would cross a kink is held on it, if it gains enough."""
        zero, free, edge = self._held, self._free, self._x
        direction = self._direction(zero, free, edge)
        promise = self._space.dot(self._sub.smallest, direction) / 2
        if promise >= 0:
            return None
        if self._is_locked(direction):
            return self._unlocked()
        moved = zero * self._rows.apply(direction)
        energy = self.enrichment * global_sum(self._space.comm, self._rows.weights @ moved**2)
        self.enriched_share = energy / -promise
        for _ in range(_MOST_PINNINGS):
            rows, entries = self._crossing(self._x + direction)
            rows, entries = rows & ~zero, entries & free
            if not global_any(self._space.comm, rows.any() or entries.any()):
                break
            edge = np.where(entries, np.clip(self._x + direction, self._low, self._high), edge)
            zero, free = zero | rows, free & ~entries
            direction = self._direction(zero, free, edge)
        new = self._try(self._project(self._x + direction, zero), _WORTHWHILE * promise)
        return (new, 1.0) if new else None

    def safeguard(self, goal: Callable[[float], tuple[float, float]]) -> Outcome:
        """The search toward the model's minimum. For ``goal`` see `MultiplierMethod`."""
        self.safeguarded, lagrangian = True, self._minimise_model(goal)
        self.multipliers, nearest = lagrangian.multipliers.signs[0][:, 0], lagrangian.prox_point
        enough = goal(lagrangian.fall)[1]
        zero = (np.abs(self.multipliers) < 1) & (self._rows.weights > 0)
        x = self._sub.projection.project(nearest, zero, self._sub.separable.smooth_at(nearest))
        # Where rows are nearly zero, the projection can undo the step or upset the multipliers.
        rough = self._try(nearest)
        if (
            rough
            and lagrangian.closed
            and self._space.norm(self.model.hessian_action(x - nearest)) > enough
        ):
            return rough, 1.0
        if new := self._try(x, self._change if rough else 0.0) or rough:
            return new, 1.0
        return backtrack(lambda s: self._try(self._x + s * (nearest - self._x)), _TRIES)

    def _is_locked(self, direction: Array) -> bool:
        """Find out whether the step is `locked`, which takes more held rows than unknowns."""
        space = self._space
        if global_sum(space.comm, self._held) < space.size:
            return False
        kept = self._sub.projection.project(self._x + direction, self._held, self._free) - self._x
        self.locked = space.norm(kept) < _LOCKED * space.norm(direction)
        return self.locked

    def _unlocked(self) -> Outcome:
        """A step in which the rows with |ξ| < 1 are enriched mildly, and are not held."""
        self.enrichment = min(self.enrichment, self.model.scales.units[0])
        slope = self._sub.smallest
        direction = self._solve(slope, self.enrichment * self._held, self._free, 0 * self._x)
        promise = _WORTHWHILE * self._space.dot(slope, direction) / 2
        return backtrack(
            lambda s: self._try(self._loosely(self._x + s * direction), promise), _FEW_TRIES
        )

    def _loosely(self, x: Array) -> Array:
        """(Prj) for the rows of (13) with |ξ| = 1 alone."""
        crossing, x = self._crossing(x)[0] & ~self._held, np.clip(x, self._low, self._high)
        free = (x > self._low) & (x < self._high)
        return np.clip(self._sub.projection.project(x, crossing, free), self._low, self._high)

    def _minimise_model(self, goal: Callable[[float], tuple[float, float]]) -> MultiplierMethod:
        sub, exact = self._sub, self.problem.smooth.quadratic and not self.model.shift
        bounds = sub.smallest - sub.slope - self._rows.slope_of(sub.signs)
        method = MultiplierMethod(self.model, Multipliers([sub.signs[:, None]], bounds), goal)
        try:
            for _ in method.stages():
                if method.closed or (not exact and method.gap <= _INEXACTNESS * method.fall):
                    break
        except (Indefinite, SolveError):
            if not exact or method.factor < _FRAGILE:
                raise
        return method

    def _solve(self, slope: Array, gammas: Array, free: Mask, fixed: Array) -> Array:
        """(11) against ``slope``, where ``gammas`` is γD and the step is ``fixed`` off ``free``."""
        curvatures = self._rows.curvatures(self._rows.weights * gammas)
        # The right-hand side grows with γ, so the tolerance refers to the subgradient.
        return self.model.solve(
            slope, curvatures, _FORCING, free=free, fixed=fixed, cap=self._sub.norm
        )

    def _direction(self, zero: Mask, free: Mask, edge: Array) -> Array:
        """The solution of (11) that takes the rows ``zero``, and fixed entries to ``edge``."""
        sub, rows, gammas = self._sub, self._rows, np.where(zero, self.enrichment, 0.0)
        slope = sub.smallest + rows.slope_of(gammas * sub.image)
        direction = self._solve(slope, gammas, free, np.where(free, 0, edge - self._x))
        self.multipliers = sub.signs + gammas * (sub.image + rows.apply(direction))
        return direction

    def _crossing(self, x: Array) -> tuple[Mask, Mask]:
        """The rows of (13), whose sign at ``x`` is not that of ξ, and the like among entries."""
        against = self._rows.image(x) * self._sub.signs < 0
        return against & (self._rows.weights > 0), (x < self._low) | (x > self._high)

    def _project(self, x: Array, zero: Mask) -> Array:
        """(Prj) for the rows ``zero``, and for those that cross before or through it."""
        free = self._low < self._high
        for correction in range(_MOST_CORRECTIONS):
            rows, entries = self._crossing(x)
            if correction and not global_any(
                self._space.comm, (rows & ~zero).any() or entries.any()
            ):
                break
            x = np.clip(x, self._low, self._high)
            zero, free = zero | rows, free & (x > self._low) & (x < self._high)
            x = self._sub.projection.project(x, zero, free)
        return np.clip(x, self._low, self._high)

    def _try(self, values: Array, wanted: float = 0.0) -> Point | None:
        """The point, if it meets (18) with an Armijo constant and changes by under ``wanted``."""
        problem, sub, rows = self.problem, self._sub, self._rows
        x = problem.clip(values)
        step, image = x.array_r - self._x, rows.image(x.array_r)
        # Written so that the rounding errors in rows that stay zero cancel.
        penalty = global_sum(self._space.comm, rows.weights @ (sub.signs * rows.apply(step)))
        penalty += rows.gap(image, sub.signs) + sub.separable.change(self._x, x.array_r)
        expected = self._space.dot(sub.slope, step) + penalty
        new = problem.try_evaluate(x) if expected < wanted else None
        if new is None:
            return None
        change = self._change = problem.smooth_change(self.point, new) + penalty
        return new if change <= min(ARMIJO * expected, wanted) else None
