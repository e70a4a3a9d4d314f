"""Text files and names as people save and type them."""

import codecs
import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from sparsecontrol.errors import SparseControlError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else Windows-1252, into text with plain line ends.

    Numbers and keys are ASCII, so another code page can only garble a name. That name then
    matches nothing, and is reported.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), _unmarked(data))
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise SparseControlError(
                f"it is not text, or is {encoding.upper()} that was cut short. Save it as UTF-8."
            ) from None
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    if "\0" in text:
        raise SparseControlError("it is not a text file. Save it as plain text in UTF-8.")
    text = text.replace("\ufeff", "").rstrip("\x1a")  # marks of joined files; the DOS end of file
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode_line(line: bytes) -> str:
    """Each line by itself, since a file that two editors have touched may hold both encodings."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _unmarked(data: bytes) -> str:
    """Tell UTF-16 with no mark by its zero bytes: every other byte of Latin text is one."""
    head = data[:2048]
    if 4 * head[1::2].count(0) > len(head):
        return "utf-16-le"
    return "utf-16-be" if 4 * head[::2].count(0) > len(head) else "utf-8"


def read_text(path: Path, limit: int) -> str:
    """Read and decode a file of at most ``limit`` bytes. Errors name the file."""
    try:
        if path.is_dir():
            raise SparseControlError("it is a folder. Name a file in it.")
        with path.open("rb") as stream:
            data = bytearray()  # in pieces, since read(limit) would reserve that much memory
            while len(data) <= limit and (piece := stream.read(2**22)):
                data += piece
        if len(data) > limit:
            raise SparseControlError(f"it is larger than the limit of {limit:,} bytes.")
        return decode(bytes(data))
    except OSError as error:
        raise SparseControlError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except SparseControlError as error:
        raise SparseControlError(f"Cannot read {path}: {error}") from None


def fold(name: str) -> str:
    """The form in which names are compared: letter case, spacing and Unicode form do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def locate(folder: Path, written: str) -> Path:
    """The file that a path written on any system means, relative to ``folder``.

    Windows and macOS accept backslashes or any letter case, and macOS stores accents apart from
    their letters. A path that fits no file, or several, is returned as it was written.
    """
    literal = folder / os.path.expanduser(written)
    if os.path.exists(literal):
        return literal
    found = folder
    for part in Path(written.strip().replace("\\", "/")).parts:
        if os.path.exists(found / part):
            found /= part
            continue
        try:
            fits = [entry for entry in found.iterdir() if fold(entry.name) == fold(part)]
        except OSError:
            return literal
        if len(fits) != 1:
            return literal
        found = fits[0]
    return found


def listing(names: Sequence[str], most: int = 8) -> str:
    """Names in quotes for a message, with a count in place of a long rest."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


class IncludedFiles:
    """Reads a text file and those that it includes, within limits on their depth and number."""

    _LARGEST, _DEEPEST, _MOST = 2**33, 10, 10_000

    def __init__(self, main: Path) -> None:
        self._main, self._count = main, 0

    def find(self, including: Path, written: str) -> Path:
        """Programs differ in whether a name is relative to the including file or the main one."""
        beside = locate(including.parent, written)
        return beside if os.path.exists(beside) else locate(self._main.parent, written)

    def read(self, path: Path, depth: int) -> str:
        """The text of a file that is included at this depth."""
        self._count += 1
        if depth > self._DEEPEST or self._count > self._MOST:
            raise SparseControlError(f"{path.name} includes itself, or includes nest too deeply.")
        if path.exists() and not path.is_file():
            raise SparseControlError(f"it includes {path}, which is not a file.")
        return read_text(path, self._LARGEST) if depth else decode(path.read_bytes())
