"""The section of a borehole of radius 1 with a drill pipe lying off its centre.

Drilling mud flows in the gap, and stalls where the gap is narrow.

Regions: fluid.
Boundaries: wall, pipe.

    python meshes/duct.py [output.msh] [cell size]
"""

from modelling import gmsh, group, save, shapes

hole, pipe = shapes.addDisk(0, 0, 0, 1, 1), shapes.addDisk(0, -0.3, 0, 0.45, 0.45)
gap, _ = shapes.cut([(2, hole)], [(2, pipe)])
shapes.synchronize()

edges = gmsh.model.getBoundary(gap, oriented=False)
inner, outer = sorted(edges, key=lambda curve: shapes.getMass(*curve))
group("fluid", gap)
group("wall", [outer])
group("pipe", [inner])
save(size=0.03)
