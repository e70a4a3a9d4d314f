"""One half of a steel mould, 240 by 140 by 50, with a cavity and four cartridges. In millimetres.

Solid 1 is the steel, and solids 2 to 5 are the cartridges, from left to right.

    python meshes/mould.py [output.step]
"""

from modelling import save_step, shapes

block = shapes.addBox(0, 0, 0, 240, 140, 50)
cavity = shapes.addBox(40, 35, 38, 140, 70, 12)
cartridges = [(3, shapes.addCylinder(x, 10, 16, 0, 120, 0, 5)) for x in (45, 95, 145, 195)]
shapes.cut([(3, block)], [(3, cavity), *cartridges], removeTool=False)
shapes.remove([(3, cavity)], recursive=True)
save_step()
