"""The search that rates every vertex, for point sources in one steady case."""
