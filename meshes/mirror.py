"""A flat mirror, 200 across and 8 thick, on a hub 30 across. In millimetres.

Its face is at z = 8, its back at z = 0, and the foot of the hub at z = -10.

    python meshes/mirror.py [output.step]
"""

from modelling import save_step, shapes

glass = shapes.addCylinder(0, 0, 0, 0, 0, 8, 100)
hub = shapes.addCylinder(0, 0, -10, 0, 0, 10, 15)
shapes.fuse([(3, glass)], [(3, hub)])
save_step()
