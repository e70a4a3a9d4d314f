"""Weighted vector operations, linear solvers and collective errors, on PETSc alone."""
