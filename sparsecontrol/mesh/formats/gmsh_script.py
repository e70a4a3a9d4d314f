"""Convert the MED or STEP file named on the command line to ``converted.msh``.

``external.py`` runs it in a process of its own. What the MSH format cannot hold
goes into ``found.json``.
"""

import json
import re
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

_KINDS = {3: "solid", 2: "face", 1: "edge"}
_MED_NAME = 80  # bytes
_DEFAULT_CELLS = 20_000
_CELLS_ROUND_A_CIRCLE = 12
_GAP = 1e-3  # mm
_UNNAMED = re.compile(r"Open CASCADE.*|Shapes|SOLID|COMPOUND|SHELL|FACE|NONE|=>.*|[\d\s]*", re.I)


def convert_med(gmsh: Any, path: str) -> dict[str, Any]:
    """Keep every element, group and field, and check against the file that none was dropped."""
    try:
        with h5py.File(path, "r+") as file:
            counts, node_groups, fields = _med_contents(file)
            # Gmsh's library refuses the number 4.2, which stores meshes and fields as 4.1 does.
            version = file["INFOS_GENERALES"].attrs
            if (version["MAJ"], version["MIN"]) == (4, 2):
                version.modify("MIN", 1)
            elif (version["MAJ"], version["MIN"]) > (4, 2):
                raise SystemExit("its version of MED is not supported. Export it as MED 4.1.")
        gmsh.merge(path)
    except Exception as error:
        raise SystemExit(f"it is truncated or damaged, or is no MED file ({error}).") from None
    read = sum(map(len, gmsh.model.mesh.getElements()[1]))
    if read < sum(counts.values()):
        found = ", ".join(f"{count} {kind}" for kind, count in counts.items())
        raise SystemExit(f"Gmsh reads only {read} of its elements, which are {found}.")
    if not gmsh.model.getPhysicalGroups():  # families without groups arrive as entities
        for dim, number in gmsh.model.getEntities():
            if number > 0:
                gmsh.model.addPhysicalGroup(dim, [number], number)
    views = [gmsh.view.option.getString(view, "Name") for view in gmsh.view.getTags()]
    lost = [name for name in fields if not any(view.startswith(name) for view in views)]
    for name, nodes in node_groups.items():  # as fields, since MSH has no groups of nodes
        view = gmsh.view.add(f"node group {name}")
        gmsh.view.addHomogeneousModelData(view, 0, "", "NodeData", nodes, np.ones(len(nodes)))
    gmsh.option.setNumber("Mesh.SaveAll", 1)
    notes = [f"the fields {', '.join(map(repr, lost))} were left out."] if lost else []
    return {"notes": notes, "node_groups": list(node_groups)}


def _med_contents(file: h5py.File) -> tuple[dict[str, int], dict[str, list[int]], list[str]]:
    """The number of elements of each type, the nodes of each group of nodes, and the fields."""
    names = list(file["ENS_MAA"])
    if len(names) != 1:
        raise SystemExit(
            f"it holds {len(names)} meshes ({', '.join(map(repr, names))}). Export one mesh to a "
            "file; in Salome, Build Compound joins them."
        )
    mesh = file["ENS_MAA"][names[0]]
    if mesh.attrs.get("TYP") or mesh.attrs.get("REP", 0) in (1, 2):
        kind = "a structured grid" if mesh.attrs.get("TYP") else "in curvilinear coordinates"
        raise SystemExit(f"its mesh is {kind}, which is not supported.")
    step = mesh if "NOE" in mesh else mesh[min(mesh)]  # MED 2 has no steps
    counts = {}
    for kind, elements in step.get("MAI", {}).items():
        if kind in ("POG", "PO2", "POE") or "NOD" not in elements:
            raise SystemExit(f"its elements of the MED type {kind} are not supported.")
        counts[kind] = int(elements["NOD"].attrs["NBR"])
    nodes, groups = step["NOE"], defaultdict[str, list[int]](list)
    families = (mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})).get("NOEUD", {})
    for family in families.values() if "FAM" in nodes else []:
        members = np.flatnonzero(nodes["FAM"][()] == family.attrs["NUM"])
        numbers = nodes["NUM"][()][members] if "NUM" in nodes else members + 1
        text = family["GRO/NOM"][()].tobytes() if "GRO" in family and len(members) else b""
        for start in range(0, len(text), _MED_NAME):
            name = text[start : start + _MED_NAME].partition(b"\0")[0].decode(errors="replace")
            groups[name.strip().replace('"', "'")] += numbers.tolist()
    return counts, groups, list(file.get("CHA", {}))


