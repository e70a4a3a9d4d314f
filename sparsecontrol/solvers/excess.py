"""The second test of convergence: how far the objective may still lie above its minimum.

For multipliers ξ of the penalties and bounds, with the residual r = ∇f + Cᵀξ, weak duality bounds
the fall of the Newton model of f by gap(ξ) + ½ rᵀH⁻¹r. H may be singular, so ξ may move too: with
D = room²/τ, where room is the distance of a multiplier from its limit, λ = rᵀ(H + CᵀDC)⁻¹r ≤ τ
proves that r can be shared between H and multipliers that stay feasible (Dikin's ellipsoid). No
mode can hide another in λ, and scaling the unknowns does not change it.
"""

from dataclasses import dataclass, replace
from hashlib import blake2b
from weakref import WeakKeyDictionary

import numpy as np

from sparsecontrol.composite.problem import Composite, Iterate, Point
from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.linalg.collective import global_any, global_max, global_sum
from sparsecontrol.linalg.matrices import diagonal_matrix
from sparsecontrol.linalg.space import Array, Mask, Space, Vec
from sparsecontrol.penalties.concave import Concave
from sparsecontrol.penalties.separable import Separable
from sparsecontrol.penalties.term import Term, TermHessian, magnitudes, ratio
from sparsecontrol.solvers.newton.system import NewtonSystem

_EPS = np.finfo(float).eps
# Where f is flat, points are compared up to this many times the size of x away.
_RADIUS = 100.0
# A mass matrix exceeds this share of its lumped form on every kind of cell, with a margin for a
# reduced Hessian whose other part is indefinite.
_LUMPED_SHARE = 1e-3
# An entry this near to a kink or a bound, as a share of the largest, may take a multiplier there.
_NEAR = 1e-4
_EQUILIBRATIONS = 6


@dataclass(frozen=True)
class Excess:
    """An estimate from above of the objective less its minimum, and how much of it is allowed.

    Attributes:
        rounding: Whether ``allowed`` is the objective's rounding error, not a share of its size.
    """

    value: float
    allowed: float
    rounding: bool = False


# For each constant Hessian, so that a problem that is solved again unchanged costs no PDE solve.
_LATEST = WeakKeyDictionary[Hessian, tuple[bytes, Excess]]()


def measure_excess(problem: Composite, last: Iterate, system: NewtonSystem, rtol: float) -> Excess:
    """The excess at ``last``, which may be ``rtol`` of the objective, or its rounding error."""
    point = problem.evaluate(last.x)
    if last.excess or not (problem.is_separable and problem.smooth.quadratic):
        return _measure(problem, point, last, system, rtol)
    arrays = [last.x.array_r, point.gradient.array_r, problem.lower, problem.upper]
    arrays += [np.array([rtol, last.objective]), *(term.weights for term in problem.terms)]
    key, hessian = (
        blake2b(b"".join(a.tobytes() for a in arrays)).digest(),
        problem.smooth.hessian(last.x),
    )
    if global_any(problem.space.comm, _LATEST.get(hessian, (None,))[0] != key):
        _LATEST[hessian] = key, _measure(problem, point, last, system, rtol)
    return _LATEST[hessian][1]


def _measure(
    problem: Composite, point: Point, last: Iterate, system: NewtonSystem, rtol: float
) -> Excess:
    # An objective whose minimum is zero has no size of its own, so the rounding of data counts.
    fall = abs(problem.origin_objective - last.objective) if problem.smooth.quadratic else 0.0
    allowed = max(rtol * abs(last.objective), _EPS**2 * fall) or _EPS**2 * _fall_of_f(
        problem, point
    )
    own = last.excess() if last.excess else None
    excess = _Model(problem, point, last, system).excess if own is None else lambda _: own
    if (value := excess(allowed)) <= allowed:
        return Excess(value, allowed)
    noise, size = _rounding_error(problem, point), abs(last.objective)
    if size <= 3 * noise <= 1e-20 * abs(problem.origin_objective):  # An exact fit.
        return Excess(size, 3 * noise, rounding=True)
    at_zero = problem.origin_objective == 0 and size > 0 and not problem.limits
    if at_zero and size <= 100 * _EPS * _fall_of_f(
        problem, problem.origin
    ):  # x is zero's rounding.
        return _measure(problem, problem.origin, replace(last, objective=0.0), system, rtol)
    return Excess(value, allowed) if noise <= allowed else Excess(excess(noise), noise, True)


