"""The ``[placement]`` and ``[[device]]`` tables of a study."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsecontrol.checks import MAX_ACTUATORS
from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold
from sparsecontrol.placement.devices import Device
from sparsecontrol.placement.shapes import Disk, Rectangle, Rod, Shape
from sparsecontrol.study.equations import Equation
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.syntax.expressions import parse
from sparsecontrol.study.syntax.section import Section, blame, shown
from sparsecontrol.study.tables.regions import RegionSpec

#: Each shape with its keys, which are also the arguments of its class.
SHAPES: dict[str, tuple[type, tuple[str, ...]]] = {
    "disk": (Disk, ("radius",)),
    "rectangle": (Rectangle, ("size",)),
    "rod": (Rod, ("radius", "length", "axis")),
}
_DIMENSIONS = ("radius", "size", "length", "axis")
_SHARED = ("shape", *_DIMENSIONS, "direction", "limits", "max_rate")


@dataclass(frozen=True)
class DeviceTable:
    """One ``[[device]]``. ``options`` are the further arguments of `Device`."""

    key: str = field(compare=False)
    name: str
    region: RegionSpec | None
    position: list[float] | None
    options: dict[str, Any]

    def device(self, context: MeshContext) -> Device:
        """The device on the mesh."""
        if self.region:
            where = {"region": self.region.measure(context)}
        else:
            assert self.position
            point = np.pad(self.position, (0, 3 - len(self.position)))
            point = context.lowered(point[None])[0]
            if len(self.position) < context.gdim or point[context.gdim :].any():
                raise SparseControlError(
                    f"{self.key} position: the mesh is {context.gdim}D. Give as many numbers."
                )
            where = {"position": point[: context.gdim].tolist()}
        with blame(self.key):
            return Device(name=self.name, **where, **self.options)


def read_placement(section: Section, equation: Equation) -> dict[str, Any]:
    """The arguments of `place_actuators`, and ``actuators``, which is 0 if it is not given.

    Checkpoints hold a digest of the result, so keys that are not in use must stay out of it.
    """
    section.allow(("actuators", "spacing", "clearance", "overhang", "floor", *_SHARED))
    options = _read_options(section, equation)
    shape = options.pop("shape") if isinstance(options.get("shape"), Disk) else None
    placement = {
        "actuators": section.integer("actuators", 0, 1, MAX_ACTUATORS),
        "radius": shape and shape.radius,
        "spacing": section.number("spacing", 0.0) or None,
        "limits": (None, None),
    }
    margins = {"clearance": section.number("clearance", 0.0)}
    margins["overhang"] = section.flag("overhang", False)
    if all(margins.values()):
        raise section.error("overhang", "it contradicts clearance. Keep one of the two.")
    return placement | options | {key: value for key, value in margins.items() if value}


def read_devices(
    sections: list[Section], equation: Equation, cases: list[str]
) -> list[DeviceTable]:
    """Read the tables. One that repeats another, name and all, is the same device."""
    devices: dict[str, DeviceTable] = {}
    for section in sections:
        device = _read_device(section, f"device {len(devices) + 1}", equation, cases)
        if not device.name or not _same(devices.setdefault(fold(device.name), device), device):
            raise section.error("name", "give each device a name of its own.")
        if len(devices) > MAX_ACTUATORS:
            raise SparseControlError(
                f"[[device]]: there are more than the limit of {MAX_ACTUATORS}."
            )
    return list(devices.values())


def _same(first: DeviceTable, second: DeviceTable) -> bool:
    def content(table: DeviceTable) -> DeviceTable:
        return replace(table, region=table.region and replace(table.region, key=""))

    return content(first) == content(second)


def _read_device(section: Section, name: str, equation: Equation, cases: list[str]) -> DeviceTable:
    section.allow(("name", "region", "boundary", "position", "strength", *_SHARED))
    placed = section.one_of("region", "boundary", "position") == "position"
    options = _read_options(section, equation)
    if "shape" in options and not placed:
        raise SparseControlError(
            f"{section.label}: it fills its region or boundary. Remove the keys of its shape."
        )
    if "strength" in section:
        for key in ("limits", "max_rate"):
            section.one_of("strength", key)
        components = equation.vector and "direction" not in options
        with blame(section.place("strength")):
            options["strength"] = _strengths(section["strength"], equation, components, cases)
    return DeviceTable(
        section.label,
        section.text("name", name).strip(),
        None if placed else RegionSpec.read(section),
        section.vector("position") if placed else None,
        options,
    )


def _read_options(section: Section, equation: Equation) -> dict[str, Any]:
    """The keys that the two tables share, as far as they are given."""
    options: dict[str, Any] = {}
    if shape := _read_shape(section):
        options["shape"] = shape
    if "direction" in section:
        if not equation.vector:
            raise section.error("direction", "only a force has one. Remove the key.")
        if isinstance(section["direction"], str):
            options["direction"] = section.choice("direction", ["normal"])
        else:
            options["direction"] = section.vector("direction", zero=False)
    if "limits" in section:
        options["limits"] = _read_limits(section, equation.vector and "direction" not in options)
    if "max_rate" in section:
        if not len(equation.times):
            raise section.error("max_rate", "the equation is steady. Remove the key.")
        options["max_rate"] = section.number("max_rate", positive=True)
    return options


def _read_shape(section: Section) -> Shape | None:
    given = [key for key in _DIMENSIONS if key in section]
    if not given and "shape" not in section:
        return None
    implied = next((name for name, (_, keys) in SHAPES.items() if {*given} <= {*keys}), "disk")
    name = section.choice("shape", SHAPES, implied)
    kind, keys = SHAPES[name]
    for key in given:
        if key not in keys:
            raise section.error(key, f"the shape {name!r} takes {', '.join(keys)}. Remove it.")
    values = {
        key: section.vector(key, zero=False)
        if key in ("size", "axis")
        else section.number(key, positive=True)
        for key in keys
    }
    with blame(section.label):
        return kind(**values)


def _read_limits(section: Section, components: bool) -> tuple[Any, Any]:
    sides = section["limits"]
    if not (isinstance(sides, list) and any(isinstance(side, list) for side in sides)):
        return section.interval("limits")
    if not components:
        raise section.error("limits", "the strength is one number. Give [lower, upper].")
    ends = [Section(section.label, {"limits": side}).components("limits") for side in sides]
    if len(ends) != 2 or len({len(end) for end in ends} - {1}) > 1:
        raise section.error("limits", "give [lower, upper], each with one number a direction.")
    lower, upper = np.broadcast_arrays(*ends)
    for pair in zip(lower.tolist(), upper.tolist(), strict=True):
        Section(section.label, {"limits": list(pair)}).interval("limits")
    return lower.tolist(), upper.tolist()


def _strengths(value: object, equation: Equation, components: bool, cases: list[str]) -> Any:
    """A fixed strength, or one for each case."""
    if not isinstance(value, dict):
        return _strength(value, equation, components)
    given = {fold(name): item for name, item in value.items()}
    if not cases or len(given) < len(value) or set(given) != set(map(fold, cases)):
        listed = ", ".join(map(repr, cases))[:200] or "the study has none"
        raise SparseControlError(f"a table needs one entry for each [[case]]: {listed}.")
    return {name: _strength(given[fold(name)], equation, components) for name in cases}


def _strength(value: object, equation: Equation, components: bool) -> Any:
    """A number, one for each component, or one for each step."""
    ends = equation.times[1:]

    def number(item: object) -> Any:
        if isinstance(item, str):
            found = parse(item, equation.variables).evaluate({"t": ends})
        elif isinstance(item, int | float) and not isinstance(item, bool) and abs(item) < 1e308:
            found = float(item)
        else:
            found = math.nan
        if not np.isfinite(found).all():
            raise SparseControlError(f"expected a finite number, not {shown(item)}.")
        return np.asarray(found, float).tolist()

    if not isinstance(value, list):
        if components:
            raise SparseControlError("give one number a direction, or set direction.")
        return number(value)
    numbers = [number(item) for item in value]
    fits = 2 <= len(value) <= 3 if components else len(value) == len(ends) > 0
    if not fits or any(isinstance(item, list) for item in numbers):
        in_time = f"a number, a formula in t, or a list of {len(ends)}" if len(ends) else "a number"
        raise SparseControlError(f"give {'one number a direction' if components else in_time}.")
    return numbers
