"""Abaqus and CalculiX input files.

Gmsh cannot read them: it would run the file as a script. meshio lacks the thermal element types,
instances and surfaces.
"""
