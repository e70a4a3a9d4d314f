"""What an equation of the catalogue provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import ufl

from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.syntax.coefficients import Coefficient, read_coefficient
from sparsecontrol.study.syntax.section import Section


class Equation(ABC):
    """The ``[pde]`` table of a study: operator(state) = source + control.

    Attributes:
        keys: The keys of the table, besides ``type``, ``degree`` and ``source``.
        vector: Whether the state and the control have one component a direction.
        controlled: False for an energy that is minimised with no control.
        flux_key: The key of a boundary's natural condition.
        variables: What sources and targets may depend on besides x, y and z.
        degree: The polynomial degree of the state.
        source: The right-hand side.
        initial: The state at time zero, or where a nonlinear solve starts if that is given.
        times: The time levels. Empty if the equation is steady.
    """

    keys: ClassVar[tuple[str, ...]]
    vector: ClassVar[bool] = False
    controlled: ClassVar[bool] = True
    flux_key: ClassVar[str] = "flux"
    variables: ClassVar[tuple[str, ...]] = ()

    def __init__(self, section: Section) -> None:
        self.degree = section.integer("degree", 1, 1, 4)
        self.source = read_coefficient(
            section, "source", 0.0, variables=self.variables, vector=self.vector
        )
        self.initial: Coefficient | None = None
        self.times = np.empty(0)

    @property
    def needs_support(self) -> bool:
        """Whether the operator is singular without a Dirichlet or a Robin condition."""
        return True

    @property
    def is_linear(self) -> bool:
        """Whether the operator is linear in the state."""
        return True

    @property
    def failure_hint(self) -> str:
        """A further cause to name when the equation cannot be solved."""
        return ""

    @abstractmethod
    def operator(self, context: MeshContext, state: Any, test: Any) -> Any:
        """The weak form of the left-hand side, without its derivative in time."""

    def storage(self, context: MeshContext, change: Any, test: Any) -> Any:
        """The derivative in time, for this ``change`` of the state over one step."""
        raise NotImplementedError

    def check_at(self, context: MeshContext, state: Any) -> None:  # noqa: B027
        """Refuse a state at which the coefficients make no physical sense."""

    def loads(self, context: MeshContext, test: Any) -> list[Any]:
        """The terms of the right-hand side that do not depend on the control."""
        if context.vanishes(self.source):
            return []
        return [ufl.inner(context.symbolic(self.source), test) * ufl.dx]
