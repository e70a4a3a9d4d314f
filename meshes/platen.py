"""The heated platen of a moulding press, 240 mm by 160 mm by 40 mm. Lengths in metres.

A steel block carries an aluminium mould insert with a round cavity. Heaters may be set anywhere
in a layer below the insert.

Regions: steel, insert, and heaters, which is part of the steel.
Boundaries: cavity, face (the rest of the top), sides, back.

    python meshes/platen.py [output.msh] [cell size]
"""

from modelling import at, gmsh, group, save, shapes

block = shapes.addBox(0, 0, 0, 0.24, 0.16, 0.04)
layer = shapes.addBox(0.02, 0.02, 0.006, 0.2, 0.12, 0.01)
insert = shapes.addCylinder(0.12, 0.08, 0.023, 0, 0, 0.017, 0.06)
cavity = shapes.addCone(0.12, 0.08, 0.031, 0, 0, 0.009, 0.04, 0.046)
cut, _ = shapes.cut([(3, block)], [(3, cavity)], removeTool=False)
hollow, _ = shapes.cut([(3, insert)], [(3, cavity)])
pieces, (_, in_insert, in_layer) = shapes.fragment(cut, [*hollow, (3, layer)])
shapes.synchronize()

outside = gmsh.model.getBoundary(pieces, oriented=False)
face, back = at(outside, z=0.04), at(outside, z=0)
sides = at(outside, x=0) + at(outside, x=0.24) + at(outside, y=0) + at(outside, y=0.16)
group("steel", set(pieces) - set(in_insert))
group("insert", in_insert)
group("heaters", in_layer)
group("cavity", set(outside) - set(face + back + sides))
group("face", face)
group("sides", sides)
group("back", back)
save(size=0.0085)
