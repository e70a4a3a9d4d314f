"""A study's target on its mesh: the terms it adds to the cost, and the error that is left."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold
from sparsecontrol.linalg.collective import allreduce, on_root, require
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.compilation import compile_expression
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.pde.steady.misfits import L1Misfit, Measurements, PointMisfit
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.syntax.section import blame
from sparsecontrol.study.tables.targets import Target, read_measurements

#: One state, or one for each time, beginning with the initial one. None is the state as it stands.
type States = Sequence[Any] | None


class _Tracking:
    """The errors of a series of states. ``ignored`` is taken off them first."""

    def __init__(self, target: Target, context: MeshContext, state: Any) -> None:
        self._context, self._state, self._target = context, state, target

    def _square(self) -> float:
        """The squared error of the state as it stands."""
        raise NotImplementedError

    def _size(self) -> float:
        """The measure of where it is tracked."""
        raise NotImplementedError

    def _differences(self) -> Array:
        """State − target at this rank's tracked nodes or points, by tracked component."""
        raise NotImplementedError

    @property
    def extent(self) -> float:
        """What the squared error is divided by for its mean."""
        times = self._context.times
        return self._size() * (times[-1] if len(times) and not self._target.at_end else 1.0)

    def errors(self, states: States = None, ignored: States = None) -> dict[str, float]:
        """The L² norm of state − target, over time too if it is tracked at all times."""
        square = sum(length * self._square() for length in self._tracked(states, ignored))
        norm = math.sqrt(max(square, 0.0))
        return {"tracking_error": norm, "rms_error": norm / math.sqrt(self.extent)}

    def mean_square(self) -> float:
        """That of the error of the state as it stands."""
        return max(self._square(), 0.0) / self._size()

    def extremes(self, states: States = None, ignored: States = None) -> tuple[Array, Array]:
        """The least and the greatest state − target, by tracked step and component."""
        found = [
            [each.max(axis=0, initial=-np.inf), (-each).max(axis=0, initial=-np.inf)]
            for each in (self._differences() for _ in self._tracked(states, ignored))
        ]
        highest, lowest = allreduce(self._context.comm, np.array(found), MPI.MAX).swapaxes(0, 1)
        return -lowest, highest

    def _tracked(self, states: States, ignored: States) -> Iterator[float]:
        """Put each tracked state into the Function, and give its weight in the sum over time."""
        times, values = self._context.times, self._state.x.array
        steps = list(enumerate(np.diff(times).tolist(), 1))
        kept = values.copy()
        for step, length in steps if states and steps and not self._target.at_end else [(-1, 1.0)]:
            self._context.set_time(times[step] if steps else 0.0)
            if states:
                values[:] = states[step].x.array - (ignored[step].x.array if ignored else 0.0)
            yield length
        values[:] = kept


class FieldTracking(_Tracking):
    """A target that is a formula or a stored field.

    Attributes:
        function: The target, at the end time if it varies.
        measure: Where it is tracked.
        cost: The smooth part of the tracking cost, or None.
        misfit: The rest of it, or None.
    """

    def __init__(self, target: Target, context: MeshContext, state: Any) -> None:
        super().__init__(target, context, state)
        self.measure = target.region.measure(context)
        if target.value:
            space = state.function_space
            self.function = context.nodal(target.value, space, target.region.nodes(context, space))
        else:
            with blame("[target] field"):
                self.function = _stored_field(target, context, state)
        error = state - self.function
        part = next(iter(target.value.parts.values())) if target.value else (True,)
        self._free = [index for index, given in enumerate(part) if not given]
        if self._free:
            error = ufl.as_vector([error[index] for index, given in enumerate(part) if given])
        self._square_form = ufl.inner(error, error) * self.measure
        self._size_form = context.constant(1.0) * self.measure
        self.cost = context.constant(target.l2 / 2) * self._square_form if target.l2 else None
        self.misfit = None
        if target.l1:
            if self._free or self.function.function_space != state.function_space:
                raise SparseControlError(
                    '[target] norm: "l1" needs a value of every component at every node. Use "l2".'
                )
            self.misfit = L1Misfit(self.function, weight=target.l1, region=self.measure)

    def _square(self) -> float:
        return self._context.integral(self._square_form)

    def _size(self) -> float:
        return self._context.integral(self._size_form)

    @cached_property
    def _nodes(self) -> tuple[Any, Any]:
        """The tracked nodes of the state, and that of the target for each."""
        space, region = self._state.function_space, self._target.region
        if self.function.function_space == space:
            return (region.nodes(self._context, space),) * 2
        cells = self._context.domain.cells(region.names)
        nodes = space.dofmap.list[cells]
        by_cell = self.function.function_space.dofmap.list[cells]
        return nodes.ravel(), np.broadcast_to(by_cell, nodes.shape).ravel()

    def _differences(self) -> Array:
        block = self._state.function_space.dofmap.index_map_bs
        state, target = (f.x.array.reshape(-1, block) for f in (self._state, self.function))
        return np.delete(state[self._nodes[0]] - target[self._nodes[1]], self._free, axis=1)

    def differences(self, state: Any, ignored: Any = None) -> dict[int, Any]:
        """State − target in each tracked component. It is cellwise if the target is."""
        difference = state.copy()
        difference.x.array[:] -= 0.0 if ignored is None else ignored.x.array
        if self.function.function_space != state.function_space:
            nodal, difference = difference, self.function.copy()
            difference.interpolate(nodal)
        difference.x.array[:] -= self.function.x.array
        if not state.ufl_shape:
            return {0: difference}
        tracked = [k for k in range(state.ufl_shape[0]) if k not in self._free]
        return {k: difference.sub(k).collapse() for k in tracked}


