"""The cost of one steady, linear case as a function of the strengths at all sites."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.geometry.sites import Site, Sites
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.model.system import Trajectory


class Quadratic(Protocol):
    """J(s) = J(0) + gᵀs + ½ sᵀHs for strengths s at all sites, where H is known by its action.

    Attributes:
        uncontrolled: J(0).
        pause: Called wherever the work may end. It may raise.
    """

    sites: Sites
    uncontrolled: float
    pause: Callable[[], None]

    @property
    def slope(self) -> Array:
        """g, with a row for each of this rank's sites. Collective."""

    def hessian_columns(self, sites: Sequence[Site], strengths: Array) -> Array:
        """H s for a few devices, with a row for each of this rank's sites. Collective."""


class ReducedQuadratic:
    """The `Quadratic` on the mesh itself, from the case at ``rest`` with no device."""

    def __init__(self, rest: Trajectory, candidates: Candidates) -> None:
        self._linear, self._candidates = rest.linearisation, candidates
        self.sites, self._gradient = candidates.sites, rest.gradient
        self.uncontrolled, self.pause = rest.cost, rest.linearisation.pause

    @cached_property
    def slope(self) -> Array:
        return self._candidates.nodal.derivatives(self._linear.adjoint(self._gradient))[0]

    def hessian_columns(self, sites: Sequence[Site], strengths: Array) -> Array:
        if not np.any(strengths):
            return np.zeros_like(self.slope)
        linear, nodal = self._linear, self._candidates.nodal
        loads = nodal.loads(linear, self.sites.scatter(sites, strengths)[None])
        adjoint = linear.adjoint(linear.weigh(np.array([*linear.march(loads)])))
        return nodal.derivatives(adjoint)[0]
