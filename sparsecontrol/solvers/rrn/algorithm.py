"""The R-regularized Newton scheme for concave penalties, and iterative reweighting.

Hintermüller and Wu, "A superlinearly convergent R-regularized Newton scheme for variational
models with concave sparsity-promoting priors". docs/concave.md gives the reason for each
departure from the paper.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsecontrol.checks import fraction, positive
from sparsecontrol.composite.problem import Composite, Iterate, Point
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.solvers.method import NO_DESCENT, Iterates, SecondOrder, Settings
from sparsecontrol.solvers.newton.hessians import HessianSource, typical_curvature
from sparsecontrol.solvers.rrn.huber import Relaxed, prior_of
from sparsecontrol.solvers.rrn.polish import ActiveSetPolish
from sparsecontrol.solvers.rrn.polish_terms import ActiveSetTerm, HuberTerm, PolishTerm
from sparsecontrol.solvers.rrn.relaxation import Relaxation
from sparsecontrol.solvers.rrn.start import image_scales, single_entry, warm_huber
from sparsecontrol.solvers.rrn.step import RegularizedNewton

# The share of its first value below which rounding decides what is under the Huber parameter.
_SMALLEST_HUBER = 1e-14
# The share below which rows are left under it, and a gap stands in for exact zeros.
_FADED = 1e-8
_NOTICEABLE = 1e-9
_SETTLED = 0.3  # η
# A residual within this multiple of its rounding error can fall no further.
_NOISE, _MOST_IDLE = 3.0, 5
# The share of the small rows of an operator that may be undecided when they are set to zero.
_UNDECIDED = 1e-3
_TOO_SHARP = (
    "rounding errors under so small a huber keep the residual from falling. Raise huber or rtol, "
    "or pass huber=None for exact zeros"
)


@dataclass(frozen=True, kw_only=True)
class RRN(SecondOrder):
    """Algorithm 3.6, inside the smoothing scheme of Algorithm 5.1. It finds a local minimum.

    Args:
        initial_huber: The Huber parameter to begin with. The default comes from the problem's
            scale, except that a start other than zero begins at a penalty's own ``huber``.
        reduction: The paper's ν, the factor by which the Huber parameter falls at a time.
        hessian, memory: See `SecondOrder`.
    """

    name: ClassVar[str] = "rrn"
    default_iterations: ClassVar[int] = 1000
    _adaptive: ClassVar[bool] = True

    initial_huber: float | None = None
    reduction: float = 0.2

    def __post_init__(self) -> None:
        if self.initial_huber is not None:
            positive(self.initial_huber, "initial_huber")
        super().__post_init__()
        fraction(self.reduction, "reduction")

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        return _Smoothing(self, problem, settings).run()


@dataclass(frozen=True, kw_only=True)
class IRLS(RRN):
    """Iteratively reweighted least squares: `RRN` with the weight of R fixed at 1."""

    name: ClassVar[str] = "irls"
    default_iterations: ClassVar[int] = 5000
    _adaptive: ClassVar[bool] = False


class _Smoothing:
    """One run of Algorithm 5.1, which ends at each penalty's own Huber parameter or at zero."""

    def __init__(self, method: RRN, problem: Composite, settings: Settings) -> None:
        self._method, self._problem, self._rtol = method, problem, settings.rtol
        self._accepted, point = max(settings.goal, settings.rtol), problem.first
        typical = typical_curvature(problem, point, problem.space.slope(point.gradient))
        self._curvatures = HessianSource(problem, method, typical)
        self._newton = RegularizedNewton(
            problem, self._curvatures, typical, settings, method._adaptive
        )
        self._reason = NO_DESCENT
        self._scales = image_scales(problem, typical)
        self._goals = [prior_of(term).huber or 0.0 for term in problem.terms]

    def run(self) -> Iterates:
        """Yield the iterates. A run from zero ends no higher than zero or its best single entry."""
        problem = self._problem
        cold = problem.start.equal(problem.clip(0.0))
        here = self._begin(problem.first, cold)
        if (
            not cold
            and not all(self._goals)
            and (start := self._as_it_is(here)).residual <= self._rtol
        ):
            yield start
        last = yield from self._descend(here)
        if cold and last and (restart := self._restart(last)):
            last = yield from self._descend(restart)
        if last:
            yield last
        return self._reason

    def _begin(self, point: Point, cold: bool) -> Relaxation:
        hubers = []
        for term, goal, scale in zip(self._problem.terms, self._goals, self._scales, strict=True):
            default = scale if cold else goal or warm_huber(term, point) or scale
            hubers.append(max(goal, self._method.initial_huber or default))
        return Relaxation(self._problem, point, hubers)

    def _sharpened(self, here: Relaxation) -> Relaxation:
        """Line 7."""
        pairs = zip(self._goals, here.hubers, strict=True)
        hubers = [max(goal, self._method.reduction * huber) for goal, huber in pairs]
        return Relaxation(self._problem, here.point, hubers)

    def _restart(self, last: Iterate) -> Relaxation | None:
        """A lower point to start again from, if the first descent ended in a poor local minimum."""
        problem = self._problem
        point = single_entry(problem) or problem.origin
        if problem.objective(point) >= last.objective - _NOTICEABLE * abs(last.objective):
            return None
        here = self._begin(point, cold=False)
        while here.objective > last.objective and here.hubers != self._goals:
            here = self._sharpened(here)
        return here

    def _descend(self, here: Relaxation) -> Generator[Iterate, None, Iterate | None]:
        """Yield the iterates short of a stationary point, and return that if it is reached."""
        share, earlier, idle = 1.0, None, 0
        iterate = here.iterate()
        while True:
            if here.hubers != self._goals:
                # A residual of the relaxation does not count, and zero may well be stationary.
                iterate.residual = max(iterate.residual, share, 2 * self._accepted)
            elif iterate.residual <= self._rtol:
                return iterate
            yield iterate
            idle = (
                idle + 1 if here.hubers == self._goals and here.error <= _NOISE * here.noise else 0
            )
            if idle > _MOST_IDLE:
                self._reason = _TOO_SHARP
                return None
            new = None if self._settled(here, share) else self._newton.step(here)  # line 3
            while new is None:
                if here.hubers == self._goals:
                    return None
                if share < _SMALLEST_HUBER:
                    self._reason = "it found no exact zeros. A small huber would end the smoothing"
                    return None
                if earlier and (last := self._finish(here, earlier, share)):
                    yield from last[:-1]
                    return last[-1]
                earlier, here = here, self._sharpened(here)
                share *= self._method.reduction
                if here.hubers == self._goals and here.iterate().residual <= self._rtol:
                    return here.iterate()
                new = None if self._settled(here, share) else self._newton.step(here)
            here, iterate = new, new.iterate(**self._newton.details)

    def _settled(self, here: Relaxation, share: float) -> bool:
        """Line 4: whether γ is to fall, as the residual is small beside the penalty's gradient."""
        penalty = self._problem.space.dual_norm(here.gradient - here.point.gradient)
        least = min(self._rtol, 1e-8) * self._problem.gradient_scale
        enough = max(_SETTLED * share**0.5 * penalty, least, _NOISE * here.noise)
        return here.hubers != self._goals and here.error <= enough

    def _finish(self, here: Relaxation, earlier: Relaxation, share: float) -> list[Iterate]:
        """The steps to exact zeros, if only those remain to be found and they have stayed put."""
        if any(0 < goal < huber for goal, huber in zip(self._goals, here.hubers, strict=True)):
            return []
        stages = list(zip(here.terms, earlier.terms, self._scales, strict=True))
        # The sizes of an operator's rows can fall to zero with no gap above it.
        faded = [now.term.operator is not None and share <= _FADED for now in here.terms]
        gentle = [
            fades and not _is_steep(*pair[:2]) for fades, pair in zip(faded, stages, strict=True)
        ]
        for relaxed in [gentle] if gentle == faded else [gentle, faded]:
            parts: list[PolishTerm] = []
            for (now, before, scale), stays in zip(stages, relaxed, strict=True):
                if stays or now.prior.huber:
                    parts.append(HuberTerm(now))
                elif _has_kept_its_zeros(now, before):
                    parts.append(ActiveSetTerm(now, scale, now.small))
            if len(parts) == len(stages):
                polish = ActiveSetPolish(self._problem, parts)
                if steps := polish.solve(here, self._newton.system, self._curvatures, self._rtol):
                    return steps
        return []

    def _as_it_is(self, here: Relaxation) -> Iterate:
        """The point with the residual of the user's problem."""
        parts: list[PolishTerm] = [
            HuberTerm(Relaxed(each.term, goal, each.image))
            if goal
            else ActiveSetTerm(each, scale, each.small & (each.size == 0))
            for each, goal, scale in zip(here.terms, self._goals, self._scales, strict=True)
        ]
        return ActiveSetPolish(self._problem, parts).measure(here.point)


def _is_steep(now: Relaxed, before: Relaxed) -> bool:
    """Whether ψ′ still grows toward zero, so that a gap opens between zero and the other rows."""
    slopes = now.prior.derivatives(np.array([now.huber, before.huber]))[0]
    return bool(slopes[0] > 1.01 * slopes[1])


def _has_kept_its_zeros(now: Relaxed, before: Relaxed) -> bool:
    """Whether the same groups are small as at the last Huber parameter."""
    comm, lenient = now.term.space.comm, now.term.operator is not None and _is_steep(now, before)
    allowed = _UNDECIDED * global_sum(comm, now.small) if lenient else 0
    return global_sum(comm, now.small != before.small) <= allowed
