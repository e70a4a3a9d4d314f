"""Move devices that stand at nodes to the nearest minimum, by steps that shrink to neighbours."""

import numpy as np

from sparsecontrol.linalg.collective import global_min
from sparsecontrol.placement.geometry.sites import distances
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.search.exchange import Exchange
from sparsecontrol.placement.search.pool import Fit, Pool

# Neighbours lie within this many times the distance of the nearest. No regular mesh ties with it.
_NEIGHBOURS = 1.79


def hop(
    pool: Pool, fit: Fit, candidates: Candidates, radius: float, patience: int
) -> tuple[Pool, Fit]:
    """A pool with the moved devices, and their fit.

    In each round the adjoint names the best node within each device's radius, and the devices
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
            gaps = distances(sites.points, source.centre)
            away = gaps > 1e-9 * radius
            step = _NEIGHBOURS * global_min(sites.comm, gaps[away & sites.usable])
            within = untried & away & (gaps <= max(radii[source], step))
            site = failures[source] < patience and sites.best(
                np.where(within, score, -np.inf), -np.inf
            )
            failures[source] += radii[source] <= step or not site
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
