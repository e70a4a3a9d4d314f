"""UFL forms, checked, compiled and assembled on the free degrees of freedom."""
