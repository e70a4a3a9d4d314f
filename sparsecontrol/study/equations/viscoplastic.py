"""Flow of a Bingham fluid along a duct."""

from typing import Any

from ufl import dot, dx, grad

from sparsecontrol.study.equations.base import Equation
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.syntax.coefficients import POSITIVE, read_coefficient
from sparsecontrol.study.syntax.section import Section


class Viscoplastic(Equation):
    """The viscous part, on the cross-section. The yield stress is the weight of the penalty."""

    keys = ("viscosity",)
    controlled = False

    def __init__(self, section: Section) -> None:
        super().__init__(section)
        self.viscosity = read_coefficient(section, "viscosity", 1.0, allowed=POSITIVE)
        self.source = read_coefficient(section, "source", 1.0)

    def operator(self, context: MeshContext, state: Any, test: Any) -> Any:
        return context.symbolic(self.viscosity) * dot(grad(state), grad(test)) * dx
