"""One table of a study file: typed access to its keys, with messages that name them."""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold
from sparsecontrol.study.syntax.expressions import parse
from sparsecontrol.study.syntax.spelling import suggestion

type Names = list[str | int]

#: The largest whole number that a key with no limit of its own takes.
LARGEST = 10**9


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Put a file or a key in front of the message of any user error in the block."""
    try:
        yield
    except SparseControlError as error:
        raise SparseControlError(f"{place}: {error}") from None


def shown(value: object) -> str:
    """A value from the file, short enough for a message."""
    if isinstance(value, list | dict):
        return f"a list of {len(value)}" if isinstance(value, list) else "a table"
    if isinstance(value, int) and abs(value) > 10**40:
        return "a number that large"
    return str(value).lower() if isinstance(value, bool) else repr(value)[:60]


def _word(text: str) -> str:
    return re.sub(r"[ -]", "_", fold(text))


class Section:
    """A table whose keys are matched whatever their letter case, with ``-`` the same as ``_``.

    A getter with no default requires its key.
    """

    def __init__(self, label: str, table: object) -> None:
        if not isinstance(table, dict):
            raise SparseControlError(f"{label}: expected one table of keys, not {shown(table)}.")
        self.label = label
        self._table: dict[str, Any] = {}
        for key, value in table.items():
            if _word(key) in self._table:
                raise self.error(key, "it is given twice. Letter case does not count.")
            self._table[_word(key)] = value

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def __getitem__(self, key: str) -> Any:
        if key not in self._table:
            raise self.error(key, "it is missing. Add it.")
        return self._table[key]

    @property
    def keys(self) -> list[str]:
        """The keys that are given, in lower case."""
        return list(self._table)

    def updated(self, values: dict[str, Any]) -> "Section":
        """The table with these keys in place of its own."""
        return Section(self.label, self._table | values)

    def place(self, key: str) -> str:
        """How a message names the key."""
        return f"{self.label} {key[:60]}".strip()

    def error(self, key: str, text: str) -> SparseControlError:
        """An error about one key."""
        return SparseControlError(f"{self.place(key)}: {text}")

    def allow(self, keys: Collection[str], scope: str = "") -> None:
        """Refuse other keys. Call it first, so that a misspelt key is not reported as missing."""
        for key in self._table:
            if key not in keys:
                raise self.error(key, f"there is no such key{scope}. {suggestion(key, keys)}")

    def one_of(self, *keys: str, required: bool = True) -> str:
        """Which of some keys that exclude each other is given, or "" if none needs to be."""
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.error(given[1], f"it excludes {given[0]}. Keep one of the two.")
        if required and not given:
            raise SparseControlError(f"{self.label}: give one of {', '.join(keys)}.")
        return given[0] if given else ""

    def table(self, key: str) -> "Section":
        """The table under a key, empty if there is none."""
        return Section(self.place(key) if self.label else f"[{key}]", self._table.get(key, {}))

    def tables(self, key: str) -> list["Section"]:
        """The tables under a key that may repeat."""
        tables = self._table.get(key, [])
        if not isinstance(tables, list):
            return [self.table(key)]
        label = self.place(key) if self.label else f"[[{key}]]"
        return [Section(f"{label} {n}", table) for n, table in enumerate(tables, 1)]

    def number(self, key: str, default: float | None = None, *, positive: bool = False) -> float:
        """A finite number that is not negative."""
        if key not in self and default is not None:
            return default
        with blame(self.place(key)):
            value = _number(self._table[key]) if key in self else None
        if value is None or math.isinf(value) or value < 0 or (positive and value == 0):
            wanted = "above zero" if positive else "that is zero or more"
            given = "is missing" if value is None else f"is {value:g}"
            raise self.error(key, f"it {given}. Give a finite number {wanted}.")
        return value

    def optional_number(self, key: str) -> float | None:
        """A finite number above zero, or None."""
        return self.number(key, positive=True) if key in self else None

    def numbers(self, key: str) -> list[float]:
        """A list of numbers, of any sign and possibly infinite."""
        values = self[key]
        if not isinstance(values, list) or not values:
            raise self.error(key, f"expected a list of numbers in brackets, not {shown(values)}.")
        with blame(self.place(key)):
            return [_number(value) for value in values]

    def components(self, key: str) -> list[float]:
        """A number or a list of them, of any sign and possibly infinite."""
        if isinstance(self[key], list):
            return self.numbers(key)
        with blame(self.place(key)):
            return [_number(self[key])]

    def vector(self, key: str, zero: bool = True) -> list[float]:
        """One finite number a direction. All may be zero if ``zero``."""
        values = self.numbers(key)
        if len(values) > 3 or not all(map(math.isfinite, values)) or not (zero or any(values)):
            wanted = "one finite number a direction" + ("" if zero else ", not all zero")
            raise self.error(key, f"give {wanted}.")
        return values

    def interval(self, key: str) -> tuple[float | None, float | None]:
        """``[lower, upper]``, with None for an end that is infinite or not given."""
        if key not in self:
            return None, None
        ends = self.numbers(key)
        if len(ends) != 2:
            raise self.error(key, "give two numbers, [lower, upper]. Write inf for no limit.")
        lower, upper = ends
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise self.error(key, f"[{lower:g}, {upper:g}] is crossed. Put the lower one first.")
        return None if math.isinf(lower) else lower, None if math.isinf(upper) else upper

    def integer(self, key: str, default: int | None, lowest: int, highest: int) -> int:
        """A whole number in a range."""
        if key not in self and default is not None:
            return default
        value = self[key]
        with blame(self.place(key)):
            number = _number(value)
        if not (lowest <= number <= highest and number.is_integer()):
            wanted = f"a whole number from {lowest} to {highest:,}"
            raise self.error(key, f"it is {shown(value)}. Give {wanted}.")
        return int(number)

    def flag(self, key: str, default: bool) -> bool:
        """True or false."""
        value = self._table.get(key, default)
        if not isinstance(value, bool):
            raise self.error(key, f"expected true or false, with no quotes, not {shown(value)}.")
        return value

    def text(self, key: str, default: str | None = None) -> str:
        """A string."""
        value = default if key not in self and default is not None else self[key]
        if not isinstance(value, str) or "\0" in value:
            raise self.error(key, f"expected text in quotes, not {shown(value)}.")
        return value

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        """One of some words."""
        if key not in self and default is None:
            raise self.error(key, f"it is missing. Choose from: {', '.join(choices)}.")
        word = _word(self.text(key, default))
        for choice in choices:
            if _word(choice) == word:
                return choice
        raise self.error(key, f"{shown(self[key])} is not known. {suggestion(word, choices)}")

    def names(self, key: str) -> Names:
        """Groups of the mesh: a name, a number, or a list of them."""
        names = self[key] if isinstance(self[key], list) else [self[key]]
        if not names or not all(
            isinstance(name, str) or (type(name) is int and abs(name) < 2**31) for name in names
        ):
            raise self.error(key, "give a name in quotes, a tag number, or a list of them.")
        return names


def _number(value: object) -> float:
    """A number, or text such as "1/3" that has a constant value."""
    if isinstance(value, str):
        infinite = fold(value) in ("inf", "+inf", "-inf")
        value = float(fold(value)) if infinite else parse(value, variables=()).constant
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise SparseControlError(f"expected a number, not {shown(value)}.")
    if isinstance(value, int) and abs(value) > 10**300:
        raise SparseControlError("the number is too large.")
    return float(value)
