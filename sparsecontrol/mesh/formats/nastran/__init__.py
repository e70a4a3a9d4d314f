"""Nastran bulk data.

Gmsh's reader passes over coordinate systems, tabs, lower case and most kinds of element.
"""
