"""Approximate inverses of the sparse part of a Newton system."""

from petsc4py import PETSc

import numpy as np

from sparsecontrol.linalg.collective import global_any
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.linalg.matrices import Action
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Mat, Vec, filled
from sparsecontrol.linalg.subspace import Subspace
from sparsecontrol.penalties.term import TermHessian

# With no L² term, the sparse part of a total variation problem is singular on constants.
_RIDGE = 1e-12


def is_mass_like(matrix: Mat) -> bool:
    """Whether rows keep a good share of their diagonal when summed, as no derivative's do."""
    sums, diagonal = matrix.getRowSum().array_r, matrix.getDiagonal().array_r
    return not global_any(matrix.comm.tompi4py(), sums < 0.5 * diagonal)


def sparse_inverse(matrix: Mat, dimension: int) -> Action:
    """Symmetric Gauss-Seidel for a mass matrix, else a factorisation or a multigrid cycle."""
    mass_like, scale = is_mass_like(matrix), matrix.getDiagonal()
    # PETSc takes pivots below a fixed size for zero, so it gets a unit diagonal.
    scale.array[:] **= -0.5
    matrix = matrix.copy()
    matrix.diagonalScale(scale, scale)
    if mass_like:
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix)
        pc.setType("sor")
        pc.setUp()
    else:
        matrix.shift(_RIDGE)
        subject = "the sparse part of the Newton system"
        pc = LinearSolver(
            matrix, LinearOptions(), subject, dimension=dimension, symmetric=True, many_solves=True
        ).ksp.pc

    def apply(r: Vec) -> Vec:
        z = r.duplicate()
        pc.apply(r * scale, z)
        z *= scale
        return z

    return apply


def group_inverse(subspace: Subspace, diagonal: Vec, curvature: TermHessian) -> Action:
    """The inverse of a diagonal plus the curvature of groups, by Sherman and Morrison."""
    assert curvature.axis is not None and curvature.along is not None
    shape = curvature.axis.shape
    scale = np.broadcast_to(curvature.term.scale, subspace.free.shape).reshape(shape)
    base, axis = diagonal.array_r.reshape(shape) / scale**2, curvature.axis
    across, along = curvature.across[:, None], curvature.along[:, None]
    free = subspace.free.reshape(shape)
    inverse = free / (base + across)
    # This is 1 − (across − along) Σ axis² · inverse, written so that nothing cancels.
    pivot = np.sum(axis**2 * np.where(free, (base + along) * inverse, 1), axis=1, keepdims=True)
    gain = np.divide(across - along, pivot, out=np.zeros_like(pivot), where=pivot > 0)

    def apply(r: Vec) -> Vec:
        z = inverse * r.array_r.reshape(shape) / scale
        z += gain * np.sum(axis * z, axis=1, keepdims=True) * inverse * axis
        return filled(r, (z / scale).ravel())

    return subspace.restricted(apply)