def mesh_step(
    gmsh: Any, path: str, size: float | None, unit: float, limit: int, solids: int
) -> dict[str, Any]:
    """Join the shapes and mesh them, in millimetres. ``size`` is in units of ``unit`` mm."""
    model, kernel, notes = gmsh.model, gmsh.model.occ, []
    try:
        kernel.importShapes(path, highestDimOnly=False, format="step")  # never read as a script
        kernel.synchronize()
    except Exception as error:
        raise SystemExit(f"the CAD kernel cannot read its shapes ({error}).") from None
    dim = model.getDimension()
    if len(model.getEntities(3)) < solids:
        raise SystemExit(
            f"only {len(model.getEntities(3))} of its {solids} solids are closed and valid. "
            "Repair them in the CAD program, and export it again."
        )
    if dim < 2:
        raise SystemExit("it holds no solid and no face. Export exact geometry, not tessellated.")
    shapes = model.getEntities(dim)
    sides = [side for side in model.getEntities(dim - 1) if len(model.getAdjacencies(*side)[0])]
    if loose := sorted(set(model.getEntities(dim - 1)) - set(sides)):
        notes.append(f"{len(loose)} {_KINDS[dim - 1]}s of no {_KINDS[dim]} were left out.")
    length = _cell_size(gmsh, shapes, sides, size, unit, limit)

    labels = {entity: _path(model.getEntityName(*entity)) for entity in shapes + sides}
    pieces = {entity: [entity] for entity in labels}
    if len(shapes) > 1:
        gmsh.option.setNumber("Geometry.ToleranceBoolean", _tolerance(gmsh, shapes))
        pieces = dict(zip(labels, kernel.fragment(shapes, sides)[1], strict=True))
        kernel.synchronize()
    owners = defaultdict(list)
    for number, shape in enumerate(shapes, 1):
        tags = [tag for _, tag in pieces[shape]]
        model.addPhysicalGroup(dim, tags, number, f"{_KINDS[dim]} {number}")
        for tag in tags:
            owners[tag].append(f"{_KINDS[dim]} {number}")
    if shared := [" and ".join(names) for names in owners.values() if len(names) > 1]:
        notes.append(f"{'; '.join(shared[:5])} overlap. What they share belongs to each.")
    bounding = {abs(tag) for piece in owners for tag in model.getAdjacencies(dim, piece)[1]}
    ordered = sorted(bounding, key=lambda tag: _place(kernel, dim - 1, tag))
    numbers = {int(tag): number for number, tag in enumerate(ordered, 1)}
    for tag, number in numbers.items():
        model.addPhysicalGroup(dim - 1, [tag], number, f"{_KINDS[dim - 1]} {number}")

    names: dict[tuple[int, str], list[int]] = defaultdict(list)
    for entity, label in labels.items():
        # A label is a path of assemblies and parts. A face has a name if it adds to its solid's.
        own = label[-1:] if entity[0] < dim else label
        if entity[0] < dim and any(label == labels[shape] for shape in shapes):
            continue
        if given := [word.strip() for word in own if not _UNNAMED.fullmatch(word.strip())]:
            names[entity[0], given[-1]] += (
                [shapes.index(entity) + 1]
                if entity[0] == dim
                else [numbers[tag] for _, tag in pieces[entity] if tag in numbers]
            )
    _generate(gmsh, dim, length, list(owners))
    notes += _too_coarse(gmsh, dim, [pieces[shape] for shape in shapes])
    return {"notes": notes, "names": [[*key, members] for key, members in names.items()]}


def _path(label: str) -> list[str]:
    """The names in a label. ``step.py`` has written their own slashes as U+2215."""
    return [name.replace("\u2215", "/") for name in label.split("/")]


def _tolerance(gmsh: Any, shapes: list) -> float:
    """The widest gap or overlap that is taken for rounding: far below any size of a shape."""
    model, box = gmsh.model, np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    thickness = min(
        2
        * abs(model.occ.getMass(dim, tag))
        / sum(model.occ.getMass(dim - 1, abs(side)) for side in model.getAdjacencies(dim, tag)[1])
        for dim, tag in shapes
    )
    return min(_GAP, 1e-5 * np.ptp(box, axis=0).max(), thickness / 100)


