"""Where an integrand changes its formula with the unknowns, and how smoothly it does so."""

import operator
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import numpy as np
import scipy
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from sparsecontrol.pde.forms.powers import is_root


class Break(Enum):
    """What happens to an integrand at a switch."""

    CONVEX_KINK = 1
    CONCAVE_KINK = 2
    JUMP = 3


def holds(expression: Any, functions: Sequence[fem.Function]) -> bool:
    """Whether any of ``functions`` is in the expression."""
    return any(c is f for c in extract_coefficients(expression) for f in functions)


def switches(expression: Any, functions: Sequence[fem.Function], roots: bool = False) -> list[Any]:
    """The expressions in ``functions`` at whose zeros the formula changes.

    With ``roots``, also those under a root, such as u² in √(u²).
    """
    found = []
    for node in unique_pre_traversal(expression):
        operands = node.ufl_operands
        if isinstance(node, classes.Abs) or (roots and is_root(node)):
            found.append(operands[:1])
        elif isinstance(node, _COMPARISONS):
            found.append(operands)
    sides = [pair for pair in found if any(holds(side, functions) for side in pair)]
    return list(dict.fromkeys(pair[0] - pair[1] if pair[1:] else pair[0] for pair in sides))


def is_piecewise(form: ufl.Form, *functions: fem.Function) -> bool:
    """Whether the form has `switches`. A derivative that vanishes then says nothing of it."""
    return any(switches(integral.integrand(), functions) for integral in form.integrals())


def _on_real_parts(compare: Callable) -> Callable:
    return lambda a, b: compare(np.real(a), np.real(b))


_COMPARISONS = (
    *(classes.MaxValue, classes.MinValue),
    *(classes.LT, classes.LE, classes.GT, classes.GE, classes.EQ, classes.NE),
)
# By UFL's class names. They hold for complex steps, whose imaginary parts are the slopes.
_OPERATIONS: dict[str, Callable] = {
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Power": np.power,
    "Abs": lambda a: np.sign(np.real(a)) * a,
    "MaxValue": lambda a, b: np.where(np.real(a) > np.real(b), a, b),
    "MinValue": lambda a, b: np.where(np.real(a) < np.real(b), a, b),
    "Conditional": np.where,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Ln": np.log,
    "Erf": lambda x: scipy.special.erf(x),  # SciPy loads that module only when it is used.
    "Variable": lambda a, _: a,
    **dict.fromkeys(("PositiveRestricted", "NegativeRestricted"), np.positive),
    **{name: getattr(np, f"arc{name[1:]}") for name in ("Acos", "Asin", "Atan")},
    **{n: getattr(np, n.lower()) for n in ("Sqrt", "Exp", "Sin", "Cos", "Tan")},
    **{name: getattr(np, name.lower()) for name in ("Sinh", "Cosh", "Tanh")},
    **{
        name: _on_real_parts(getattr(operator, name.lower()))
        for name in ("LT", "LE", "GT", "GE", "EQ", "NE")
    },
}
_SIZES = np.logspace(-12, 12, 97) * 1.03
_GRID = np.concatenate([-_SIZES[::-1], _SIZES])
_COMPLEX_STEP = 1e-60


