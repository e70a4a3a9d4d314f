"""When a run has converged, and when it has stalled."""

from collections import deque
from dataclasses import replace

import numpy as np

from sparsecontrol.composite.problem import Composite, Iterate
from sparsecontrol.solvers import inexact
from sparsecontrol.solvers.excess import Excess, measure_excess
from sparsecontrol.solvers.method import Iterates, Method, Settings

_MOST_RESTARTS = 4
# Over a window, a run must lower its residual by this factor, or its objective by this share.
_STALLED_RESIDUAL, _STALLED_OBJECTIVE = 0.9, 1e-7


def _is_whole_message(reason: str) -> bool:
    """Whether a method's reason for ending brings its own advice, in a further sentence."""
    return ". " in reason


class Monitor:
    """Runs a method until both tests of convergence hold.

    The first is the method's own residual. The second, `measure_excess`, is taken only where the
    first holds. If it fails, its ratio replaces the residual and the method's tolerance falls.
    """

    def __init__(self, method: Method, problem: Composite, settings: Settings) -> None:
        self._method, self._problem, self._settings = method, problem, settings
        self._rtol = settings.rtol
        self._failed: Excess | None = None
        self._fallback: Iterate | None = None
        self._huber: float | None = None
        self._count = self._first_failure = self._next_test = 0
        self._best = deque[tuple[float, float]](maxlen=max(method.default_iterations // 10, 50))

    def iterates(self) -> Iterates:
        """The method's iterates, of which only a right answer has a residual within ``rtol``."""
        problem, last = self._problem, None
        for _ in range(1 + _MOST_RESTARTS):
            run, start = inexact.iterates(self._method, problem, self._settings), last
            try:
                if start is not None:
                    next(run)
                while True:
                    last = next(run)
                    tested = self._is_due(last)
                    yield (judged := self._judged(last, tested))
                    self._keep_if_best(judged)
                    if self._has_stalled(last):
                        return (yield from self._give_up("it has stalled", last))
            except StopIteration as stall:
                reason = stall.value
            finally:
                run.close()
            assert last is not None
            if last.residual <= self._rtol and not tested:
                tested = True
                yield self._judged(last, tested)
            # A method that fixed its tolerance at the start may go further with the lower one.
            if not self._failed or (start is not None and last.objective >= start.objective):
                break
            problem = problem.starting_at(last.x)
        assert last is not None
        return (yield from self._give_up(reason, last))

    def _keep_if_best(self, iterate: Iterate) -> None:
        """With limits, a new search for a feasible point may lead far from the best iterate."""
        if self._problem.limits:
            self._fallback = min(iterate, self._fallback or iterate, key=lambda it: it.residual)

    def _give_up(self, reason: str, last: Iterate) -> Iterates:
        """Go back to an iterate that is far better, unless the reason speaks of the last one."""
        best = self._fallback
        if best and not _is_whole_message(reason) and best.residual < last.residual / 100:
            yield best
        return self._reason(reason, last)

    def _is_due(self, iterate: Iterate) -> bool:
        """After a failure the test is taken ever more rarely, unless the residual falls."""
        self._count += 1
        sharper = iterate.residual <= self._settings.rtol
        return iterate.residual <= self._rtol and (sharper or self._count >= self._next_test)

    def _judged(self, iterate: Iterate, due: bool) -> Iterate:
        if due and np.isfinite(iterate.objective):
            system = self._settings.newton_system(self._problem.space)
            excess = measure_excess(self._problem, iterate, system, self._rtol)
            if excess.value <= excess.allowed:
                note = f"The objective is right to its rounding error, {excess.allowed:.0e}."
                remark = f"{iterate.remark} {note}".strip() if excess.rounding else iterate.remark
                return replace(iterate, remark=remark)
            self._first_failure = self._first_failure or self._count
            self._next_test = self._count + 1 + (self._count - self._first_failure) // 10
            self._failed = excess
            self._settings.rtol = max(min(self._settings.rtol, 1e-2 * iterate.residual), 1e-30)
        if self._failed is None or iterate.residual > self._rtol:
            return iterate
        share = self._rtol * self._failed.value / max(self._failed.allowed, 1e-290)
        return replace(iterate, residual=float(np.clip(share, np.nextafter(self._rtol, 1), 1.0)))

    def _has_stalled(self, iterate: Iterate) -> bool:
        if (huber := iterate.details.get("huber")) != self._huber and huber:
            self._best.clear()  # A smoothing has moved on to its next problem.
        self._huber = huber
        residual, objective = self._best[-1] if self._best else (np.inf, np.inf)
        self._best.append((min(residual, iterate.residual), min(objective, iterate.objective)))
        (residual, objective), (new_residual, new_objective) = self._best[0], self._best[-1]
        size = min(abs(new_objective), abs(self._problem.origin_objective - new_objective))
        return (
            len(self._best) == self._best.maxlen
            and new_residual >= _STALLED_RESIDUAL * residual
            and objective - new_objective <= _STALLED_OBJECTIVE * size
        )

    def _reason(self, reason: str, last: Iterate) -> str:
        if self._failed is None or last.residual > self._rtol:
            advice = "" if _is_whole_message(reason) else ". Raise rtol, or try another method"
            return reason + advice
        if not np.isfinite(self._failed.value):
            return (
                f"{reason}. The gradient vanishes, but the Hessian is not positive definite there, "
                "as at a saddle point or where the minimum is not unique. Start elsewhere, or "
                "add a small L² cost"
            )
        return (
            f"{reason}. The gradient is small beside its size at zero, but the objective may still "
            f"fall by {self._failed.value:.1e}. Remove large offsets from the data, scale the "
            "unknowns alike, or try another method"
        )
