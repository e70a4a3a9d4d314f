"""One quadrature rule for a form and all its derivatives."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_pre_traversal

_NO_POLYNOMIALS = (
    classes.Abs,
    classes.Atan2,
    classes.BesselFunction,
    classes.Condition,
    classes.MathFunction,
    classes.MaxValue,
    classes.MinValue,
)


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The form with the degree that FFCx would choose written into its inexact integrals.

    FFCx estimates a degree for each form anew. Unless the rules are exact, the assembled
    derivative is then not the derivative of the assembled form.
    """
    integrals = form.integrals()
    open_ones = {i: expand_derivatives(i.integrand()) for i in integrals if _has_no_rule(i)}
    degrees: dict[Any, int] = {}
    for integral, integrand in open_ones.items():
        degree = _degree(integrand) + int(np.max(compute_integrand_scaling_factor(integral)[1]))
        degrees[support(integral)] = max(degree, degrees.get(support(integral), 0))
    return ufl.Form(
        [
            i.reconstruct(metadata=i.metadata() | {"quadrature_degree": degrees[support(i)]})
            if i in open_ones and not _is_exact(i, open_ones[i])
            else i
            for i in integrals
        ]
    )


def support(integral: ufl.Integral) -> tuple[str, Any]:
    """What an integral extends over."""
    return integral.integral_type(), integral.subdomain_id()


def _has_no_rule(integral: ufl.Integral) -> bool:
    given = integral.metadata()
    return (
        integral.integral_type() in ("cell", "exterior_facet", "interior_facet")
        and given.get("quadrature_degree", -1) < 0
        and given.get("quadrature_rule") not in ("custom", "vertex")
    )


def _degree(expression: Any) -> int:
    return int(np.max(estimate_total_polynomial_degree(expression)))


def _is_exact(integral: ufl.Integral, integrand: Any) -> bool:
    """Whether the integrand is a polynomial on the reference cell, under a Gauss rule."""
    if integral.metadata() or not integral.ufl_domain().is_piecewise_linear_simplex_domain():
        return False
    for node in unique_pre_traversal(integrand):
        operands = node.ufl_operands
        if isinstance(node, classes.Division):
            operands = operands[1:]
        elif isinstance(node, classes.Power):
            if isinstance(operands[1], classes.IntValue) and int(operands[1]) >= 0:
                continue
        elif not isinstance(node, _NO_POLYNOMIALS):
            continue
        if any(not isinstance(o, classes.Condition) and _degree(o) for o in operands):
            return False
    return True
