"""The one shape of problem that every method sees, and the protocol that leads to it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from sparsecontrol.composite.limits import Limits
from sparsecontrol.composite.result import Result
from sparsecontrol.composite.smooth import Smooth
from sparsecontrol.errors import SolveError, SparseControlError
from sparsecontrol.linalg.collective import require
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mask, Space, Vec
from sparsecontrol.penalties.penalty import Penalties
from sparsecontrol.penalties.separable import Separable
from sparsecontrol.penalties.term import Term
from sparsecontrol.typing import Bounds

# Differences of f below this share of it are taken from gradients, since rounding exceeds them.
_RESOLUTION = 1e-9
# Near the weight at which the solution vanishes, the residual at zero vanishes too. The scale
# of residuals stops at this share of the gradient there, which rounding still resolves.
SCALE_FLOOR = 1e-4


@dataclass(eq=False)
class Point:
    """A point with the value and the gradient of f there."""

    x: Vec
    value: float
    gradient: Vec


@dataclass(eq=False)
class Iterate:
    """What a method yields.

    Attributes:
        x: The point, within the bounds.
        objective: The whole objective there.
        residual: The measured, relative optimality residual there.
        details: Figures of the method's own, for the history.
        duals: For each term, a subgradient of ψ(|·|) at C x, of shape (groups, group).
        zeros: For each term, the groups in which C x vanishes.
        method: The name to report, where a method delegates to others.
        remark: A sentence for the message of a run that ends here.
        multipliers: Those of each constraint, by row or by step.
        excess: Measures how far the objective may lie above its minimum, where the method has
            a better way than `measure_excess`. It is valid until the next iterate.
        estimated: Whether the objective and the residual come from inexact PDE solves.
    """

    x: Vec
    objective: float
    residual: float
    details: dict[str, float] = field(default_factory=dict)
    duals: list[Array] | None = None
    zeros: list[Any] | None = None
    method: str | None = None
    remark: str = ""
    multipliers: dict[Any, Array] = field(default_factory=dict)
    excess: Callable[[], float] | None = None
    estimated: bool = False


@dataclass(eq=False)
class Composite:
    """Minimise f(x) + Σ terms + constant over lower ≤ x ≤ upper and ``limits``, from ``start``."""

    space: Space
    smooth: Smooth
    terms: list[Term]
    lower: Array
    upper: Array
    start: Vec
    constant: float = 0.0
    limits: Limits | None = None

    def __post_init__(self) -> None:
        comm = self.space.comm
        require(comm, ~np.isnan(self.lower) & ~np.isnan(self.upper), "A bound is NaN.")
        require(
            comm,
            (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf),
            "The bounds are crossed: the lower bound exceeds the upper one.",
        )
        require(comm, np.isfinite(self.start.array_r), "The starting point holds NaN or infinity.")
        for term in self.terms:
            require(
                comm,
                np.isfinite(term.weights) & (term.weights >= 0),
                f"The weight of {type(term.penalty).__name__} must be finite and not negative.",
            )
        self.start = self.clip(self.start.array_r)

    @property
    def is_separable(self) -> bool:
        """Whether all penalties are convex and on x itself, and only bounds constrain it."""
        return Separable.covers(self.terms) and not self.limits

    @property
    def has_convex_penalty(self) -> bool:
        return all(term.penalty.convex for term in self.terms)

    @property
    def movable(self) -> Mask:
        """The entries whose two bounds differ."""
        return self.lower < self.upper

    @cached_property
    def separable(self) -> Separable:
        """The penalties and bounds, where `is_separable`."""
        return Separable(self.space, self.terms, self.lower, self.upper)

    def significant_start(self) -> Array:
        """The start, with zero for entries within the Huber parameter of a penalty on x itself."""
        hubers = [term.penalty.huber or 0 for term in self.terms if term.operator is None]
        return self.start.array_r * (np.abs(self.start.array_r) > max(hubers, default=0))

    def starting_at(self, x: Vec) -> "Composite":
        """The same problem, with the same scales, from another start."""
        other = copy(self)
        other.start = x
        vars(other).pop("first", None)
        return other

    def inexact(self) -> "Composite | None":
        """The same problem, with the same scales, on `Smooth.inexact`."""
        _ = self.residual_scale, self.origin_objective, self.first
        if (smooth := self.smooth.inexact(self.start)) is None:
            return None
        other = copy(self)
        other.smooth = smooth
        return other

    def clip(self, values: Array | float) -> Vec:
        """The nearest point within the bounds."""
        return self.space.vector(np.clip(values, self.lower, self.upper))

    def evaluate(self, x: Vec) -> Point:
        """f and its gradient at ``x``. Raises `SolveError` unless they are finite."""
        value, gradient = self.smooth.value(x), self.smooth.gradient(x)
        if not np.isfinite(value + gradient.norm()):
            raise SolveError("The cost or its gradient is NaN or infinite. Check the data.")
        return Point(x, value, gradient)

    def try_evaluate(self, x: Vec) -> Point | None:
        """Like `evaluate` for a trial point, with None where f is not defined."""
        try:
            return self.evaluate(x)
        except SolveError:
            if self.smooth.quadratic:  # It is defined everywhere, so the fault lies elsewhere.
                raise
            return None

    @cached_property
    def origin(self) -> Point:
        """Zero within the bounds, which sets the scale of residuals. Failing that, the start."""
        return self.try_evaluate(self.clip(0.0)) or self.evaluate(self.start)

    @cached_property
    def origin_objective(self) -> float:
        """The whole objective at the `origin`."""
        return self.objective(self.origin)

    @cached_property
    def first(self) -> Point:
        """The start."""
        return self.origin if self.start.equal(self.origin.x) else self.evaluate(self.start)

    def objective(self, point: Point) -> float:
        """The whole objective."""
        return point.value + sum(term.value(point.x) for term in self.terms) + self.constant

    def smooth_change(self, point: Point, new: Point) -> float:
        """f(new) − f(point), accurate also where the two values agree to rounding."""
        change = new.value - point.value
        if self.smooth.quadratic or abs(change) < _RESOLUTION * abs(point.value):
            return 0.5 * (point.gradient + new.gradient).dot(new.x - point.x)
        return change

    def change(self, point: Point, new: Point) -> float:
        """The same for the whole objective of a separable problem."""
        return self.smooth_change(point, new) + self.separable.change(
            point.x.array_r, new.x.array_r
        )

    def pseudo_gradient(self, point: Point) -> Array:
        """The smallest subgradient of a separable problem, as a slope."""
        return self.separable.pseudo_gradient(point.x.array_r, self.space.slope(point.gradient))

    @cached_property
    def gradient_scale(self) -> float:
        """The size of the gradient of f at zero, or at the start if it vanishes there."""
        norm = self.space.dual_norm
        return norm(self.origin.gradient) or norm(self.first.gradient) or 1.0

    @cached_property
    def residual_scale(self) -> float:
        """The norm of the smallest subgradient of a separable problem at zero."""
        at_zero = self.space.norm(self.pseudo_gradient(self.origin))
        return max(at_zero, SCALE_FLOOR * self.gradient_scale)

    def measure(self, point: Point, **details: float) -> Iterate:
        """A point of a separable problem with its objective and residual."""
        residual = self.space.norm(self.pseudo_gradient(point)) / self.residual_scale
        return Iterate(point.x, self.objective(point), residual, details)


class Problem(ABC):
    """What `solve` asks of a user's problem.

    Attributes:
        penalty: The penalty as the user gave it. It may be replaced between solves.
        comm: The ranks that share the problem.
    """

    penalty: Penalties
    comm: MPI.Comm = MPI.COMM_SELF

    @abstractmethod
    def discretize(self, options: LinearOptions) -> Composite:
        """The discrete problem, with today's values of all data.

        This must be cheap: assembly and factorisation wait until f is first evaluated, so that
        an unsupported pairing is refused before any work. They are kept while the data stay.
        """

    @abstractmethod
    def set_iterate(self, x: Vec) -> None:
        """Put ``x`` where the user can see it, for a callback."""

    @abstractmethod
    def finalize(self, problem: Composite, last: Iterate) -> dict[str, Any]:
        """Leave the solution with the user, and return the `Result` fields of this problem."""

    def check_smooth(self) -> None:  # noqa: B027
        """After a solve has failed, raise if a kink in the smooth part explains it."""

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """Afterwards the user's unknowns and data hold what they held before."""
        yield

    @contextmanager
    def unconstrained(self) -> Iterator[None]:
        """Within the block the problem has no constraint but its bounds."""
        yield

    def tracking_error(self, solved: Composite, result: Result) -> float | None:
        """How far the solution, at which ``solved`` starts, is from a target. See `PathPoint`."""
        return None

    @abstractmethod
    def count_components(self, solved: Composite) -> int:
        """The separate parts on which the start of ``solved`` is not zero. See `PathPoint`."""


def check_problem(problem: object, user: str) -> None:
    """Refuse anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise SparseControlError(f"{user} takes a problem such as ControlProblem, not {problem!r}.")


def as_error(cost: float) -> float:
    """The error e of the cost ½ e²."""
    return float(np.sqrt(2 * max(cost, 0)))


def split_bounds(bounds: Bounds) -> tuple[Any, Any]:
    """The two sides of a ``bounds`` argument, with infinities for None."""
    if bounds is None:
        return -np.inf, np.inf
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise SparseControlError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
    return -np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]
