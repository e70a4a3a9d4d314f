"""The sites whose effect is known exactly, in small dense arrays that every rank holds."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.geometry.sites import Site
from sparsecontrol.placement.screened.box_qp import minimise

# Sites whose squared effect is below this share of the largest one have none but rounding.
_NEGLIGIBLE = 1e-20


@dataclass(frozen=True, eq=False)
class Fit:
    """Devices with the best strengths for their places.

    Attributes:
        members: Their numbers in the working set.
        strengths: A row for each.
        change: What they add to the cost J(0), which is negative where they help.
    """

    members: tuple[int, ...]
    strengths: Array
    change: float


class WorkingSet:
    """The cost as a function of the strengths at some sites. It takes no PDE solve.

    A site has ``components`` consecutive variables.

    Attributes:
        sites: The sites, in the order in which they came.
        points: Their coordinates.
        gram: The second derivatives of the cost.
        slope: Its first derivatives with no device.
        lower: The least value of each variable.
        upper: The greatest.
    """

    def __init__(self, components: int) -> None:
        self.components = components
        self.sites: list[Site] = []
        self._store = np.empty((0, 0))
        self.points = np.empty((0, 3))
        self.slope = self.lower = self.upper = np.empty(0)

    @property
    def gram(self) -> Array:
        return self._store[: len(self.slope), : len(self.slope)]

    @property
    def floor(self) -> float:
        """The second derivative below which a variable counts as having no effect."""
        return _NEGLIGIBLE * np.diagonal(self.gram).max(initial=0)

    def find(self, site: Site) -> int | None:
        """The number of a site, if it is here."""
        same = ((each.rank, each.index) == (site.rank, site.index) for each in self.sites)
        return next((number for number, found in enumerate(same) if found), None)

    def add(self, site: Site, slope: Array, columns: Array) -> None:
        """Take in a site, with its ``columns`` of the Gram matrix down to its own rows."""
        old, new = len(self.slope), len(columns)
        if new > len(self._store):
            self._store = np.pad(self._store, (0, new))
        self._store[:new, old:new], self._store[old:new, :new] = columns, columns.T
        self.sites.append(site)
        self.points = np.vstack([self.points, site.point])
        self.slope = np.append(self.slope, slope)
        self.lower, self.upper = (
            np.append(self.lower, site.lower),
            np.append(self.upper, site.upper),
        )

    def truncate(self, count: int) -> None:
        """Keep the first ``count`` sites."""
        self.sites, self.points, size = (
            self.sites[:count],
            self.points[:count],
            count * self.components,
        )
        self.slope, self.lower, self.upper = self.slope[:size], self.lower[:size], self.upper[:size]

    def variables(self, members: Iterable[int]) -> NDArray[np.intp]:
        """The variables of these sites."""
        firsts = self.components * np.fromiter(members, np.intp)
        return (firsts[:, None] + np.arange(self.components)).ravel()

    def fit(self, members: Iterable[int], near: Fit | None = None) -> Fit:
        """The best strengths within the limits. Those of ``near`` serve as a start."""
        members = tuple(sorted(members))
        chosen = self.variables(members)
        gram, slope = self._store[chosen[:, None], chosen], self.slope[chosen]
        start = np.zeros(len(self.slope))
        if near is not None:
            start[self.variables(near.members)] = near.strengths.ravel()
        x = minimise(gram, slope, self.lower[chosen], self.upper[chosen], start[chosen])
        return Fit(members, x.reshape(-1, self.components), float(x @ (slope + 0.5 * gram @ x)))
