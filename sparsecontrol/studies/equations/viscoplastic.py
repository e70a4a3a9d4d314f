"""Flow of a Bingham fluid along a duct."""

from typing import Any

from ufl import dot, dx, grad

from sparsecontrol.studies.coefficients import POSITIVE, read_coefficient
from sparsecontrol.studies.equations.base import Equation
from sparsecontrol.studies.section import Section
from sparsecontrol.studies.setting import Setting


class Viscoplastic(Equation):
    """The viscous part, on the cross-section. The yield stress is the weight of the penalty."""

    keys = ("viscosity",)
    controlled = False

    def __init__(self, section: Section) -> None:
        super().__init__(section)
        self.viscosity = read_coefficient(section, "viscosity", 1.0, allowed=POSITIVE)
        self.source = read_coefficient(section, "source", 1.0)

    def operator(self, setting: Setting, state: Any, test: Any, previous: Any) -> Any:
        return setting.symbolic(self.viscosity) * dot(grad(state), grad(test)) * dx
