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
from sparsecontrol.placement.geometry.pieces import entities_of, measure_of
from sparsecontrol.placement.geometry.sites import nearest
from sparsecontrol.placement.model.channels import Channels
from sparsecontrol.placement.model.sources import Profile, Sources
from sparsecontrol.study.discretisation import Discretisation
from sparsecontrol.study.model import Model


class DeviceLoads:
    """A shape acts through its control. A point or a region acts on the finer basis directly.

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
        self._fine, self._directions, self._dofs = fine, directions, model.problem.variable.dofs
        self._block = block = fine.state.function_space.dofmap.index_map_bs
        self._controls, self._loads = dict[int, Profile](), dict[int, Profile]()
        if any(device.shape for device in devices):
            free = np.full((len(self._dofs.indices) // block, block), np.inf)
            sources = Sources(Channels(model.problem), (-free, free))
        space, comm = fine.state.function_space, fine.context.comm
        points = space.tabulate_dof_coordinates()[: owned_count(space) // block]
        for number, device in enumerate(devices):
            if device.shape:
                self._controls[number] = sources.given(device).control
            elif device.position:
                point = np.pad(device.position, (0, 3 - len(device.position)))
                rank, index, _ = nearest(comm, points, point)
                nodes = np.array([index] * (rank == comm.rank), np.intp)
                self._loads[number] = Profile(nodes, np.ones(len(nodes)))
            else:
                self._loads[number] = self._spread_over(device.region)

    def _spread_over(self, region: ufl.Measure) -> Profile:
        mesh, space = self._fine.context.mesh, self._fine.state.function_space
        test, measure = (
            ufl.TestFunction(space),
            measure_of(mesh, entities_of(Region(region, mesh, {}))),
        )
        form = compile_form((test[0] if test.ufl_shape else test) * measure, "the devices")
        shares = assemble_array(form)[: owned_count(space) : self._block]
        return Profile.of(shares / global_sum(mesh.comm, shares))

    def apply(self, strengths: Array) -> Array:
        """Set the control for a row of strengths a device, and return the rest of the load."""
        sizes = len(self._dofs.indices), len(self._fine.state.x.array)
        control, load = (np.zeros(size).reshape(-1, self._block) for size in sizes)
        for profiles, values in ((self._controls, control), (self._loads, load)):
            for number, profile in profiles.items():
                along, strength = self._directions[number], strengths[number]
                force = strength if along is None else strength[0] * along[: self._block]
                values[profile.nodes] += np.outer(profile.values, force)
        self._dofs.write(control.ravel(), self._fine.unknown)
        return load.ravel()
