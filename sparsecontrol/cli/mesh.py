"""What ``sparsecontrol mesh`` tells about a mesh."""

import json
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.linalg.collective import global_max, global_min, global_sum
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.read import read_mesh
from sparsecontrol.pde.forms.compilation import compile_form
from sparsecontrol.plotting.pictures import picture_path, plot_groups


def mesh_report(
    file: Path, comm: MPI.Comm, *, size: float | None, picture: Path | None, as_json: bool
) -> str:
    """What the command prints. It also draws the groups if there is a ``picture`` to write."""
    picture = picture and picture_path(picture)
    domain = read_mesh(file, comm, size=size)
    facts = mesh_facts(domain)
    drawn = plot_groups(picture, domain) if picture else []
    if as_json:
        return json.dumps(facts, indent=2)
    return "\n".join([describe(facts), *(f"Wrote {path}" for path in drawn)])


def mesh_facts(domain: Domain) -> dict[str, Any]:
    """Counts, sizes and names, the same on every rank."""
    mesh, comm = domain.mesh, domain.mesh.comm
    dim = mesh.topology.dim
    cells, facets = mesh.topology.index_map(dim), mesh.topology.index_map(dim - 1)
    space = fem.functionspace(mesh, ("DG", 0))
    by_dof = fem.assemble_vector(compile_form(ufl.TestFunction(space) * ufl.dx, "the size")).array
    sizes = by_dof[space.dofmap.list[: cells.size_local, 0]]

    def measure(members: Any) -> float:
        return global_sum(comm, sizes[members[members < cells.size_local]])

    return {
        "format_version": 1,
        "cells": cells.size_global,
        "cell_type": mesh.topology.cell_name(),
        "nodes": mesh.geometry.index_map().size_global,
        "dimension": dim,
        "measure": global_sum(comm, sizes),
        "extent": [
            [global_min(comm, x), global_max(comm, x, -np.inf)]
            for x in mesh.geometry.x.T[: mesh.geometry.dim]
        ],
        "height": domain.height,
        "regions": domain.regions,
        "boundaries": domain.boundaries,
        "fields": list(domain.fields),
        "region_measures": {name: measure(domain.cells(name)) for name in domain.regions},
        "boundary_facets": {
            name: round(global_sum(comm, domain.facets(name) < facets.size_local))
            for name in domain.boundaries
        },
    }


def describe(facts: dict[str, Any]) -> str:
    """The facts as text for a terminal."""
    size = ("length", "area", "volume")[facts["dimension"] - 1]
    spans = (
        f"{axis} from {low:.6g} to {high:.6g}"
        for axis, (low, high) in zip("xyz", facts["extent"], strict=False)
    )
    lines = [
        f"{facts['cells']} cells ({facts['cell_type']}), {facts['nodes']} nodes, "
        f"{size} {facts['measure']:.6g}",
        ", ".join(spans) + (f", flat at z = {facts['height']:.6g}" if facts["height"] else ""),
    ]
    listings = {
        "regions": [f"{name!r}, {size} {v:.6g}" for name, v in facts["region_measures"].items()],
        "boundaries": [f"{name!r}, {n} facets" for name, n in facts["boundary_facets"].items()],
        "fields": [repr(name) for name in facts["fields"]],
    }
    for kind, entries in listings.items():
        lines += [f"{kind}:" if entries else f"{kind}: none", *(f"  {entry}" for entry in entries)]
    return "\n".join(lines)
