"""The devices of a design in their true shape and place."""

import numpy as np

from sparsecontrol.cli.run import Design, Row
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.geometry.body import Body
from sparsecontrol.placement.geometry.pieces import Pieces, entities_of
from sparsecontrol.placement.geometry.room import Terrain
from sparsecontrol.placement.geometry.simplices import unit
from sparsecontrol.plotting.drawing import Marker
from sparsecontrol.plotting.patches import Patch, hull
from sparsecontrol.study.model import Model

_DIRECTIONS, _IN_ALL = 600, 60_000


def bodies(model: Model, design: Design) -> dict[int, Body]:
    """Those of the devices that have a shape, by their numbers. Collective."""
    shaped = {
        k: (e.shape, e.position) for k, e in enumerate(design.devices) if e.shape and e.position
    }
    if not shaped:
        return {}
    pieces = Pieces(model.context.mesh, entities_of(model.problem.variable.region))
    terrain = Terrain(pieces.dimension, pieces.edge(), pieces.surface())
    return {
        k: terrain.body(shape, np.pad(at, (0, 3 - len(at)))) for k, (shape, at) in shaped.items()
    }


def markers(devices: list[Row], shaped: dict[int, Body], regions: dict[int, Patch]) -> list[Marker]:
    """One for each device of the summary. Some have a body, and some fill a region."""
    found, count = [], min(_DIRECTIONS, _IN_ALL // max(len(shaped), 1))
    for number, device in enumerate(devices):
        shape, force = regions.get(number), None
        if number in shaped:
            points = _extremes(shaped[number], count)
            shape = Patch(points, hull(points))
        if "strength_x" in device:
            force = np.array([device.get(f"strength_{axis}", 0.0) for axis in "xyz"])
        centre, sinks = np.array(device["centre"]), force is None and device["strength"] < 0
        found.append(Marker(device["name"], centre, force, sinks, shape, number in shaped))
    return found


def _extremes(body: Body, count: int) -> Array:
    """The points of a body that lie furthest in many directions along its region."""
    directions = np.random.default_rng(0).normal(size=(count, len(body.tangents)))
    local, flat = directions @ body.tangents @ body.frame.T, len(body.half)
    corners = np.sign(local[:, :flat]) * body.half
    offsets = np.column_stack([corners, body.radius * unit(local[:, flat:])]) @ body.frame
    return body.centre + offsets @ body.tangents.T @ body.tangents
