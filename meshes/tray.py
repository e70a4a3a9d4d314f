"""An aluminium tray, 240 mm by 160 mm, with one corner cut away. Lengths in metres.

Region: tray. Boundaries: clamp, the edge x = 0, and rim.

    python meshes/tray.py [output.msh] [cell size]
"""

from modelling import at, gmsh, group, save, shapes

whole, corner = shapes.addRectangle(0, 0, 0, 0.24, 0.16), shapes.addRectangle(0.16, 0.1, 0, 1, 1)
tray, _ = shapes.cut([(2, whole)], [(2, corner)])
shapes.synchronize()

edges = gmsh.model.getBoundary(tray, oriented=False)
group("tray", tray)
group("clamp", at(edges, x=0))
group("rim", set(edges) - set(at(edges, x=0)))
save(size=0.01)
