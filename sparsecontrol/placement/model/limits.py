"""The limits of one case: on what is observed, and on the total of the strengths."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.linalg.collective import allreduce, global_max
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.model.system import Trajectory

# One row for each limit: its step, its column among those of all ranks, and 1 if upper or −1.
type Keys = NDArray[np.int64]

NO_KEYS: Keys = np.empty((0, 3), np.int64)
_ROWS_AT_ONCE = 6


class Limits:
    """Limits with the scales by which their violation is judged. Methods are collective.

    Args:
        rest: The case with no free device.
        state: The lower and upper limits of the free values of the state.
        functionals: Those of each functional.
        budget: That of the sum of the strengths' sizes, which may be infinite.
        spent: What fixed devices take of it at each step.

    Attributes:
        soft: Whether anything that is observed has a limit.
        first_functional: The column of the first functional.
        cost_scale: About the cost of the worst that the limits and the target may ask for.
    """

    def __init__(
        self,
        rest: Trajectory,
        state: tuple[Array, Array],
        functionals: Sequence[tuple[float, float]],
        budget: float,
        spent: Array,
    ) -> None:
        linear, steps = rest.linearisation, len(rest.observed)
        self.comm, self.budget, self.spent, n = linear.comm, budget, spent, linear.size
        self.first_functional = linear.states.size
        self._columns = np.append(
            linear.states.own_numbers(), linear.states.size + np.arange(len(functionals))
        )
        self._held = len(self._columns) if self.comm.rank == 0 else n
        given = np.reshape(functionals, (-1, 2)).T
        self.lower, self.upper = (
            np.hstack([np.broadcast_to(nodal, (steps, n)), np.tile(others, (steps, 1))])
            for nodal, others in zip(state, given, strict=True)
        )
        self.lower[:, self._held :], self.upper[:, self._held :] = -np.inf, np.inf
        self._sides = [
            (sign, side)
            for sign, side in ((-1, self.lower), (1, self.upper))
            if global_max(self.comm, np.isfinite(side))
        ]
        self.soft = bool(self._sides)
        unit_cost = linear.uniform_cost() or 1.0
        typical = max(
            global_max(self.comm, np.abs(rest.observed[:, :n])), np.sqrt(abs(rest.cost) / unit_cost)
        )
        sizes = [np.abs(side[np.isfinite(side)]) for side in map(np.asarray, state)]
        state_scale = _scale(global_max(self.comm, np.concatenate(sizes)), typical)
        at_rest = allreduce(self.comm, rest.observed[:, n:])
        others = [
            _scale(
                np.abs(sides[np.isfinite(sides)]).max(initial=0), self._typical(rest, f, typical)
            )
            or np.abs(at_rest[:, f]).max()
            for f, sides in enumerate(given.T)
        ]
        self._scales = np.array([each or 1.0 for each in (state_scale, *others)])
        self.scales = self.scales_of(self._columns)
        worst = min(self.violation(rest.observed), 1.0) * self._scales[0]
        self.cost_scale = float(abs(rest.cost) + unit_cost * worst**2) or unit_cost

    @staticmethod
    def _typical(rest: Trajectory, functional: int, state: float) -> float:
        by_state, _ = rest.linearisation.steps[0].functionals[functional]
        return state * by_state.norm(0)

    def on_state_alone(self) -> "Limits":
        """The same without the limits of the functionals."""
        other, nodal = copy(self), self._columns < self.first_functional
        other._sides = [(sign, np.where(nodal, side, sign * np.inf)) for sign, side in self._sides]
        return other

    def scales_of(self, columns: NDArray[np.int64]) -> Array:
        """What the violation of these columns' limits is divided by."""
        return self._scales[np.maximum(columns - self.first_functional + 1, 0)]

    def violation(self, observed: Array) -> float:
        """The greatest relative excess over a limit, or zero."""
        return max(
            (global_max(self.comm, excess) for _, excess in self.excess(observed)), default=0
        )

    def excess(self, observed: Array) -> list[tuple[int, Array]]:
        """For each side with limits: its sign, and this rank's relative excesses."""
        return [(sign, sign * (observed - side) / self.scales) for sign, side in self._sides]

    def broken(self, observed: Array, allowed: float) -> list[tuple[int | None, int, float]]:
        """The functional, or None for the state, the sign and the excess of what is violated."""
        kinds, found = np.maximum(self._columns - self.first_functional + 1, 0), []
        for sign, excess in self.excess(observed):
            for kind, scale in enumerate(self._scales):
                if (worst := global_max(self.comm, excess[:, kinds == kind])) > allowed:
                    found.append((kind - 1 if kind else None, sign, worst * scale))
        return found

    def worst(self, observed: Array, allowed: float) -> Keys:
        """A few of the limits of each step with the greatest excess, if that is not allowed."""
        each, offers = -(-_ROWS_AT_ONCE // len(observed)), []
        for sign, excess in self.excess(observed):
            for k in np.flatnonzero(excess.max(axis=1, initial=-np.inf) > allowed):
                over = np.flatnonzero(excess[k] > allowed)
                over = over[np.argpartition(-excess[k, over], min(each, len(over)) - 1)[:each]]
                offers += [(-excess[k, j], k, self._columns[j], sign) for j in over]
        taken: dict[tuple[int, int], list[tuple[int, int, int]]] = {}
        for _, k, column, sign in sorted(o for part in self.comm.allgather(offers) for o in part):
            taken.setdefault((k, sign), []).append((k, column, sign))
        return np.array([k for keys in taken.values() for k in keys[:each]], np.int64).reshape(
            -1, 3
        )

    def locate(self, keys: Keys) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
        """Which of these limits this rank holds, and their steps and local columns."""
        columns = np.append(self._columns[: self._held], -1)
        places = np.searchsorted(columns[:-1], keys[:, 1])
        mine = np.flatnonzero(columns[places] == keys[:, 1])
        return mine, keys[mine, 0], places[mine]

    def slack(self, keys: Keys, observed: Array) -> Array:
        """How far each of these limits is from being reached."""
        mine, steps, columns = self.locate(keys)
        slack, signs = np.zeros(len(keys)), keys[mine, 2]
        sides = np.where(signs > 0, self.upper[steps, columns], self.lower[steps, columns])
        slack[mine] = signs * (sides - observed[steps, columns])
        return allreduce(self.comm, slack)

    def derivative(self, keys: Keys, multipliers: Array) -> Array:
        """That of Σ multiplier · excess by what is observed."""
        mine, steps, columns = self.locate(keys)
        derivative = np.zeros_like(self.lower)
        np.add.at(derivative, (steps, columns), keys[mine, 2] * multipliers[mine])
        return derivative


def _scale(limit: float, typical: float) -> float:
    """The size of a limit, unless that is nothing beside the values that it limits."""
    return limit if limit > 1e-4 * typical else typical
