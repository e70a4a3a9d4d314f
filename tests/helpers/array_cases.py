"""Losses on small random data, written out again by hand, and optima from other solvers."""

from mpi4py import MPI
from petsc4py import PETSc

import independent
import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.special import logsumexp

import sparsecontrol as sc

CLASSES = 3


def hinge(margins, smoothing):
    parabola = (1 + smoothing - margins) ** 2 / (4 * smoothing)
    return np.where(abs(margins - 1) < smoothing, parabola, np.maximum(1 - margins, 0)).sum()


def multinomial(A, labels, x):
    scores = A @ x.reshape(A.shape[1], -1)
    return np.sum(logsumexp(scores, axis=1) - scores[np.arange(len(labels)), labels])


def classes(b):
    return np.argsort(b) % CLASSES


# name -> (our loss of A and b, its formula of A, b and x)
LOSSES = {
    "least squares": (sc.LeastSquares, lambda A, b, x: np.sum((A @ x - b) ** 2) / 2),
    "logistic": (
        lambda A, b: sc.Logistic(A, b > 0),
        lambda A, b, x: np.sum(np.log(1 + np.exp(-np.sign(b) * (A @ x)))),
    ),
    "multinomial": (
        lambda A, b: sc.MultinomialLogistic(A, classes(b)),
        lambda A, b, x: multinomial(A, classes(b), x),
    ),
    "log-sum-exp": (
        lambda A, b: sc.LogSumExp(A, 9 * b, 2.0),
        lambda A, b, x: 2 * logsumexp((A @ x - 9 * b) / 2),
    ),
    "hinge": (
        lambda A, b: sc.SmoothedHinge(A, np.sign(b), 0.5),
        lambda A, b, x: hinge(np.sign(b) * (A @ x), 0.5),
    ),
    "cauchy": (
        lambda A, b: sc.Cauchy(A, b, 2.0),
        lambda A, b, x: np.sum(np.log(1 + (A @ x - b) ** 2 / 4)),
    ),
}


def data(rows=40, columns=12, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, columns)), rng.normal(size=rows)


def distributed(array, kind="aij", columns=None):
    """A whole array as a PETSc matrix or vector on all ranks."""
    if array.ndim == 1:
        vector = PETSc.Vec().createMPI(len(array), comm=MPI.COMM_WORLD)
        vector.array[:] = array[slice(*vector.getOwnershipRange())]
        return vector
    sizes = (array.shape[0], (columns, array.shape[1]))
    matrix = PETSc.Mat().createAIJ(sizes, comm=MPI.COMM_WORLD)
    rows = sp.csr_array(array)[slice(*matrix.getOwnershipRange())]
    matrix.setPreallocationCSR((rows.indptr, rows.indices, rows.data))
    matrix.assemble()
    return matrix.convert(kind)


def clarabel(A, b, terms, bounds=None):
    """The least ½‖Ax − b‖² + Σ terms, and its x. A term is (weight, operator, group size)."""
    one, norms = sp.eye_array(A.shape[1]), []
    for weight, operator, size in terms:
        rows = sp.csr_array(one if operator is None else operator)
        norms.append((rows, 0.0, np.broadcast_to(weight, rows.shape[0] // size)))
    box = None if bounds is None else (one, *bounds)
    value, x = independent.minimise(sp.csc_array(A.T @ A), -(A.T @ b), norms=norms, bounds=box)
    return value + b @ b / 2, x


def split_lbfgs(formula, size, weight, bounds=(-np.inf, np.inf), gradient=None):
    """The least formula(x) + weight |x| by L-BFGS-B on x = x⁺ − x⁻, by default with differences."""

    def differences(x):
        return np.array([formula(x + h) - formula(x - h) for h in 1e-6 * np.eye(size)]) / 2e-6

    def objective(parts):
        x = parts[:size] - parts[size:]
        slope = (gradient or differences)(x)
        value = formula(x) + np.sum(weight * (parts[:size] + parts[size:]))
        return value, np.concatenate([weight + slope, weight - slope])

    box = [(0, bounds[1])] * size + [(0, -bounds[0])] * size
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxcor": 40}
    start = np.zeros(2 * size)
    return scipy.optimize.minimize(objective, start, jac=True, bounds=box, options=options).fun
