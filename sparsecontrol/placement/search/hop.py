"""Move devices that stand at nodes to the nearest minimum, by steps that shrink to neighbours."""

import numpy as np

from sparsecontrol.linalg.collective import allreduce, global_min
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.placement.geometry.simplices import unit
from sparsecontrol.placement.geometry.sites import Site, Sites, distances
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.search.exchange import Exchange
from sparsecontrol.placement.search.pool import Fit, Pool

# Neighbours lie within this many times the distance of the nearest. No regular mesh ties with it.
_NEIGHBOURS = 1.79
_SHORT = 0.9  # A move to a neighbour aims at this share of that distance.


def hop(
    pool: Pool, fit: Fit, candidates: Candidates, radius: float, patience: int
) -> tuple[Pool, Fit]:
    """A pool with the moved devices, and their fit.

    In each round the adjoint names a node within each device's radius, and the devices
    are exchanged among those.

    Args:
        radius: About how far they may have to go.
        patience: How many neighbours of a device may fail before it rests.
    """
    sites, count = candidates.sites, len(fit.members)
    radii = {pool.sources[member]: radius for member in fit.members}
    failures, untried = dict.fromkeys(radii, 0), sites.usable.copy()
    scores = None
    while not pool.is_exact(fit) and any(n < patience for n in failures.values()):
        if scores is None:
            derivatives = np.array([candidates.nodal.derivatives(a) for a in pool.adjoints(fit)])
            scores = -np.einsum("dcka,ckna->dn", pool.schedules(fit), derivatives)
        pool, near = pool.subset(fit.members), fit
        exchange, members = Exchange(pool, candidates.room), range(pool.given, len(pool.sources))
        fit, together = exchange.fit(members, near), list[int]()
        for source, score in zip(pool.sources[pool.given :], scores, strict=False):
            if failures[source] >= patience:
                continue
            site, beside = _downhill(sites, untried, score, source.centre, radii[source])
            failures[source] += beside or not site
            radii[source] /= 2
            if site:
                untried &= distances(sites.points, site.point) > 0
                if new := candidates.at(site.point):
                    radii[new], failures[new], member = 2 * radii[source], 0, pool.add(new)
                    together += [member] * bool(exchange.open_to(together)[member])
        moved = exchange.descend(exchange.best([fit, exchange.fit(together, fit)]), count)
        if moved is not fit:
            fit, scores = moved, None
        failures = {pool.sources[member]: failures[pool.sources[member]] for member in fit.members}
    return pool, fit


def _downhill(
    sites: Sites, untried: Mask, score: Array, centre: Array, radius: float
) -> tuple[Site | None, bool]:
    """The node about ``radius`` along the slope of ``score``, and whether it must be a neighbour.

    The score of a node leaves out that the device takes its own peak along. That part depends on
    the distance alone and would favour the farthest node, so it is fitted beside the slope.
    """
    comm, gaps = sites.comm, distances(sites.points, centre)
    away = gaps > 1e-9 * radius
    least = global_min(comm, gaps[away & sites.usable])
    if least == np.inf:
        return None, True
    reach = max(radius, _NEIGHBOURS * least)
    near = np.flatnonzero((gaps <= reach) & sites.usable)
    offsets = (sites.points[near] - centre) / reach
    terms = np.column_stack([offsets, gaps[near] / reach, np.ones(len(near)), score[near]])
    moments = allreduce(comm, terms[:, :-1].T @ terms)
    slope = np.linalg.lstsq(moments[:, :-1], moments[:, -1], rcond=1e-9)[0][:3]
    beside = radius <= _NEIGHBOURS * least
    aim = unit(slope) * (_SHORT * least / reach if beside else 1)
    nearness = np.full(len(gaps), -np.inf)
    nearness[near] = -distances(offsets, aim)
    return sites.best(np.where(untried & away, nearness, -np.inf), -np.inf), beside
