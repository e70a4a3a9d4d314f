"""A study's state equation in UFL, and the balance of its terms."""

from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from sparsecontrol.linalg.collective import global_any, global_sum
from sparsecontrol.pde.forms.assembly import assemble_array
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.study import Study
from sparsecontrol.study.tables.boundaries import impose


def energy(study: Study, context: MeshContext, state: Any) -> tuple[Any, list[Any]]:
    """The energy of an equation with no control, and its Dirichlet conditions."""
    # Tested with the state itself, the two sides of the equation are the parts of its energy.
    conditions = [impose(each, context, state, state, study.units) for each in study.boundaries]
    operators = [term for condition in conditions for term in condition.operators]
    loads = study.equation.loads(context, state) + [t for c in conditions for t in c.loads]
    operator = sum(operators, study.equation.operator(context, state, state))
    form = sum((-load for load in loads), 0.5 * operator)
    return context.with_quadrature(form), [bc for condition in conditions for bc in condition.bcs]


class WeakForm:
    """The residual, as a sum of terms: the control, the body, storage, and each boundary.

    Each term has a Constant of 1 as a factor. With the others at 0, the compiled residual gives
    one term alone, so the balance needs no further form.

    Attributes:
        residual: The form.
        bcs: The Dirichlet conditions.
    """

    def __init__(
        self, study: Study, context: MeshContext, state: Any, previous: Any, control: Any
    ) -> None:
        assert study.control
        self._comm, self._space = context.comm, state.function_space
        equation, test = study.equation, ufl.TestFunction(self._space)
        terms: dict[str | int, list[Any]] = {}
        self.bcs: list[Any] = []
        self._names = [boundary.name for boundary in study.boundaries]
        self._held_by = np.full(len(state.x.array), -1)
        for number, boundary in enumerate(study.boundaries):
            condition = impose(boundary, context, state, test, study.units)
            terms[number] = [*condition.operators, *(-load for load in condition.loads)]
            self.bcs += condition.bcs
            for bc in condition.bcs:
                self._held_by[bc.dof_indices()[0]] = number
        self._under_devices = np.zeros(len(state.x.array))
        for region in (
            table.region for table in study.devices if table.region and not equation.vector
        ):
            self._under_devices[region.nodes(context, self._space)] = 1.0
        terms["body"] = [equation.operator(context, state, test)]
        terms["body"] += [-load for load in equation.loads(context, test)]
        if previous is not None:
            terms["stored"] = [equation.storage(context, state - previous, test)]
        terms["control"] = [-ufl.inner(control, test) * study.control.region.measure(context)]
        self._factors = {key: context.constant(1.0) for key, forms in terms.items() if forms}
        scaled = [factor * form for key, factor in self._factors.items() for form in terms[key]]
        self.residual = context.with_quadrature(sum(scaled[1:], scaled[0]))

    @property
    def free(self) -> NDArray[np.bool_]:
        """Whether each local value of the state is free of Dirichlet conditions."""
        return self._held_by < 0

    def inflows(self, compiled: Any, power: float | None = None) -> dict[str, Any]:
        """What flows into a scalar state through each term, as the Functions stand.

        Args:
            compiled: The compiled ``residual``.
            power: What devices supply. The control then only shows where they are.
        """
        owned = self._space.dofmap.index_map.size_local
        terms = {}
        try:
            for key in self._factors:
                for other, factor in self._factors.items():
                    factor.value = float(other == key)
                terms[key] = assemble_array(compiled)[:owned]
        finally:
            for factor in self._factors.values():
                factor.value = 1.0
        flows = {key: -global_sum(self._comm, term) for key, term in terms.items()}
        control, held_by = terms.pop("control"), self._held_by[:owned]
        rest = np.sum(list(terms.values()), axis=0)
        if power is not None:
            # What the free nodes do not take of the power falls on held nodes under a device.
            shares = abs(control) * (held_by >= 0)
            if not global_any(self._comm, shares):
                shares = self._under_devices[:owned] * (held_by >= 0)
            missing = power - global_sum(self._comm, rest[held_by < 0])
            control = -missing * shares / (global_sum(self._comm, shares) or 1.0)
            flows["control"] = power
        boundaries = dict.fromkeys(self._names, 0.0)
        for number, name in enumerate(self._names):
            # Where the state is held, the residual is the flux that holds it.
            reaction = global_sum(self._comm, (rest + control)[held_by == number])
            boundaries[name] += flows.pop(number, 0.0) + reaction
        stored = -flows.get("stored", 0.0)
        return {
            "supplied": flows["control"],
            "body": flows["body"],
            "boundaries": boundaries,
            "stored": stored + 0.0,
        }
