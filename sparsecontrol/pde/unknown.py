"""The function that is optimised, with its region, bounds and penalties."""

from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from sparsecontrol.composite.problem import Composite, Iterate, split_bounds
from sparsecontrol.composite.smooth import Smooth
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, global_max, global_min, global_sum
from sparsecontrol.linalg.space import Array, Space, Vec
from sparsecontrol.mesh.dirichlet import data_of, refresh_conditions, snapshot, values_of
from sparsecontrol.pde.forms import operators
from sparsecontrol.pde.forms.dofs import Dofs, constrained, owned
from sparsecontrol.pde.forms.fields import FieldReader, as_numbers
from sparsecontrol.pde.forms.validation import check_conditions, conditions, refuse_unknowns
from sparsecontrol.pde.forms.weights import LumpedWeights, Region
from sparsecontrol.penalties.penalty import GRADIENT, Penalty, as_list
from sparsecontrol.penalties.term import Term, magnitudes
from sparsecontrol.typing import Conditions


class Unknown:
    """A Function whose values inside ``region`` and off its ``bcs`` are the vector x.

    Args:
        unknowns: All unknowns of the problem by name, on which no data may depend.

    Attributes:
        dofs: Those values.
        space: Their vectors, with the lumped weights.
        samples: For each term with an operator in the latest problem, where it is evaluated.
    """

    def __init__(
        self,
        function: fem.Function,
        region: Region,
        bcs: list[fem.DirichletBC],
        name: str,
        unknowns: dict[str, fem.Function] | None = None,
    ) -> None:
        self.function, self.region, self.bcs, self.name = function, region, bcs, name
        self.unknowns = unknowns or {name: function}
        check_conditions(bcs, self.unknowns, (name,))
        self._reader = FieldReader(function.function_space, name, self.unknowns)
        self._sampled: dict[Any, tuple[Any, operators.Samples, Any]] = {}
        self._lumped = LumpedWeights(function.function_space, region)
        self._weights = self._lumped.values()
        self._fixed = constrained(function.function_space, bcs)
        self.dofs = Dofs(function.function_space, (self._weights > 0) & ~self._fixed)
        if not self.dofs.size:
            raise SparseControlError(f"The {name} has no free value: its region is empty or fixed.")
        self.space = Space(self.dofs.comm, self._weights[self.dofs.indices])
        self._geometry = snapshot([region.mesh.geometry.x])
        self.samples: dict[Term, operators.Samples] = {}

    def require_lumping(self) -> None:
        """Refuse a space on which pointwise values cannot carry a penalty."""
        if not self._lumped.positive:
            raise SparseControlError(
                f"The space of the {self.name} has lumped weights that are not positive, as P2 "
                "has on triangles and tetrahedra. Use P1 or DG0."
            )

    def mesh_moved(self) -> bool:
        """Whether the geometry has changed since the last call. The weights follow it."""
        geometry, earlier = snapshot([self.region.mesh.geometry.x]), self._geometry
        if moved := global_any(self.dofs.comm, geometry != earlier):
            self._geometry, self._weights = geometry, self._lumped.values()
            self.space = Space(self.dofs.comm, self._weights[self.dofs.indices])
        return moved

    def read(self) -> Vec:
        """The free values of the function."""
        return self.dofs.vector(self.function.x.array)

    def write(self, x: Vec | Array | float) -> None:
        """Set the function: ``x``, the values of the conditions, and zero outside the region."""
        fixed = np.zeros_like(self.function.x.array)
        for bc in self.bcs:
            bc.set(fixed)
        self.function.x.array[:] = fixed
        self.dofs.write(x, self.function)

    def values(self, given: Any, subject: str, missing: float = np.nan) -> Array:
        """One value for each owned degree of freedom, from what a `FieldReader` takes."""
        return self._reader.read(given, subject, missing)

    def _cleaned(self, given: Any, subject: str, missing: float = np.nan) -> Array:
        """The `values`, without the rounding that interpolation leaves where it means zero."""
        values = self.values(given, subject, missing)
        sizes = np.abs(values)
        scale = global_max(self.dofs.comm, sizes[sizes < 1e15])  # Larger values stand for infinity.
        return np.where(sizes < 1e-15 * scale, 0.0, values)

    def bounds(self, bounds: Any) -> tuple[Array, Array]:
        """The lower and upper bounds of x."""
        lower, upper = split_bounds(bounds)
        return (
            self._cleaned(lower, "The lower bound", -np.inf)[self.dofs.indices],
            self._cleaned(upper, "The upper bound", np.inf)[self.dofs.indices],
        )

    def begin(self) -> None:
        """Forget the terms of the last solve."""
        self.samples, self._sampled = {}, {}

    def refresh(self) -> None:
        """Give the function the present values of its conditions."""
        refresh_conditions(self.bcs)
        self.write(self.read())

    def composite(self, smooth: Smooth, penalty: Any, bounds: Any, more: list[Term]) -> Composite:
        """The discrete problem, which starts from the function's values."""
        self.begin()
        self.refresh()
        start, penalties = self.read(), as_list(penalty)
        terms = [self.term(each) for each in penalties]
        constant = sum(global_sum(self.dofs.comm, self.fixed_shares(each)) for each in penalties)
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

    def fixed_shares(self, penalty: Penalty) -> Array:
        """What each group that conditions fix adds to a penalty on the function itself."""
        if penalty.operator is not None or not self.bcs:
            return np.zeros(0)
        group = self._group(penalty)
        weights = self.values(penalty.weight, "The weight") * self._weights
        sizes = magnitudes(owned(self.function).reshape(-1, group))
        return (weights[::group] * penalty.profile(sizes))[self._fixed[::group]]

    def _uniform_weight(self, given: Any) -> float:
        """The weight of a penalty with an operator."""
        if isinstance(given, ufl.classes.Operator):
            values, comm = self.values(given, "The weight"), self.dofs.comm
            if (low := global_min(comm, values)) == global_max(comm, values, -np.inf):
                return low
        try:
            return float(as_numbers(given).reshape(()))
        except (TypeError, ValueError):
            raise SparseControlError(
                "The weight of a penalty with an operator must be a number. A factor that varies "
                "in space can go into the operator."
            ) from None

    def _sample(self, penalty: Penalty) -> tuple[operators.Samples, Any]:
        """The operator's rows and its matrix, which time steps with the same data share."""
        space, image = self.function.function_space, None
        element, gradient = space.ufl_element(), is_gradient(penalty)
        if gradient and element.is_real:
            raise SparseControlError(f"The {self.name} is a few numbers, which have no gradient.")
        if not (gradient and element.embedded_superdegree == 0):
            if gradient and element.discontinuous:
                raise SparseControlError(
                    "A penalty on the gradient needs a continuous space, or DG0."
                )
            image = operators.image_of(ufl.grad if gradient else cast(Any, penalty.operator), space)
        data, key = data_of(image), (id(penalty.operator), penalty.grouped)
        refuse_unknowns(data, self.unknowns, "The operator of the penalty")
        literals = [] if image is None else extract_type(image, ufl.classes.ScalarValue)
        inputs = snapshot([sorted(map(float, literals)), *map(values_of, data)])
        if global_any(self.dofs.comm, key not in self._sampled or self._sampled[key][0] != inputs):
            if image is None:
                samples = operators.jumps(space, self.region, penalty.grouped)
            else:
                samples = operators.in_cells(image, space, self.region)
            self._sampled[key] = inputs, samples, self.dofs.matrix(samples.rows)
        return self._sampled[key][1:]

    def _operator_term(self, penalty: Penalty) -> Term:
        weight = self._uniform_weight(penalty.weight)
        samples, matrix = self._sample(penalty)
        group = samples.components if penalty.grouped else 1
        measure = np.repeat(samples.measure, samples.components // group)
        term = Term(
            penalty,
            self.space,
            weight * measure,
            measure,
            group,
            operator=matrix,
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


def control_unknown(
    unknowns: dict[str, fem.Function], region: Any, tags: dict, bcs: Conditions
) -> Unknown:
    """The control of a problem, from the arguments ``region`` and ``control_bcs``."""
    control = unknowns["control"]
    where = Region(region, control.function_space.mesh, tags)
    unknown = Unknown(control, where, conditions(bcs, control, "control_bcs"), "control", unknowns)
    unknown.require_lumping()
    return unknown


def is_gradient(penalty: Penalty) -> bool:
    """Whether the penalty's operator is the gradient."""
    return penalty.operator is GRADIENT or penalty.operator is ufl.grad
