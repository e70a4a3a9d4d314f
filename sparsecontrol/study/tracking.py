"""A study's target on its mesh: the terms it adds to the cost, and the error that is left."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold
from sparsecontrol.linalg.collective import on_root, require
from sparsecontrol.pde.forms.compilation import compile_expression
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.pde.steady.misfits import L1Misfit, Measurements, PointMisfit
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.syntax.section import blame
from sparsecontrol.study.tables.targets import Target, read_measurements


class FieldTracking:
    """A target that is a formula or a stored field.

    Attributes:
        function: The target, at the end time if it varies.
        measure: Where it is tracked.
        cost: The smooth part of the tracking cost, or None.
        misfit: The rest of it, or None.
    """

    def __init__(self, target: Target, context: MeshContext, state: Any) -> None:
        self._context, self._state, self._at_end = context, state, target.at_end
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
        self._square = ufl.inner(error, error) * self.measure
        self._size = context.constant(1.0) * self.measure
        self.cost = context.constant(target.l2 / 2) * self._square if target.l2 else None
        self.misfit = None
        if target.l1:
            if self._free or self.function.function_space != state.function_space:
                raise SparseControlError(
                    '[target] norm: "l1" needs a value of every component at every node. Use "l2".'
                )
            self.misfit = L1Misfit(self.function, weight=target.l1, region=self.measure)

    def errors(self, states: list[Any] | None = None) -> dict[str, float]:
        """The L² norm of state − target, over time too if ``states`` are tracked at all times."""
        context, times = self._context, self._context.times
        size = context.integral(self._size)
        if not states or self._at_end:
            context.set_time(times[-1] if states else 0.0)
            return _errors(context.integral(self._square), size)
        square = 0.0
        for time, length, state in zip(times[1:], np.diff(times), states[1:], strict=True):
            self._state.x.array[:] = state.x.array
            context.set_time(time)
            square += length * context.integral(self._square)
        return _errors(square, size * times[-1])

    def difference(self) -> Any:
        """State − target, for a target at the nodes. Components that are free count as zero."""
        difference = self._state.copy()
        values = difference.x.array
        values -= self.function.x.array
        for index in self._free:
            values[index :: difference.function_space.dofmap.index_map_bs] = 0.0
        return difference


def _errors(square: float, size: float) -> dict[str, float]:
    norm = math.sqrt(max(square, 0.0))
    return {"tracking_error": norm, "rms_error": norm / math.sqrt(size)}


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


class PointTracking:
    """A target that is a CSV file of measurements. Its attributes are as in `FieldTracking`."""

    function = measure = cost = None

    def __init__(self, target: Target, context: MeshContext, state: Any) -> None:
        space, file = state.function_space, target.file
        assert file
        size = space.dofmap.index_map_bs
        owned = np.arange(len(state.x.array)) < size * space.dofmap.index_map.size_local
        with blame("[target] file"):
            points, values = on_root(
                context.comm, lambda: read_measurements(file, target.columns, context.gdim, size)
            )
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

    def errors(self, states: list[Any] | None = None) -> dict[str, float]:
        """The root of the sum of the squared errors, and that of their mean."""
        return _errors(2 * self._plain.value(), len(np.asarray(self.misfit.points)))