def _stored_field(target: Target, context: MeshContext, state: Any) -> Any:
    fields, name = context.domain.fields, str(target.field)
    fits = [name] if name in fields else [key for key in fields if fold(key) == fold(name)]
    if len(fits) != 1:
        stored = ", ".join(map(repr, fields)) or "none"
        raise SparseControlError(f"the mesh stores no field {name!r}. It has: {stored}.")
    field = fields[fits[0]]
    space, size = field.function_space, state.function_space.dofmap.index_map_bs
    values = field.x.array.reshape(-1, space.dofmap.index_map_bs)
    # Mesh files store three components of a vector, also in the plane.
    if values.shape[1] not in ((size, 3) if size > 1 else (1,)):
        raise SparseControlError(
            f"{name!r} has {values.shape[1]} component(s), and the state has {size}."
        )
    cellwise = space.ufl_element().discontinuous
    if cellwise and target.region.on_boundary:
        raise SparseControlError(f"{name!r} is stored by cell. A boundary needs values at nodes.")
    require(
        context.comm,
        np.isfinite(values[target.region.nodes(context, space), :size]),
        f"{name!r} has no finite value in part of the tracked region. Narrow it with region.",
    )
    values[~np.isfinite(values)] = 0.0
    family = ("DG", 0, state.ufl_shape)
    function = fem.Function(
        fem.functionspace(context.mesh, family) if cellwise else state.function_space
    )
    if field.ufl_shape != state.ufl_shape:
        points = function.function_space.element.interpolation_points
        in_plane = ufl.as_vector([field[i] for i in range(size)])
        field = compile_expression(in_plane, points, context.comm, "the target")
    function.interpolate(field)
    function.x.scatter_forward()
    return function


class PointTracking(_Tracking):
    """A target that is a CSV file of measurements. Its attributes are as in `FieldTracking`."""

    function = measure = cost = None

    def __init__(self, target: Target, context: MeshContext, state: Any) -> None:
        super().__init__(target, context, state)
        space, file = state.function_space, target.file
        assert file
        size = space.dofmap.index_map_bs
        owned = np.arange(len(state.x.array)) < size * space.dofmap.index_map.size_local
        with blame("[target] file"):
            points, values = on_root(
                context.comm, lambda: read_measurements(file, target.columns, context.gdim, size)
            )
            points = context.lowered(points)
            with blame(file):
                try:
                    self._plain = Measurements(
                        [PointMisfit(points, values)], state, Dofs(space, owned)
                    )
                except SparseControlError as error:
                    raise SparseControlError(
                        f"{error} Check its unit, or delete its row."
                    ) from None
        self.misfit = PointMisfit(points, values, target.l2)

    def _square(self) -> float:
        return 2 * self._plain.value()

    def _size(self) -> float:
        return len(np.asarray(self.misfit.points))

    def _differences(self) -> Array:
        return self._plain.errors().reshape(-1, self._state.function_space.dofmap.index_map_bs)

    def differences(self, state: Any, ignored: Any = None) -> tuple[Array, Array]:
        """This rank's points, and state − target there by component."""
        values, space = self._state.x.array, self._state.function_space
        kept = values.copy()

        def observed(field: Any) -> Array:
            values[:] = field
            return self._differences()

        errors = observed(state.x.array - (0.0 if ignored is None else ignored.x.array))
        # A state that equals a coordinate shows that coordinate of each point.
        coordinates = np.repeat(space.tabulate_dof_coordinates(), errors.shape[1], axis=0)
        points = np.array([(observed(axis) - observed(0.0))[:, 0] for axis in coordinates.T]).T
        values[:] = kept
        return points, errors
