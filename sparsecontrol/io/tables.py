"""CSV tables: read as spreadsheets and data loggers save them, written so that text stays text."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold, read_text

MAX_BYTES = 64 * 2**20
_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEADER_SEARCH = 200  # lines of title and notes allowed above the header
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Thousands are certain if spaces or apostrophes separate them, or a decimal mark follows.
_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '’]|\.(?=.*,)|,(?=.*\.))\d{3}(\1\d{3})*([.,]\d+)?")
_SPREADSHEET_ERROR = re.compile(r"#[#¡A-Z/][#A-Z/0]+[!?]?")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*)$")
_PARAVIEW_AXIS = re.compile(r"points[:_]([012])")
# Where a formula could begin. In some countries a spreadsheet splits a line at semicolons.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@＝＋－＠])')

type _Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """The cells of a CSV file under its header.

    Attributes:
        path: The file, for messages.
        header: The names of the columns, as ``column_key`` gives them.
        rows: The line number and the cells of each row that is not empty.
        delimiter: What separates the cells.
    """

    path: Path
    header: list[str]
    rows: list[_Row]
    delimiter: str

    def numbers(self, columns: Sequence[str]) -> NDArray[np.float64]:
        """The named columns as finite numbers, one row of the array for each row of the table."""
        for name in columns:
            if self.header.count(name) > 1:
                raise SparseControlError(
                    f"{self.path}: two columns are named {name!r}. Rename one."
                )
        places = [self.header.index(name) for name in columns]
        cells = [
            (line, self._number(line, name, row[place]))
            for line, row in self.rows
            for name, place in zip(columns, places, strict=True)
        ]
        self._check_decimal_mark(cells)
        values = np.array([float(text.replace(",", ".")) for _, text in cells])
        for index in np.flatnonzero(~np.isfinite(values)):
            raise self._error(cells[index][0], f"{cells[index][1]} is too large a number.")
        return values.reshape(len(self.rows), len(columns))

    def has_numbers(self, column: str) -> bool:
        """Whether any cell of a column is a number, as none is in a column of labels."""
        place = self.header.index(column)
        return any(_NUMBER.fullmatch(row[place].lstrip("'−")) for _, row in self.rows)

    def _number(self, line: int, column: str, cell: str) -> str:
        text = cell.replace("−", "-").removeprefix("'")
        if grouped := _THOUSANDS.fullmatch(text):
            text = text.replace(grouped[1], "")
        if not text:
            raise self._error(line, f"{column!r} is empty. Fill it in, or delete the row.")
        if not _NUMBER.fullmatch(text):
            raise self._error(
                line,
                f"{cell[:40]!r} under {column!r} is not a number. Write it with no unit and no "
                "thousands separator, or delete the row.",
            )
        return text

    def _check_decimal_mark(self, cells: list[tuple[int, str]]) -> None:
        """Refuse a table in which a point or a comma could be separating thousands."""
        commas = [cell for cell in cells if "," in cell[1]]
        points = [cell for cell in cells if "." in cell[1]]
        if commas and points:
            raise self._error(
                commas[0][0],
                f"{commas[0][1]} has a comma, but {points[0][1]} on line {points[0][0]} has a "
                "point. Use one decimal mark throughout, and no thousands separator.",
            )
        doubtful = points if points and self.delimiter == ";" else commas
        if doubtful and all(_MAYBE_THOUSANDS.fullmatch(text) for _, text in doubtful):
            line, text = doubtful[0]
            raise self._error(
                line,
                f"{text} could hold a decimal mark or a thousands separator. Save the file with "
                "commas between the columns, decimal points and no thousands separator.",
            )

    def _error(self, line: int, text: str) -> SparseControlError:
        return SparseControlError(f"{self.path}, line {line}: {text}")


def column_key(name: str) -> str:
    """The name of a column without its letter case or its unit: ``X (mm)`` is ``x``."""
    key = _UNIT.sub("", fold(name).lstrip("#% "))
    return "xyz"[int(found[1])] if (found := _PARAVIEW_AXIS.fullmatch(key)) else key


def read_table(path: Path, required: Sequence[str]) -> Table:
    """Read a CSV file, whose header is the first row that names all ``required`` columns.

    The header also tells the delimiter. Titles, units, empty rows and ``#`` comments are skipped.
    """
    lines = unicodedata.normalize("NFKC", read_text(path, MAX_BYTES)).split("\n")
    try:
        start, delimiter = _find_header(lines, required)
        if delimiter == " ":
            lines[start] = re.sub(r"^\W+|\s+(?=[(\[])", "", lines[start])
        (_, names), *body = _split(lines[start:], delimiter, start)
    except (csv.Error, LookupError) as error:
        raise SparseControlError(f"{path}: {error}.") from None
    header = [column_key(name) for name in names]
    while not header[-1]:
        header.pop()
    rows = []
    for line, cells in body:
        keys = [column_key(cell) for cell in cells[: len(header)]]
        if not any(cells) or keys == header or _is_comment(cells, header[0] not in required):
            continue
        if any(cells[len(header) :]):
            raise SparseControlError(
                f"{path}, line {line}: there are more cells than the {len(header)} of the header. "
                "With decimal commas, separate the columns by semicolons."
            )
        rows.append((line, cells + [""] * (len(header) - len(cells))))
    if rows and not any(_NUMBER.search(rows[0][1][header.index(name)]) for name in required):
        del rows[0]  # a row of units
    if not rows:
        raise SparseControlError(f"{path}: there are no rows below the header.")
    return Table(path, header, rows, delimiter)


def _is_comment(cells: list[str], labelled: bool) -> bool:
    """Whether a row starts with ``#``, other than as in ``#DIV/0!`` or in the label ``#3``."""
    first = cells[0]
    is_data = _SPREADSHEET_ERROR.fullmatch(first) or (labelled and first[1:].isdecimal())
    return first.startswith("#") and not (is_data and any(cells[1:]))


def _find_header(lines: list[str], required: Sequence[str]) -> tuple[int, str]:
    """The index of the header's line, and its delimiter."""
    # Spaces are tried last, since a title such as "Readings by x and y" also splits at them.
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):
        for index, line in enumerate(lines[:_HEADER_SEARCH]):
            for delimiter in delimiters:
                for _, cells in _split([line[:10_000]], delimiter, index):
                    if len(cells) > 1 and set(required) <= {column_key(cell) for cell in cells}:
                        return index, delimiter
    names = ",".join([*required, "value"])
    raise LookupError(f"no row names the columns. Add a header such as {names}")


def _split(lines: list[str], delimiter: str, offset: int) -> list[_Row]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    # Strictness turns a quotation mark that is never closed into an error, not into lost rows.
    reader = csv.reader(
        (re.sub(r'" +(?=[,;|\t]|$)', '"', line) for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=len(lines) > 1,
    )
    rows: list[_Row] = []
    try:
        for cells in reader:
            rows.append((offset + reader.line_num, [cell.strip() for cell in cells]))
    except csv.Error:
        line = (rows[-1][0] if rows else offset) + 1
        raise csv.Error(f"a quotation mark on line {line} has no partner. Remove it") from None
    return rows


def write_table(path: Path, rows: Sequence[Mapping[str, object]], columns: Sequence[str]) -> None:
    """Write ``columns`` of ``rows`` as CSV in UTF-8, numbers to their last digit."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(_inert, columns))
        writer.writerows([_inert(row.get(name, "")) for name in columns] for row in rows)


def _inert(cell: object) -> object:
    """Keep a spreadsheet from running text as a formula."""
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell
