"""The responses of one linearised equation to some devices, and the cost's curvature in them.

A schedule is a sum of *hats*: piecewise linear functions of time, one for each knot. With a knot
at every step it is any schedule. A device's variables are its strengths by knot and component.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.linalg.collective import allreduce
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.model.limits import Keys, Limits
from sparsecontrol.placement.model.linearisation import Linearisation
from sparsecontrol.placement.model.sources import Source

# A state adds to a basis if more than this share of the largest one so far is new in it.
_NEW = 1e-12


class Knots:
    """At most ``count`` of the steps with these lengths, the first and the last among them.

    Attributes:
        steps: Which they are.
        times: Their times.
        hats: The value of each hat at each step.
    """

    def __init__(self, lengths: Array, count: int | None = None) -> None:
        count = min(count or len(lengths), len(lengths))
        # A schedule changes most at its start.
        extra = (len(lengths) - count) * np.linspace(0, 1, count) ** 1.5
        self.steps = np.arange(count) + np.round(extra).astype(int)
        times = np.cumsum(lengths)
        self.times = times[self.steps]
        self.hats = np.array([np.interp(times, self.times, row) for row in np.eye(count)])

    def schedule(self, x: Array) -> Array:
        """The strengths by step and component, from a device's variables."""
        return self.hats.T @ x.reshape(len(self.steps), -1)


@dataclass(frozen=True, eq=False)
class Response:
    """What is observed at step k for a unit of variable j is coefficients[j, k] @ basis.

    The states of a run through time lie close to a space of few dimensions, which saves memory.
    """

    source: Source
    basis: Array
    coefficients: Array


def respond(linear: Linearisation, source: Source, knots: Knots) -> Response:
    """It takes one run through time for each component, or for each variable unless invariant."""
    steps, units = len(linear.steps), np.eye(source.width)
    hats = np.eye(1, steps) if linear.invariant else knots.hats
    loads = [[(source, np.outer(hat, row))] for hat in hats for row in units]
    if steps == 1:
        rows = [linear.response(each)[0] for each in loads]
        return Response(source, np.array(rows), units[:, None])
    basis, terms = _compress(
        linear, (y for each in loads for y in linear.march(linear.loads(each)))
    )
    terms = terms.reshape(len(hats), source.width, steps, len(basis))
    if linear.invariant:
        impulse, terms = terms[0], np.zeros((len(knots.hats), *terms.shape[1:]))
        for knot, k in zip(*np.nonzero(knots.hats), strict=True):
            terms[knot, :, k:] += knots.hats[knot, k] * impulse[:, : steps - k]
    if extra := linear.width - linear.size:
        values = np.einsum("jk,kfa->jakf", knots.hats, linear.direct_effect(source))
        for k in range(steps):
            values[:, :, k] += terms[:, :, k] @ linear.functionals(k, basis)
        terms, basis = np.concatenate([terms, values], axis=3), np.pad(basis, (0, extra))
        basis[-extra:, -extra:] = np.eye(extra) * (linear.comm.rank == 0)
    return Response(source, basis, terms.reshape(len(knots.hats) * source.width, steps, len(basis)))


def _compress(linear: Linearisation, states: Iterator[Array]) -> tuple[Array, Array]:
    """An orthonormal basis of the states by Gram and Schmidt, and their coefficients in it."""
    store, rank, largest, rows = np.empty((16, linear.size)), 0, 0.0, []
    for state in states:
        rows.append(np.zeros(rank + 1))
        for _ in range(2):
            shares = allreduce(linear.comm, store[:rank] @ state)
            state = state - shares @ store[:rank]
            rows[-1][:rank] += shares
        left = float(np.sqrt(allreduce(linear.comm, state @ state)))
        largest = max(largest, left, float(np.linalg.norm(rows[-1])))
        if left > _NEW * largest:
            store = store if rank < len(store) else np.vstack([store, store])
            store[rank], rows[-1][rank], rank = state / left, left, rank + 1
    coefficients = np.zeros((len(rows), rank + 1))
    for row, known in zip(coefficients, rows, strict=True):
        row[: len(known)] = known
    return store[:rank].copy(), coefficients[:, :rank]


