"""The concave penalties that users write."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.space import Array
from sparsecontrol.penalties.penalty import Penalty


def _is_between(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high


class Concave(Penalty, ABC):
    """A penalty whose ψ is increasing and concave on s ≥ 0.

    Attributes:
        huber: Below this size ψ is replaced by a parabola. None leaves ψ as it is.
    """

    convex: ClassVar[bool] = False
    huber: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.huber is not None and not _is_between(self.huber, 0, np.inf):
            raise SparseControlError(
                f"huber must be a positive number, or None for exact zeros, not {self.huber!r}."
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
        lift, bend = self.parabola(huber)
        return np.where(s < huber, bend * s**2 / 2, self.psi(np.maximum(s, huber)) - lift)

    def profile(self, magnitude: Array) -> Array:
        return self.psi(magnitude) if self.huber is None else self.relaxed(magnitude, self.huber)


@dataclass(frozen=True, eq=False)
class _WithShape(Concave):
    """A family of priors with the parameter q."""

    weight: Any
    q: float
    operator: Any = None
    huber: float | None = None

    _largest_q: ClassVar[float] = np.inf

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _is_between(self.q, 0, self._largest_q):
            allowed = "be a positive number" if self._largest_q > 1 else "lie between 0 and 1"
            raise SparseControlError(f"q of {type(self).__name__} must {allowed}, not {self.q!r}.")


class Bridge(_WithShape):
    """The prior ψ(s) = s^q / q.

    Args:
        weight: As for `L1`.
        q: Between 0 and 1. A smaller one gives sparser solutions.
        operator: As for `L1`.
        huber: The size below which ψ is replaced by a parabola. None gives exact zeros.
    """

    _largest_q = 1.0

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

    weight: Any
    function: Callable[[Array], Any]
    derivative: Callable[[Array], Any]
    second_derivative: Callable[[Array], Any]
    operator: Any = None
    huber: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        s, step = np.logspace(-6, 6, 25) * 1.01, 1e-4
        try:
            at_zero, first, second = self.psi(np.zeros(1))[0], *self.derivatives(s)
            below, above = (
                np.array([self.psi(t), self.derivatives(t)[0]])
                for t in (s * (1 - step), s * (1 + step))
            )
        except Exception as error:
            raise SparseControlError(
                f"ConcavePrior takes three functions of a NumPy array. Calling them gave: {error}"
            ) from None
        if not (at_zero == 0 and np.all(first >= 0) and first[0] > 0 and np.all(second <= 0)):
            raise SparseControlError(
                "The function of ConcavePrior must vanish at 0, and be increasing and concave."
            )
        expected = 2 * step * s * np.array([first, second])
        allowed = 1e-2 * np.abs(expected) + 1e-9 * np.abs(above)
        for name, right in zip(
            ("derivative", "second_derivative"),
            np.abs(above - below - expected) <= allowed + 1e-15,
            strict=True,
        ):
            if not right.all():
                raise SparseControlError(
                    f"The {name} of ConcavePrior does not match a difference quotient at "
                    f"s = {s[~right][0]:.3g}."
                )

    def psi(self, s: Array) -> Array:
        return np.zeros_like(s) + self.function(s)

    def derivatives(self, s: Array) -> tuple[Array, Array]:
        return np.zeros_like(s) + self.derivative(s), np.zeros_like(s) + self.second_derivative(s)
