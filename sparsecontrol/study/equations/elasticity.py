"""Linear elasticity of an isotropic material."""

from typing import Any

from ufl import div, dx, grad, inner, sym

from sparsecontrol.errors import SparseControlError
from sparsecontrol.study.equations.base import Equation
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.syntax.coefficients import POSITIVE, Range, read_coefficient
from sparsecontrol.study.syntax.section import Section

_STABLE = Range("greater than -1 and less than 0.5", lower=-1.0, upper=0.5)


class Elasticity(Equation):
    """-div(2 mu strain + lambda tr(strain) I), from Young's modulus and Poisson's ratio."""

    keys = ("young", "poisson", "plane")
    vector = True
    flux_key = "traction"

    def __init__(self, section: Section) -> None:
        super().__init__(section)
        self.young = read_coefficient(section, "young", allowed=POSITIVE)
        self.poisson = read_coefficient(section, "poisson", allowed=_STABLE)
        self.plane = section.choice("plane", ("strain", "stress"), "strain")

    def operator(self, context: MeshContext, state: Any, test: Any) -> Any:
        if context.tdim != context.gdim or context.gdim == 1:
            raise SparseControlError(
                "[pde] type: elasticity needs a flat 2D mesh or a solid 3D one. Mesh the volume "
                "of a shell or a beam."
            )
        if self.plane == "stress" and context.gdim == 3:
            raise SparseControlError("[pde] plane: the mesh is 3D. Remove the key.")
        young, poisson = context.symbolic(self.young), context.symbolic(self.poisson)
        shear = young / (2 * (1 + poisson))
        lame = 2 * shear * poisson / (1 - (poisson if self.plane == "stress" else 2 * poisson))
        shearing = 2 * shear * inner(sym(grad(state)), sym(grad(test)))
        return (shearing + lame * div(state) * div(test)) * dx
