"""Candidates from the sparse solution: the minimiser of J(s) + weight · Σ|s| over all sites."""

import numpy as np

from sparsecontrol.linalg.collective import global_max
from sparsecontrol.placement.screened.box_qp import minimise
from sparsecontrol.placement.screened.reduced_cost import Quadratic
from sparsecontrol.placement.screened.screening import Screening
from sparsecontrol.placement.screened.working_set import Fit, WorkingSet

_STEP, _LAST = 0.6, 1e-6
# Candidates need no more than this: no gradient exceeds the weight by a larger factor.
_SLACK = 1.05


class SparsePath:
    """Follows that solution down from the weight at which it vanishes.

    It is the L¹ problem with α = 0, in the strengths of the devices. Its support is small, so an
    active set method suits it: add the site whose gradient most exceeds the weight, and solve
    again on the sites that were added. A step takes four PDE solves and no factorisation.
    """

    def __init__(self, reduced: Quadratic, screening: Screening, working: WorkingSet) -> None:
        self._sites, self._screening, self._working = reduced.sites, screening, working
        self._fit, self._rates = working.fit([]), reduced.sites.descents(reduced.slope).max(axis=1)
        self._critical = global_max(self._sites.comm, self._rates[self._sites.usable])
        self._weight = self._critical

    def support(self, size: int) -> list[int]:
        """The sites in use, after lowering the weight until there are ``size`` or it is tiny."""
        while len(self._fit.members) < size and self._weight > _LAST * self._critical:
            self._weight *= _STEP
            self._solve_on_working_set()
            # Devices that are too weak to change the gradient would all enter at one weight.
            while len(self._fit.members) < 3 * size + 16 and (
                site := self._sites.best(
                    self._rates * self._screening.outside(), _SLACK * self._weight
                )
            ):
                self._screening.admit([site])
                self._solve_on_working_set()
        return list(self._fit.members)

    def _solve_on_working_set(self) -> None:
        """Solve on the working set, with each strength split into its two signs."""
        working = self._working
        x = np.zeros(len(working.slope))
        x[working.variables(self._fit.members)] = self._fit.strengths.ravel()
        parts = minimise(
            np.block([[working.gram, -working.gram], [-working.gram, working.gram]]),
            np.append(working.slope, -working.slope) + self._weight,
            np.zeros(2 * len(x)),
            np.maximum(np.append(working.upper, -working.lower), 0),
            np.append(x, -x),
        )
        x = np.subtract(*parts.reshape(2, -1))
        strengths = x.reshape(-1, working.components)
        members = np.flatnonzero(strengths.any(axis=1))
        change = float(x @ (working.slope + 0.5 * working.gram @ x))
        self._fit = Fit(tuple(members.tolist()), strengths[members], change)
        self._rates = self._sites.descents(self._screening.gradient(self._fit)).max(axis=1)
