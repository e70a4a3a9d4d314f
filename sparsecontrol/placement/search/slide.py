"""Slide devices with a shape to the nearest minimum: BFGS in a trust region, within the rules.

The strengths are the best at every position, so the merit's derivative by a position is that of
the Lagrangian with the strengths held. It takes one adjoint a case, whatever the count.
"""

from collections.abc import Sequence

import numpy as np

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.geometry.body import Body
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.search.pool import Fit, Pool

# The step of the differences of a device's control, as a share of its size.
_DIFFERENCE = 1e-6
# Steps in a row that must each win less than the tolerance.
_PATIENCE = 3


def slide(
    pool: Pool, fit: Fit, candidates: Candidates, radius: float, tolerance: float
) -> tuple[Pool, Fit, bool]:
    """A pool with the moved devices, their fit, and whether they came to rest.

    Args:
        radius: About how far they may have to go.
        tolerance: The share of the merit that a step need not win.
    """
    if not fit.members:
        return pool, fit, True
    gradient, least, idle = _gradient(pool, fit, candidates), 1e-7 * radius, 0
    hessian: Array | None = None
    for _ in range(100 + 30 * len(fit.members)):
        if idle >= _PATIENCE or radius < least or pool.is_exact(fit) or not gradient.any():
            return pool, fit, True
        bodies = [body for member in fit.members if (body := pool.sources[member].body)]
        model = _first_hessian(pool, fit, gradient, radius) if hessian is None else hessian
        if not (moved := candidates.room.step(bodies, model, gradient, radius)):
            radius /= 4
            continue
        step = np.ravel([new.centre - old.centre for new, old in zip(moved, bodies, strict=True)])
        promised = -float(step @ (gradient + 0.5 * model @ step))
        negligible = pool.margin(fit, tolerance)
        if promised <= 1e-3 * negligible:
            if hessian is None:
                return pool, fit, True
            hessian, idle = None, idle + 1
            continue
        trial = _rate(pool, fit, candidates, moved)
        won = fit.merit - trial[1].merit if trial else -np.inf
        if won < 0.25 * promised:
            radius = 0.4 * np.abs(step).max()
        elif won > 0.7 * promised:
            radius = max(radius, 2 * np.abs(step).max())
        idle = idle + 1 if max(won, promised) < negligible else 0
        if trial and won > 0:
            new = _gradient(*trial, candidates)
            # The penalty on limits that are not met is of another scale than the cost.
            same = trial[1].feasible == fit.feasible
            hessian = _update(model, step, new - gradient, hessian is None) if same else None
            (pool, fit), gradient = trial, new
    return pool, fit, False


def _rate(
    pool: Pool, near: Fit, candidates: Candidates, bodies: Sequence[Body]
) -> tuple[Pool, Fit] | None:
    trial = pool.subset([])
    for body in bodies:
        if not (source := candidates.shaped(body)):
            return None
        trial.add(source)
    fit = trial.fit(range(trial.given, len(trial.sources)), near)
    return (trial, fit) if fit else None


def _gradient(pool: Pool, fit: Fit, candidates: Candidates) -> Array:
    """The derivatives of the merit by the three coordinates of each device."""
    adjoints, gradient = pool.adjoints(fit), np.zeros((len(fit.members), 3))
    for row, member, schedules in zip(gradient, fit.members, pool.schedules(fit), strict=True):
        source = pool.sources[member]
        assert source.body is not None
        if not schedules.any():
            continue
        here = np.array([adjoint.by_strength(source) for adjoint in adjoints])
        length = _DIFFERENCE * source.body.outer_radius
        for tangent in source.body.tangents:
            body = candidates.room.body(source.centre + length * tangent)
            if moved := candidates.shaped(body):
                there = np.array([adjoint.by_strength(moved) for adjoint in adjoints])
                row += tangent * np.sum(schedules * (there - here)) / length
    return gradient.ravel()


def _first_hessian(pool: Pool, fit: Fit, gradient: Array, radius: float) -> Array:
    """A diagonal that grows with the square of a device's strength, and steps by ``radius``."""
    squares = np.sum(pool.schedules(fit) ** 2, axis=(1, 2, 3))
    diagonal = np.repeat(squares + 0.05 * squares.max(), 3)
    return np.diag(diagonal * np.abs(gradient / diagonal).max() / radius)


def _update(hessian: Array, step: Array, change: Array, rescale: bool) -> Array:
    """The BFGS update, with Powell's damping to keep it definite."""
    if rescale and step @ change > 0:
        hessian = hessian * (step @ change) / (step @ hessian @ step)
    image = hessian @ step
    curvature = step @ image
    if step @ change < 0.2 * curvature:
        share = 0.8 * curvature / (curvature - step @ change)
        change = share * change + (1 - share) * image
    return hessian - np.outer(image, image) / curvature + np.outer(change, change) / (step @ change)
