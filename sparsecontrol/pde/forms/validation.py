"""Checks of the forms, functions and conditions that users pass."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any
from sparsecontrol.mesh.dirichlet import ExpressionBC, condition_data
from sparsecontrol.pde.forms.compilation import with_tags
from sparsecontrol.pde.forms.quadrature import with_fixed_quadrature


def check_functions(**functions: Any) -> None:
    """Refuse anything but distinct, real Functions on one mesh."""
    seen: dict[str, fem.Function] = {}
    for name, function in functions.items():
        if not isinstance(function, fem.Function):
            raise SparseControlError(
                f"{name} must be a dolfinx.fem.Function, not a {type(function).__name__}."
                + _advice(function)
            )
        if len(function.function_space.component()):
            raise SparseControlError(
                f"{name} is a view of part of a Function. Pass the whole one, or use collapse()."
            )
        if function.x.array.dtype != float:
            raise SparseControlError(f"{name} must hold real numbers in double precision.")
        for other_name, other in seen.items():
            if other.function_space.mesh is not function.function_space.mesh:
                raise SparseControlError(f"{name} and {other_name} must be on the same mesh.")
            if other is function or _shares_values(other, function):
                raise SparseControlError(
                    f"{name} and {other_name} must be different Functions that share no memory."
                )
        seen[name] = function


def _advice(given: Any) -> str:
    if isinstance(given, list | tuple):
        return (
            " For several, use one Function on basix.ufl.mixed_element([...]), and ufl.split(...)"
            " of it in the forms."
        )
    if isinstance(given, fem.Constant):
        return (
            " For an unknown that is a few numbers, use a Function on "
            "basix.ufl.real_element(mesh.basix_cell(), value_shape=(count,))."
        )
    return ""


def _shares_values(data: Any, function: fem.Function) -> bool:
    """Whether ``data`` is a Function on the memory of ``function``, on any rank."""
    shared = hasattr(data, "x") and np.may_share_memory(data.x.array, function.x.array)
    return global_any(function.function_space.mesh.comm, shared)


def refuse_views(form: ufl.Form, unknowns: dict[str, fem.Function], subject: str) -> None:
    """Refuse Functions that change with an unknown, and that UFL would take for data."""
    for name, function in unknowns.items():
        if any(c is not function and _shares_values(c, function) for c in form.coefficients()):
            raise SparseControlError(
                f"{subject} holds a Function that shares its memory with {name}, as those from "
                f".sub() and .split() do. It cannot be differentiated. Use ufl.split({name}), or "
                f"{name} itself."
            )


def refuse_unknowns(data: Iterable[Any], unknowns: dict[str, fem.Function], subject: str) -> None:
    """Refuse data that change during a solve, because they are an unknown or a view of one."""
    for each in data:
        for name, function in unknowns.items():
            if _shares_values(each, function):
                raise SparseControlError(
                    f"{subject} depends on the Function given as {name}, but must be data. For "
                    "its present values, use a copy()."
                )


def check_conditions(
    bcs: list[fem.DirichletBC], unknowns: dict[str, fem.Function], own: tuple[str, ...]
) -> None:
    """Refuse Dirichlet values that depend on an unknown.

    One of the ``own`` unknowns may itself be the value, which keeps its boundary values.
    """
    for bc in bcs:
        for name, function in unknowns.items():
            if name in own and not isinstance(bc, ExpressionBC) and bc.g is function._cpp_object:
                continue
            if any(_shares_values(each, function) for each in condition_data(bc)):
                raise SparseControlError(
                    f"A Dirichlet value depends on the Function given as {name}, and derivatives "
                    "do not pass through a DirichletBC. Impose it in the residual, by Nitsche's "
                    'method or a Robin term: see "A Dirichlet value as the control" in '
                    "docs/python.md. For its present values, use a copy()."
                )


def prepared(form: ufl.Form, tags: dict[str, Any]) -> ufl.Form:
    """A user's form with the problem's mesh tags, and one quadrature for all its derivatives."""
    return with_fixed_quadrature(with_tags(form, tags))


def functional(form: Any, name: str) -> ufl.Form:
    """``form`` if it integrates to a number, and the empty form for None or 0."""
    if form is None or (isinstance(form, int | float) and form == 0):
        return ufl.Form([])
    if not isinstance(form, ufl.Form):
        raise SparseControlError(f"{name} must be a UFL form. Is a measure such as dx missing?")
    if form.arguments():
        raise SparseControlError(f"{name} must not contain a test or trial function.")
    return form


def check_residual(
    residual: Any, state: fem.Function, control: fem.Function, bcs: list[fem.DirichletBC]
) -> None:
    """Refuse a residual that is no equation for the state, or that the control does not reach."""
    if not isinstance(residual, ufl.Form):
        raise SparseControlError(
            "residual must be a UFL form that vanishes at the solution: write a - L for a == L."
        )
    arguments = residual.arguments()
    if len(arguments) != 1:
        raise SparseControlError(
            "residual must have one test function, and the state in place of a trial function."
        )
    if arguments[0].ufl_function_space() != state.function_space:
        raise SparseControlError("The test function of residual must be of the state's space.")
    try:  # Found during compilation, this would leave a stale entry in the cache.
        check_form_arity(remove_complex_nodes(expand_derivatives(residual)), arguments)
    except ArityMismatch as error:
        raise SparseControlError(f"residual must be linear in its test function: {error}") from None
    for name, function in (("state", state), ("control", control)):
        refuse_views(residual, {name: function}, "residual")
        if not any(c is function for c in residual.coefficients()):
            check_conditions(bcs, {name: function}, ("state",))
            raise SparseControlError(f"residual does not depend on the {name}.")


def conditions(bcs: Any, function: fem.Function, name: str) -> list[fem.DirichletBC]:
    """``bcs`` as a list, checked to be on the space of ``function``."""
    listed = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for bc in listed:
        if not isinstance(bc, fem.DirichletBC):
            raise SparseControlError(f"{name} takes DOLFINx DirichletBC objects, not {bc!r}.")
        space = getattr(bc.function_space, "_cpp_object", bc.function_space)
        if not function.function_space._cpp_object.contains(space):
            raise SparseControlError(f"A condition in {name} belongs to another function space.")
    return listed
