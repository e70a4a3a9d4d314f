"""The default, which picks a method from the problem and reports its choice."""

from dataclasses import dataclass
from typing import ClassVar

from sparsecontrol.solvers.method import Iterates, Method, Settings
from sparsecontrol.solvers.problem import Composite
from sparsecontrol.solvers.semismooth_newton import SemismoothNewton


@dataclass(frozen=True)
class Auto(Method):
    """Semismooth Newton."""

    name: ClassVar[str] = "auto"
    default_iterations: ClassVar[int] = 500

    def _obstacle(self, problem: Composite) -> str | None:
        return SemismoothNewton()._obstacle(problem)

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        return (yield from _named(SemismoothNewton(), problem, settings))


def _named(method: Method, problem: Composite, settings: Settings) -> Iterates:
    """The iterates of ``method``, each under its name."""
    iterates = method._iterate(problem, settings)
    while True:
        try:
            iterate = next(iterates)
        except StopIteration as stall:
            return stall.value
        iterate.method = method.name
        yield iterate
