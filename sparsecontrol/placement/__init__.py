"""Where to put a few devices, and how strong to make them."""

from sparsecontrol.placement.place import place_actuators
from sparsecontrol.placement.results import Layout, Placement

__all__ = ["Layout", "Placement", "place_actuators"]
