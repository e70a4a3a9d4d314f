"""What every method provides."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar

from sparsecontrol.checks import whole_number
from sparsecontrol.composite.problem import Composite, Iterate
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Space
from sparsecontrol.solvers.newton.system import NewtonSystem

type Iterates = Generator[Iterate, None, str]

NO_DESCENT = "no step lowers the objective any further"


@dataclass(eq=False)
class Settings:
    """What `solve` passes on to a method.

    Attributes:
        rtol: The residual to aim for. It falls during a run if that proves not to be enough.
        goal: The user's ``rtol``, which stays.
        linear: The user's choice of solver for the Newton system.
    """

    rtol: float
    linear: LinearOptions
    goal: float = 0.0
    _system: NewtonSystem | None = None

    def newton_system(self, space: Space) -> NewtonSystem:
        """One system that serves a method and the test of its result, with the same factors."""
        self._system = self._system or NewtonSystem(space, self.linear)
        return self._system


class Method(ABC):
    """A method with its parameters.

    Attributes:
        name: What `solve` and `Result.method` call it.
        default_iterations: The limit where the user gives none.
        takes_limits: Whether it heeds `Composite.limits`.
        takes_inexact: Whether it may run on `Composite.inexact`, for a separable problem.
    """

    name: ClassVar[str]
    default_iterations: ClassVar[int] = 200
    takes_limits: ClassVar[bool] = False
    takes_inexact: ClassVar[bool] = False

    @abstractmethod
    def _obstacle(self, problem: Composite) -> str | None:
        """Why the method cannot solve ``problem``, to follow its name in a sentence, or None."""

    @abstractmethod
    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        """Yield the start and then each iterate, for as long as the caller asks.

        A method that can go no further returns the reason.
        """


def needs_separable(problem: Composite, *, groups: bool = True) -> str | None:
    """The obstacle for methods that take only convex penalties on the unknown itself."""
    if not problem.has_convex_penalty:
        return "takes no concave penalty"
    if not problem.is_separable:
        return "takes only one kind of group, and no penalty or misfit with an operator"
    if not groups and problem.separable.groups is not None:
        return "takes no penalty on groups"
    return None


def needs_hessian(problem: Composite) -> str | None:
    """The obstacle for methods that use second derivatives."""
    return None if problem.smooth.has_hessian else "needs the action of the Hessian"


@dataclass(frozen=True, kw_only=True)
class SecondOrder(Method):
    """A method that uses the Hessian of f, or a BFGS matrix in its place.

    Args:
        hessian: ``exact``, ``bfgs``, or ``auto`` for the exact one where there is one.
        memory: How many steps the BFGS matrix remembers.
    """

    hessian: str = "auto"
    memory: int = 20

    def __post_init__(self) -> None:
        if self.hessian not in ("auto", "exact", "bfgs"):
            choices = "auto, exact, bfgs"
            raise SparseControlError(f"hessian must be one of {choices}, not {self.hessian!r}.")
        whole_number(self.memory, "memory")

    def _obstacle(self, problem: Composite) -> str | None:
        return needs_hessian(problem) if self.hessian == "exact" else None
