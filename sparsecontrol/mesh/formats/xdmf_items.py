"""The arrays of an XDMF file: inline, in HDF5 or binary files, or given by reference."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import decode, locate

_INCLUDE = re.compile(r"\{.*XInclude\}include")


class XdmfFile:
    """The XML tree of a file, whose data files lie beside it."""

    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        try:
            self.root = _parsed(path.read_bytes())
        except ElementTree.ParseError as error:
            raise SparseControlError(f"{path.name} is truncated or is not XML ({error}).") from None
        for element in self.root.iter():
            if _INCLUDE.fullmatch(element.tag) and element.get("href"):
                raise SparseControlError(
                    f"it includes {element.get('href')} by XInclude, which is not supported."
                )

    def child(self, parent: Element, tag: str) -> Element | None:
        """The first child with this tag, or what it refers to."""
        found = parent.find(tag)
        return None if found is None else self._target(found)

    def array(self, parent: Element) -> NDArray:
        """The values of an element's first ``DataItem``."""
        if (item := parent.find("DataItem")) is None:
            raise SparseControlError(f"a {parent.tag} of it has no DataItem.")
        return self.values(item, on_cells=parent.get("Center") == "Cell")

    def values(self, item: Element, on_cells: bool = False) -> NDArray:
        """The values of a ``DataItem``. On cells, whole numbers of no stated type are integers."""
        item = self._target(item)
        kind = item.get("ItemType") or item.get("Type") or "Uniform"
        if kind.lower() == "hyperslab":
            if len(parts := item.findall("DataItem")) != 2:
                raise SparseControlError("a HyperSlab of it does not have two DataItems.")
            selection, whole = map(self.values, parts)
            steps = selection.astype(int).reshape(3, -1).T
            part = whole[tuple(slice(start, start + n * step, step) for start, step, n in steps)]
            return part.reshape(_shape(item))
        if kind.lower() != "uniform":
            raise SparseControlError(f"its DataItem of the type {kind} is not supported.")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        declared = (item.get("NumberType") or item.get("DataType") or "").lower()
        if storage == "XML":
            integers = "int" in declared or (on_cells and not declared and "." not in text)
            numbers = _inline(item, text)
            return numbers.astype(np.int64) if integers and not np.any(numbers % 1) else numbers
        if storage == "HDF":
            return self._from_hdf5(*text.rpartition(":")[::2])
        if storage != "BINARY" or item.get("Compression", "Raw") != "Raw":
            raise SparseControlError(f"its data are stored as {storage}; store them as HDF or XML.")
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        code = {"int": "i", "uint": "u", "char": "i", "uchar": "u"}.get(declared, "f")
        size = "1" if "char" in declared else item.get("Precision", "4")
        if not re.fullmatch("f[48]|[iu][1248]", code + size):
            raise SparseControlError(f"its numbers of the precision {size} are not supported.")
        numbers = np.fromfile(
            self._data(text), order + code + size, offset=int(item.get("Seek", 0))
        )
        return numbers[: np.prod(_shape(item))].reshape(_shape(item))

    def _target(self, element: Element) -> Element:
        """The element at the end of a chain of ``Reference`` attributes, which hold an XPath."""
        for _ in range(20):
            if (reference := element.get("Reference")) is None:
                return element
            xpath = ((element.text or "") if reference == "XML" else reference).strip()
            try:
                found = self.root.find(re.sub(r"^(/Xdmf(?=/)|(?=//))", ".", xpath))
            except (SyntaxError, TypeError):
                found = None
            if found is None:
                raise SparseControlError(f"it refers to {xpath[:200]}, which is not found in it.")
            element = found
        raise SparseControlError("its references go round in a circle.")

    def _data(self, name: str) -> Path:
        if not (path := locate(self._folder, name)).is_file():
            raise SparseControlError(
                f"its data file {name} is missing. Copy it along with the XDMF."
            )
        return path

    def _from_hdf5(self, name: str, dataset: str) -> NDArray:
        import h5py  # slow to import

        try:
            with h5py.File(self._data(name), "r", locking=False) as file:
                return file[dataset][()]
        except (OSError, KeyError, TypeError, RuntimeError) as error:
            raise SparseControlError(
                f"its data file {name} is truncated or damaged ({error})."
            ) from None


def _parsed(content: bytes) -> Element:
    """By the encoding that the file declares, or else as an editor may have saved it since."""
    try:
        return ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError):
        return ElementTree.fromstring(decode(content).lstrip())


def _inline(item: Element, text: str) -> NDArray:
    try:
        return np.fromstring(text, sep=" ").reshape(_shape(item))
    except ValueError:
        raise SparseControlError(
            f"it is damaged: the DataItem that starts with {text[:20]!r} does not hold the numbers "
            f"that its Dimensions ({item.get('Dimensions', '')[:40]}) announce."
        ) from None


def _shape(item: Element) -> list[int]:
    return [int(size) for size in item.get("Dimensions", "-1").split()]
