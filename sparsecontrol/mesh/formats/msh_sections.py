"""The sections of an MSH file, and the numbers in them, whether text or binary."""

import re
from collections import defaultdict
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import decode

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_BINARY = re.compile(rb"\$MeshFormat\s+[\d.]+ +1 ")
_LINE = re.compile(rb"\s*([^\n]*)\n")


class MshFile:
    """An MSH file cut into its sections.

    Attributes:
        sections: The bodies of the sections of each name.
        version: 2 or 4.
        types: How a binary file stores each kind of number; empty for text.
    """

    def __init__(self, content: bytes) -> None:
        if not _BINARY.search(content[:4096]):
            content = decode(content).encode()
        self.sections: dict[str, list[bytes]] = defaultdict(list)
        position = 0
        while opening := _OPENING.search(content, position):
            name = opening[1].decode()
            position = content.find(b"$End" + opening[1], opening.end())
            if position < 0:
                raise SparseControlError(
                    f"it is truncated: the ${name} section has no $End{name}. "
                    "Save or copy it again."
                )
            self.sections[name].append(content[opening.end() : position])
            position += 1
        if not self.sections["MeshFormat"]:
            raise SparseControlError(
                "it is not a Gmsh mesh of version 2.2 or 4.1, which starts with $MeshFormat. "
                "If it is a geometry script, mesh it first with gmsh -2 or gmsh -3."
            )
        header = self.numbers("MeshFormat")
        version, binary, size = header.line().decode().split()
        if not re.fullmatch(r"2(\.\d+)?|4\.10*", version):
            raise SparseControlError(
                f"MSH version {version} is not supported. Save it with Mesh.MshFileVersion = 4.1."
            )
        self.version = int(version[0])
        self.types: dict[str, str] = {}
        if int(binary):
            order = ">" if self.sections["MeshFormat"][0].rstrip().endswith(b"\0\1") else "<"
            self.types = {"int": f"{order}i4", "size": f"{order}u{size}", "float": f"{order}f8"}

    def numbers(self, name: str) -> "Numbers":
        """The contents of a section that the file must have once."""
        if len(self.sections[name]) != 1:
            fault = "more than one" if self.sections[name] else "no"
            raise SparseControlError(
                f"it has {fault} ${name} section, so it is truncated or is not one whole mesh. "
                "Generate the mesh and save it again."
            )
        return Numbers(self, name, self.sections[name][0])


class Numbers:
    """A cursor in one section: lines of text first, if there are any, and then numbers."""

    def __init__(self, file: MshFile, name: str, body: bytes) -> None:
        self._file, self._name, self._body = file, name, body
        self._offset = 0  # in bytes
        self._taken = 0  # in numbers of a text section

    @property
    def binary(self) -> bool:
        """Whether the numbers are binary."""
        return bool(self._file.types)

    def damaged(self) -> SparseControlError:
        """The error for contents that do not fit the format."""
        return SparseControlError(
            f"its ${self._name} section is truncated or damaged: it does not hold the numbers "
            "that it announces. Save or copy the file again."
        )

    def line(self) -> bytes:
        """The next line that is not blank."""
        found = _LINE.match(self._body, self._offset)
        if not found:
            raise self.damaged()
        self._offset = found.end()
        return found[1].strip()

    def line_count(self) -> int:
        """A count on a line of its own, which is text in binary files too."""
        line = self.line()
        if not line.isdigit():
            raise self.damaged()
        return int(line)

    def take(self, kind: str, count: int) -> NDArray:
        """The next numbers of kind ``"int"``, ``"size"`` or ``"float"``."""
        if self.binary:
            values = self._unpack(np.dtype(self._file.types[kind]), count)
        else:
            values = self._parsed[self._taken : self._taken + count]
            self._taken += int(count)
            if len(values) != count:
                raise self.damaged()
        return values.astype(float) if kind == "float" else self._integers(values)

    def one(self, kind: str) -> int:
        """The next integer."""
        return int(self.take(kind, 1)[0])

    def records(self, count: int, width: int) -> tuple[NDArray, NDArray]:
        """The rest of the section as rows of one integer and ``width`` reals."""
        if self.binary:
            types = self._file.types
            rows = self._unpack(
                np.dtype([("n", types["int"]), ("x", types["float"], (width,))]), count
            )
            numbers, values = rows["n"], rows["x"]
        else:
            rows = self.take("float", count * (1 + width)).reshape(count, 1 + width)
            numbers, values = rows[:, 0], rows[:, 1:]
        self.finish()
        return self._integers(numbers), values.astype(float)

    def remaining_integers(self) -> NDArray:
        """The rest of the section."""
        left = (len(self._body) - self._offset) // 4 if self.binary else len(self._parsed)
        return self.take("int", left - self._taken)

    def finish(self) -> None:
        """Check that nothing is left over."""
        if self._body[self._offset :].strip() if self.binary else self._taken < len(self._parsed):
            raise self.damaged()

    @cached_property
    def _parsed(self) -> NDArray[np.float64]:
        try:
            return np.fromstring(self._body[self._offset :].strip(), sep=" ")
        except ValueError:
            raise SparseControlError(
                f"its ${self._name} section holds something other than numbers with decimal "
                "points, separated by spaces. Save it again from Gmsh."
            ) from None

    def _unpack(self, dtype: np.dtype, count: int) -> NDArray:
        start, self._offset = self._offset, self._offset + int(count) * dtype.itemsize
        if count < 0 or self._offset > len(self._body):
            raise self.damaged()
        return np.frombuffer(self._body, dtype, count, start)

    def _integers(self, values: NDArray) -> NDArray[np.int64]:
        with np.errstate(invalid="ignore"):
            integers = values.astype(np.int64)
        if np.any(integers != values):
            raise self.damaged()
        return integers
