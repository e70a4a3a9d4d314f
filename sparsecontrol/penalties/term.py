"""A penalty made discrete."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from sparsecontrol.linalg.collective import allreduce, global_sum
from sparsecontrol.linalg.matrices import block_diagonal, product, transposed_product
from sparsecontrol.linalg.space import Array, Mat, Space, Vec, filled
from sparsecontrol.penalties.penalty import L1, Penalty


@dataclass(eq=False)
class Term:
    """Σ_j weights_j ψ(|(C x + offset)_j|) over this rank's groups j.

    Values in the range of C are arrays of shape (groups, group).

    Attributes:
        penalty: What the user wrote. It gives ψ.
        space: Where x lives.
        weights: The penalty's weight times ``measure``. They may be zero.
        measure: The quadrature weights w_j.
        group: How many consecutive rows of C form a group. A group lies on one rank.
        operator: C, or None where it is diagonal.
        scale: The diagonal of C where ``operator`` is None. It weights the steps of a history.
        offset: What the fixed values of the unknown add to C x.
        on_state: Whether ``operator`` acts on the state y(x) of a PDE instead of on x. Then C is
            no sparse matrix, and is reached through the methods alone.
    """

    penalty: Penalty
    space: Space
    weights: Array
    measure: Array
    group: int = 1
    operator: Mat | None = None
    scale: Array | float = 1.0
    offset: Array | float = 0.0
    on_state: bool = False

    def apply(self, step: Vec) -> Array:
        """C times ``step``."""
        if self.operator is None:
            return (self.scale * step.array_r).reshape(-1, self.group)
        return product(self.operator, step).array_r.reshape(-1, self.group).copy()

    def image(self, x: Vec) -> Array:
        """C x + offset."""
        return (self.apply(x).ravel() + self.offset).reshape(-1, self.group)

    def adjoint(self, values: Array) -> Vec:
        """Cᵀ times ``values``, as a gradient."""
        if self.operator is None:
            return self.space.vector(self.scale * values.ravel())
        rows = filled(self.operator.createVecLeft(), values.ravel())
        return transposed_product(self.operator, rows)

    def unit_diagonal(self) -> Array:
        """A D, in proportion to the measure, for which CᵀDC has a mean eigenvalue of about 1."""
        space = self.space
        rough = np.random.default_rng(space.comm.rank).standard_normal(len(space.weights))
        image = magnitudes(self.apply(space.vector(rough / np.sqrt(space.weights))))
        return (
            self.measure * space.size / (global_sum(space.comm, self.measure * image**2) or np.inf)
        )

    def value(self, x: Vec) -> float:
        """The term's share of the objective."""
        profile = self.penalty.profile(magnitudes(self.image(x)))
        return global_sum(self.space.comm, self.weights * profile)


class DenseRows(Term):
    """A few rows with entries on all ranks. Their values belong to the first rank.

    Args:
        count: How many rows there are.
        products: Takes a step to its product with each row, on every rank.
        combination: Takes a factor for each row, equal on every rank, to their sum as a gradient.
    """

    def __init__(
        self,
        space: Space,
        count: int,
        products: Callable[[Vec], Array],
        combination: Callable[[Array], Vec],
    ) -> None:
        ones = np.ones(count if space.comm.rank == 0 else 0)
        super().__init__(L1(1.0), space, ones, ones)
        self.count, self.products, self.combination = count, products, combination

    def owned(self, values: Array) -> Array:
        """This rank's share of a value for each row."""
        return values[: len(self.measure)]

    def apply(self, step: Vec) -> Array:
        return self.owned(self.products(step))[:, None]

    def adjoint(self, values: Array) -> Vec:
        mine = np.pad(values.ravel(), (0, self.count - values.size))
        return self.combination(allreduce(self.space.comm, mine))


def magnitudes(values: Array) -> Array:
    """The Euclidean norm of each row."""
    if values.shape[1] == 1:
        return np.abs(values[:, 0])
    return np.sqrt(np.einsum("ij,ij->i", values, values))


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, and zero where the denominator is not positive."""
    return np.divide(numerator, denominator, out=np.zeros(len(denominator)), where=denominator > 0)


@dataclass(eq=False)
class TermHessian:
    """The matrix CᵀDC of a term, where D has one symmetric block a group.

    A block has the eigenvalue ``along`` in the direction of its unit ``axis``, and ``across`` on
    the rest. Without an axis it is ``across`` times the identity. Both include the weights.
    """

    term: Term
    across: Array
    along: Array | None = None
    axis: Array | None = None

    def weigh(self, values: Array) -> Array:
        """D times ``values``."""
        if self.axis is None or self.along is None:
            return self.across[:, None] * values
        parallel = np.einsum("ij,ij->i", self.axis, values)[:, None] * self.axis
        return self.across[:, None] * (values - parallel) + self.along[:, None] * parallel

    def apply(self, step: Vec) -> Vec:
        """CᵀDC times ``step``."""
        return self.term.adjoint(self.weigh(self.term.apply(step)))

    def blocks(self, comm: MPI.Comm) -> Mat:
        """D as a sparse matrix, with the term's ``scale`` on both sides."""
        k = self.term.group
        blocks = self.across[:, None, None] * np.eye(k)
        if self.axis is not None and self.along is not None:
            outer = self.axis[:, :, None] * self.axis[:, None, :]
            blocks += (self.along - self.across)[:, None, None] * outer
        scale = np.broadcast_to(self.term.scale, len(blocks) * k).reshape(-1, k)
        return block_diagonal(comm, scale[:, :, None] * blocks * scale[:, None, :])