class Responses:
    """A growing list of responses with their Gram matrix. Methods that take arrays are collective.

    Attributes:
        members: The responses.
        starts: The first variable of each, and then the number of variables.
    """

    def __init__(self, linear: Linearisation, knots: Knots) -> None:
        self.linear, self.knots = linear, knots
        self.members: list[Response] = []
        self.starts, self._store = [0], np.empty((0, 0))

    @property
    def gram(self) -> Array:
        """The second derivatives of the cost by all variables."""
        return self._store[: self.starts[-1], : self.starts[-1]]

    def variables(self, members: Iterable[int]) -> NDArray[np.intp]:
        """Those of these members."""
        starts = self.starts
        return np.array([v for m in members for v in range(starts[m], starts[m + 1])], np.intp)

    def add(self, new: Source | Response) -> None:
        """Take in a device."""
        linear, n = self.linear, self.linear.size
        new = new if isinstance(new, Response) else respond(linear, new, self.knots)
        self.members.append(new)
        old, size = self.starts[-1], self.starts[-1] + len(new.coefficients)
        columns = np.zeros((size, size - old))
        for metric, factors in linear.metrics.items():
            images = metric.apply(new.basis[:, :n]).T
            cross = allreduce(
                linear.comm, np.vstack([m.basis[:, :n] @ images for m in self.members])
            )
            if len(factors) == 1:
                columns += factors[0] * cross
                continue
            used = np.flatnonzero(factors)
            weighted = (new.coefficients[:, used] * factors[used, None]).reshape(size - old, -1)
            ends = np.cumsum([len(member.basis) for member in self.members])
            for start, end, member in zip(self.starts, ends, self.members, strict=True):
                part = member.coefficients[:, used] @ cross[end - len(member.basis) : end]
                columns[start : start + len(part)] += part.reshape(len(part), -1) @ weighted.T
        columns[old:] = (columns[old:] + columns[old:].T) / 2 + linear.missing * np.eye(size - old)
        if size > len(self._store):
            self._store = np.pad(self._store, (0, max(size // 2, size - len(self._store))))
        self._store[:size, old:size], self._store[old:size, :size] = columns, columns.T
        self.starts.append(size)

    def subset(self, members: Sequence[int]) -> "Responses":
        """A new list of these members."""
        part, chosen = Responses(self.linear, self.knots), self.variables(members)
        part.members = [self.members[member] for member in members]
        part.starts += np.cumsum([len(each.coefficients) for each in part.members]).tolist()
        part._store = self._store[np.ix_(chosen, chosen)]
        return part

    def slope(self, members: Iterable[int], gradient: Array) -> Array:
        """The derivatives by the members' variables, from those by what is observed."""
        parts = [
            np.tensordot(each.coefficients, gradient @ each.basis.T)
            for each in (self.members[member] for member in members)
        ]
        return allreduce(self.linear.comm, np.concatenate([np.empty(0), *parts]))

    def change(self, members: Sequence[int], x: Array) -> Array:
        """What these values of the members' variables add to what is observed."""
        change, done = np.zeros((len(self.linear.steps), self.linear.width)), 0
        for each in (self.members[member] for member in members):
            count, steps, rank = each.coefficients.shape
            terms = x[done : (done := done + count)] @ each.coefficients.reshape(count, -1)
            change += terms.reshape(steps, rank) @ each.basis
        return change

    def rows(self, members: Iterable[int], limits: Limits, keys: Keys) -> Array:
        """The derivatives of the excess over some limits by the members' variables."""
        mine, steps, columns = limits.locate(keys)
        parts = [
            np.einsum("jkr,rk->kj", each.coefficients[:, steps], each.basis[:, columns])
            for each in (self.members[member] for member in members)
        ]
        rows = np.zeros((len(keys), sum(part.shape[1] for part in parts)))
        if parts:
            rows[mine] = np.hstack(parts)
        return keys[:, 2:] * allreduce(self.linear.comm, rows)
