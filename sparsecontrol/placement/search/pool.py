"""Devices whose responses are known, so that any choice among them is rated with no PDE solve."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.limits import NO_KEYS
from sparsecontrol.placement.model.linearisation import Adjoint
from sparsecontrol.placement.model.sources import Source
from sparsecontrol.placement.model.system import Trajectory
from sparsecontrol.placement.screened.box_qp import inverse_on
from sparsecontrol.placement.strengths.program import Program, Strengths
from sparsecontrol.placement.strengths.responses import Knots, Responses

# A move must win this share of the cost that is left, and more than rounding could.
_WORTHWHILE, _ROUNDING = 1e-6, 1e-12
# A candidate with less than this share of its curvature left is a copy of the other devices.
_INDEPENDENT = 1e-9


@dataclass(frozen=True, eq=False)
class Fit:
    """Placed devices with the best strengths in each case.

    Attributes:
        members: Their numbers in a pool. The free given devices take part too, and come first.
        cases: The strengths.
        merit: The weighted sum of the cases' merits.
    """

    members: tuple[int, ...]
    cases: list[Strengths]
    merit: float

    @property
    def feasible(self) -> bool:
        return not any(case.eased for case in self.cases)


class Pool:
    """The free given devices, and then candidates. All methods are collective.

    Args:
        job: The cases and their limits.
        bases: Each case with no free device, by the equation as it was last linearised.
        knots: Those of the schedules.
    """

    def __init__(self, job: Job, bases: Sequence[Trajectory], knots: Knots) -> None:
        self.job, self.bases, self.knots, self.given = job, bases, knots, len(job.free)
        self.sources: list[Source] = []
        self._responses = {b.linearisation: Responses(b.linearisation, knots) for b in bases}
        self._slopes = [np.empty(0) for _ in bases]
        self._weights = job.weights
        self._scale = float(self._weights @ [limits.cost_scale for limits in job.limits])
        self._rest = float(self._weights @ [base.cost for base in bases])

    def add(self, source: Source, known: "Pool | None" = None) -> int:
        """Take a device in unless it is here, and return its number. Another pool may know it."""
        if source in self.sources:
            return self.sources.index(source)
        for linear, responses in self._responses.items():
            other = known and known._responses[linear].members[known.sources.index(source)]
            responses.add(other or source)
        for k, base in enumerate(self.bases):
            slope = self._responses[base.linearisation].slope([len(self.sources)], base.gradient)
            self._slopes[k] = np.append(self._slopes[k], slope)
        self.sources.append(source)
        return len(self.sources) - 1

    def subset(self, members: Iterable[int]) -> "Pool":
        """A new pool of the given devices and these."""
        part, kept = Pool(self.job, self.bases, self.knots), self._with_given(members)
        part.sources = [self.sources[member] for member in kept]
        part._responses = {linear: each.subset(kept) for linear, each in self._responses.items()}
        chosen = self._first.variables(kept)
        part._slopes = [slope[chosen] for slope in self._slopes]
        return part

    def _with_given(self, members: Iterable[int]) -> list[int]:
        return [*range(self.given), *members]

    @property
    def _first(self) -> Responses:
        return self._responses[self.bases[0].linearisation]

    def footprint(self) -> tuple[int, int]:
        """How many numbers of all ranks the last device takes, and how many variables."""
        last = [each.members[-1] for each in self._responses.values()]
        size = self._first.linear.states.size
        numbers = sum(len(each.basis) * size + each.coefficients.size for each in last)
        return numbers, len(last[0].coefficients)

    def margin(self, fit: Fit, share: float = _WORTHWHILE) -> float:
        """The least fall of the merit from ``fit`` that counts."""
        won = min(abs(self._rest - fit.merit), self._scale) if fit.feasible else fit.merit
        return share * min(abs(fit.merit), won) + _ROUNDING * won

    def better(self, new: Fit, old: Fit) -> bool:
        """Whether ``new`` has the lower merit, by more than a tie."""
        return new.merit < old.merit - self.margin(old)

    def is_exact(self, fit: Fit) -> bool:
        """Whether only rounding is left of the cost."""
        return abs(fit.merit) <= _ROUNDING * abs(self._rest)

    def fit(
        self,
        members: Iterable[int],
        near: Fit | None = None,
        cutoff: float = np.inf,
        shared: tuple[Array, Array] | None = None,
    ) -> Fit | None:
        """The best strengths, or None if the merit is above ``cutoff`` or was not found.

        ``shared`` are as for a `Program`.
        """
        self.job.system.pause()
        members, cases, merit = tuple(members), list[Strengths](), 0.0
        everyone = self._with_given(members)
        chosen = self._first.variables(everyone)
        for k, (base, limits) in enumerate(zip(self.bases, self.job.limits, strict=True)):
            responses, weight = self._responses[base.linearisation], self._weights[k]
            slope = self._slopes[k][chosen]
            program = Program(responses, everyone, base, slope, limits, shared=shared)
            hints = near.cases[k].keys if near else NO_KEYS
            if not (found := program.solve(hints, (cutoff - merit) / weight)):
                return None
            cases.append(found)
            merit += weight * found.merit
        return Fit(members, cases, merit)

    def schedules(self, fit: Fit) -> Array:
        """The strengths of the placed devices, by device, case, step and component."""
        start, count = self._first.starts[self.given], len(fit.members)
        parts = [np.split(case.x[start:], count) for case in fit.cases] if count else []
        return np.array([[self.knots.schedule(x) for x in xs] for xs in zip(*parts, strict=True)])

    def adjoints(self, fit: Fit) -> list[Adjoint]:
        """That of the weighted Lagrangian in each case. Each takes one run through time."""
        adjoints = []
        for k, (base, case) in enumerate(zip(self.bases, fit.cases, strict=True)):
            linear = base.linearisation
            change = self._responses[linear].change(self._with_given(fit.members), case.x)
            derivative = base.gradient + linear.weigh(change)
            derivative += self.job.limits[k].derivative(case.keys, case.multipliers)
            adjoints.append(linear.adjoint(self._weights[k] * derivative))
        return adjoints

    def forecasts(self, fit: Fit) -> Array:
        """About how far the merit would fall if each candidate were added.

        With g the Lagrangian's gradient at a candidate and Σ the part of its curvature that the
        free strengths cannot copy, it is the least of gᵀt + ½ tᵀΣt within the candidate's limits.
        That is exact where no other limit is met or left.
        """
        everyone, count = self._with_given(fit.members), len(self.knots.steps)
        gains = np.zeros(len(self.sources))
        if len(self.sources) == self.given:
            return gains
        chosen, starts = self._first.variables(everyone), self._first.starts
        own = np.arange(starts[self.given], starts[-1]).reshape(len(gains) - self.given, -1)
        lower = np.concatenate([np.tile(source.lower, count) for source in self.sources])
        upper = np.concatenate([np.tile(source.upper, count) for source in self.sources])
        for k, (base, case) in enumerate(zip(self.bases, fit.cases, strict=True)):
            responses = self._responses[base.linearisation]
            gram = responses.gram
            gradient = self._slopes[k] + case.x @ gram[chosen]
            if len(case.keys):
                rows = responses.rows(range(len(gains)), self.job.limits[k], case.keys)
                gradient += case.multipliers @ rows
            curvature = gram[own[:, :, None], own[:, None, :]]
            least = _INDEPENDENT * np.einsum("paa->pa", curvature)
            free = chosen[(lower[chosen] < case.x) & (case.x < upper[chosen]) & (not case.eased)]
            if len(free):
                inverse = inverse_on(gram[free[:, None], free], np.ones(len(free), bool))
                cross = gram[free][:, own].transpose(1, 2, 0)
                curvature = curvature - cross @ inverse @ cross.transpose(0, 2, 1)
            price = np.repeat(case.budget, own.shape[1] // count)
            gains[self.given :] += self._weights[k] * _box_gains(
                curvature, least, gradient[own], price, lower[own], upper[own]
            )
        return gains


def _box_gains(
    curvature: Array, least: Array, gradient: Array, price: Array, lower: Array, upper: Array
) -> Array:
    """The fall of gᵀt + ½ tᵀΣt + price·|t| for each candidate, by coordinate descent."""
    pivots, size = np.einsum("paa->pa", curvature), gradient.shape[1]
    inverse = np.divide(1, pivots, out=np.zeros_like(pivots), where=pivots > least)
    t = np.clip(0, lower, upper)
    for a in [*range(size)] * (3 if size > 1 else 1):
        rest = gradient[:, a] + np.einsum("pb,pb->p", curvature[:, a], t) - pivots[:, a] * t[:, a]
        pull = -np.sign(rest) * np.maximum(np.abs(rest) - price[a], 0)
        t[:, a] = np.clip(pull * inverse[:, a], lower[:, a], upper[:, a])
    slope = gradient + 0.5 * np.einsum("pab,pb->pa", curvature, t)
    return -np.sum(t * slope + price * np.abs(t), axis=1)
