"""The rules of a layout beside given devices, and what is said when one is not kept."""

import numpy as np
import pytest
from plates import Plate

import sparsecontrol as sc


def strip(plate, **options):
    """A device that fills 1/4 < x < 1/2."""
    domain = sc.Domain(plate.domain.mesh, {"strip": lambda x: np.abs(x[0] - 0.375) < 0.126})
    return sc.Device("strip", region=domain.dx("strip"), **options)


@pytest.mark.parametrize("radius", [None, 0.1])
def test_spacing_holds_to_the_centre_of_a_device_in_a_region(radius):
    plate = Plate(8)
    devices = [strip(plate, strength=0)]
    found = sc.place_actuators(plate.problem, 1, radius=radius, spacing=0.6, devices=devices)
    assert np.linalg.norm(found.positions[0] - [0.375, 0.5]) >= 0.6 - 1e-9


def test_a_clearance_that_cannot_be_kept_leaves_the_other_rules():
    plate = Plate(8)
    devices = [strip(plate, strength=0)]
    with pytest.warns(UserWarning, match=r"Dropped: clearance\.$"):
        found = sc.place_actuators(plate.problem, 1, radius=0.2, clearance=0.35, devices=devices)
    assert np.all(np.abs(found.positions[0] - [0.75, 0.5]) <= np.array([0.05, 0.3]) + 1e-9)


def test_given_devices_that_overlap_are_named_and_those_that_touch_are_not():
    plate = Plate(8)
    places = {"a": (0.6, 0.2), "b": (0.8, 0.2), "c": (0.8, 0.35), "d": (0.55, 0.8)}
    disks = [sc.Device(name, position=at, shape=sc.Disk(0.1)) for name, at in places.items()]
    with pytest.warns(UserWarning, match=r"overlap: b and c; strip and d\. Move"):
        sc.tune_devices(plate.problem, [strip(plate), *disks])
