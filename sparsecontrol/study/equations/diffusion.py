"""Convection, diffusion and reaction, steady or in time."""

from typing import Any, ClassVar

import numpy as np
from ufl import dot, dx, grad

from sparsecontrol.study.equations.base import Equation
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.syntax.coefficients import POSITIVE, read_coefficient
from sparsecontrol.study.syntax.section import Section

MAX_STEPS = 100_000


class Diffusion(Equation):
    """-div(conductivity grad y) + velocity . grad y + reaction y + nonlinear_reaction(y)."""

    keys: ClassVar[tuple[str, ...]] = (
        "conductivity",
        "velocity",
        "reaction",
        "nonlinear_reaction",
        "initial",
    )

    def __init__(self, section: Section) -> None:
        super().__init__(section)
        self.conductivity = read_coefficient(section, "conductivity", 1.0, allowed=POSITIVE)
        self.velocity = read_coefficient(section, "velocity", 0.0, vector=True)
        self.reaction = read_coefficient(section, "reaction", 0.0)
        self.nonlinear = read_coefficient(section, "nonlinear_reaction", 0.0, variables=["state"])
        self.initial = read_coefficient(section, "initial", 0.0)
        if not self.nonlinear.is_zero and "state" not in self.nonlinear.variables:
            raise section.error(
                "nonlinear_reaction",
                'it does not depend on the state. Write it like "state^3": y is a coordinate.',
            )

    @property
    def needs_support(self) -> bool:
        return self.reaction.is_zero and self.is_linear

    @property
    def is_linear(self) -> bool:
        return self.nonlinear.is_zero

    def operator(self, context: MeshContext, state: Any, test: Any, previous: Any) -> Any:
        integrand = context.symbolic(self.conductivity) * dot(grad(state), grad(test))
        if not self.velocity.is_zero:
            integrand += dot(context.symbolic(self.velocity), grad(state)) * test
        if not self.reaction.is_zero:
            integrand += context.symbolic(self.reaction) * state * test
        if not self.nonlinear.is_zero:
            integrand += context.symbolic(self.nonlinear, state=state) * test
        return integrand * dx


class Heat(Diffusion):
    """capacity dy/dt and the terms of ``Diffusion``, by the implicit Euler method."""

    keys = (*Diffusion.keys, "capacity", "end_time", "steps")
    variables = ("t",)

    def __init__(self, section: Section) -> None:
        super().__init__(section)
        self.capacity = read_coefficient(section, "capacity", 1.0, allowed=POSITIVE)
        end = section.number("end_time", positive=True)
        self.times = np.linspace(0.0, end, section.integer("steps", None, 1, MAX_STEPS) + 1)

    @property
    def needs_support(self) -> bool:
        return False

    def operator(self, context: MeshContext, state: Any, test: Any, previous: Any) -> Any:
        rate = (state - previous) / context.constant(self.times[1])
        storage = context.symbolic(self.capacity) * rate * test * dx
        return storage + super().operator(context, state, test, previous)
