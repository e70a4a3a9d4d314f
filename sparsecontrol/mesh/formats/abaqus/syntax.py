"""The keywords of an input file, their parameters, and the numbers on their data lines."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import IncludedFiles

_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_CONTINUES = re.compile(r"[^\n]*=|\s*(generate|internal|unsorted)\s*(,|\n)", re.IGNORECASE)
_INCLUDE = re.compile(r"(?im)^\*[ \t]*incl\w*[ \t]*,[ \t\n]*inp\w*[ \t]*=(.*)$")
REFUSED = {"ngen", "nfill", "ncopy", "nmap", "elcopy", "imperfection", "import", "adjust"}
"""The keywords that make or move nodes or elements and are not understood."""
REFUSED |= {"symmetricmodelgeneration", "parametershapevariation", "include", "refinemesh"}
# The keywords that bear on the mesh, with the parameters that are looked up by name.
_FULL_NAMES = dict.fromkeys((*REFUSED, "system", "elgen", "assembly"), "") | {
    "node": "input",
    "element": "type elset input",
    "nset": "nset",
    "elset": "elset",
    "surface": "name type combine crop",
    "part": "name",
    "instance": "name part",
    "endpart": "",
    "endinstance": "",
    "endassembly": "",
    "parameter": "",
}


class Keyword(NamedTuple):
    """A keyword with its data lines. Blanks and letter case do not count in names.

    Attributes:
        name: In lower case, without blanks, and in full if the file cuts it short.
        written: For messages.
        options: The value of each parameter, which is empty for a flag.
        body: The data lines.
    """

    name: str
    written: str
    options: dict[str, str]
    body: str

    def allow(self, *known: str) -> dict[str, str]:
        """The parameters by their full names, which may be cut short in the file."""
        options = {}
        for key, value in self.options.items():
            fits = [key] if key in known else [name for name in known if name.startswith(key)]
            if len(fits) != 1:
                raise SparseControlError(
                    f"the parameter {key.upper()} of {self.written} is not supported."
                )
            options[fits[0]] = value
        return options

    def need(self, name: str) -> str:
        """The value of a parameter that must be there."""
        if not self.options.get(name):
            raise SparseControlError(f"a {self.written} has no parameter {name.upper()}.")
        return self.options[name]

    def lines(self) -> list[list[str]]:
        """The fields of each data line that is not blank."""
        rows = (line.rstrip(", \t") for line in self.body.splitlines() if line.strip())
        fields = (
            re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', row) if '"' in row else row.split(",")
            for row in rows
        )
        return [[field.strip().replace('"', "") for field in row] for row in fields]

    def table(self, width: int) -> NDArray[np.float64]:
        """The first numbers of each line. Those that are blank or missing are zero."""
        body = self.body
        if re.search(r"[dD]|,[ \t]*,|\d[-+]", body):  # what only Fortran reads
            body = re.sub(r"(?<=[\d.])[dD]|(?<=[\d.])(?=[-+]\d)", "e", body)
            body = re.sub(r",(?=[ \t]*,)", ",0", body)
        values, counts = self.numbers(float, body)
        columns = np.arange(len(values)) - np.repeat(np.cumsum(counts) - counts, counts)
        rows, kept = np.repeat(np.arange(len(counts)), counts), columns < width
        table = np.zeros((len(counts), width))
        table[rows[kept], columns[kept]] = values[kept]
        return table

    def numbers(self, kind: type, body: str | None = None) -> tuple[NDArray, NDArray]:
        """All numbers, and how many each line has."""
        text = (self.body if body is None else body).replace(",", " ")
        counts = np.array([n for line in text.split("\n") if (n := len(line.split()))], dtype=int)
        try:
            values: NDArray = np.fromstring(text.strip(), kind, sep=" ")
            if len(values) == counts.sum():
                return values, counts
        except ValueError:
            pass
        if found := re.search(r"<\w+>", text):
            raise SparseControlError(
                f"{self.written} uses {found[0]} of a *PARAMETER, which is Python code and is not "
                "run. Give the .pes file that Abaqus writes, renamed to .inp."
            )
        pattern = r"[-+]?\d+" if kind is int else r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
        word = next((word for word in text.split() if not re.fullmatch(pattern, word)), "")
        wanted = "whole number" if kind is int else "number"
        raise SparseControlError(f"{self.written} has {word[:40]!r} where a {wanted} belongs.")


def read_keywords(path: Path) -> list[Keyword]:
    """The keywords of a file and of those that it includes."""
    files = IncludedFiles(path)

    def expanded(file: Path, depth: int) -> str:
        text = re.sub(r"(?m)^[ \t]+(?=\*)", "", files.read(file, depth))
        return _INCLUDE.sub(
            lambda found: expanded(files.find(file, found[1].strip(' \t",')), depth + 1),
            re.sub(r"(?m)^\*\*.*\n?", "", text),
        )

    keywords = list(_split(expanded(path, 0)))
    for i, keyword in enumerate(keywords):
        if keyword.name in ("node", "element") and "input" in keyword.options:
            body = expanded(files.find(path, keyword.options.pop("input")), 1)
            keywords[i] = keyword._replace(body=f"{body}\n{keyword.body}\n")
    if keywords and keywords[-1].name == "element" and not keywords[-1].body.endswith("\n"):
        raise SparseControlError(  # the format has no end mark to go by
            "it stops within a line of elements, so it seems truncated. If it is whole, add a "
            "line break at its end."
        )
    return keywords


def _split(text: str) -> Iterator[Keyword]:
    for section in f"\n{text}".split("\n*")[1:]:
        line, _, body = section.partition("\n")
        while line.rstrip().endswith(",") and _CONTINUES.match(body):
            more, _, body = body.partition("\n")
            line += more
        name, *fields = _FIELD.findall(line) or [""]
        pairs = (field.partition("=") for field in fields if field.strip())
        full = spelled_out(_bare(name), _FULL_NAMES, 3)
        known = _FULL_NAMES.get(full, "").split()
        options = {
            spelled_out(_bare(key), known, 2): value.strip().strip('"').strip()
            for key, _, value in pairs
        }
        yield Keyword(full, f"*{name.strip().upper()[:40]}", options, body)


def spelled_out(word: str, names: Iterable[str], least: int = 1) -> str:
    """The one name that begins with this word of at least so many letters, or else the word."""
    fits = [name for name in names if name.startswith(word)]
    return fits[0] if len(fits) == 1 and len(word) >= least else word


def _bare(word: str) -> str:
    return "".join(word.lower().split())
