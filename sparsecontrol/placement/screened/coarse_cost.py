"""The cost of one steady case on a coarse model, with sites as far apart as its nodes.

Nothing that the search then does takes time in proportion to the mesh.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from sparsecontrol.linalg.collective import global_min
from sparsecontrol.linalg.matrices import from_rows, product, transposed_product
from sparsecontrol.linalg.space import Array, Vec, filled
from sparsecontrol.placement.geometry.sites import Site, Sites
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.model.coarse import Coarse
from sparsecontrol.placement.model.system import Trajectory


class CoarseQuadratic:
    """The `Quadratic` on a coarse model, with about one site in each cube of side ``pitch``."""

    def __init__(
        self, rest: Trajectory, candidates: Candidates, coarse: Coarse, pitch: float
    ) -> None:
        linear, nodal, sites = rest.linearisation, candidates.nodal, candidates.sites
        self.uncontrolled, self.pause, self._coarse = rest.cost, linear.pause, coarse
        kept = _one_in_each_cube(sites, pitch)
        arrays = sites.points, sites.lower, sites.upper, sites.usable
        self.sites = Sites(sites.comm, *(array[kept] for array in arrays))  # type: ignore[arg-type]
        # A row for each number of each site's strength, with the density that it makes.
        densities = nodal.directions[kept] / nodal.channel.weights[kept, None, None]
        _, width, block = densities.shape
        columns = np.repeat(block * kept, width)[:, None] + np.arange(block)
        rows = scipy.sparse.csr_array(
            (
                densities.ravel(),
                nodal.channel.dofs.own_numbers()[columns.ravel()],
                block * np.arange(len(columns) + 1),
            ),
            shape=(len(columns), nodal.channel.dofs.size),
        )
        chosen = from_rows(nodal.channel.dofs.comm, rows, len(nodal.channel.dofs.indices))
        loads = linear.steps[0].channels[nodal.channel].matMult(chosen.transpose())
        self._loads = coarse.prolongation.transposeMatMult(loads)
        ((metric, _),) = linear.steps[0].metrics
        identity = scipy.sparse.eye_array(len(metric.whole.indices), len(linear.states.numbers()))
        embedding = linear.states.matrix(scipy.sparse.csr_array(identity))
        self._metric = metric.matrix.ptap(embedding.matMult(coarse.prolongation))
        like = linear.states.vector()

        def restricted(values: Array) -> Vec:
            return transposed_product(coarse.prolongation, filled(like, values))

        self._images = [restricted(image[metric.free]) for image in metric.images]
        self._gradient = restricted(rest.gradient[0])

    @cached_property
    def slope(self) -> Array:
        return self._by_strengths(self._gradient)

    def _by_strengths(self, by_state: Vec) -> Array:
        adjoint = self._coarse.solver.solve(by_state, transpose=True)
        values = -self._coarse.factor * transposed_product(self._loads, adjoint).array_r
        return values.reshape(self.sites.lower.shape)

    def hessian_columns(self, sites: Sequence[Site], strengths: Array) -> Array:
        self.pause()
        everywhere = self.sites.scatter(sites, strengths)
        values = -self._coarse.factor * everywhere.ravel()
        load = product(self._loads, filled(self._loads.createVecRight(), values))
        state = self._coarse.solver.solve(load)
        image = product(self._metric, state)
        for ignored in self._images:
            image.axpy(-ignored.dot(state), ignored)
        return self._by_strengths(image) + self._coarse.missing * everywhere


def _one_in_each_cube(sites: Sites, pitch: float) -> NDArray[np.intp]:
    """This rank's usable sites that are nearest to the middle of each cube of a grid."""
    usable = np.flatnonzero(sites.usable)
    corner = np.array([global_min(sites.comm, column) for column in sites.points[usable].T])
    shifted = (sites.points[usable] - corner) / pitch + np.sqrt([0.21, 0.23, 0.27])  # No ties.
    cubes = np.floor(shifted)
    order = np.argsort(np.sum((shifted - cubes - 0.5) ** 2, axis=1))
    return usable[np.sort(order[np.unique(cubes[order], axis=0, return_index=True)[1]])]
