"""Arithmetic in a study file, parsed into steps for a stack. Nothing is ever run as Python."""

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy
import ufl

from sparsecontrol.errors import SparseControlError
from sparsecontrol.study.syntax.spelling import suggestion

MAX_LENGTH = 4000
MAX_NESTING = 50
_TOO_DEEP = f"nesting goes past the limit of {MAX_NESTING}. Simplify it."


class Operation(NamedTuple):
    """One operation, on arrays and in UFL. Conditions are numbers: 1 if true, 0 if false."""

    arity: int
    numeric: Callable[..., Any]
    symbolic: Callable[..., Any]


def _comparison(numeric: Callable[..., Any], symbolic: Callable[..., Any]) -> Operation:
    return Operation(
        2,
        # Comparing with NaN would give a plain 0, and hide the mistake that made the NaN.
        lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, numeric(a, b)),
        lambda a, b: ufl.conditional(symbolic(a, b), 1.0, 0.0),
    )


def _either(test: Callable[..., Any], join: Callable[..., Any]) -> Operation:
    return _comparison(test, lambda a, b: join(ufl.ne(a, 0.0), ufl.ne(b, 0.0)))


_FUNCTIONS = {
    **{
        name: Operation(1, getattr(np, name), getattr(ufl, name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sqrt", "sign")
    },
    "asin": Operation(1, np.arcsin, ufl.asin),
    "acos": Operation(1, np.arccos, ufl.acos),
    "atan": Operation(1, np.arctan, ufl.atan),
    "atan2": Operation(2, np.arctan2, ufl.atan2),
    "ln": Operation(1, np.log, ufl.ln),
    "log": Operation(1, np.log, ufl.ln),
    "log10": Operation(1, np.log10, lambda a: ufl.ln(a) / math.log(10)),
    "erf": Operation(1, lambda x: scipy.special.erf(x), ufl.erf),
    "abs": Operation(1, np.abs, abs),
    "min": Operation(2, np.minimum, ufl.min_value),
    "max": Operation(2, np.maximum, ufl.max_value),
    "where": Operation(
        3,
        lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
        lambda test, a, b: ufl.conditional(ufl.ne(test, 0.0), a, b),
    ),
}
_NEGATE = Operation(1, np.negative, operator.neg)
_POWER = Operation(2, np.power, operator.pow)
_AND = _either(np.logical_and, ufl.And)
_COMPARISONS = {
    "<": _comparison(np.less, ufl.lt),
    ">": _comparison(np.greater, ufl.gt),
    "<=": _comparison(np.less_equal, ufl.le),
    ">=": _comparison(np.greater_equal, ufl.ge),
}
# From the loosest binding to the tightest.
_LEVELS = (
    {"or": _either(np.logical_or, ufl.Or)},
    {"and": _AND},
    _COMPARISONS,
    {"+": Operation(2, np.add, operator.add), "-": Operation(2, np.subtract, operator.sub)},
    {"*": Operation(2, np.multiply, operator.mul), "/": Operation(2, np.divide, operator.truediv)},
)
_OPPOSITE = {"+": "-", "-": "+", "*": "/", "/": "*"}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "π": "pi", "²": "^2", "³": "^3"}
    | {"≤": "<=", "≥": ">=", "&": " and ", "|": " or "}
)
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|[^\W\d]\w*|[<>]=|\S")

type _Step = float | str | Operation


@dataclass(frozen=True)
class Expression:
    """A formula in postfix order: numbers, names of variables, and operations."""

    steps: tuple[_Step, ...]

    @property
    def variables(self) -> set[str]:
        """The variables that occur."""
        return {step for step in self.steps if isinstance(step, str)}

    @property
    def constant(self) -> float | None:
        """The value, if it depends on no variable."""
        return None if self.variables else float(self.evaluate({}))

    @property
    def depth(self) -> int:
        """How many operations lie within one another."""
        stack: list[int] = []
        for step in self.steps:
            if isinstance(step, Operation):
                stack[-step.arity :] = [1 + max(stack[-step.arity :])]
            else:
                stack.append(0)
        return stack[0]

    def evaluate(self, variables: Mapping[str, Any]) -> Any:
        """The value for arrays of the variables. It is NaN or infinite where it is undefined."""
        return self._run(variables, _apply_numeric)

    def to_ufl(self, variables: Mapping[str, Any], constant: Callable[[float], Any]) -> Any:
        """The formula in UFL. Numbers go through ``constant``, so new ones need no compilation."""

        def wrap(value: Any) -> Any:
            return constant(value) if isinstance(value, float) else value

        def apply(operation: Operation, *arguments: Any) -> Any:
            if all(isinstance(argument, float) for argument in arguments):
                return float(_apply_numeric(operation, *arguments))
            base, exponent = arguments[0], arguments[-1]
            if operation is _POWER and isinstance(exponent, float) and abs(exponent) < 100:
                # UFL differentiates a power at zero and below only if the exponent is a literal.
                return base ** (int(exponent) if exponent.is_integer() else exponent)
            return operation.symbolic(*map(wrap, arguments))

        return wrap(self._run(variables, apply))

    def _run(self, variables: Mapping[str, Any], apply: Callable[..., Any]) -> Any:
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, Operation):
                stack[-step.arity :] = [apply(step, *stack[-step.arity :])]
            else:
                stack.append(variables[step] if isinstance(step, str) else step)
        return stack[0]


