"""Name the formats that are not read, so that a sound file is not taken for a damaged one."""

import re
from pathlib import Path

from sparsecontrol.errors import SparseControlError

_TO_VTU = "Open it in ParaView or meshio and save it as .vtu."
_TO_MSH = "Open it in Gmsh and save it as .msh."
_TO_STEP = "Export the part as STEP from the CAD program."
_SURFACE = f"It holds only a faceted surface. {_TO_STEP}"
_TO_INP = "Export the mesh for Abaqus (.inp) or Nastran (.bdf)."
# The name, the suffixes, how the contents start, and the way out.
_FORMATS = [
    ("Exodus II", "e ex2 exo exii g gen", rb"CDF[\x01\x02\x05]", _TO_VTU),
    ("STL", "stl", rb"\s*solid\b[^\n]*\n\s*facet", _SURFACE),
    ("OBJ", "obj", None, _SURFACE),
    ("PLY", "ply", rb"ply\s", _SURFACE),
    ("OFF", "off", None, _SURFACE),
    ("3MF", "3mf", None, _SURFACE),
    ("IGES", "igs iges", None, _TO_STEP),
    ("Open CASCADE BREP", "brep brp", None, _TO_STEP),
    ("Parasolid", "x_t x_b", None, _TO_STEP),
    ("ACIS", "sat sab", None, _TO_STEP),
    ("native CAD", "sldprt sldasm prt ipt iam catpart fcstd f3d dwg dxf 3dm", None, _TO_STEP),
    ("CGNS", "cgns", None, _TO_VTU),
    ("I-DEAS universal", "unv", None, _TO_MSH),
    ("Medit", "mesh meshb", rb"\s*MeshVersionFormatted", _TO_MSH),
    ("Netgen", "vol", None, _TO_VTU),
    ("SU2", "su2", None, _TO_VTU),
    ("DOLFIN XML", "xml", None, _TO_VTU),
    ("OpenFOAM", "foam", None, _TO_VTU),
    ("Fluent", "cas", rb"\s*\(\d+\s", _TO_VTU),
    ("a solver's input deck", "dat fem blk", None, "If it is Nastran's, rename it to .bdf."),
    ("Ansys", "cdb", None, _TO_INP),
    ("LS-DYNA", "k key dyn", rb"\s*\*KEYWORD", _TO_INP),
    ("Abaqus database", "cae odb", None, _TO_INP),
    ("Nastran results", "op2", None, _TO_INP),
    ("CalculiX results", "frd", None, _TO_INP),
    ("COMSOL", "mph mphtxt mphbin", None, _TO_INP),
    (
        "VTK, but no unstructured grid",
        "vtp vts vtr vti vtm pvd vtkhdf",
        None,
        "In ParaView, save it as .vtu.",
    ),
    ("MSH version 1", "", rb"\s*\$NOD\s", "Save it with Mesh.MshFileVersion = 4.1."),
    ("compressed", "gz zip stpz xz bz2", rb"\x1f\x8b|PK\x03\x04", "Unpack it first."),
    ("bare HDF5", "h5 hdf5", None, "Give the .xdmf file that describes it."),
    ("Git LFS pointer", "", rb"version https://git-lfs", "Fetch the file with git lfs pull."),
]


def refuse_known_format(path: Path, by_suffix: bool) -> None:
    """Raise if the file's contents, or else its suffix, show a format that is not read."""
    with path.open("rb") as stream:
        head = stream.read(1024)
    suffix = path.suffix.lower()[1:]
    found = [entry for entry in _FORMATS if entry[2] and re.match(entry[2], head)]
    if by_suffix and b"$MeshFormat" not in head:
        found += [entry for entry in _FORMATS if suffix in entry[1].split()]
    if found:
        name, _, _, advice = found[0]
        raise SparseControlError(f"its format ({name}) is not supported. {advice}")
