"""The ``[constraints]`` table of a study: limits on the state, and on the total."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold
from sparsecontrol.linalg.collective import require
from sparsecontrol.study.mesh_context import Indices, MeshContext
from sparsecontrol.study.syntax.coefficients import DEFAULT
from sparsecontrol.study.syntax.section import Section, blame

#: The sign with which each key bounds the state from above.
SIDES = {"min_state": -1.0, "max_state": 1.0}

#: One number, or one a component, by the name of a region or a boundary, or under ``DEFAULT``.
type Levels = dict[str, list[float]]


@dataclass(frozen=True)
class Constraints:
    """The table's content. ``levels`` has those of the keys ``SIDES`` that are given."""

    levels: dict[str, Levels]
    max_total: float | None

    def __bool__(self) -> bool:
        return bool(self.levels) or self.max_total is not None

    def state_bounds(self, context: MeshContext, space: Any) -> tuple[Any, Any]:
        """The lower and the upper bound as Functions, infinite where there is none, or None."""
        lower, upper = (
            _bound(key, self.levels[key], context, space) if key in self.levels else None
            for key in SIDES
        )
        if lower is not None and upper is not None:
            crossed = "[constraints] min_state: it lies above max_state. Lower it, or raise that."
            require(context.comm, lower.x.array <= upper.x.array, crossed)
        return lower, upper

    def in_own_words(self, message: str) -> str:
        """A solver's message, with the table's keys in place of the arguments that they become."""
        for argument, key in (
            ("the lower limit of state_bounds", "min_state"),
            ("the upper limit of state_bounds", "max_state"),
            ("state_bounds", " or ".join(self.levels)),
            ("the budget", "max_total"),
            ("the Budget", "max_total"),
        ):
            message = message.replace(argument, key) if self else message
        return message


def _bound(key: str, levels: Levels, context: MeshContext, space: Any) -> Any:
    """Where named groups meet, the stricter limit holds."""
    function, block, sign = fem.Function(space), space.dofmap.index_map_bs, SIDES[key]
    values = function.x.array.reshape(-1, block)
    values[:] = np.inf
    unnamed = np.ones(len(values), dtype=bool)
    with blame(f"[constraints] {key}"):
        for name in sorted(levels, key=lambda name: name == DEFAULT):
            if len(levels[name]) not in (1, block):
                raise SparseControlError(f"give one number, or a list of {block}.")
            nodes = np.flatnonzero(unnamed) if name == DEFAULT else _nodes(name, context, space)
            values[nodes] = np.minimum(values[nodes], sign * np.array(levels[name]))
            unnamed[nodes] = False
    values *= sign
    return function


def _nodes(name: str, context: MeshContext, space: Any) -> Indices:
    """Those of the region of this name, or else of the boundary."""
    complaints = []
    for dim in (context.tdim, context.tdim - 1):
        try:
            return context.nodes(space, dim, context.entities(dim, [name]))
        except SparseControlError as error:
            complaints.append(str(error))
    raise SparseControlError(" ".join(complaints))


def read_constraints(section: Section) -> Constraints:
    """Read the table, which may be empty."""
    section.allow((*SIDES, "max_total"))
    levels = {key: _read_levels(section, key) for key in SIDES if key in section}
    return Constraints(levels, section.number("max_total") if "max_total" in section else None)


def _read_levels(section: Section, key: str) -> Levels:
    given = section[key] if isinstance(section[key], dict) else {DEFAULT: section[key]}
    levels = {}
    for name, value in given.items():
        numbers = Section(section.label, {key: value}).components(key)
        if -SIDES[key] * np.inf in numbers:
            raise section.error(key, "no state can meet it. Give a finite number.")
        levels[DEFAULT if fold(name) == DEFAULT else name] = numbers
    if not levels:
        raise section.error(key, "the table is empty. Name a region, or give a number.")
    return levels
