"""Study files, the catalogue of equations, paths, placement and the report."""
