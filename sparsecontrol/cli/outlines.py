"""The true shapes of devices, for the picture."""

from collections.abc import Sequence

import numpy as np

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement import Device
from sparsecontrol.placement.geometry.body import Body
from sparsecontrol.placement.geometry.pieces import Pieces, entities_of
from sparsecontrol.placement.geometry.room import Terrain
from sparsecontrol.placement.geometry.simplices import unit
from sparsecontrol.study.model import Model

_DIRECTIONS = 600


def outlines(model: Model, devices: Sequence[Device]) -> list[Array]:
    """For each device that has a shape, points whose convex hull that is. Collective."""
    shaped = [(each.shape, each.position) for each in devices if each.shape and each.position]
    if not shaped:
        return []
    pieces = Pieces(model.context.mesh, entities_of(model.problem.variable.region))
    terrain = Terrain(pieces.dimension, pieces.edge(), pieces.surface())
    return [_extremes(terrain.body(shape, np.pad(at, (0, 3 - len(at))))) for shape, at in shaped]


def _extremes(body: Body) -> Array:
    """The points of a body that lie furthest in many directions along its region."""
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, len(body.tangents)))
    local, flat = directions @ body.tangents @ body.frame.T, len(body.half)
    corners = np.sign(local[:, :flat]) * body.half
    offsets = np.column_stack([corners, body.radius * unit(local[:, flat:])]) @ body.frame
    return body.centre + offsets @ body.tangents.T @ body.tangents
