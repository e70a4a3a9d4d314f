"""The cards of bulk data, in small, large or free fields, and the numbers in them."""

import re
from pathlib import Path

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import IncludedFiles

type Card = list[str]
"""The name, and then the data fields of all its lines."""

_INCLUDE = re.compile(r"""(?im)^[ \t]*INCLUDE\b[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+)).*$""")
_BEGIN = re.compile(r"(?m)^[ \t]*BEGIN\b(.*)$")


def read_cards(path: Path) -> tuple[list[Card], list[str]]:
    """The cards of a file and of those that it includes, in upper case, and notes."""
    files = IncludedFiles(path)

    def expanded(file: Path, depth: int) -> str:
        def included(found: re.Match) -> str:
            name = re.sub(r"\s*\n\s*", "", found[1] or found[2] or found[3] or "")
            return expanded(files.find(file, name), depth + 1)

        return _INCLUDE.sub(included, files.read(file, depth))

    text = re.sub(r"(?m)\$.*|^(#|//).*", "", expanded(path, 0)).upper()
    _, *sections = _BEGIN.split(text)
    if other := [name.strip() for name in sections[::2] if name.strip() != "BULK"]:
        raise SparseControlError(f"its section BEGIN {other[0][:40]} is not supported.")
    bulk, *after = re.split(r"(?m)^[ \t]*ENDDATA", "".join(sections[1::2]) if sections else text)
    if not after and (sections or not text.endswith("\n")):
        raise SparseControlError("it is truncated: bulk data must end with a line ENDDATA.")
    notes = [] if after else ["it has no line ENDDATA, so it cannot be told whether it is whole."]
    if re.search(r"(?m)^(GRID|C(TRIA|QUAD|TETRA|HEXA|PENTA|PYRA))", "".join(after)):
        notes.append("the grid points or elements after its first ENDDATA were left out.")
    return _cards(bulk), notes


def _cards(bulk: str) -> list[Card]:
    cards: list[Card] = []
    awaited: dict[str, Card] = {}  # a named continuation may stand anywhere
    card: Card = [""]
    for line in filter(str.strip, bulk.split("\n")):
        head, fields, mark = _fields(line)
        if head.startswith("="):
            raise SparseControlError("it repeats cards with '=', which is not supported.")
        if head[:1] in ("", "+", "*"):
            if head[1:] and awaited.get(head[1:]) is not None:
                card = awaited.pop(head[1:])
        else:
            card = [head.rstrip("* ")]
            cards.append(card)
        if len(fields) > 4:  # half a line of large fields may have been left off
            card += [""] * (-(len(card) - 1) % 8)
        card += fields
        if name := mark.lstrip("+*"):
            awaited[name] = card
    return cards


def _fields(line: str) -> tuple[str, list[str], str]:
    """The first field, the data fields and the continuation mark of a line."""
    if "," in line[:72]:
        head, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in head else 8
        # A longer line runs on without marks. A last field such as +A1 or +12 is a mark.
        is_data = re.fullmatch(r"-?\d+|[-+]?\d*\.\d*([-+ED]+\d+)?|THRU", fields[-1])
        mark = fields.pop() if len(fields) == count + 1 and not is_data else ""
        return head, fields + [""] * (-len(fields) % count), mark
    line = line.expandtabs(8)
    head = line[:8].strip()
    width = 16 if "*" in head else 8
    return head, [line[at : at + width].strip() for at in range(8, 72, width)], line[72:80].strip()


def integer(card: Card, at: int, default: int | None = None) -> int:
    """A field as a whole number."""
    text = card[at] if at < len(card) else ""
    if not text and default is not None:
        return default
    try:
        return int(text)
    except ValueError:
        raise _bad_field(card, text, "whole number") from None


def real(card: Card, at: int) -> float:
    """A field as a number, which may be written like 1.5-3 or 1.5D-3. A blank is zero."""
    text = card[at] if at < len(card) else ""
    try:
        return float(text or 0)
    except ValueError:
        try:
            return float(re.sub(r"(?<=[\d.])(D|(?=[-+]))", "E", text))
        except ValueError:
            raise _bad_field(card, text, "number") from None


def _bad_field(card: Card, text: str, kind: str) -> SparseControlError:
    found = repr(text[:40]) if text else "a blank"
    return SparseControlError(
        f"its card {' '.join(card[:2])[:40]} has {found} where a {kind} belongs. Fields are 8 "
        "columns wide, or 16 after a *, or are separated by commas."
    )
