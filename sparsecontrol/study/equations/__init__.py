"""The catalogue of equations. A new one is a subclass of ``Equation`` and a line here."""

from sparsecontrol.study.equations.base import Equation
from sparsecontrol.study.equations.diffusion import Diffusion, Heat
from sparsecontrol.study.equations.elasticity import Elasticity
from sparsecontrol.study.equations.viscoplastic import Viscoplastic

EQUATIONS: dict[str, type[Equation]] = {
    "diffusion": Diffusion,
    "heat": Heat,
    "elasticity": Elasticity,
    "viscoplastic": Viscoplastic,
}
