"""The concave penalties that users write."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsecontrol.checks import fraction, positive
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.space import Array
from sparsecontrol.penalties.penalty import SIZES, Penalty
from sparsecontrol.typing import Field, Operator


class Concave(Penalty, ABC):
    """A penalty whose ψ is increasing and concave on s ≥ 0."""

    convex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.huber is not None:
            positive(self.huber, "huber, unless it is None for exact zeros,")
        self.check_profile()

    def check_profile(self) -> None:
        if type(self) in (Bridge, Fraction, Logarithmic):
            return
        kind = type(self).__name__
        if self.convex or type(self).profile is not Concave.profile:
            raise SparseControlError(f"{kind} must give its ψ by psi and derivatives alone.")
        s, step = SIZES, 1e-4
        try:
            at_zero, first, second = self.psi(np.zeros(1))[0], *self.derivatives(s)
            below, above = (
                np.array([self.psi(t), self.derivatives(t)[0]])
                for t in (s * (1 - step), s * (1 + step))
            )
        except Exception as error:
            raise SparseControlError(
                f"{kind} takes three functions of a NumPy array. Calling them gave: {error}"
            ) from None
        if not (at_zero == 0 and np.all(first >= 0) and first[0] > 0 and np.all(second <= 0)):
            raise SparseControlError(
                f"The function of {kind} must vanish at 0, and be increasing and concave."
            )
        expected = 2 * step * s * np.array([first, second])
        allowed = 1e-2 * np.abs(expected) + 1e-9 * np.abs(above)
        matches = np.abs(above - below - expected) <= allowed + 1e-15
        for name, right in zip(("derivative", "second_derivative"), matches, strict=True):
            if not right.all():
                raise SparseControlError(
                    f"The {name} of {kind} does not match a difference quotient at "
                    f"s = {s[~right][0]:.3g}."
                )

    @abstractmethod
    def psi(self, s: Array) -> Array:
        """ψ."""

    @abstractmethod
    def derivatives(self, s: Array) -> tuple[Array, Array]:
        """ψ′ and ψ″, for s > 0."""

    def parabola(self, huber: float) -> tuple[float, float]:
        """The a and b with which a + b s²/2 touches ψ from above at ``huber``."""
        at = np.array([huber], dtype=float)
        slope = self.derivatives(at)[0][0]
        return float(self.psi(at)[0] - huber * slope / 2), float(slope / huber)

    def relaxed(self, s: Array, huber: float) -> Array:
        """The Huber relaxation of ψ, lowered so that it vanishes at zero."""
        lift, curvature = self.parabola(huber)
        return np.where(s < huber, curvature * s**2 / 2, self.psi(np.maximum(s, huber)) - lift)

    def profile(self, magnitude: Array) -> Array:
        return self.psi(magnitude) if self.huber is None else self.relaxed(magnitude, self.huber)


@dataclass(frozen=True, eq=False)
class _WithShape(Concave):
    """A family of priors with the parameter q."""

    weight: Field
    q: float
    operator: Operator = None
    huber: float | None = None

    def __post_init__(self) -> None:
        (fraction if isinstance(self, Bridge) else positive)(self.q, f"q of {type(self).__name__}")
        super().__post_init__()


class Bridge(_WithShape):
    """The prior ψ(s) = s^q / q.

    Args:
        weight: As for `L1`.
        q: Between 0 and 1. A smaller one gives sparser solutions.
        operator: As for `L1`.
        huber: The size below which ψ is replaced by a parabola. None gives exact zeros.
    """

    def psi(self, s: Array) -> Array:
        return s**self.q / self.q

    def derivatives(self, s: Array) -> tuple[Array, Array]:
        first = s ** (self.q - 1)
        return first, (self.q - 1) * first / s


class Fraction(_WithShape):
    """The prior ψ(s) = qs / (1 + qs), for q > 0. The arguments are those of `Bridge`."""

    def psi(self, s: Array) -> Array:
        return self.q * s / (1 + self.q * s)

    def derivatives(self, s: Array) -> tuple[Array, Array]:
        ratio = self.q / (1 + self.q * s)
        return ratio**2 / self.q, -2 * ratio**3 / self.q


class Logarithmic(_WithShape):
    """The prior ψ(s) = log(1 + qs), for q > 0. The arguments are those of `Bridge`."""

    def psi(self, s: Array) -> Array:
        return np.log1p(self.q * s)

    def derivatives(self, s: Array) -> tuple[Array, Array]:
        first = self.q / (1 + self.q * s)
        return first, -(first**2)


@dataclass(frozen=True, eq=False)
class ConcavePrior(Concave):
    """A prior of the user's own. Its three functions take and return NumPy arrays.

    Args:
        weight: As for `L1`.
        function: ψ, increasing and concave on s ≥ 0, with ψ(0) = 0.
        derivative: ψ′. It is only asked for s > 0.
        second_derivative: ψ″, likewise.
        operator: As for `L1`.
        huber: As for `Bridge`.
    """

    weight: Field
    function: Callable[[Array], Array | float]
    derivative: Callable[[Array], Array | float]
    second_derivative: Callable[[Array], Array | float]
    operator: Operator = None
    huber: float | None = None

    def psi(self, s: Array) -> Array:
        return np.zeros_like(s) + self.function(s)

    def derivatives(self, s: Array) -> tuple[Array, Array]:
        return np.zeros_like(s) + self.derivative(s), np.zeros_like(s) + self.second_derivative(s)