def _hessian_at(problem: Composite, point: Point) -> Hessian:
    """The Hessian, or differences of gradients where f has none."""
    if problem.smooth.has_hessian:
        return problem.smooth.hessian(point.x)
    space = problem.space
    reach = 1e-6 * (space.norm(point.x.array_r) or space.norm(1.0))

    def apply(step: Vec) -> Vec:
        length = reach / (space.norm(step.array_r) or 1.0)
        for signed in (length, -length):
            if near := problem.try_evaluate(point.x + signed * step):
                return (near.gradient - point.gradient) / signed
        return 0 * step

    return Hessian(apply)


def _with_diagonal(hessian: Hessian, space: Space) -> Hessian:
    """A Hessian that is only an action, with a diagonal from Bradley and Murray's equilibration."""
    if hessian.sparse is not None:
        return hessian
    random, scale = np.random.default_rng(space.comm.rank), np.ones(len(space.weights))
    for _ in range(_EQUILIBRATIONS):
        probes = (space.vector(scale * random.standard_normal(len(scale))) for _ in range(2))
        sizes = np.hypot(*(scale * hessian.apply(probe).array_r for probe in probes))
        scale = scale / np.sqrt(np.where(sizes > 0, sizes, 1))
    diagonal = diagonal_matrix(space.comm, 1 / scale**2)
    return replace(hessian, sparse=diagonal, stand_in=True)


def _fall_of_f(problem: Composite, point: Point) -> float:
    """What a steepest descent step on f alone would gain."""
    slope = problem.space.vector(problem.space.slope(point.gradient))
    curvature = abs(_hessian_at(problem, point).apply(slope).dot(slope))
    return slope.dot(point.gradient) ** 2 / curvature if curvature else 0.0


def _rounding_error(problem: Composite, point: Point) -> float:
    """How much the objective changes with the last bits of x."""
    space, x = problem.space, point.x.array_r
    objective = problem.objective(point)
    noise: float = 4 * _EPS * (abs(point.value) + abs(objective - point.value))
    for seed in range(3):
        bits = np.random.default_rng([seed, space.comm.rank]).uniform(-4, 4, len(x))
        if near := problem.try_evaluate(problem.clip(x * (1 + _EPS * bits))):
            noise = max(noise, abs(problem.objective(near) - objective))
    return noise


