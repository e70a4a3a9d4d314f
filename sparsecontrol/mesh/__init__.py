"""Meshes with named groups: reading, distributing, refining and gathering."""
