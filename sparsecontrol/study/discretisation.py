"""A study's state, equation and target on a mesh, with elements of some degree."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.study.mesh_context import MeshContext
from sparsecontrol.study.start import default_start
from sparsecontrol.study.study import Study
from sparsecontrol.study.syntax.section import blame
from sparsecontrol.study.tables.cases import check_added
from sparsecontrol.study.tables.targets import Target
from sparsecontrol.study.tracking import FieldTracking, PointTracking
from sparsecontrol.study.weak_form import WeakForm


class Discretisation:
    """The Functions and forms of a study. None of the forms is compiled yet.

    Args:
        study: The study.
        domain: Its mesh, scaled and with all its groups.
        degree: That of the state.

    Attributes:
        context: The mesh and the clock.
        state: The state, or the velocity of a flow.
        previous: The state one step earlier, or None if the study is steady.
        unknown: The control, or that velocity again.
        tracking: The target, if the equation has a control.
        weak_form: The state equation, if it has a control.
    """

    def __init__(self, study: Study, domain: Domain, degree: int) -> None:
        equation, target = study.equation, study.target
        self.study, self.degree = study, degree
        cases = [case.coefficients for case in study.cases]
        self.context = context = MeshContext(domain, equation.times, degree, cases)
        check_added(study.boundaries, context)
        shape = (context.gdim,) if equation.vector else ()
        space = fem.functionspace(context.mesh, ("Lagrange", degree, shape))
        self.state = self.unknown = fem.Function(space)
        initial = context.nodal(equation.initial, space) if equation.initial else None
        self.previous: Any = initial if len(context.times) else None
        if initial is not None:
            self.state.x.array[:] = initial.x.array
        elif not study.is_linear:
            self.state.x.array[:] = default_start(study, context)
        equation.check_at(context, self.state)
        self.tracking: FieldTracking | PointTracking | None = None
        self.weak_form: WeakForm | None = None
        if study.control and target:
            self.unknown = study.control.function(context, shape)
            self.weak_form = WeakForm(study, context, self.state, self.previous, self.unknown)
            kind = PointTracking if target.file else FieldTracking
            self.tracking = kind(target, context, self.state)
            if any(case.field for case in study.cases):
                self._follow_fields(target, self.tracking.function)

    def _follow_fields(self, target: Target, function: Any) -> None:
        """Have ``function`` hold the stored field that each load case takes as its target."""
        values = []
        for case in self.study.cases:
            with blame(f"[[case]] {case.name!r}"):
                own = replace(target, field=case.field or target.field)
                field = FieldTracking(own, self.context, self.state).function
                if field.function_space.ufl_element() != function.function_space.ufl_element():
                    raise SparseControlError("store all targets at the nodes, or all by cell.")
            values.append(field.x.array)
        self.context.on_case.append(lambda case: np.copyto(function.x.array, values[case]))
        self.context.set_case(0)
