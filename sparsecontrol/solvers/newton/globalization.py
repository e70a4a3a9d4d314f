"""What makes Newton's method converge from afar: backtracking, and a shift of the Hessian."""

from collections.abc import Callable
from dataclasses import dataclass

ARMIJO = 1e-4


def backtrack[T](
    attempt: Callable[[float], T | None], tries: int, length: float = 1.0
) -> tuple[T, float] | None:
    """The first of ``length`` and its halves that ``attempt`` accepts, after what it returned."""
    for halvings in range(tries):
        if found := attempt(length * 0.5**halvings):
            return found, length * 0.5**halvings
    return None


@dataclass(eq=False)
class InertiaCorrection:
    """The δ that makes H + δW positive definite, carried from one iteration to the next.

    ``least`` is its first value other than zero, and ``negligible`` where it falls back to zero.
    Both are multiples of ``scale``, the size of H.
    """

    scale: float
    least: float
    growth: float
    decay: float = 10.0
    negligible: float = 0.0
    shift: float = 0.0

    def increase(self, growth: float | None = None, least: float | None = None) -> None:
        """Raise δ after the matrix proved indefinite."""
        self.shift = max((growth or self.growth) * self.shift, (least or self.least) * self.scale)

    def decrease(self) -> None:
        """Lower δ for a new iteration."""
        self.shift = self.shift / self.decay if self.shift > self.negligible * self.scale else 0.0
