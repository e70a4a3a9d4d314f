"""Where to put a few devices, and how strong to make them."""

from sparsecontrol.studies.placement.place import place_actuators
from sparsecontrol.studies.placement.results import Layout, Placement

__all__ = ["Layout", "Placement", "place_actuators"]
