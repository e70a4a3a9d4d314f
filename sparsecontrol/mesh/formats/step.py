"""Mesh the solids of a STEP file (ISO 10303-21) with Gmsh's CAD kernel."""

import json
import math
import re
from pathlib import Path

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import read_text
from sparsecontrol.mesh.data import RawMesh
from sparsecontrol.mesh.formats.external import run_gmsh
from sparsecontrol.mesh.groups import Label

MAX_CAD_BYTES = 500_000_000
MAX_CAD_CELLS = 10_000_000
"""The most cells that ``size`` may ask for, as estimated from the volume and the surface."""

_PREFIXES = {"$": 1e3, ".KILO.": 1e6, ".DECI.": 1e2, ".CENTI.": 10, ".MILLI.": 1, ".MICRO.": 1e-3}
_UNITS = {"metres": 1e3, "centimetres": 10, "micrometres": 1e-3, "inches": 25.4, "feet": 304.8}
_STRING_OR_COMMENT = re.compile(r"'[^']*'|/\*.*?\*/", re.DOTALL)


def read_step(path: Path, size: float | None = None) -> RawMesh:
    """Tetrahedra, or triangles if there is no solid, in the file's own unit of length."""
    text = read_text(path, MAX_CAD_BYTES).lstrip()
    records = _records(text)
    millimetres, notes = _unit(records)
    solids = ("MANIFOLD_SOLID_BREP(", "BREP_WITH_VOIDS(", "FACETED_BREP(")
    job = {
        "size": size,
        "unit": millimetres,
        "limit": MAX_CAD_CELLS,
        "solids": sum(record.startswith(solids) for record in records.values()),
    }
    text = _STRING_OR_COMMENT.sub(_without_slashes, text)
    raw, found = run_gmsh("part.step", text.encode(), json.dumps(job))
    raw.points = raw.points / millimetres
    raw.notes += notes
    spans = np.ptp(raw.points, axis=0)
    if max(block.dim for block in raw.blocks) == 2 and spans[2] > 1e-10 * spans.max():
        raw.notes.append("it has no solid, so its faces were meshed as a surface.")
    for dim, name, numbers in found["names"]:
        for block in raw.blocks:
            if block.dim == dim and any(label.number in numbers for label in block.groups):
                block.groups[Label(name)] = np.arange(len(block.nodes))
    return raw


def _without_slashes(found: re.Match) -> str:
    """Gmsh joins the names of an assembly by slashes, so those of '1/4 bolt' become U+2215."""
    return found[0].replace("/", "\\X2\\2215\\X0\\") if found[0].startswith("'") else found[0]


def _records(text: str) -> dict[str, str]:
    """The entities by number, without strings and blanks. The kernel skips what is damaged."""
    bare = re.sub(r"\s+", "", _STRING_OR_COMMENT.sub("", text)).upper()
    if not bare.startswith("ISO-10303-21;"):
        raise SparseControlError("it is not a STEP file, which starts with ISO-10303-21.")
    if "END-ISO-10303-21" not in bare:
        raise SparseControlError("it is truncated: a STEP file ends with END-ISO-10303-21.")
    records = dict(re.findall(r"#(\d+)=([^;]*);", bare))
    if missing := set(re.findall(r"#(\d+)", bare)) - records.keys() - {"0"}:
        raise SparseControlError(
            f"it is damaged: it refers to the entity #{min(missing, key=int)}, which it does not "
            "have. Export it again."
        )
    if re.search(r"DOCUMENT_FILE\s*\(\s*'[^']*\.ste?p'", text, re.IGNORECASE):
        raise SparseControlError("its parts are in other files. Export the assembly as one file.")
    return records


def _unit(records: dict[str, str]) -> tuple[float, list[str]]:
    """The file's unit of length in millimetres, and a note unless it is the millimetre."""

    def length(record: str) -> float:
        factor = 1.0
        for _ in range(8):  # an inch may be defined by the centimetre, and a foot by the inch
            if (si := re.search(r"SI_UNIT\(([^,]*),\.METRE\.", record)) and si[1] in _PREFIXES:
                return factor * _PREFIXES[si[1]]
            based = re.search(r"CONVERSION_BASED_UNIT\([^#]*#(\d+)", record)
            measure = based and re.search(r"\(([-+.\dE]+)\)?,#(\d+)", records[based[1]])
            if not measure:
                break
            factor, record = factor * float(measure[1]), records[measure[2]]
        raise SparseControlError("its unit of length is not known. Export it in millimetres.")

    units = {
        float(f"{length(records[number]):.9g}")
        for record in records.values()
        for listed in re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\(([^)]*)", record)
        for number in re.findall(r"\d+", listed)
        if "LENGTH_UNIT" in records.get(number, "")
    }
    if len(units) > 1:
        return 1.0, ["its parts have different units of length. All were converted to millimetres."]
    unit = units.pop() if units else 1.0
    if not 0 < unit < math.inf:
        raise SparseControlError("its unit of length is damaged. Export it again.")
    name = next((k for k, v in _UNITS.items() if math.isclose(v, unit)), f"units of {unit:g} mm")
    note = f"its lengths are in {name} and stay so: a scale of {unit / 1e3:g} gives metres."
    return unit, [] if unit == 1 else [note]
