"""What adding, dropping or exchanging one device would do, for many candidates at once.

With the other strengths fitted anew, a candidate lowers the cost by gᵀt + ½ tᵀΣt at its best
strength t. Here g is the cost's gradient at the candidate, and Σ is the Schur complement of its
curvature: the part of its effect that the other devices cannot copy. Strengths that are at a limit
are taken to stay there, so a forecast is exact only where no strength meets or leaves a limit.
"""

from dataclasses import dataclass

import numpy as np

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.screened.box_qp import inverse_on
from sparsecontrol.placement.screened.working_set import Fit, WorkingSet

# A candidate with less than this share of its curvature left is a copy of the other devices.
_INDEPENDENT = 1e-9
# A candidate stands in for a device that gives up this much strength for each unit of its own.
_STAND_IN = 0.5


@dataclass(frozen=True, eq=False)
class Candidates:
    """Sites for a new device. In all arrays but ``points``, the last axis runs over them.

    Attributes:
        points: Their coordinates.
        gradient: That of the cost with the present devices, by component.
        cross: The second derivatives by a present strength and by a component.
        own: The second derivatives by two components.
        lower: The least strength, by component.
        upper: The greatest.
    """

    points: Array
    gradient: Array
    cross: Array
    own: Array
    lower: Array
    upper: Array


class SwapGains:
    """The moves from a fit, by device. After the last device comes the move that drops none.

    Attributes:
        losses: The rise of the cost when a device is dropped.
    """

    def __init__(self, working: WorkingSet, fit: Fit) -> None:
        self._count, self._floor = len(fit.members), working.floor
        self._points = working.points[list(fit.members)]
        chosen, x = working.variables(fit.members), fit.strengths.ravel()
        gram = working.gram[chosen[:, None], chosen]
        self._room = working.lower[chosen] - x, working.upper[chosen] - x
        free = (self._room[0] < 0) & (self._room[1] > 0) & (np.diagonal(gram) > self._floor)
        self._inverse = inverse = inverse_on(gram, free)

        k, c = fit.strengths.shape
        own = np.arange(k * c).reshape(k, c)
        held = ~free[own][:, :, None] & np.eye(c, dtype=bool)
        self._pivots = np.linalg.inv(inverse[own[:, :, None], own[:, None, :]] + held) * ~held
        steps = np.zeros((k + 1, k * c))
        steps[np.arange(k)[:, None], own] = -fit.strengths
        # All free strengths make up for the step, and then those of the device itself are held.
        relief = -steps[:k] @ gram @ inverse
        undone = np.einsum("iab,ib->ia", self._pivots, relief[np.arange(k)[:, None], own])
        steps[:k] += relief - np.einsum("ia,iav->iv", undone, inverse[own])
        self._steps = steps
        self.losses: Array = np.sum(
            steps * (gram @ x + working.slope[chosen] + 0.5 * steps @ gram), 1
        )

    def gains(self, candidates: Candidates, spacing: float) -> Array:
        """The fall of the cost by device and candidate, or −∞ where the spacing forbids a move."""
        k, (c, n) = self._count, candidates.gradient.shape
        cross = candidates.cross.reshape(k * c, c * n)
        shares = (self._inverse @ cross).reshape(k * c, c, n)
        schur = np.empty((k + 1, c, c, n))
        schur[:] = candidates.own - np.einsum("van,vbn->abn", candidates.cross, shares)
        blocks = shares.reshape(k, c, c, n)
        weighted = (self._pivots @ blocks.reshape(k, c, c * n)).reshape(k, c, c, n)
        schur[:k] += np.einsum("ivan,ivbn->iabn", blocks, weighted)
        gradient = candidates.gradient + (self._steps @ cross).reshape(k + 1, c, n)
        least = _INDEPENDENT * np.einsum("aan->an", candidates.own) + self._floor
        step = _newton_step(schur, gradient, least)
        if np.isfinite(candidates.lower).any() or np.isfinite(candidates.upper).any():
            step = self._within_limits(step, schur, gradient, least, shares, candidates)
        gradient += 0.5 * np.einsum("iabn,ibn->ian", schur, step)
        gains = -np.einsum("ian,ian->in", step, gradient) - self.losses[:, None]
        if spacing:
            offsets = candidates.points - self._points[:, None]
            close = np.einsum("ijd,ijd->ij", offsets, offsets) < (spacing * (1 - 1e-12)) ** 2
            gains[close.sum(axis=0) > np.vstack([close, np.zeros(n)])] = -np.inf
        return gains

    def _within_limits(
        self,
        step: Array,
        schur: Array,
        gradient: Array,
        least: Array,
        shares: Array,
        candidates: Candidates,
    ) -> Array:
        """The strength within its own limits, and those of a device that it stands in for."""
        k, c = self._count, len(least)
        low, high = np.full(step.shape, -np.inf), np.full(step.shape, np.inf)
        if k:
            partner = np.abs(shares).argmax(axis=0)
            share = np.take_along_axis(shares, partner[None], axis=0)[0]
            coupled = np.abs(share) > _STAND_IN
            ends = [-room[partner] / np.where(coupled, share, 1) for room in self._room]
            coupled = coupled & (partner // c != np.arange(k + 1)[:, None, None])
            low = np.where(coupled, np.minimum(*ends), low)
            high = np.where(coupled, np.maximum(*ends), high)
        low, high = (np.clip(side, candidates.lower, candidates.upper) for side in (low, high))
        step = np.clip(step, low, high)
        for a in [*range(c)] * (2 if c > 1 else 0):
            rest = gradient[:, a] + np.einsum("ibn,ibn->in", schur[:, a], step)
            moved = step[:, a] - rest * _reciprocal(schur[:, a, a], least[a])
            step[:, a] = np.clip(moved, low[:, a], high[:, a])
        return step


def _reciprocal(pivot: Array, least: Array) -> Array:
    return np.divide(1, pivot, out=np.zeros_like(pivot), where=pivot > least)


def _newton_step(schur: Array, gradient: Array, least: Array) -> Array:
    """−Σ⁻¹g for all blocks by elimination, with zero for components whose pivot is too small."""
    reciprocal = _reciprocal(schur[:, 0, 0], least[0])[:, None]
    head = -reciprocal * gradient[:, :1]
    if len(least) == 1:
        return head
    column = schur[:, 1:, 0]
    reduced = schur[:, 1:, 1:] - (reciprocal * column)[:, :, None] * column[:, None]
    tail = _newton_step(reduced, gradient[:, 1:] + column * head, least[1:])
    return np.hstack([head - reciprocal * np.sum(column * tail, axis=1, keepdims=True), tail])
