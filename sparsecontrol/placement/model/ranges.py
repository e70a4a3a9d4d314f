"""The limits of a device's strength, and the strengths that a user has fixed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.devices import Device


def strength_range(
    device: Device, directions: Array, least: Array, most: Array
) -> tuple[Array, Array]:
    """Its limits. A side that it leaves open follows from the ``least`` and ``most`` totals.

    Those are by component. All arrays may have a leading axis over sites.
    """
    used = np.abs(directions) > 1e-12
    ends = [
        side[..., None, :] / np.where(used, directions, 1)
        for side in (np.minimum(least, 0), np.maximum(most, 0))
    ]
    implied = (
        np.where(used, np.minimum(*ends), -np.inf).max(axis=-1),
        np.where(used, np.maximum(*ends), np.inf).min(axis=-1),
    )
    lower, upper = (
        own if given is None else np.broadcast_to(given, own.shape)
        for given, own in zip(_read(device.limits, directions.shape[-2]), implied, strict=True)
    )
    return lower, upper


def _read(limits: Any, width: int) -> tuple[Array | None, Array | None]:
    try:
        lower, upper = (
            None if side is None else np.broadcast_to(np.asarray(side, float), width)
            for side in ((None, None) if limits is None else limits)
        )
    except (TypeError, ValueError):
        raise SparseControlError(
            "limits must be a pair (lower, upper), each None, a number or one for each "
            f"component, not {limits!r}. A device with a direction has one component."
        ) from None
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise SparseControlError(f"The limits {limits!r} are crossed, or not numbers.")
    return lower, upper


def fixed_strengths(device: Device, names: Sequence[str], steps: int, width: int) -> Array:
    """A device's ``strength`` by case, step and component."""
    given, subject = device.strength, f"The strength of the device {device.name!r}"
    if isinstance(given, Mapping) and set(given) != set(names):
        raise SparseControlError(f"{subject} names the cases {list(given)}, not {list(names)}.")
    rows = []
    for name in names:
        try:
            values = np.asarray(given[name] if isinstance(given, Mapping) else given, float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        shapes: list[tuple[int, ...]] = [(width,), (steps, width), *[(), (steps,)] * (width == 1)]
        if not np.isfinite(values).all() or (values.shape not in shapes and values.any()):
            raise SparseControlError(
                f"{subject} must be "
                + ("a finite number" if width == 1 else f"{width} finite numbers")
                + (f", or that for each of the {steps} steps." if steps > 1 else ".")
            )
        rows.append(np.zeros((steps, width)) + (values.reshape(-1, width) if values.any() else 0))
    return np.array(rows)