class _Model:
    """The Newton model of f at an iterate, with the penalties and bounds as they are.

    Terms with a proximal map get their multipliers from the gradient, and the others from the
    method. A concave term is replaced by its tangent.
    """

    def __init__(
        self, problem: Composite, point: Point, last: Iterate, system: NewtonSystem
    ) -> None:
        self._problem, self._point, self._system = problem, point, system
        self._space, self._hessian = (
            problem.space,
            _with_diagonal(_hessian_at(problem, point), problem.space),
        )
        plain = [term for term in problem.terms if Separable.covers([term])]
        plain = plain if Separable.covers(plain) else [t for t in plain if t.group == 1]
        self._separable = Separable(problem.space, plain, problem.lower, problem.upper)
        given = zip(problem.terms, last.duals or [], last.zeros or [], strict=False)
        self._rows = [_Rows(*each, point.x) for each in given if each[0] not in plain]
        gradient = sum((rows.gradient() for rows in self._rows), point.gradient)
        self._slope = problem.space.slope(gradient)
        self._free = problem.movable & ~np.any([rows.held() for rows in self._rows], axis=0)
        x = point.x.array_r
        self._near = self._separable.snap(x, _NEAR * global_max(self._space.comm, np.abs(x)))

    def excess(self, allowed: float) -> float:
        """A bound that holds if it is at most ``allowed``, and otherwise an estimate."""
        tau = max(allowed, 1e-290)
        first = self._bound(self._slope, tau)
        x = self._point.x.array_r
        face = self._free & self._separable.smooth_at(x)
        if first <= allowed:
            return np.inf if self._is_saddle(face, tau) else first
        # The rounding of a stiff mode can hide the multipliers. A step on the face reveals them.
        residual = face * self._separable.pseudo_gradient(x, self._slope)
        step, decrement = self._newton(residual, 0.0, face, tau)
        if decrement > 2 * allowed:
            return min(first, decrement / 2)
        return min(
            first, self._bound(self._slope + self._space.slope(self._system.apply(step)), tau)
        )

    def _is_saddle(self, face: Mask, tau: float) -> bool:
        """Whether an assembled Hessian curves downward on the entries off their kinks."""
        if self._rows or not self._hessian.complete or self._problem.smooth.convex:
            return False
        space, x = self._space, self._point.x.array_r
        margin = 1e-8 * np.abs(self._hessian.sparse.getDiagonal().array_r)  # type: ignore[union-attr]
        diagonal = margin + space.weights * self._shift(tau)
        self._system.update(self._hessian, diagonal, self._separable.curvatures(x), face)
        self._system.solve(space.vector(space.weights), 1e-2)
        return self._system.indefinite

    def _bound(self, predicted: Array, tau: float) -> float:
        """The bound with the multipliers that best balance the slope ``predicted``."""
        space, separable, x = self._space, self._separable, self._point.x.array_r
        multipliers = separable.pseudo_gradient(self._near, predicted) - predicted
        residual = self._free * (self._slope + multipliers)
        gap = max(separable.change(self._near, x) - space.dot(multipliers, x - self._near), 0.0)
        gap += global_sum(space.comm, [rows.gap() for rows in self._rows])
        plainly = gap + space.dot(residual, ratio(residual, self._floor(tau))) / 2
        if plainly <= tau or gap > tau:
            return plainly if plainly <= tau else gap
        room = space.weights * separable.room(self._near, predicted)
        diagonal = np.where(self._free, np.minimum(room / np.sqrt(tau), 1e100) ** 2, 0)
        step, decrement = self._newton(residual, diagonal, self._free, tau)
        bound = gap + decrement
        return max(bound, self._true_fall(step, decrement, tau)) if bound <= tau else bound

    def _true_fall(self, step: Vec, decrement: float, tau: float) -> float:
        """The fall further along ``step``, where the curvature of the model may have ended."""
        problem, space, x = self._problem, self._space, self._point.x.array_r
        if problem.smooth.quadratic or not (decrement and problem.has_convex_penalty):
            return 0.0
        near = 1e-3 * (space.norm(x) or np.inf) / space.norm(step.array_r)
        probe = problem.try_evaluate(
            problem.clip(x + min(10 * tau / decrement, near) * step.array_r)
        )
        return problem.objective(self._point) - problem.objective(probe) if probe else 0.0

    def _shift(self, tau: float) -> Array:
        """The δ, as a curvature for each entry, that costs τ at the radius."""
        space, x, sparse = self._space, self._point.x.array_r, self._hessian.sparse
        size = space.dot(x, x) or (tau / self._problem.gradient_scale) ** 2 * 1e24 or 1.0
        shift = np.full(len(x), tau / (_RADIUS**2 * size))
        # The diagonal of H, or of its sparse part, and the bounds tell the unit of each entry.
        diagonal = 0 * x if sparse is None else np.abs(space.slope(sparse.getDiagonal()))
        if self._hessian.knows_diagonal:
            share = tau / (_RADIUS**2 * (space.dot(diagonal * x, x) or 1e12 * tau))
            return np.where(diagonal > 0, np.clip(share, 10 * _EPS, 1e-10) * diagonal, shift)
        for metric in (diagonal, ratio(1.0, self._problem.upper - self._problem.lower) ** 2):
            if size := space.dot(metric * x, x):
                shift = np.where(
                    metric > 0, np.minimum(shift, tau * metric / (_RADIUS**2 * size)), shift
                )
        return shift

    def _floor(self, tau: float) -> Array:
        """A curvature for each entry that the shifted Hessian exceeds."""
        hessian, shift = self._hessian, self._shift(tau)
        if hessian.sparse is None or hessian.knows_diagonal:
            return shift
        sums, diagonal = (
            self._space.slope(v) for v in (hessian.sparse.getRowSum(), hessian.sparse.getDiagonal())
        )
        return shift + _LUMPED_SHARE * np.where(sums > 0.5 * diagonal, np.maximum(sums, 0), 0)

    def _newton(
        self, residual: Array, diagonal: Array | float, free: Mask, tau: float
    ) -> tuple[Vec, float]:
        """The step against ``residual`` and its λ, which is infinite if it cannot be measured."""
        space, system = self._space, self._system
        rhs, size = space.vector(-space.weights * residual), space.norm(residual)
        # More than this would not change λ, and would make the system harder to solve.
        enough = 100 * space.size * size**2 / tau
        blocks = self._separable.curvatures(self._near)
        blocks += [block for rows in self._rows for block in rows.hessians(tau, enough)]
        # What CG leaves of the residual must be too small to matter, however flat f is along it.
        worst = space.dot(residual, ratio(residual, self._floor(tau)))
        rtol = float(np.clip(np.sqrt(tau / (worst or tau)), 1e-12, 1e-2))
        for growth in 1e3 ** np.arange(3 if self._problem.smooth.quadratic else 12):
            shift = growth * space.weights * self._shift(tau)
            system.update(self._hessian, diagonal + shift, blocks, free)
            step = system.solve(rhs, rtol)
            if not system.indefinite and (decrement := step.dot(rhs)) >= 0:
                return step, decrement
        return step, np.inf


