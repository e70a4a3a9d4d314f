"""A small convex problem in dense matrices: its objective, its rounding error and its minimum."""

from dataclasses import dataclass, field
from functools import cached_property

import clarabel
import numpy as np
import scipy.sparse as sp

EPS = np.finfo(float).eps


@dataclass
class Dense:
    """½‖observed y − data‖² + ½‖ridge x‖² + Σ weights |rows x + offset|, within ``bounds``.

    The state solves ``equation`` y = ``source`` + ``control`` x. Each of ``norms`` is (rows,
    offset, weights) with rows of shape (groups, group, x), and ``on_state`` is the like for y with
    groups of one. Each of ``limits`` is (rows on x, rows on y, lower, upper), and ``budget`` is
    (rows on |x|, limit).
    """

    equation: np.ndarray
    source: np.ndarray
    control: np.ndarray
    observed: np.ndarray
    data: np.ndarray
    ridge: np.ndarray
    norms: list = field(default_factory=list)
    on_state: list = field(default_factory=list)
    bounds: tuple = (-np.inf, np.inf)
    limits: list = field(default_factory=list)
    budget: tuple | None = None

    @classmethod
    def least_squares(cls, rows, data):
        n = rows.shape[1]
        return cls(np.eye(n), np.zeros(n), np.eye(n), rows, data, np.zeros((0, n)))

    @cached_property
    def _inverse(self):
        return np.linalg.inv(self.equation)

    def state(self, x):
        """By iterative refinement in extended precision."""
        load = self.source + self.control.astype(np.longdouble) @ x
        y = 0 * load
        for _ in range(4):
            y = y + self._inverse @ (load - self.equation @ y)
        return y

    def _parts(self, x):
        """The least-squares residual at ``x``, and for each norm (rows, image, weights)."""
        y, response = self.state(x), self._inverse @ self.control
        norms = [(rows, rows @ x.astype(np.longdouble) + c, w) for rows, c, w in self.norms]
        norms += [((r @ response)[:, None], (r @ y + c)[:, None], w) for r, c, w in self.on_state]
        return np.append(self.observed @ y - self.data, self.ridge @ x), norms

    def objective(self, x):
        residual, norms = self._parts(x)
        penalty = sum(w @ np.sqrt(np.sum(image**2, axis=1)) for _, image, w in norms)
        return float(residual @ residual / 2 + penalty)

    def rounding_error(self, x):
        """What errors of ε in each entry of the data and of x can do to the objective."""
        dy, (residual, _) = self._state_error(x), self._parts(x)
        error = np.abs(self.observed) @ dy + EPS * np.abs(self.data)
        size = np.abs(residual[: len(error)]) @ error + error @ error / 2
        size += sum(EPS * w @ (np.abs(rows) @ np.abs(x)).sum(axis=1) for rows, _, w in self.norms)
        return float(size + sum(w @ (np.abs(rows) @ dy) for rows, _, w in self.on_state))

    def violation(self, x, share):
        """The worst violation, in units of ``share`` of its limit plus its rounding error."""
        y, worst = self.state(x), 0.0
        for on_x, on_y, lower, upper in self.limits:
            values = on_x @ x + on_y @ y
            nearest = np.clip(values, lower, upper)
            noise = np.abs(on_y) @ self._state_error(x) + EPS * np.abs(on_x) @ np.abs(x)
            worst = max(
                worst, np.max(np.abs(values - nearest) / (share * np.abs(nearest) + noise + 1e-300))
            )
        if self.budget:
            worst = max(worst, np.max(self.budget[0] @ np.abs(x) / self.budget[1] - 1) / share)
        return worst

    def _state_error(self, x):
        y = np.abs(self.state(x)).astype(float)
        load = np.abs(self.equation) @ y + np.abs(self.control) @ np.abs(x) + np.abs(self.source)
        return EPS * np.abs(self._inverse) @ load

    def sizes(self, weights):
        """The largest slope at zero, and the largest entry after a steepest descent step."""
        rows = np.vstack([self.observed @ self._inverse @ self.control, self.ridge])
        slope = rows.T @ self._parts(0 * weights)[0].astype(float) / weights
        steepest = np.abs(slope).max()
        return steepest, steepest * (weights @ slope**2) / np.sum((rows @ slope) ** 2)

    def minimum(self, near):
        """The lowest objective among Clarabel's points, from zero and as corrections of ``near``.

        With offsets of 1e8 no solver gets all digits at once, so each point is corrected again.
        """
        lowest = np.inf
        for x in (np.clip(0 * near, *self.bounds), near):
            best, value = x, np.inf
            for _ in range(3):
                x = self._corrected(best)
                if self.violation(x, 1e-10) > 1:
                    best = x
                elif (new := self.objective(x)) < value * (1 - 1e-9):
                    best, value = x, new
                else:
                    break
            lowest = min(lowest, value)
        return lowest

    def _corrected(self, x):
        """Clarabel's minimiser, found as a step from ``x`` in units of the objective there."""
        (residual, norms), unit = self._parts(x), self.objective(x) or 1.0
        rows = np.vstack([self.observed @ self._inverse @ self.control, self.ridge]) / np.sqrt(unit)
        norms = [
            (r[w > 0] * f[:, None, None], image[w > 0].astype(float) * f[:, None])
            for r, image, w in norms
            for f in [w[w > 0] / unit]
        ]
        if self.budget:  # The heights of these norms cost nothing, and meet the budget.
            norms.append(
                (np.eye(len(x))[:, None] / (tall := np.abs(x).mean() or 1.0), x[:, None] / tall)
            )
        lengths = np.linalg.norm(
            np.vstack([rows, *(r.reshape(-1, len(x)) for r, _ in norms)]), axis=0
        )
        scale = 1 / np.where(lengths > 0, lengths, 1)
        n, m, heights = len(x), len(rows), sum(len(r) for r, _ in norms)

        def block(on_step, *others):
            return sp.hstack([sp.csr_array(on_step * scale), *others], format="csr")

        blocks = [block(rows, -sp.eye_array(m, m + heights))]
        sides, cones = [-residual.astype(float) / np.sqrt(unit)], [clarabel.ZeroConeT(m)]
        for sign, bound in zip((-1, 1), self.bounds, strict=True):
            room = sign * (bound - x) / scale
            close = room < 1e9
            blocks.append(
                block(sign * np.diag(1 / scale)[close], sp.csr_array((close.sum(), m + heights)))
            )
            sides.append(room[close])
            cones.append(clarabel.NonnegativeConeT(int(close.sum())))
        for on_x, on_y, lower, upper in self.limits:
            moved, values = (
                on_x + on_y @ self._inverse @ self.control,
                on_x @ x + on_y @ self.state(x),
            )
            unit_rows = 1 / (np.linalg.norm(moved * scale, axis=1) + 1e-100)
            for sign, limit in ((-1, lower), (1, upper)):
                close = (room := (sign * (limit - values)).astype(float) * unit_rows) < 1e9
                blocks.append(
                    block(
                        (sign * unit_rows[:, None] * moved)[close],
                        sp.csr_array((close.sum(), m + heights)),
                    )
                )
                sides.append(room[close])
                cones.append(clarabel.NonnegativeConeT(int(close.sum())))
        if self.budget:
            shares = np.pad(self.budget[0] * tall / self.budget[1], ((0, 0), (m + heights - n, 0)))
            blocks.append(block(0 * self.budget[0], sp.csr_array(shares)))
            sides.append(np.ones(len(shares)))
            cones.append(clarabel.NonnegativeConeT(len(shares)))
        first = m
        for r, image in norms:
            count, group = image.shape
            places = np.arange(count) * (group + 1), first + np.arange(count)
            height = sp.csr_array((np.ones(count), places), (count * (group + 1), m + heights))
            blocks.append(-block(np.pad(r, ((0, 0), (1, 0), (0, 0))).reshape(-1, n), height))
            sides.append(np.pad(image, ((0, 0), (1, 0))).ravel())
            cones += [clarabel.SecondOrderConeT(group + 1)] * count
            first += count
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
        free = n * bool(self.budget)
        kinds = np.repeat([0, 1, 2, 0], [n, m, heights - free, free])
        step = (
            clarabel.DefaultSolver(
                sp.csc_matrix(sp.diags_array(1.0 * (kinds == 1))),
                1.0 * (kinds == 2),
                sp.csc_matrix(sp.vstack(blocks)),
                np.concatenate(sides),
                cones,
                settings,
            )
            .solve()
            .x[:n]
        )
        return np.clip(x + np.nan_to_num(scale * step), *self.bounds)


def judge(drawn, result):
    """How far the result lies above Clarabel's, in units of what is allowed. Above 1 is wrong.

    Allowed is 1e-6 of the objective, or its rounding error. The reported objective counts too.
    """
    dense, x = drawn.dense, np.array(drawn.solution(result))
    assert np.all((x >= dense.bounds[0]) & (x <= dense.bounds[1]))
    assert not result.converged or dense.violation(x, 2e-8) <= 1
    ours, theirs = dense.objective(x), dense.minimum(x)
    allowed = max(1e-6 * abs(ours), dense.rounding_error(x), 1e-300)
    return (ours - theirs) / allowed, abs(result.objective - ours) / allowed
