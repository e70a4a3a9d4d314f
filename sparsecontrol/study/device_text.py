"""Devices as the ``[[device]]`` tables of a study."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from itertools import zip_longest
from typing import Any

import numpy as np

from sparsecontrol.placement.devices import Device
from sparsecontrol.study.tables.devices import SHAPES, DeviceTable

_HEADER = (
    "# Add these tables to the end of the study, and `sparsecontrol solve` finds their strengths.\n"
)


def describe(device: Device, table: DeviceTable | None) -> dict[str, Any]:
    """The keys of a device's table. One that was given by ``table`` keeps what that says."""
    keys: dict[str, Any] = {"name": device.name}
    if table and table.region:
        keys["boundary" if table.region.on_boundary else "region"] = table.region.names
    else:
        keys["position"] = table.position if table else list(device.position or ())
    found = {key: getattr(device, key) for key in ("shape", "direction", "limits", "max_rate")}
    for key, value in (table.options if table else found).items():
        if value is None:
            continue
        if key == "shape":
            keys[key] = next(name for name, (kind, _) in SHAPES.items() if isinstance(value, kind))
            keys |= {name: np.asarray(size).tolist() for name, size in asdict(value).items()}
        elif key == "limits":
            ends = zip(value, (-np.inf, np.inf), strict=True)
            sides = [np.squeeze(open_end if side is None else side) for side, open_end in ends]
            if table or any(side is not None for side in value):
                keys[key] = [side.tolist() for side in sides]
        else:
            keys[key] = list(value) if isinstance(value, tuple) else value
    return keys


def as_toml(devices: Sequence[Device], given: Sequence[DeviceTable]) -> str:
    """Text that may follow any study. The first devices are those of the tables ``given``."""
    lines = []
    # A TOML library may write short tables inline, where they would join the study's last table.
    for device, table in zip_longest(devices, given):
        keys = describe(device, table)
        lines += ["", "[[device]]", *(f"{key} = {_value(item)}" for key, item in keys.items())]
    return _HEADER + "\n".join([*lines, ""])


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_value(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return repr(value)
