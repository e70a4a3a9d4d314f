"""The end of the smoothing scheme: Newton's method on the entries that do not vanish."""

from dataclasses import dataclass

import numpy as np

from sparsecontrol.linalg.collective import anywhere, largest, total
from sparsecontrol.linalg.space import Array, Mask, Vec
from sparsecontrol.penalties.huber import Relaxed, shortened
from sparsecontrol.penalties.term import Curvature, magnitudes
from sparsecontrol.solvers.curvature import Curvatures
from sparsecontrol.solvers.newton_system import NewtonSystem
from sparsecontrol.solvers.problem import Composite, Iterate, Point
from sparsecontrol.solvers.relaxation import Relaxation, blocked

_MOST_STEPS = 12
# C x counts as zero below this share of its scale, which is what rounding leaves of a zero.
_ROUNDING = 1e-12
# Rows of an operator are held at zero by multipliers and a spring this much stiffer than the
# last Huber parabola.
_STIFFENING = 1e3


class _Kinked:
    """A term without relaxation, whose ``held`` groups stay at zero.

    Attributes:
        dual: A subgradient of ψ(|·|) in each group. In the held ones it is a multiplier.
    """

    def __init__(self, relaxed: Relaxed, scale: float, held: Mask) -> None:
        self.term, self._prior, self.held = relaxed.term, relaxed.prior, held
        self._rounding = _ROUNDING * max(scale, largest(self.term.space.comm, relaxed.size))
        self._tiny = self._rounding if self.term.operator is not None else 1e-100 * scale
        self._steepest = self._prior.derivatives(np.array([self._tiny]))[0][0]
        self._spring = _STIFFENING * relaxed.prior.parabola(relaxed.huber)[1]
        self.dual, self._axis = relaxed.dual, _directions(relaxed.image)

    def entries(self) -> Mask:
        """The entries of x that are held, if the term is on x itself."""
        if self.term.operator is None:
            return np.repeat(self.held, self.term.group)
        return np.zeros(len(self.term.space.weights), bool)

    def look(self, x: Vec) -> None:
        """Evaluate at ``x``."""
        self._image = self.term.image(x)
        self._size = magnitudes(self._image)
        apart = self._size > self._tiny
        self._axis = np.where(apart[:, None], _directions(self._image), self._axis)
        self._m = np.maximum(self._size, self._tiny)
        self._first, self._second = self._prior.derivatives(self._m)
        multiplier = self.dual if self.term.operator is not None else 0.0
        self.dual = np.where(self.held[:, None], multiplier, self._first[:, None] * self._axis)
        self.zeros = ~apart & (self.term.weights > 0)

    def balance(self, gradient: Vec, movable: Mask) -> Vec:
        """Cancel what the held entries can of ``gradient``, and let go those it overpowers."""
        term = self.term
        if term.operator is not None:
            return gradient
        force = (movable * gradient.array_r / term.scale).reshape(-1, term.group)
        wanted = -force * (self.held / np.where(self.held, term.weights, 1))[:, None]
        self._release(wanted)
        multiplier = shortened(wanted, self._steepest)
        self.dual = self.dual + multiplier
        return gradient + term.adjoint(term.weights[:, None] * multiplier)

    def _release(self, wanted: Array) -> None:
        leaving = self.held & (magnitudes(wanted) > self._steepest)
        self._axis = np.where(leaving[:, None], _directions(wanted), self._axis)
        self.held = self.held & ~leaving

    def value(self) -> float:
        """This rank's share of the term."""
        return float(self.term.weights @ self._prior.psi(np.where(self.zeros, 0, self._size)))

    def loose(self) -> bool:
        """Whether a held group is not yet zero."""
        return anywhere(self.term.space.comm, self.held & ~self.zeros)

    def tension(self) -> Array:
        """The force of the springs."""
        return self._spring * self.held[:, None] * self._image

    def curvature(self) -> Curvature:
        """The Hessian of ψ(|·|), and the springs."""
        weights = self.term.weights
        along = weights * np.where(self.held, self._spring, self._second)
        if self.term.group == 1:
            return Curvature(self.term, along)
        across = np.minimum(self._first / self._m, self._spring)
        return Curvature(
            self.term, weights * np.where(self.held, self._spring, across), along, self._axis
        )

    def advance(self, step: Vec) -> None:
        """Update the multipliers, and hold the groups that ``step`` carries through zero."""
        image = self._image + self.term.apply(step)
        beyond = np.einsum("ij,ij->i", image, self._axis) < -self._tiny
        crossing = beyond & ~self.held & (self.term.weights > 0)
        if self.term.operator is not None:
            wanted = self.dual + self._spring * self.held[:, None] * image
            self._release(wanted)
            self.dual = shortened(wanted, self._steepest)
        self.held = self.held | crossing


