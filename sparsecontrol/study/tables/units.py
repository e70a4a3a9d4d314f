"""The ``[units]`` table of a study: labels for the output."""

from dataclasses import dataclass, fields

from sparsecontrol.files.text import fold
from sparsecontrol.study.syntax.section import Section

_LONGEST = 40
_KELVIN_AT_ZERO = {"k": 0.0, "kelvin": 0.0} | dict.fromkeys(
    ("c", "°c", "oc", "degc", "celsius"), 273.15
)


@dataclass(frozen=True)
class Units:
    """The labels. One that is not given is empty. ``thickness`` is that of a 2D part, or 0."""

    length: str = ""
    state: str = ""
    strength: str = ""
    time: str = ""
    thickness: float = 0.0

    @property
    def kelvin_at_zero(self) -> float | None:
        """The absolute temperature at which the state is zero, if it is in kelvin or °C."""
        return _KELVIN_AT_ZERO.get(fold(self.state).replace(" ", ""))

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
    labels = {key: section.text(key).strip() for key in section.keys if key != "thickness"}
    for key, label in labels.items():
        if len(label) > _LONGEST:
            raise section.error(key, f'give a label of at most {_LONGEST} characters, such as "m".')
    if "thickness" in section and not (labels.get("length") and labels.get("strength")):
        raise section.error("thickness", 'it needs length and strength, such as "m" and "W/m".')
    return Units(**labels, thickness=section.optional_number("thickness") or 0.0)
