"""Where to put a few devices, and how strong to make them."""

from sparsecontrol.placement.devices import Case, Device
from sparsecontrol.placement.place import place_actuators
from sparsecontrol.placement.results import CaseResult, Layout, Placement, Tuning
from sparsecontrol.placement.shapes import Disk, Rectangle, Rod
from sparsecontrol.placement.tune import tune_devices

__all__ = [
    "Case",
    "CaseResult",
    "Device",
    "Disk",
    "Layout",
    "Placement",
    "Rectangle",
    "Rod",
    "Tuning",
    "place_actuators",
    "tune_devices",
]
