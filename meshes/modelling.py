"""What the scripts in this folder share: starting Gmsh, naming things and saving the mesh."""

import sys
from pathlib import Path

import gmsh

gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Verbosity", 2)
shapes = gmsh.model.occ


def group(name, entities):
    """Name some entities of one dimension."""
    dims, tags = zip(*sorted(entities), strict=True)
    gmsh.model.addPhysicalGroup(dims[0], tags, name=name)


def at(entities, **plane):
    """The entities that lie in a plane such as x=0."""
    ((axis, value),) = plane.items()
    return [
        entity
        for entity in entities
        if all(
            abs(end - value) < 1e-6
            for end in gmsh.model.getBoundingBox(*entity)["xyz".index(axis) :: 3]
        )
    ]


def circles(curves):
    """The curves that are closed in themselves."""
    return [curve for curve in curves if not gmsh.model.getBoundary([curve], oriented=True)]


def save(size):
    """Mesh and write; the command line may give another file and another cell size."""
    output = sys.argv[1] if len(sys.argv) > 1 else str(Path(sys.argv[0]).with_suffix(".msh"))
    gmsh.option.setNumber("Mesh.MeshSizeMax", float(sys.argv[2]) if len(sys.argv) > 2 else size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 16)
    gmsh.model.mesh.generate(gmsh.model.getDimension())
    gmsh.write(output)
    gmsh.finalize()


def save_step():
    """Write the geometry alone, as a CAD program would; the command line may give another file."""
    shapes.synchronize()
    gmsh.write(sys.argv[1] if len(sys.argv) > 1 else str(Path(sys.argv[0]).with_suffix(".step")))
    gmsh.finalize()
