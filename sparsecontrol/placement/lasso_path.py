"""Candidates from the sparse solution: the minimiser of J(s) + weight · Σ|s| over all sites."""

import numpy as np

from sparsecontrol.linalg.collective import largest
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.box_qp import minimise
from sparsecontrol.placement.screening import Scout
from sparsecontrol.placement.sites import Sites
from sparsecontrol.placement.working_set import Fit, Pool

_STEP, _LAST = 0.6, 1e-6
# Candidates need no more than this: no gradient exceeds the weight by a larger factor.
_SLACK = 1.05


class SparsePath:
    """Follows that solution down from the weight at which it vanishes.

    It is the L¹ problem with α = 0, in the strengths of the devices. Its support is small, so an
    active set method suits it: add the site whose gradient most exceeds the weight, and solve
    again on the sites that were added. A step takes four PDE solves and no factorisation.
    """

    def __init__(self, sites: Sites, scout: Scout, pool: Pool) -> None:
        self._sites, self._scout, self._pool = sites, scout, pool
        self._fit = pool.fit([])
        self._pull = self._pulls()
        self._critical = self._weight = largest(sites.comm, self._pull[sites.usable])

    def _pulls(self) -> Array:
        """The steepest descent of the cost that the limits allow, at this rank's sites."""
        gradient, sites = self._scout.gradient(self._fit), self._sites
        return np.maximum(gradient * (sites.lower < 0), -gradient * (sites.upper > 0)).max(axis=1)

    def support(self, size: int) -> list[int]:
        """The sites in use, after lowering the weight until there are ``size`` or it is tiny."""
        while len(self._fit.members) < size and self._weight > _LAST * self._critical:
            self._weight *= _STEP
            self._solve_in_pool()
            while site := self._sites.best(
                self._pull * self._scout.outside(), _SLACK * self._weight
            ):
                self._scout.admit([site])
                self._solve_in_pool()
        return list(self._fit.members)

    def _solve_in_pool(self) -> None:
        """Solve on all sites of the pool, with each strength split into its two signs."""
        pool = self._pool
        x = np.zeros(len(pool.slope))
        x[pool.variables(self._fit.members)] = self._fit.strengths.ravel()
        parts = minimise(
            np.block([[pool.gram, -pool.gram], [-pool.gram, pool.gram]]),
            np.append(pool.slope, -pool.slope) + self._weight,
            np.zeros(2 * len(x)),
            np.maximum(np.append(pool.upper, -pool.lower), 0),
            np.append(x, -x),
        )
        x = np.subtract(*parts.reshape(2, -1))
        strengths = x.reshape(-1, pool.components)
        members = np.flatnonzero(strengths.any(axis=1))
        change = float(x @ (pool.slope + 0.5 * pool.gram @ x))
        self._fit = Fit(tuple(members.tolist()), strengths[members], change)
        self._pull = self._pulls()
