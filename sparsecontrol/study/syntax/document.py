"""The text of a study file, as a TOML document."""

import re
import tomllib
from typing import Any

from sparsecontrol.errors import SparseControlError

MAX_BYTES = 256 * 1024

_WORD_PROCESSOR = str.maketrans("“”„‘’‚\u00a0\u202f\u3000−", "\"\"\"'''   -", "\u200b")
_FILE_VALUE = re.compile(r'(\bfile[ \t]*=[ \t]*)("[^"\n]*")', re.IGNORECASE)
_PATH_BACKSLASH = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
# tomllib needs memory quadratic in the number of parts of a key.
_ENDLESS_KEY = re.compile(r"""(\.[ \t]*+([\w-]++|"(\\.|[^"\\\n])*+"|'[^'\n]*+')[ \t]*+){64}""")
_REMEDIES = (
    (r"=\s*[+-]?\d+,\d", "Write decimals with a point: 0.5."),
    (r"[=,\[]\s*[+-]?(\.\d|\d+\.(?!\d))", "A decimal point needs a digit on each side: 0.5, 2.0."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"(^|[{,])\s*[\w ]*([^\x00-\x7f]|\w \w)[\w ]*=", 'Quote such a key: "my part" = 1.'),
    (r"""=\s*[^\s"'\[{]""", 'Put names and expressions in quotes: "2*x". Numbers take no unit.'),
    (r"", "Each line is a [table], a key = value, or a # comment."),
)


def parse_document(text: str) -> dict[str, Any]:
    """Parse TOML, forgiving Windows paths and the quotes and spaces of word processors."""
    try:
        return _parse(text)
    except SparseControlError:
        return _parse(text.translate(_WORD_PROCESSOR))


def _parse(text: str) -> dict[str, Any]:
    too_deep = SparseControlError(
        "lists or tables are nested too deeply. A study has three levels."
    )
    if _ENDLESS_KEY.search(text):
        raise too_deep
    text = _FILE_VALUE.sub(lambda found: found[1] + _PATH_BACKSLASH.sub("/", found[2]), text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise SparseControlError(_explain(str(error), text.split("\n"))) from None


def _explain(complaint: str, lines: list[str]) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)$", complaint)
    if place:
        number, complaint = int(place[1]), complaint[: place.start()]
    else:
        number = max((n for n, line in enumerate(lines, 1) if line.strip()), default=1)
    line = lines[number - 1].strip()[:100]
    if "twice" in complaint or "overwrite" in complaint:
        remedy = "Give it once. Tables that repeat take double brackets: [[boundary]]."
    else:
        remedy = next(text for pattern, text in _REMEDIES if re.search(pattern, line))
    return f"line {number}, {line!r}, is not valid TOML ({complaint[:100]}). {remedy}"
