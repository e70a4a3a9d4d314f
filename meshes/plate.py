"""A steel plate, 300 mm by 200 mm, with a copper strip and four bolt holes. Lengths in metres.

Regions: steel, copper, and heaters, the zone across both where heaters may go.
Boundaries: rim, holes.

    python meshes/plate.py [output.msh] [cell size]
"""

import sys
from pathlib import Path

import gmsh

output = sys.argv[1] if len(sys.argv) > 1 else str(Path(__file__).with_suffix(".msh"))
size = float(sys.argv[2]) if len(sys.argv) > 2 else 0.005

gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Verbosity", 2)
shapes = gmsh.model.occ

outline = shapes.addRectangle(0, 0, 0, 0.3, 0.2, roundedRadius=0.012)
bolts = [(2, shapes.addDisk(x, y, 0, 0.009, 0.009)) for x in (0.022, 0.278) for y in (0.022, 0.178)]
plate, _ = shapes.cut([(2, outline)], bolts)
strip = shapes.addRectangle(0.18, 0, 0, 0.04, 0.2)
zone = shapes.addRectangle(0.045, 0.03, 0, 0.21, 0.14)

# Fragments share their edges, so the mesh is in one piece and follows every outline.
pieces, (*_, in_strip, in_zone) = shapes.fragment(plate, [(2, strip), (2, zone)])
shapes.synchronize()


def group(name, entities):
    gmsh.model.addPhysicalGroup(entities[0][0], [tag for _, tag in entities], name=name)


def is_hole(curve):
    start, end = (
        gmsh.model.getValue(*curve, t) for t in gmsh.model.getParametrizationBounds(*curve)
    )
    return max(abs(start - end)) < 1e-9


edges = gmsh.model.getBoundary(pieces, oriented=False)
group("steel", [piece for piece in pieces if piece not in in_strip])
group("copper", in_strip)
group("heaters", in_zone)
group("rim", [curve for curve in edges if not is_hole(curve)])
group("holes", [curve for curve in edges if is_hole(curve)])

gmsh.option.setNumber("Mesh.MeshSizeMax", size)
gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 16)
gmsh.model.mesh.generate(2)
gmsh.write(output)
gmsh.finalize()
