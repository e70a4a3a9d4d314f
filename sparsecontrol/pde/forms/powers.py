"""Roots and fractional powers, whose derivatives UFL writes as ∞ or 0 · ∞ at a zero base."""

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal


def is_root(node: Any) -> bool:
    """Whether the node is a square root, or a power that need not be whole."""
    power = isinstance(node, classes.Power)
    return isinstance(node, classes.Sqrt) or (
        power and not isinstance(node.ufl_operands[1], classes.IntValue)
    )


def has_root(form: ufl.Form) -> bool:
    """Whether any integrand holds one."""
    return any(
        is_root(node)
        for each in form.integrals()
        for node in unique_pre_traversal(each.integrand())
    )


class _WithoutPoles(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        value = self.reuse_if_untouched(node, base, exponent)
        if not is_root(node) or (isinstance(exponent, classes.RealValue) and float(exponent) >= 0):
            return value
        return ufl.conditional(ufl.And(ufl.eq(base, 0), ufl.lt(exponent, 0)), 0.0, value)


def without_poles(hessian: ufl.Form) -> ufl.Form:
    """A second derivative in which a negative fractional power of zero counts as zero.

    That is the limit for |∇u|³. For |u|^1.5 it understates the curvature, which the line search
    makes up for. A first derivative must not be treated so, since it decides where a solve ends.
    """
    return map_integrand_dags(_WithoutPoles(), hessian) if has_root(hessian) else hessian
