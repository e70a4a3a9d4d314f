"""The function that is optimised, with its region, bounds and penalties."""

from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from sparsecontrol.composite.problem import Composite, Iterate, split_bounds
from sparsecontrol.composite.smooth import Smooth
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, global_max, global_sum
from sparsecontrol.linalg.space import Array, Space, Vec
from sparsecontrol.pde.forms import operators
from sparsecontrol.pde.forms.assembly import fingerprint
from sparsecontrol.pde.forms.dofs import Dofs, constrained, owned
from sparsecontrol.pde.forms.validation import conditions
from sparsecontrol.pde.forms.weights import LumpedWeights, Region
from sparsecontrol.penalties.penalty import GRADIENT, Penalty, as_list
from sparsecontrol.penalties.term import Term, magnitudes
from sparsecontrol.typing import Conditions


class Unknown:
    """A Function whose values inside ``region`` and off its ``bcs`` are the vector x.

    Attributes:
        dofs: Those values.
        space: Their vectors, with the lumped weights.
        samples: For each term with an operator in the latest problem, where it is evaluated.
    """

    def __init__(
        self, function: fem.Function, region: Region, bcs: list[fem.DirichletBC], name: str
    ) -> None:
        self.function, self.region, self._bcs, self._name = function, region, bcs, name
        self._lumped = LumpedWeights(function.function_space, region)
        self._weights = self._lumped.values()
        self._fixed = constrained(function.function_space, bcs)
        self.dofs = Dofs(function.function_space, (self._weights > 0) & ~self._fixed)
        if not self.dofs.size:
            raise SparseControlError(f"The {name} has no free value: its region is empty or fixed.")
        self.space = Space(self.dofs.comm, self._weights[self.dofs.indices])
        self._geometry = fingerprint([region.mesh.geometry.x])
        self.samples: dict[Term, operators.Samples] = {}

    def require_lumping(self) -> None:
        """Refuse a space on which pointwise values cannot carry a penalty."""
        if not self._lumped.positive:
            raise SparseControlError(
                f"The space of the {self._name} has lumped weights that are not positive, as P2 "
                "has on triangles and tetrahedra. Use P1 or DG0."
            )

    def mesh_moved(self) -> bool:
        """Whether the geometry has changed since the last call. The weights follow it."""
        geometry, earlier = fingerprint([self.region.mesh.geometry.x]), self._geometry
        if moved := global_any(self.dofs.comm, geometry != earlier):
            self._geometry, self._weights = geometry, self._lumped.values()
            self.space = Space(self.dofs.comm, self._weights[self.dofs.indices])
        return moved

    def read(self) -> Vec:
        """The free values of the function."""
        return self.dofs.vector(self.function.x.array)

    def write(self, x: Vec | Array | float) -> None:
        """Set the function: ``x``, the values of the conditions, and zero outside the region."""
        self.function.x.array[:] = 0
        for bc in self._bcs:
            bc.set(self.function.x.array)
        self.dofs.write(x, self.function)

    def values(self, given: Any, subject: str) -> Array:
        """One value for each owned degree of freedom, from what a user may give for them."""
        space, count = self.function.function_space, len(self._weights)
        block = space.dofmap.index_map_bs
        given = given.value if isinstance(given, fem.Constant) else given
        if not isinstance(given, fem.Function):
            try:
                values = np.asarray(given, dtype=float).ravel()
            except (TypeError, ValueError):
                values = np.empty(0)
            if values.size not in (1, block):
                raise SparseControlError(
                    f"{subject} must be a number, one for each component, or a Function."
                )
            return np.tile(values, count // values.size)
        if given.function_space == space:
            return owned(given).copy()
        if given.function_space.mesh is not space.mesh or given.ufl_shape not in (
            (),
            space.value_shape,
        ):
            raise SparseControlError(f"{subject} must have the mesh and shape of the {self._name}.")
        if given.ufl_shape == space.value_shape:
            local = fem.Function(space)
            local.interpolate(given)
            return owned(local).copy()
        local = fem.Function(fem.functionspace(space.mesh, space.ufl_element().sub_elements[0]))
        local.interpolate(given)
        values = np.empty(len(self.function.x.array) // block)
        values[space.dofmap.list] = local.x.array[local.function_space.dofmap.list]
        return np.repeat(values, block)[:count]

    def _cleaned(self, given: Any, subject: str) -> Array:
        """The `values`, without the rounding that interpolation leaves where it means zero."""
        values = self.values(given, subject)
        sizes = np.abs(values)
        scale = global_max(self.dofs.comm, sizes[sizes < 1e15])  # Larger values stand for infinity.
        return np.where(sizes < 1e-15 * scale, 0.0, values)

    def bounds(self, bounds: Any) -> tuple[Array, Array]:
        """The lower and upper bounds of x."""
        lower, upper = split_bounds(bounds)
        return (
            self._cleaned(lower, "The lower bound")[self.dofs.indices],
            self._cleaned(upper, "The upper bound")[self.dofs.indices],
        )

    def composite(self, smooth: Smooth, penalty: Any, bounds: Any, more: list[Term]) -> Composite:
        """The discrete problem, which starts from the function's values."""
        start, penalties = self.read(), as_list(penalty)
        self.write(start)
        self.samples = {}
        terms = [self.term(each) for each in penalties]
        constant = sum(self._fixed_share(each) for each in penalties if each.operator is None)
        return Composite(self.space, smooth, terms + more, *self.bounds(bounds), start, constant)

    def term(self, penalty: Penalty) -> Term:
        """The discrete form of a penalty on the function."""
        if penalty.operator is not None:
            return self._operator_term(penalty)
        self.require_lumping()
        group = self._group(penalty)
        if group > 1 and self.dofs.block != group:
            raise SparseControlError(
                "GroupL1 needs all components at a point to be free, or all to be fixed."
            )
        measure = self.space.weights[::group]
        weight = self._cleaned(penalty.weight, "The weight")[self.dofs.indices][::group]
        return Term(penalty, self.space, weight * measure, measure, group)

    def _group(self, penalty: Penalty) -> int:
        space = self.function.function_space
        if penalty.grouped and np.prod(space.value_shape) != space.dofmap.index_map_bs:
            raise SparseControlError("GroupL1 needs a vector space such as ('Lagrange', 1, (2,)).")
        return space.dofmap.index_map_bs if penalty.grouped else 1

    def _fixed_share(self, penalty: Penalty) -> float:
        """What the values that conditions fix add to a penalty on the function itself."""
        group = self._group(penalty)
        weights = self.values(penalty.weight, "The weight") * self._weights * self._fixed
        sizes = magnitudes(owned(self.function).reshape(-1, group))
        return global_sum(self.dofs.comm, weights[::group] * penalty.profile(sizes))

    def _operator_term(self, penalty: Penalty) -> Term:
        space = self.function.function_space
        weight: Any = getattr(penalty.weight, "value", penalty.weight)  # that of a Constant
        if isinstance(weight, fem.Function) or np.shape(weight) != ():
            raise SparseControlError(
                "The weight of a penalty with an operator must be a number. A factor that varies "
                "in space can go into the operator."
            )
        if is_gradient(penalty) and space.ufl_element().embedded_superdegree == 0:
            samples = operators.jumps(space, self.region, penalty.grouped)
        elif is_gradient(penalty) and space.ufl_element().discontinuous:
            raise SparseControlError("A penalty on the gradient needs a continuous space, or DG0.")
        else:
            operator = ufl.grad if is_gradient(penalty) else cast(Any, penalty.operator)
            samples = operators.in_cells(operator, space, self.region)
        group = samples.components if penalty.grouped else 1
        measure = np.repeat(samples.measure, samples.components // group)
        term = Term(
            penalty,
            self.space,
            float(weight) * measure,
            measure,
            group,
            operator=self.dofs.matrix(samples.rows),
            offset=self.dofs.remainder(samples.rows, self.function),
        )
        self.samples[term] = samples
        return term

    def rigid(self, problem: Composite, last: Iterate) -> fem.Function | None:
        """1 on the cells where the first operator that is sampled in cells vanishes."""
        for term, zeros in zip(problem.terms, last.zeros or [], strict=False):
            samples = self.samples.get(term)
            if samples is not None and samples.cells is not None:
                rigid = fem.Function(fem.functionspace(self.region.mesh, ("DG", 0)), name="rigid")
                dofs = rigid.function_space.dofmap.list[samples.cells, 0]
                still = zeros.reshape(-1, samples.components // term.group).all(axis=1)
                rigid.x.array[dofs] = 1
                rigid.x.array[dofs[~still]] = 0
                rigid.x.scatter_forward()
                return rigid
        return None


def control_unknown(control: fem.Function, region: Any, tags: dict, bcs: Conditions) -> Unknown:
    """The control of a problem, from the arguments ``region`` and ``control_bcs``."""
    where = Region(region, control.function_space.mesh, tags)
    unknown = Unknown(control, where, conditions(bcs, control, "control_bcs"), "control")
    unknown.require_lumping()
    return unknown


def is_gradient(penalty: Penalty) -> bool:
    """Whether the penalty's operator is the gradient."""
    return penalty.operator is GRADIENT or penalty.operator is ufl.grad
