"""Convection, diffusion and reaction, steady or in time."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from ufl import dot, dx, elem_mult, grad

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
        self.conductivity = read_coefficient(
            section, "conductivity", 1.0, allowed=POSITIVE, variables=["state"], by_direction=True
        )
        self.velocity = read_coefficient(section, "velocity", 0.0, vector=True)
        self.reaction = read_coefficient(section, "reaction", 0.0)
        self.nonlinear = read_coefficient(section, "nonlinear_reaction", 0.0, variables=["state"])
        if "initial" in section:
            self.initial = read_coefficient(section, "initial")
        if not self.nonlinear.is_zero and "state" not in self.nonlinear.variables:
            raise section.error(
                "nonlinear_reaction",
                'it does not depend on the state. Write it like "state^3": y is a coordinate.',
            )

    @property
    def needs_support(self) -> bool:
        return self.reaction.is_zero and self.nonlinear.is_zero

    @property
    def is_linear(self) -> bool:
        return self.nonlinear.is_zero and "state" not in self.conductivity.variables

    @property
    def failure_hint(self) -> str:
        if "state" not in self.conductivity.variables:
            return ""
        return " There is no solution if [pde] conductivity falls to zero as the state changes."

    def check_at(self, context: MeshContext, state: Any) -> None:
        if "state" in self.conductivity.variables:
            context.check_at(self.conductivity, state)

    def operator(self, context: MeshContext, state: Any, test: Any) -> Any:
        conductivity = context.symbolic(self.conductivity, state=state)
        if self.conductivity.vector:
            integrand = dot(elem_mult(conductivity, grad(state)), grad(test))
        else:
            integrand = conductivity * dot(grad(state), grad(test))
        if not self.velocity.is_zero:
            velocity = self.velocity
            if context.domain.height:  # A flat mesh in space, across which nothing is carried.
                velocity = replace(velocity, parts={n: p[:2] for n, p in velocity.parts.items()})
            integrand += dot(context.symbolic(velocity), grad(state)) * test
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
        self.initial = read_coefficient(section, "initial", 0.0)
        self.capacity = read_coefficient(section, "capacity", 1.0, allowed=POSITIVE)
        end = section.number("end_time", positive=True)
        self.times = np.linspace(0.0, end, section.integer("steps", None, 1, MAX_STEPS) + 1)

    @property
    def needs_support(self) -> bool:
        return False

    def storage(self, context: MeshContext, change: Any, test: Any) -> Any:
        rate = change / context.constant(self.times[1])
        return context.symbolic(self.capacity) * rate * test * dx