class Line:
    """Scalar expressions as functions of t, with each value of the unknowns a multiple of t.

    Constants keep their values. Other data, and the multiples, come from ``draw``.
    """

    def __init__(self, unknowns: Sequence[fem.Function], draw: Callable[[], float]) -> None:
        self._unknowns, self._draw = unknowns, draw
        self._leaves: dict[Any, tuple[float, float]] = {}

    def value(self, expression: Any, t: Any) -> Any:
        """The values at ``t``, or NaN if the expression holds an operation that is not known."""
        return self._visit(expression, t, {}) + 0 * t

    def _visit(self, node: Any, t: Any, known: dict[int, Any]) -> Any:
        if id(node) not in known:
            if _is_leaf(node):
                offset, slope = self._leaf(node)
                known[id(node)] = offset + slope * t if slope else np.float64(offset)
            else:
                operation = _OPERATIONS.get(type(node).__name__, lambda *_: np.nan)
                known[id(node)] = operation(*[self._visit(o, t, known) for o in node.ufl_operands])
        return known[id(node)]

    def slope(self, expression: Any, t: Any) -> Any:
        """The derivatives by t."""
        return np.imag(self.value(expression, t + 1j * _COMPLEX_STEP)) / _COMPLEX_STEP

    def _leaf(self, node: Any) -> tuple[float, float]:
        if node not in self._leaves:
            whole, index = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
            if isinstance(whole, fem.Constant):
                self._leaves[node] = float(whole.value[tuple(map(int, index))]), 0.0
            elif isinstance(node, classes.ScalarValue | classes.Zero):
                self._leaves[node] = float(node), 0.0
            elif holds(node, self._unknowns):
                self._leaves[node] = 0.0, self._draw()
            else:
                self._leaves[node] = self._draw(), 0.0
        return self._leaves[node]

    def zeros(self, switch: Any) -> list[float]:
        """Where a switch changes its sign, and where it may touch zero."""
        turns = self._sign_changes(self.slope, switch, _GRID)
        crossings = self._sign_changes(self.value, switch, np.sort(np.append(_GRID, turns)))
        # Beside a zero at the origin, smaller sizes than the grid's are that zero again.
        others = [t for t in turns + crossings if abs(t) > _SIZES[0]]
        return [0.0, *others] if self.value(switch, 0.0) == 0 else others

    def _sign_changes(self, measure: Callable, switch: Any, grid: Any) -> list[float]:
        signs = np.sign(measure(switch, grid))
        changes = np.flatnonzero(signs[:-1] * signs[1:] < 0)[:4]
        return [_narrow(measure, switch, *grid[k : k + 2]) for k in changes]

    def break_at(self, integrand: Any, t: float) -> Break | None:
        """A jump or a kink is a difference across ``t`` that stays as the distance shrinks."""
        points = t + (abs(t) or 1.0) * np.array([[-1e-8, 1e-8], [-1e-12, 1e-12]])
        values, slopes = self.value(integrand, points), self.slope(integrand, points)
        far, near = np.abs(values - self.value(integrand, t)).max(axis=1)
        if 0.9 * far < near < 1.1 * far and near > 1e-11 * np.abs(values).max():
            return Break.JUMP
        far, near = slopes[:, 1] - slopes[:, 0]
        rounding = 1e-13 * np.abs(slopes).max() + 1e-5 * np.abs(slopes[0] - slopes[1]).max()
        if abs(near) > max(0.9 * abs(far), rounding):
            return Break.CONVEX_KINK if near > 0 else Break.CONCAVE_KINK
        return None


def _narrow(measure: Callable, switch: Any, low: float, high: float) -> float:
    """Where ``measure`` changes sign, to rounding. Each round gains eight bits."""
    for _ in range(14):
        points = np.linspace(low, high, 257)
        signs = np.sign(measure(switch, points))
        k = max(int(np.argmax(signs != signs[0])), 1)
        low, high = points[k - 1 : k + 1]
    return high


def _is_leaf(node: Any) -> bool:
    if isinstance(node, classes.Restricted):
        return _is_leaf(node.ufl_operands[0])
    return bool(node._ufl_is_terminal_) or isinstance(node, classes.Indexed)


def classify(integrand: Any, switch: Any, unknowns: Sequence[fem.Function]) -> Break | None:
    """The worst break of a scalar integrand at a switch, or None if it seems differentiable."""
    random = np.random.default_rng(0)
    # With equal values, all components of a difference such as y − target vanish together.
    lines = Line(unknowns, lambda: random.uniform(0.5, 1.5)), Line(unknowns, lambda: 0.7)
    with np.errstate(all="ignore"):
        found = [line.break_at(integrand, t) for line in lines for t in line.zeros(switch)]
    return max(filter(None, found), key=lambda kind: kind.value, default=None)
