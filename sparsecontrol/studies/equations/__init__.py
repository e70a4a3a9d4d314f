"""The catalogue of equations. A new one is a subclass of ``Equation`` and a line here."""

from sparsecontrol.studies.equations.base import Equation
from sparsecontrol.studies.equations.diffusion import Diffusion, Heat
from sparsecontrol.studies.equations.elasticity import Elasticity
from sparsecontrol.studies.equations.viscoplastic import Viscoplastic

EQUATIONS: dict[str, type[Equation]] = {
    "diffusion": Diffusion,
    "heat": Heat,
    "elasticity": Elasticity,
    "viscoplastic": Viscoplastic,
}