def _apply_numeric(operation: Operation, *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return operation.numeric(*arguments)


def parse(text: str, variables: Collection[str] = "xyz") -> Expression:
    """Parse a formula in the given variables. Letter case does not count; ``^`` is a power."""
    if len(text) > MAX_LENGTH:
        raise SparseControlError(
            f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Give such data as a CSV file, or as a field stored with the mesh."
        )
    tokens = _TOKEN.findall(text.lower().translate(_TYPOGRAPHY).replace("**", "^"))
    parser = _Parser(tokens[::-1], list(variables))
    try:
        expression = Expression(tuple(parser.binary()))
        parser.expect("")
        if expression.depth > MAX_NESTING:
            raise SparseControlError(_TOO_DEEP)
    except SparseControlError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise SparseControlError(f"in the expression {shown!r}, {error}") from None
    return expression


def _balanced(
    chain: list[tuple[str, list[_Step]]], operations: dict[str, Operation]
) -> list[_Step]:
    """The steps of a - b + c ..., as a shallow tree: UFL recurses once for each level."""
    if len(chain) == 1:
        return chain[0][1]
    middle = len(chain) - 1 if len(chain) <= 4 else len(chain) // 2
    left, right, sign = chain[:middle], chain[middle:], chain[middle][0]
    if sign in ("-", "/"):  # a - b + c is a - (b - c).
        right = [(_OPPOSITE[other], steps) for other, steps in right]
    return [*_balanced(left, operations), *_balanced(right, operations), operations[sign]]


class _Parser:
    """Recursive descent over a stack of tokens. Each rule returns its steps."""

    def __init__(self, tokens: list[str], variables: list[str]) -> None:
        self._tokens = tokens
        self._variables = variables
        self._depth = 0

    @property
    def _next(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _take(self) -> str:
        return self._tokens.pop() if self._tokens else ""

    def expect(self, wanted: str) -> None:
        found = self._take()
        if found == wanted:
            return
        if found == ",":
            raise SparseControlError("a comma is out of place. Write decimals with a point: 0.5.")
        if found in ("", ")"):
            raise SparseControlError("the brackets do not pair up.")
        if found == "(" or found[0].isalnum():
            raise SparseControlError(f"an operator is missing before {found!r}. Write 2*x for 2x.")
        raise SparseControlError(f"{found!r} has no meaning. The operators are + - * / ^ < >.")

    def binary(self, level: int = 0) -> list[_Step]:
        operations = _LEVELS[level]
        operand = partial(self.binary, level + 1) if level + 1 < len(_LEVELS) else self._signed
        chain = [("", operand())]
        while self._next in operations:
            chain.append((self._take(), operand()))
        if operations is not _COMPARISONS or len(chain) == 1:
            return _balanced(chain, operations)
        # a < b < c is a < b and b < c.
        tests = [("and", [*a, *b, operations[sign]]) for (_, a), (sign, b) in pairwise(chain)]
        steps = _balanced(tests, {"and": _AND})
        if len(steps) > 2 * MAX_LENGTH:
            raise SparseControlError("too many chains of comparisons are nested.")
        return steps

    def _signed(self) -> list[_Step]:
        """A power with its signs. Every nested rule comes through here, so it counts the depth."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise SparseControlError(_TOO_DEEP)
        if self._next in ("+", "-"):
            negative = self._take() == "-"
            steps = [*self._signed(), _NEGATE] if negative else self._signed()
        else:
            steps = self._atom()
            if self._next == "^":
                self._take()
                steps += [*self._signed(), _POWER]
        self._depth -= 1
        return steps

    def _atom(self) -> list[_Step]:
        token = self._take()
        if token == "(":
            steps = self.binary()
            self.expect(")")
            return steps
        if re.match(r"\.?[0-9]", token):
            return [float(token)]
        if token in _CONSTANTS:
            return [_CONSTANTS[token]]
        if token in self._variables:
            return [token]
        if token in _FUNCTIONS:
            return self._call(token)
        if token.isidentifier():
            known = [*self._variables, *_CONSTANTS, *_FUNCTIONS]
            raise SparseControlError(
                f"{token[:40]!r} is not known here. {suggestion(token, known)}"
            )
        place = f"before {token[:40]!r}" if token else "at the end"
        raise SparseControlError(f"a number, a name or a bracket is missing {place}.")

    def _call(self, name: str) -> list[_Step]:
        operation = _FUNCTIONS[name]
        if self._take() != "(":
            raise SparseControlError(f"{name} needs brackets, as in {name}(x).")
        steps, count = self.binary(), 1
        while self._next == ",":
            self._take()
            steps, count = steps + self.binary(), count + 1
        self.expect(")")
        if count != operation.arity:
            raise SparseControlError(
                f"{name} takes {operation.arity} argument(s), not {count}. Commas separate "
                "arguments, and decimals take a point."
            )
        return [*steps, operation]