class _Rows:
    """A term whose multipliers ``duals`` and vanishing groups ``zeros`` come from the method."""

    def __init__(self, term: Term, duals: Array, zeros: Mask, x: Vec) -> None:
        self._term, self._duals, self._image = term, duals, term.image(x)
        self._zeros = zeros & (term.weights > 0)

    def gradient(self) -> Vec:
        return self._term.adjoint(self._term.weights[:, None] * self._duals)

    def gap(self) -> float:
        """This rank's share of the duality gap."""
        if not self._term.penalty.convex:
            return 0.0
        slack = magnitudes(self._image) - np.einsum("ij,ij->i", self._duals, self._image)
        return float(self._term.weights @ np.maximum(slack, 0))

    def held(self) -> Mask:
        """The entries of x that a concave term keeps at zero."""
        term = self._term
        if term.operator is None and not (term.penalty.convex or term.penalty.huber):
            return np.repeat(self._zeros, term.group)
        return np.zeros(len(term.space.weights), bool)

    def hessians(self, tau: float, enough: float) -> list[TermHessian]:
        """CᵀDC, with eigenvalues up to about ``enough``."""
        term, prior = self._term, self._term.penalty
        if isinstance(prior, Concave) and prior.huber:
            return [TermHessian(term, term.weights * self._zeros * prior.parabola(prior.huber)[1])]
        most = enough * term.unit_diagonal()
        lengths = magnitudes(self._duals)
        room = np.maximum(1 - lengths, 0) if prior.convex else self._zeros
        along = np.minimum((term.weights * room) ** 2 / tau, most)
        if term.group == 1:
            return [TermHessian(term, along)]
        # A multiplier on its sphere may turn by a small angle, against the curvature of the norm.
        turning = np.minimum((1e-3 * term.weights) ** 2 / tau, most)
        across = turning / (1 + ratio(turning * magnitudes(self._image), term.weights))
        axis = self._duals * ratio(1.0, lengths)[:, None]
        return [TermHessian(term, np.maximum(across, along), along, axis)]
