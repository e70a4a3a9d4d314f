"""The quadratic program for the strengths in one case.

The limits of the devices, their rates and the budget always hold. A limit on what is observed
enters as a row once it is violated. If those cannot all hold, they are eased by the least common
share t, through the exact penalty ρ (t + t²/2).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.model.limits import NO_KEYS, Keys, Limits
from sparsecontrol.placement.model.system import Trajectory
from sparsecontrol.placement.strengths.qp import solve_qp
from sparsecontrol.placement.strengths.responses import Responses

_PENALTY = 1e6  # ρ, in units of the case's cost scale
_ROUNDS = 1000
# The relative excess that is let pass, while searching and in the end.
_ROUGH, _EXACT = 1e-8, 1e-10


@dataclass(frozen=True, eq=False)
class Strengths:
    """The solution of the program. Multipliers are those of the case without its weight.

    Attributes:
        x: The variables of one device after the other.
        cost: The cost.
        eased: t.
        merit: The cost with the penalty on t.
        keys: The limits on what is observed that bind.
        multipliers: Theirs.
        budget: The multiplier of the budget at each knot.
        shared: Those of the shared limits.
        rates: That of the rate that ends at each variable.
        reaction: What budget and rates add to the derivative of the Lagrangian.
        idle: Σ |multiplier · slack| at the origin.
    """

    x: Array
    cost: float
    eased: float
    merit: float
    keys: Keys
    multipliers: Array
    budget: Array
    shared: Array
    rates: Array
    reaction: Array
    idle: float


class Program:
    """The program for some ``members`` of the responses. Solving it is collective.

    Args:
        responses: Those of the trajectory's linearisation.
        members: The devices.
        trajectory: The case with the devices at the ``origin``.
        slope: The cost's derivatives by their variables there.
        limits: Those of the case.
        origin: The values of the variables, or None for zero.
        shared: Further limits that always hold: rows in the variables, and their upper sides.
    """

    def __init__(
        self,
        responses: Responses,
        members: Sequence[int],
        trajectory: Trajectory,
        slope: Array,
        limits: Limits,
        origin: Array | None = None,
        shared: tuple[Array, Array] | None = None,
    ) -> None:
        self._responses, self._members, self._trajectory = responses, members, trajectory
        self._slope, self._limits = slope, limits
        chosen, count = responses.variables(members), len(responses.knots.steps)
        self._gram = responses.gram[chosen[:, None], chosen]
        self._origin = np.zeros(len(chosen)) if origin is None else origin
        self._shared = shared or (np.empty((0, len(chosen))), np.empty(0))
        self._sources = sources = [responses.members[member].source for member in members]
        widths = np.array([source.width for source in sources], int)
        # Each variable's place among the components of all devices, and its knot.
        first, self._width = (
            np.repeat(a, count * widths) for a in (widths.cumsum() - widths, widths)
        )
        self._knot, within = np.divmod(np.arange(len(chosen)) - count * first, self._width)
        self._component = first + within
        self.lower, self.upper = (
            np.concatenate([np.empty(0), *sides])[self._component]
            for sides in ([s.lower for s in sources], [s.upper for s in sources])
        )

    def _units(self) -> Array:
        """The sizes of the variables that change the cost by about its scale."""
        curvature = np.zeros(len(self._slope))
        np.maximum.at(curvature, self._component, np.diagonal(self._gram))
        curvature = np.maximum(curvature, 1e-14 * curvature.max(initial=0))[self._component]
        return np.sqrt(self._limits.cost_scale / np.where(curvature > 0, curvature, 1))

    def _rate_rows(self) -> tuple[Array, Array, np.ndarray]:
        """Rows and sides in the variables themselves, and the variable at which each ends.

        Before the first step a device is as near to off as its limits allow.
        """
        rates = [s.device.max_rate or np.inf for s in self._sources for _ in range(s.width)]
        rate = np.array(rates)[self._component]
        ends = np.flatnonzero(rate < np.inf)
        rows, later = np.zeros((len(ends), len(rate))), self._knot[ends] > 0
        rows[np.arange(len(ends)), ends] = 1
        rows[later, (ends - self._width[ends])[later]] = -1
        sides = rate[ends] * np.diff(self._responses.knots.times, prepend=0)[self._knot[ends]]
        off = np.clip(0, self.lower, self.upper)[ends] * ~later
        return np.vstack([rows, -rows]), np.append(sides + off, sides - off), np.tile(ends, 2)

    def _by_knot(self, values: Array) -> Array:
        return np.bincount(self._knot, values, len(self._responses.knots.steps))

    def _budget_rows(self, x: Array, knots: np.ndarray) -> Array:
        """Σ sign(x) · variable at these knots. No such sum exceeds that of the sizes."""
        signs = np.where(self.lower >= 0, 1, np.where(self.upper <= 0, -1, np.sign(x)))
        return signs * (self._knot == knots[:, None])

    def solve(self, hints: Keys, cutoff: float) -> Strengths | None:
        """The solution, or None if its merit is above ``cutoff`` or the solver has failed.

        ``hints`` are limits that are likely to bind.
        """
        return self._solve(hints, cutoff, False, self._limits.soft)

    def solve_exactly(self, hints: Keys) -> Strengths:
        """The same to rounding. Limits are eased only if they cannot hold, at whatever price."""
        for elastic in (False, True)[: 1 + self._limits.soft]:
            if found := self._solve(hints, np.inf, True, elastic):
                return found
        raise SolveError(
            "The quadratic program for the strengths could not be solved. Give the devices limits, "
            "and leave out those that do the same."
        )

    def _solve(self, keys: Keys, cutoff: float, exact: bool, elastic: bool) -> Strengths | None:
        limits, origin, observed = self._limits, self._origin, self._trajectory.observed
        tolerance = _EXACT if exact else _ROUGH
        hard, sides, ends = self._rate_rows()
        hard, sides = np.vstack([hard, self._shared[0]]), np.append(sides, self._shared[1])
        first_budget = len(hard)
        least = self._by_knot(np.abs(np.clip(0, self.lower, self.upper)))
        budget = np.maximum(limits.budget - limits.spent[self._responses.knots.steps], least)
        over = np.flatnonzero(np.isfinite(budget) & bool(len(origin)))
        x, new, knots = origin, keys, np.empty(0, int)
        keys, soft, slack = NO_KEYS, np.empty((0, len(x))), np.empty(0)
        for _ in range(_ROUNDS):
            if len(over):
                hard = np.vstack([hard, self._budget_rows(x, over)])
                sides, knots = np.append(sides, budget[over]), np.append(knots, over)
            if len(new):
                soft = np.vstack([soft, self._responses.rows(self._members, limits, new)])
                keys, slack = np.vstack([keys, new]), np.append(slack, limits.slack(new, observed))
            room = np.append(sides - hard @ origin, slack)
            scales = limits.scales_of(keys[:, 1])
            if not (found := self._step(np.vstack([hard, soft]), room, scales, elastic, exact)):
                return None
            x, eased, multipliers = found
            step = x - origin
            cost = self._trajectory.cost + float(step @ (self._slope + 0.5 * self._gram @ step))
            merit = cost + _PENALTY * limits.cost_scale * (eased + eased**2 / 2)
            if merit > cutoff:
                return None
            over = np.flatnonzero(self._by_knot(np.abs(x)) > budget * (1 + tolerance))
            over = over[self._unknown(self._budget_rows(x, over), hard)] if len(over) else over
            if limits.soft:
                change = self._responses.change(self._members, step)
                new = limits.worst(observed + change, eased + tolerance)
                new = new[self._unknown(new, keys)]
            if not (len(over) or len(new)):
                break
        of_hard, of_soft = multipliers[: len(hard)], multipliers[len(hard) :]
        return Strengths(
            x=x,
            cost=cost,
            eased=eased,
            merit=merit,
            keys=keys[of_soft > 0],
            multipliers=of_soft[of_soft > 0],
            budget=np.bincount(knots, of_hard[first_budget:], len(budget)),
            shared=of_hard[len(ends) : first_budget],
            rates=np.bincount(ends, of_hard[: len(ends)], len(x)),
            reaction=of_hard @ hard,
            idle=float(multipliers @ np.abs(room + np.append(0 * sides, eased * scales))),
        )

    @staticmethod
    def _unknown(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Which rows are new. One that is violated again has met the solver's rounding."""
        return np.array([not (known == row).all(axis=1).any() for row in rows], bool)

    def _step(
        self, rows: Array, room: Array, scales: Array, elastic: bool, polish: bool
    ) -> tuple[Array, float, Array] | None:
        """Solve with rows (x − origin) ≤ room, of which the last have ``scales`` and are soft."""
        n, cost, origin = len(self._origin), self._limits.cost_scale, self._origin
        if not (n or elastic):
            return (origin, 0.0, 0 * room) if np.all(room >= 0) else None
        units, root = self._units(), np.sqrt(_PENALTY)
        size = n + elastic
        hessian, matrix = np.eye(size), np.zeros((len(rows), size))
        hessian[:n, :n], matrix[:, :n] = units[:, None] * self._gram * units / cost, rows * units
        matrix[len(rows) - len(scales) :, n:] = -scales[:, None] / root
        lengths = np.linalg.norm(matrix, axis=1)
        lengths[lengths == 0] = 1
        lower, upper = (self.lower - origin) / units, (self.upper - origin) / units
        found = solve_qp(
            hessian,
            np.append(units * self._slope / cost, root)[:size],
            np.append(lower, 0)[:size],
            np.append(upper, np.inf)[:size],
            matrix / lengths[:, None],
            room / lengths,
            polish=polish,
        )
        if found is None:
            return None
        z = found.x[:n]
        x = np.where(z <= lower, self.lower, np.where(z >= upper, self.upper, origin + units * z))
        return x, float(found.x[n:].sum() / root), np.maximum(found.multipliers, 0) * cost / lengths
