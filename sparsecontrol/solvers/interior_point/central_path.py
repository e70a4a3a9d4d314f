"""A strictly interior point with its multipliers, and Mehrotra's step along the central path."""

import numpy as np

from sparsecontrol.composite.problem import Composite, Point
from sparsecontrol.linalg.collective import anywhere, largest, smallest, total
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.penalties.penalty import L1
from sparsecontrol.penalties.term import Curvature, Term, magnitudes
from sparsecontrol.solvers.interior_point.barriers import Absolute, Barrier, Bound
from sparsecontrol.solvers.interior_point.cone_barrier import Norm
from sparsecontrol.solvers.method import Settings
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
        pull: Σ Cᵀξ, what the barriers add to the gradient of f.
        force: The size of the gradient at zero, which makes stationarity relative.
        energy: A guess of how far the objective can fall from zero.
        typical: The curvature of f along that gradient.
    """

    def __init__(self, problem: Composite, settings: Settings) -> None:
        self._problem, self._rtol, self._comm = problem, settings.rtol, problem.space.comm
        self.system = NewtonSystem(problem.space, settings.linear)
        movable = problem.lower < problem.upper
        self._movable = movable if anywhere(self._comm, ~movable) else None
        self._shift = 0.0
        terms = [term for term in problem.terms if anywhere(self._comm, term.weights)]
        probe = self._probe(terms)
        reach = largest(self._comm, np.abs(probe.array_r))
        margin = np.minimum(reach, (problem.upper - problem.lower) / 2)
        inside = np.clip(problem.start.array_r, problem.lower + margin, problem.upper - margin)
        self.point = problem.evaluate(problem.space.vector(inside))
        self.barriers = [self._penalty_barrier(term, probe, reach) for term in terms]
        for side, bound in ((1.0, problem.lower), (-1.0, problem.upper)):
            present = movable & np.isfinite(bound)
            if anywhere(self._comm, present):
                measure, offset = problem.space.weights, np.where(present, -side * bound, 0)
                size = min(reach, largest(self._comm, margin[present]))
                push = self.energy / (size * total(self._comm, measure))
                term = Term(L1(push), problem.space, push * measure * present, measure)
                term.scale, term.offset = side, offset
                self.barriers.append(Bound(term, size, self.point.x))
        self._mass = total(self._comm, [barrier.mass() for barrier in self.barriers])
        self._milestones: list[tuple[float, list[Array]]] = []
        self._settle()

    def _probe(self, terms: list[Term]) -> Vec:
        """Set the scales, and return a step from zero that has about the size of the solution."""
        problem, space = self._problem, self._problem.space
        origin = problem.origin
        gradient, images = origin.gradient.copy(), [term.image(origin.x) for term in terms]
        for term, image in zip(terms, images, strict=True):
            if anywhere(self._comm, image):
                sizes = magnitudes(image)
                gradient += term.adjoint(
                    (term.weights / np.where(sizes, sizes, 1))[:, None] * image
                )
        if not gradient.norm():
            gradient = problem.first.gradient if problem.first.gradient.norm() else gradient
        self.force = space.dual_norm(gradient) or 1.0
        direction = space.vector(space.slope(gradient) if gradient.norm() else 1.0)
        hessian = problem.smooth.hessian(origin.x)
        bending = abs(hessian.apply(direction).dot(direction))
        for term, image in zip(terms, images, strict=True):
            if distance := total(self._comm, term.weights * magnitudes(image)):
                speed = total(self._comm, term.weights * magnitudes(term.apply(direction)))
                bending += speed**2 / distance
        length = space.norm(direction.array_r)
        fallback = length / (space.norm(problem.start.array_r) or space.norm(1.0))
        self.typical = bending / length**2 or fallback
        probe = direction / self.typical
        if hessian.complete:  # A stiffness matrix makes the step along the gradient far too short.
            flat = [Curvature(term, 0 * term.weights) for term in terms]
            self.system.update(hessian, 1e-5 * self.typical * space.weights, flat, self._movable)
            newton = self.system.solve(gradient, 1e-2)
            useful = newton.dot(gradient) > probe.dot(gradient) and not self.system.indefinite
            probe = newton if useful else probe
        # It goes uphill, so its mirror image is what the bounds limit.
        limited = origin.x - problem.clip((origin.x - probe).array_r)
        probe = limited if limited.dot(gradient) > 0 else probe
        for _ in range(0 if problem.smooth.quadratic else _MOST_TRIES):
            trial, promised = problem.try_evaluate(origin.x - probe), origin.gradient.dot(probe)
            if promised <= 0 or (trial and trial.value <= origin.value - 0.1 * promised):
                break
            probe = probe / 4
        self.energy = abs(probe.dot(gradient)) or 1.0
        return probe

    def _penalty_barrier(self, term: Term, probe: Vec, reach: float) -> Barrier:
        x = self.point.x
        spread = total(self._comm, term.weights * magnitudes(term.apply(probe)))
        present = total(self._comm, term.weights * magnitudes(term.image(x)))
        # Each barrier starts with an equal share of the gap. One that started sharper than the
        # others would bend the path at every kink.
        size = max(spread, present, self.energy) / total(self._comm, term.weights)
        return (Absolute if term.group == 1 else Norm)(term, size, x)

    def _gathered(self, duals: list[Array]) -> Vec:
        """Σ Cᵀ(weights · duals)."""
        result = self._problem.space.vector()
        for barrier, values in zip(self.barriers, duals, strict=True):
            result += barrier.term.adjoint(barrier.term.weights[:, None] * values)
        return result

    def _mean_product(self, length: float) -> float:
        products = total(self._comm, [barrier.products(length) for barrier in self.barriers])
        return products / self._mass if self._mass else 0.0

    def _settle(self) -> None:
        self.mu = self._mean_product(0.0)
        self.pull = self._gathered([barrier.duals() for barrier in self.barriers])

        if not self._milestones or self.mu < self._milestones[-1][0] / 5:
            balances = [barrier.balance() for barrier in self.barriers]
            self._milestones = [*self._milestones[-1:], (self.mu, balances)]

    def active(self) -> list[Mask]:
        """For each barrier, the groups that head for their kink or bound.

        Comparing with an earlier point of the path, as Tapia's indicator does, needs no scale.
        """
        return [b.active(old) for b, old in zip(self.barriers, self._milestones[0][1], strict=True)]

    def stationarity(self, point: Point) -> float:
        """The relative size of the gradient of the Lagrangian at ``point``."""
        slope = self._problem.space.slope(point.gradient + self.pull)
        movable = 1 if self._movable is None else self._movable
        return self._problem.space.norm(slope * movable) / self.force

    def _direction(self, mu: float, *, correct: bool, error: float) -> tuple[Vec, float]:
        """The Newton step toward ``mu``, and the length at which it leaves the interior."""
        aims = [barrier.aim(mu, correct=correct) for barrier in self.barriers]
        rhs = -(self.point.gradient + self._gathered(aims))
        size = self._problem.space.dual_norm(rhs)
        step = self.system.solve(rhs, min(0.1, error * self.force / size) if size else 0.1)
        return step, smallest(self._comm, [barrier.follow(step) for barrier in self.barriers])

    def _predict(self, error: float) -> float | None:
        """Factorise, with curvature added until the matrix is positive definite, and aim at 0."""
        problem = self._problem
        hessian = problem.smooth.hessian(self.point.x)
        curvatures = [barrier.linearise(self.point.x) for barrier in self.barriers]
        self._shift = self._shift / 4 if self._shift > 1e-12 * self.typical else 0.0
        for _ in range(_MOST_TRIES):
            diagonal = self._shift * problem.space.weights
            self.system.update(hessian, diagonal, curvatures, self._movable)
            _, longest = self._direction(0.0, correct=False, error=error)
            if not self.system.indefinite:
                return longest
            least = 1e-12 if problem.smooth.quadratic else 1e-4
            self._shift = max(10 * self._shift, least * self.typical)
        return None

    def step(self) -> float:
        """Take one predictor-corrector step, and return its length. Zero means failure."""
        stationarity = self.stationarity(self.point)
        error = max(1e-2 * (self.mu or stationarity**2), 1e-3 * self._rtol)
        longest = self._predict(error)
        if longest is None:
            return 0.0
        target = self.mu * (self._mean_product(min(longest, 1)) / (self.mu or 1)) ** 3
        guarded = bool(self._shift) or not self._problem.smooth.quadratic
        if guarded:  # Otherwise the path is left behind while f is still being learnt.
            target = max(target, min(self.mu, 1e-2 * stationarity))
        for correct in (True, False):
            step, longest = self._direction(target, correct=correct, error=error)
            length = min(1.0, _FRACTION * longest)
            found = self._search(step, length, target) if guarded else self._move(step, length)
            if found is not None:
                if found[1] < length / 2:  # The Hessian promised too much, so trust it less.
                    self._shift = max(8 * self._shift, 1e-2 * self.typical)
                self.point, length = found
                for barrier in self.barriers:
                    barrier.advance(length)
                self._settle()
                return length
        return 0.0

    def _move(self, step: Vec, length: float) -> tuple[Point, float] | None:
        problem = self._problem
        new = problem.try_evaluate(problem.clip(self.point.x.array_r + length * step.array_r))
        return None if new is None else (new, length)

    def _search(self, step: Vec, length: float, mu: float) -> tuple[Point, float] | None:
        """Backtrack until the barrier function falls, or changes by less than it can resolve."""

        def barriers(length: float) -> float:
            return total(self._comm, [barrier.merit(length, mu) for barrier in self.barriers])

        slope = self.point.gradient.dot(step) + barriers(1e-7 * length) / (1e-7 * length)
        noise = 1e-15 * (self.energy + abs(self.point.value))
        for _ in range(_MOST_TRIES if slope <= noise else 0):
            if found := self._move(step, length):
                change = self._problem.smooth_change(self.point, found[0]) + barriers(length)
                if change <= 1e-4 * length * slope + noise:
                    return found
            length /= 2
        return None
