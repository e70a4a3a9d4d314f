"""The cost of one steady, linear case as a function of the strengths at all sites."""

from collections.abc import Sequence

import numpy as np

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.geometry.sites import Site
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.model.system import Trajectory


class ReducedQuadratic:
    """J(s) = J(0) + gᵀs + ½ sᵀHs for strengths s at all sites, where H is known by its action.

    Args:
        rest: The case with no device.
        candidates: The sites.
        slope: g, with a row for each of this rank's sites.

    Attributes:
        uncontrolled: J(0).
    """

    def __init__(self, rest: Trajectory, candidates: Candidates, slope: Array) -> None:
        self._linear, self._candidates = rest.linearisation, candidates
        self.sites, self.slope = candidates.sites, slope
        self.uncontrolled, self.pause = rest.cost, rest.linearisation.pause

    def hessian_columns(self, sites: Sequence[Site], strengths: Array) -> Array:
        """H s for a few devices, with a row for each of this rank's sites. Collective."""
        if not np.any(strengths):
            return np.zeros_like(self.slope)
        linear, nodal = self._linear, self._candidates.nodal
        loads = nodal.loads(linear, self.sites.scatter(sites, strengths)[None])
        adjoint = linear.adjoint(linear.weigh(np.array([*linear.march(loads)])))
        return nodal.derivatives(adjoint)[0]
