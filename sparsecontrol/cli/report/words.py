"""The words and units in which a study's figures are told."""

import math
import re
from dataclasses import dataclass
from typing import Any

from sparsecontrol.files.text import fold
from sparsecontrol.study.model import Model
from sparsecontrol.study.study import Study

#: A greater ``violation`` is shown as limits that are not met.
UNMET = 1e-6
# The figures that are in each of the study's units.
_UNITS = {
    "length": "[xyz]",
    "state": r"rms_(error|floor)\w*|(state|error)(_min|_max|_mean)?|peak_to_valley|beyond_limits",
    "strength": r"(total_)?strength(_[xyz])?",
    "time": "time",
}
_NAMES = {
    "rms_error": "rms error",
    "rms_error_without_control": "rms error without control",
    "rms_floor": "floor",
    "error_min": "furthest below target",
    "error_max": "furthest above target",
    "state": "{state}",
    "state_min": "lowest {state}",
    "state_mean": "mean {state}",
    "state_max": "highest {state}",
    "strength": "{strength}",
    "total_strength": "total {strength}",
    "support_fraction": "share of the region in use",
    "rigid_fraction": "rigid share of the section",
    "actuators": "separate places in use",
    "count": "{device}s allowed",
    "residual": "relative optimality residual",
    "pde_solves": "PDE solves",
    "mesh_error": "mesh error",
}


def number(value: Any, digits: int = 4) -> str:
    """A figure for reading: a few digits, and an exponent only if it is very large or small."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(number(item, digits) for item in value)
    if not isinstance(value, float):
        return str(value)
    text = f"{value + 0.0:.{digits}g}"
    if "e+" in text and abs(value) < 1e6:
        text = f"{float(text):.0f}"
    return re.sub(r"e\+?(-?)0*", r"e\1", text)


@dataclass(frozen=True)
class Words:
    """What the field of a study calls things.

    Attributes:
        study: The study.
        dimension: That of its cells.
        gdim: The number of its coordinates.
        state: What the state is, such as "temperature".
        strength: What a device injects.
        device: What a device is.
    """

    study: Study
    dimension: int
    gdim: int
    state: str
    strength: str
    device: str

    @staticmethod
    def of(model: Model) -> "Words":
        """Diffusion is of heat, unless the unit of the state says otherwise."""
        study, units = model.study, model.study.units
        if not study.equation.controlled:
            names = "velocity", "", ""
        elif study.equation.vector:
            names = "displacement", "force", "actuator"
        elif units.kelvin_at_zero is not None or fold(units.state) in ("", "°f", "f"):
            names = "temperature", "power", "heater"
        else:
            names = "state", "strength", "source"
        return Words(study, model.context.tdim, model.context.gdim, *names)

    def name(self, key: str) -> str:
        """That of a figure."""
        if key == "weight" and not self.study.equation.controlled:
            return "yield stress"
        if key == "count" and self.study.devices:
            return f"further {self.device}s allowed"
        name = _NAMES.get(key, "").format_map(vars(self)) or key.replace("_", " ")
        return name.replace("highest", "largest") if self.study.equation.vector else name

    def unit(self, key: str) -> str:
        """That of a figure, or ""."""
        units = self.study.units
        if key == "flow_rate" and units.state and units.length:
            return f"{units.state} · {units.length}²"
        return next((getattr(units, k) for k, p in _UNITS.items() if re.fullmatch(p, key)), "")

    def label(self, key: str) -> str:
        """The name with the unit in brackets."""
        return bracketed(self.name(key), self.unit(key))

    def quantity(self, key: str, value: Any, digits: int = 4) -> str:
        """The value with its unit."""
        if key.endswith("_fraction") or key == "mesh_error":
            return f"{number(100.0 * value, 2 if value < 0.1 else 3)} %"
        return f"{number(value, digits)} {self.unit(key)}".strip()

    def prose(self, text: str) -> str:
        """A text in which no line breaks between a number and its unit."""
        units = "|".join(
            map(re.escape, {"%", self.whole_unit, *map(self.unit, ("x", "state"))} - {""})
        )
        return re.sub(rf"(?<=[\d)]) (?={units})", "\N{NO-BREAK SPACE}", text)

    def density(self, dimension: int) -> str:
        """The unit of a control that is spread over so many dimensions."""
        strength, length = self.study.units.strength, self.study.units.length
        if not (strength and length):
            return ""
        dimension += strength.endswith(f"/{length}")
        power = {0: "", 1: "", 2: "²", 3: "³"}.get(dimension, f"^{dimension}")
        return strength.removesuffix(f"/{length}") + f"/{length}{power}" * bool(dimension)

    @property
    def thickness(self) -> float:
        """That of a 2D part, or 0 if it is not known."""
        return self.study.units.thickness if self.dimension == 2 else 0.0

    @property
    def whole_unit(self) -> str:
        """That of a strength of the whole part: times the thickness, if that is known."""
        strength, length = self.study.units.strength, self.study.units.length
        if not self.thickness:
            return strength
        per_length = strength.endswith(f"/{length}")
        return strength.removesuffix(f"/{length}") if per_length else f"{strength} · {length}"


def bracketed(name: str, unit: str) -> str:
    """A name with its unit, if there is one."""
    return f"{name} ({unit})" if unit else name


def rounded(value: float, size: float) -> float:
    """A value with the digits that count beside one of this size, and so with no rounding noise."""
    return round(value, 4 - math.floor(math.log10(size))) + 0.0 if 0 < size < math.inf else value
