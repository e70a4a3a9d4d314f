"""The ``[units]`` table of a study: labels for the output."""

import re
from dataclasses import dataclass, fields

from sparsecontrol.files.text import fold
from sparsecontrol.study.syntax.section import Section

_LONGEST = 40
# The figures of the output that are in each unit.
_FIGURES = {
    "length": "[xyz]",
    "state": r"rms_(error|floor)\w*|(state|error)_(min|max|mean)|peak_to_valley",
    "strength": r"(total_)?strength(_[xyz])?",
    "time": "time",
}
_KELVIN_AT_ZERO = {"k": 0.0, "kelvin": 0.0} | dict.fromkeys(
    ("c", "°c", "oc", "degc", "celsius"), 273.15
)


@dataclass(frozen=True)
class Units:
    """The labels. One that is not given is empty."""

    length: str = ""
    state: str = ""
    strength: str = ""
    time: str = ""

    @property
    def kelvin_at_zero(self) -> float | None:
        """The absolute temperature at which the state is zero, if it is in kelvin or °C."""
        return _KELVIN_AT_ZERO.get(fold(self.state).replace(" ", ""))

    def suffix(self, figure: str) -> str:
        """The label in brackets that follows the name of a result's figure, or ""."""
        label = next((getattr(self, k) for k, p in _FIGURES.items() if re.fullmatch(p, figure)), "")
        return f" ({label})" if label else ""

    def against_radiation(self) -> str:
        """Why the Stefan-Boltzmann constant in W/(m² K⁴) does not fit these units, or ""."""
        if self.kelvin_at_zero is None:
            given = f", not {self.state!r}" if self.state else ""
            return f'it needs the absolute temperature. Set [units] state = "K" or "C"{given}.'
        metres = fold(self.length) in ("", "m", "meter", "meters", "metre", "metres")
        if not metres or fold(self.strength)[:1] not in ("", "w"):
            return "it needs metres and watts, which [units] does not name. See [mesh] scale."
        return ""


def read_units(section: Section) -> Units:
    """Read the table, which may be empty."""
    section.allow([field.name for field in fields(Units)])
    labels = {key: section.text(key).strip() for key in section.keys}
    for key, label in labels.items():
        if len(label) > _LONGEST:
            raise section.error(key, f'give a label of at most {_LONGEST} characters, such as "m".')
    return Units(**labels)
