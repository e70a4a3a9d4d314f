"""An aluminium bracket, 400 mm by 160 mm, that holds an instrument rail level. Lengths in metres.

It is fixed to a wall on the left and lightened by three holes. The rail is its top 15 mm.

Regions: web, rail.
Boundaries: wall, top, tip, underside, holes.

    python meshes/bracket.py [output.msh] [cell size]
"""

from modelling import at, circles, gmsh, group, save, shapes

corners = [(0, 0), (0.04, 0), (0.4, 0.11), (0.4, 0.16), (0, 0.16)]
points = [shapes.addPoint(x, y, 0) for x, y in corners]
lines = [shapes.addLine(points[i - 1], points[i]) for i in range(len(points))]
outline = shapes.addPlaneSurface([shapes.addCurveLoop(lines)])
holes = [(0.085, 0.082, 0.04), (0.19, 0.097, 0.028), (0.275, 0.109, 0.018)]
body, _ = shapes.cut([(2, outline)], [(2, shapes.addDisk(x, y, 0, r, r)) for x, y, r in holes])
pieces, (_, in_rail) = shapes.fragment(body, [(2, shapes.addRectangle(0, 0.145, 0, 0.4, 0.015))])
shapes.synchronize()

edges = gmsh.model.getBoundary(pieces, oriented=False)
wall, top, tip = at(edges, x=0), at(edges, y=0.16), at(edges, x=0.4)
group("web", set(pieces) - set(in_rail))
group("rail", in_rail)
group("wall", wall)
group("top", top)
group("tip", tip)
group("underside", set(edges) - set(wall + top + tip + circles(edges)))
group("holes", circles(edges))
save(size=0.005)
