"""The discrete problems, assembled into SciPy matrices and solved by Clarabel on one rank."""

from mpi4py import MPI  # noqa: F401

import clarabel
import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix


def matrix(form):
    assembled = assemble_matrix(fem.form(form))
    assembled.assemble()
    return sp.csc_array(sp.csr_array(assembled.getValuesCSR()[::-1], shape=assembled.size))


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def free_dofs(space, bcs):
    fixed = np.concatenate([bc.dof_indices()[0] for bc in bcs])
    return np.setdiff1d(np.arange(len(fem.Function(space).x.array)), fixed)


def minimise(quadratic, linear, equal=None, norms=(), bounds=None):
    """The least value of ½xᵀPx + qᵀx + Σ weights |C x + c|, and where it is taken.

    ``equal`` is (E, e) for E x = e, ``bounds`` is (G, lower, upper) on G x, and each of ``norms``
    is (C, c, weights) with as many rows of C to a group as the number of weights implies.
    """
    size, heights = len(linear), sum(len(weights) for _, _, weights in norms)
    blocks, sides, cones, first = [], [], [], 0

    def widened(rows):
        return sp.hstack([rows, sp.csc_array((rows.shape[0], heights))])

    if equal is not None:
        blocks, sides = [widened(equal[0])], [equal[1]]
        cones = [clarabel.ZeroConeT(len(equal[1]))]
    if bounds is not None:
        rows, lower, upper = bounds
        blocks += [widened(rows), widened(-rows)]
        sides += [np.full(rows.shape[0], upper), np.full(rows.shape[0], -lower)]
        cones.append(clarabel.NonnegativeConeT(2 * rows.shape[0]))
    for rows, offset, weights in norms:
        count, group = len(weights), rows.shape[0] // len(weights)
        height = sp.eye_array(count, size + heights, k=size + first)
        order = np.column_stack(
            [np.arange(count), count + np.arange(count * group).reshape(-1, group)]
        )
        blocks.append(-sp.vstack([height, widened(rows)], format="csr")[order.ravel()])
        sides.append(
            np.append(np.zeros(count), np.broadcast_to(offset, count * group))[order.ravel()]
        )
        cones += [clarabel.SecondOrderConeT(group + 1)] * count
        first += count
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-13, 1e-11, 1e-11
    solution = clarabel.DefaultSolver(
        sp.csc_matrix(sp.triu(sp.block_diag([quadratic, sp.csc_array((heights, heights))]))),
        np.concatenate([linear, *(weights for _, _, weights in norms)]),
        sp.csc_matrix(sp.vstack(blocks)),
        np.concatenate(sides),
        cones,
        settings,
    ).solve()
    assert "Solved" in str(solution.status)
    return solution.obj_val, np.array(solution.x[:size])