def _place(kernel: Any, dim: int, tag: int) -> list[float]:
    """What faces are numbered by: z, y, x and area. The kernel's order may change with Gmsh."""
    measures = [*kernel.getCenterOfMass(dim, tag)[::-1], kernel.getMass(dim, tag)]
    return [round(value, 4) for value in measures]


def _cell_size(
    gmsh: Any, shapes: list, sides: list, size: float | None, unit: float, limit: int
) -> float:
    """The size in millimetres: the one asked for if it is within the limit, or one that suits."""
    dim = shapes[0][0]
    bulk, skin = (
        sum(abs(gmsh.model.occ.getMass(*entity)) for entity in each) for each in (shapes, sides)
    )

    def cells(h: float) -> float:
        # A regular triangle has the area h² / 2.3. Gmsh's tetrahedra have about h³ / 4.5.
        return (4.5 * bulk / h + 2 * skin) / h / h if dim == 3 else (2.3 * bulk / h + skin) / h

    if size is not None:
        if cells(size * unit) > limit:
            raise SystemExit(
                f"a size of {size:g} in the file's units asks for about {cells(size * unit):.2g} "
                f"cells, more than the limit of {limit:,}. Raise it."
            )
        return size * unit
    box = gmsh.model.getBoundingBox(-1, -1)
    length = max(high - low for low, high in zip(box[:3], box[3:], strict=True)) / 10
    while cells(length) < _DEFAULT_CELLS / (1 if dim == 3 else 4) and bulk > 0:
        length *= 0.95
    return float(f"{length:.2g}")


def _generate(gmsh: Any, dim: int, length: float, tags: list[int]) -> None:
    options = {
        "MeshSizeMax": length,
        "MeshSizeFromCurvature": _CELLS_ROUND_A_CIRCLE,
        "MeshSizeFromPoints": 0,
        "MeshSizeExtendFromBoundary": 0,  # else the cells of a small bore fill the whole part
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    advice = "Give a smaller size, or repair the shapes in the CAD program."
    gmsh.option.setNumber("General.AbortOnError", 1)  # after an exception Gmsh meshes no more
    # A least size keeps small fillets from multiplying the cells, but may close a narrow bore.
    for least in (length / 4, length / 16, length / 64):
        gmsh.option.setNumber("Mesh.MeshSizeMin", least)
        gmsh.model.mesh.clear()
        for view in gmsh.view.getTags():  # a failure leaves a picture of its place
            gmsh.view.remove(view)
        try:
            gmsh.model.mesh.generate(dim)
            error = gmsh.logger.getLastError()
        except Exception as raised:
            error = str(raised)
        if not error and all(len(gmsh.model.mesh.getElementTypes(dim, tag)) for tag in tags):
            gmsh.option.setNumber("General.AbortOnError", 2)
            return
    cause = " ".join(error.split()) or f"a {_KINDS[dim]} is left without cells"
    raise SystemExit(f"Gmsh cannot mesh it ({cause}). {advice}")


def _too_coarse(gmsh: Any, dim: int, pieces: list[list]) -> list[str]:
    """A note on the shapes whose straight cells miss more than a tenth of their size."""
    mesh, missed = gmsh.model.mesh, []
    for number, own in enumerate(pieces, 1):
        cells = np.concatenate([tags for piece in own for tags in mesh.getElements(*piece)[1]])
        exact = sum(abs(gmsh.model.occ.getMass(*piece)) for piece in own)
        if abs(share := abs(mesh.getElementQualities(cells, "volume")).sum() / exact - 1) > 0.1:
            missed.append(f"{_KINDS[dim]} {number} ({share:+.0%})")
    measure = "volume" if dim == 3 else "area"
    note = f"the cells miss the {measure} of {', '.join(missed[:10])}. Give a smaller size."
    return [note] if missed else []


def main(path: str, job: str | None = None) -> None:
    """Write the mesh with its fields. ``job`` holds the arguments for a STEP file."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise SystemExit(
            f"it needs Gmsh, which cannot be loaded ({error}). Install the gmsh package and, on "
            "Debian, libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1; or give a .msh file, "
            "which needs none."
        ) from None
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("General.NumThreads", 1)  # the same mesh each time, for checkpoints
    found = mesh_step(gmsh, path, **json.loads(job)) if job else convert_med(gmsh, path)
    Path("found.json").write_text(json.dumps(found))
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write("converted.msh")
    gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
    for view in gmsh.view.getTags():
        gmsh.view.write(view, "converted.msh", append=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