def _directions(values: Array) -> Array:
    lengths = magnitudes(values)[:, None]
    return np.divide(values, lengths, out=np.zeros_like(values), where=lengths > 0)


@dataclass(eq=False)
class ExactZeros:
    """The user's problem near ``start``, whose small groups are taken to be zero.

    Terms with a Huber parameter of the user's keep it.

    Attributes:
        scales: The size of C x that the problem suggests, for each term.
        strict: Whether only groups that vanish already are taken to be zero.
    """

    start: Relaxation
    scales: list[float]
    strict: bool = False

    def __post_init__(self) -> None:
        self._problem: Composite = self.start.problem
        self._kinked = {
            i: _Kinked(each, scale, each.small & (each.size == 0 if self.strict else True))
            for i, (each, scale) in enumerate(zip(self.start.terms, self.scales, strict=True))
            if each.prior.huber is None
        }

    def _held(self) -> Mask:
        return np.any([each.entries() for each in self._kinked.values()], axis=0)

    def measure(self, point: Point) -> Iterate:
        """The objective and the optimality residual at ``point``."""
        problem, space, x = self._problem, self._problem.space, point.x
        self._smooth = {
            i: Relaxed(each.term, each.prior.huber, each.term.image(x))
            for i, each in enumerate(self.start.terms)
            if each.prior.huber is not None
        }
        for kinked in self._kinked.values():
            kinked.look(x)
        parts = [part for _, part in sorted((self._smooth | self._kinked).items())]
        forces = (part.term.adjoint(part.term.weights[:, None] * part.dual) for part in parts)
        gradient = sum(forces, point.gradient)
        for kinked in self._kinked.values():
            gradient = kinked.balance(gradient, ~blocked(problem, x.array_r, -gradient.array_r))
        self._gradient, self._movable = gradient, ~blocked(problem, x.array_r, -gradient.array_r)
        residual = space.norm(self._movable * space.slope(gradient)) / problem.gradient_scale
        values = [part.bound() if isinstance(part, Relaxed) else part.value() for part in parts]
        return Iterate(
            x,
            point.value + total(space.comm, values) + problem.constant,
            residual,
            {"regularization": 0.0, "step": 1.0, "huber": 0.0},
            duals=[part.dual for part in parts],
            zeros=[part.small if isinstance(part, Relaxed) else part.zeros for part in parts],
        )

    def solve(self, system: NewtonSystem, curvatures: Curvatures, rtol: float) -> list[Iterate]:
        """Iterates that descend to a stationary point, or none if the zeros were the wrong ones.

        Where rounding bars ``rtol``, they end as near to it as they come.
        """
        problem, x = self._problem, self.start.point.x.array_r
        iterates: list[Iterate] = []
        for _ in range(_MOST_STEPS):
            point = problem.try_evaluate(problem.clip(np.where(self._held(), 0, x)))
            if point is None:
                return []
            iterate = self.measure(point)
            if not any([each.loose() for each in self._kinked.values()]):  # noqa: C419 (collective)
                level = iterate.objective - _ROUNDING * abs(iterate.objective)
                iterates = [each for each in iterates if each.objective >= level]
                if level <= self.start.objective:
                    iterates.append(iterate)
                if iterate.residual <= max(rtol, 1e-14):
                    return iterates
            step = self._newton_step(system, curvatures, point, iterate.residual)
            if system.indefinite:
                return []
            for kinked in self._kinked.values():
                kinked.advance(step)
            x = (point.x + step).array_r
        return iterates if iterates and iterates[-1].residual <= 1e-10 else []

    def _newton_step(
        self, system: NewtonSystem, curvatures: Curvatures, point: Point, residual: float
    ) -> Vec:
        blocks = [each.curvature() for each in self._kinked.values()]
        blocks += [each.curvature(each.regularization(each.dual)) for each in self._smooth.values()]
        rhs, forcing = -self._gradient, float(np.clip(residual, 1e-6, 1e-3))
        for each in self._kinked.values():
            if each.term.operator is not None:
                rhs -= each.term.adjoint(each.term.weights[:, None] * each.tension())
                forcing = 1e-9
        system.update(curvatures.at(point), 0.0, blocks, self._movable & ~self._held())
        return system.solve(rhs, forcing)
