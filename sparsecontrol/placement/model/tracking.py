"""The cost of a state, with a constant or a plane taken out of its error if that is asked for."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import allreduce
from sparsecontrol.linalg.matrices import product
from sparsecontrol.linalg.space import Array, Mat
from sparsecontrol.pde.forms.assembly import AssembledMatrix, Scalar, Vector, depends, differentiate
from sparsecontrol.pde.forms.dofs import Dofs, owned_count
from sparsecontrol.pde.forms.switches import is_piecewise
from sparsecontrol.pde.steady.misfits import Measurements, PointMisfit


@dataclass(frozen=True, eq=False)
class Metric:
    """The second derivative Q − W Wᵀ of a cost.

    Attributes:
        matrix: Q, on all values of the state.
        whole: Those values.
        free: Which of this rank's are free.
        modes: Rows Z that span what is ignored, with Z Q Zᵀ = I, like a function's array.
        images: The rows of Wᵀ = Z Q.
    """

    matrix: Mat
    whole: Dofs
    free: np.ndarray
    modes: Array
    images: Array

    def apply(self, rows: Array) -> Array:
        """Its product with each row of free values. Collective."""
        result, vector = np.empty_like(rows), self.whole.vector()
        for row, image in zip(rows, result, strict=True):
            vector.array[self.free] = row
            image[:] = product(self.matrix, vector).array_r[self.free]
        if len(self.images):
            images = self.images[:, self.free]
            result -= allreduce(self.whole.comm, rows @ images.T) @ images
        return result


class Tracking:
    """One quadratic functional of the state. All methods are collective.

    Args:
        form: The functional.
        points: Measurements that add to it.
        state: The state.
        free: Its free values.
        ignore: None, "mean" or "plane".
    """

    def __init__(
        self,
        form: ufl.Form,
        points: list[PointMisfit],
        state: fem.Function,
        free: Dofs,
        ignore: str | None,
    ) -> None:
        self._state, self._free, self._ignore = state, free.indices, ignore
        space = state.function_space
        self._whole = whole = Dofs(space, np.ones(owned_count(space), bool))
        first = differentiate(form, state)
        second = differentiate(first, state)
        if depends(second, state) or is_piecewise(form, state):
            raise SparseControlError(
                "Devices need a quadratic cost, such as tracking in the L² norm or a PointMisfit. "
                "regularization_path shows where the control gathers in any problem."
            )
        if ignore and np.prod(space.value_shape) != space.dofmap.index_map_bs:
            raise SparseControlError("ignore needs a scalar or vector Lagrange state.")
        self._value = Scalar(form, "the cost", whole.comm)
        self._first = Vector(first, "the cost's derivative", whole)
        self._second = AssembledMatrix(second, "the cost's second derivative", whole, whole)
        self._points = Measurements(points, state, whole) if points else None
        self._on_boundary = {each.integral_type() for each in second.integrals()} == {
            "exterior_facet"
        }
        self._known: tuple[int, Metric] | None = None

    def metric(self) -> Metric:
        """That of the present data. It is the same object for as long as they leave it alone."""
        matrix = self._second.get()
        if self._known is None or self._known[0] != self._second.version:
            matrix = matrix + self._points.hessian if self._points else matrix
            modes = self._modes(matrix.getDiagonal().array_r.copy())
            images = np.empty((len(modes), len(self._whole.indices)))
            for mode, image in zip(modes, images, strict=True):
                image[:] = product(matrix, self._whole.vector(mode)).array_r
            if len(modes):
                gram = allreduce(self._whole.comm, images @ modes[:, self._whole.indices].T)
                values, vectors = np.linalg.eigh(gram)
                kept = values > 1e-10 * values.max()
                whitening = (vectors[:, kept] / np.sqrt(values[kept])).T
                modes, images = whitening @ modes, whitening @ images
            self._known = (
                self._second.version,
                Metric(matrix, self._whole, self._free, modes, images),
            )
        return self._known[1]

    def _modes(self, diagonal: Array) -> Array:
        """In each component, the constant and perhaps the coordinates of the tracked region."""
        space, comm = self._state.function_space, self._whole.comm
        if not self._ignore:
            return np.empty((0, len(self._state.x.array)))
        points, block = space.tabulate_dof_coordinates(), space.dofmap.index_map_bs
        scalars = np.ones((1, len(points)))
        weights = np.abs(diagonal).reshape(-1, block).sum(axis=1)
        if self._ignore == "plane" and (total := allreduce(comm, weights.sum())):
            points = points - allreduce(comm, weights @ points[: len(weights)]) / total
            own = points[: len(weights)]
            spread, axes = np.linalg.eigh(allreduce(comm, own.T * weights @ own) / total)
            # The height of a curved face is no tilt: it would take the face's own curvature out.
            count = space.mesh.geometry.dim - (self._on_boundary and not self._points)
            tilts = (points @ axes[:, 3 - count :]).T / np.sqrt(spread.max() or 1)
            scalars = np.vstack([scalars, tilts])
        return np.kron(scalars, np.eye(block)).astype(float)

    def _gradient(self) -> Array:
        gradient = self._first.get().array_r.copy()
        return gradient + self._points.gradient().array_r if self._points else gradient

    def measure(self) -> tuple[float, Array, Array | None]:
        """The cost of the state as it stands, its derivative, and what was taken out of it."""
        metric, values, ignored = self.metric(), self._state.x.array, None
        kept = values.copy()
        if self._ignore:
            modes = metric.modes[:, self._whole.indices]
            ignored = allreduce(self._whole.comm, modes @ self._gradient()) @ metric.modes
            values -= ignored
        cost = self._value.get() + (self._points.value() if self._points else 0)
        gradient = self._gradient()[self._free]
        values[:] = kept
        return cost, gradient, ignored
