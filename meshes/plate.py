"""A steel plate, 300 mm by 200 mm, with a copper strip and four bolt holes. Lengths in metres.

Regions: steel, copper, and heaters, the zone across both where heaters may go.
Boundaries: rim, holes.

    python meshes/plate.py [output.msh] [cell size]
"""

from modelling import circles, gmsh, group, save, shapes

outline = shapes.addRectangle(0, 0, 0, 0.3, 0.2, roundedRadius=0.012)
bolts = [(2, shapes.addDisk(x, y, 0, 0.009, 0.009)) for x in (0.022, 0.278) for y in (0.022, 0.178)]
plate, _ = shapes.cut([(2, outline)], bolts)
strip = shapes.addRectangle(0.18, 0, 0, 0.04, 0.2)
zone = shapes.addRectangle(0.045, 0.03, 0, 0.21, 0.14)

# Fragments share their edges, so the mesh is in one piece and follows every outline.
pieces, (*_, in_strip, in_zone) = shapes.fragment(plate, [(2, strip), (2, zone)])
shapes.synchronize()

edges = gmsh.model.getBoundary(pieces, oriented=False)
group("steel", set(pieces) - set(in_strip))
group("copper", in_strip)
group("heaters", in_zone)
group("rim", set(edges) - set(circles(edges)))
group("holes", circles(edges))
save(size=0.005)
