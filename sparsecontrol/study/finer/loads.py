"""The same devices, as loads on a state of finer elements."""

from collections.abc import Sequence

import numpy as np
import ufl

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.assembly import assemble_array
from sparsecontrol.pde.forms.compilation import compile_form
from sparsecontrol.pde.forms.dofs import owned_count
from sparsecontrol.pde.forms.weights import Region
from sparsecontrol.placement import Device
from sparsecontrol.placement.geometry.coverage import Coverage
from sparsecontrol.placement.geometry.pieces import Pieces, entities_of, measure_of
from sparsecontrol.placement.geometry.room import Terrain
from sparsecontrol.placement.geometry.sites import nearest
from sparsecontrol.placement.model.channels import Profile
from sparsecontrol.study.discretisation import Discretisation
from sparsecontrol.study.model import Model


class DeviceLoads:
    """Each acts on the finer basis directly, so a shape has sharper edges than in the run.

    Args:
        model: The study as it was solved.
        fine: The same with finer elements.
        devices: The devices.
        directions: The unit vector along which each acts, or None.
    """

    def __init__(
        self,
        model: Model,
        fine: Discretisation,
        devices: Sequence[Device],
        directions: Sequence[Array | None],
    ) -> None:
        self._fine, self._directions, self._loads = fine, directions, list[Profile]()
        self._block = block = fine.state.function_space.dofmap.index_map_bs
        space, comm = fine.state.function_space, fine.context.comm
        points = space.tabulate_dof_coordinates()[: owned_count(space) // block]
        if any(device.shape for device in devices):
            pieces = Pieces(fine.context.mesh, entities_of(model.problem.variable.region))
            terrain, coverage = Terrain.of(pieces), Coverage(space, pieces)
        for device in devices:
            if device.position is None:
                shares = self._spread_over(device.region)
            elif device.shape:
                shares = coverage.integrals(terrain.body(device.shape, _point(device)))
            else:
                rank, index, _ = nearest(comm, points, _point(device))
                shares = (np.arange(len(points)) == index) * float(rank == comm.rank)
            self._loads.append(Profile.of(shares / global_sum(comm, shares)))

    def _spread_over(self, region: ufl.Measure) -> Array:
        mesh, space = self._fine.context.mesh, self._fine.state.function_space
        test, measure = (
            ufl.TestFunction(space),
            measure_of(mesh, entities_of(Region(region, mesh, {}))),
        )
        form = compile_form((test[0] if test.ufl_shape else test) * measure, "the devices")
        return assemble_array(form)[: owned_count(space) : self._block]

    def apply(self, strengths: Array) -> Array:
        """The load for a row of strengths a device."""
        load = np.zeros(len(self._fine.state.x.array)).reshape(-1, self._block)
        for profile, along, strength in zip(self._loads, self._directions, strengths, strict=True):
            force = strength if along is None else strength[0] * along[: self._block]
            load[profile.nodes] += np.outer(profile.values, force)
        return load.ravel()


def _point(device: Device) -> Array:
    assert device.position is not None
    return np.pad(device.position, (0, 3 - len(device.position)))
