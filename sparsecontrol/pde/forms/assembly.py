"""Forms assembled on the free degrees of freedom, and again only when their data change."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from ufl.algorithms import expand_derivatives

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.collective import global_any, global_sum
from sparsecontrol.linalg.matrices import from_rows, with_entries
from sparsecontrol.linalg.space import Array, Mask, Mat, Vec
from sparsecontrol.mesh.dirichlet import snapshot
from sparsecontrol.pde.forms.compilation import compile_form
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.pde.forms.powers import has_root, without_poles

_ROUNDING = 4 * np.finfo(float).eps
_ROOTS = (
    " A root or a fractional power needs an argument that is not negative, and may have no"
    " derivative at zero: add a small number under it."
)


def differentiate(form: ufl.Form, function: fem.Function) -> ufl.Form:
    """The derivative, with terms that vanish dropped, so that its coefficients can be read."""
    if form.empty():
        return form
    argument = ufl.Argument(function.function_space, len(form.arguments()))
    return expand_derivatives(ufl.derivative(form, function, argument))


def differentiate_again(first: ufl.Form, function: fem.Function) -> ufl.Form:
    """A block of the Hessian, from a ``first`` derivative."""
    return without_poles(differentiate(first, function))


def depends(form: ufl.Form, *functions: fem.Function) -> bool:
    """Whether any of ``functions`` is in the form."""
    return any(c is f for c in form.coefficients() for f in functions)


def cancels(first: float, second: float, share: float = 1e-6) -> bool:
    """Whether a sum keeps less than ``share`` of its terms, and so has lost too many digits."""
    return abs(first + second) < share * (abs(first) + abs(second))


def assemble_array(form: fem.Form) -> Array:
    """A linear form, laid out like a function's array and complete in the owned entries."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array


def assemble_rows(form: fem.Form, pattern: Any = None) -> tuple[scipy.sparse.csr_array, Any]:
    """The owned rows of a bilinear form, and the index map of their columns."""
    matrix = fem.create_matrix(form) if pattern is None else la.matrix_csr(pattern)
    fem.assemble_matrix(matrix, form)
    matrix.scatter_reverse()
    return scipy.sparse.csr_array(matrix.to_scipy(), copy=True), matrix.index_map(1)


class Assembled[T]:
    """A compiled form with its last value.

    Attributes:
        empty: Whether the form is zero whatever the data.
        version: How often it has been assembled.
    """

    def __init__(self, form: ufl.Form, subject: str, comm: Any) -> None:
        self.form, self.empty = form, form.empty()
        self._subject, self._comm = subject, comm
        self._compiled = None if self.empty else compile_form(form, subject)
        self._stamp: tuple[bytes, ...] | None = None
        self._value: Any = None
        self.version = 0

    def get(self) -> T:
        """The value for the present data. It belongs to this object, so do not change it."""
        data = [c.x.array for c in self.form.coefficients()]
        stamp = snapshot(data + [c.value for c in self.form.constants()])
        if global_any(self._comm, stamp != self._stamp):
            self._stamp = None
            self._value = self._assemble()
            self._stamp = stamp
            self.version += 1
        return self._value

    def forget(self) -> None:
        """Assemble again at the next request, as after the mesh has moved."""
        self._stamp = None

    def _assemble(self) -> T:
        raise NotImplementedError

    def _check(self, values: Any) -> None:
        if global_any(self._comm, ~np.isfinite(values)):
            raise SolveError(
                f"There is a NaN or an infinity in {self._subject}. Check its data."
                + (_ROOTS if has_root(self.form) else "")
            )


class Scalar(Assembled[float]):
    """A functional."""

    def fresh(self) -> float:
        """The value for the present data, which leaves the kept value and the `version` alone."""
        return self._assemble()

    def _assemble(self) -> float:
        value = 0.0 if self.empty else global_sum(self._comm, fem.assemble_scalar(self._compiled))
        self._check(value)
        return value


class Vector(Assembled[Vec]):
    """A linear form on the ``rows``."""

    def __init__(self, form: ufl.Form, subject: str, rows: Dofs) -> None:
        super().__init__(form, subject, rows.comm)
        self._rows = rows

    def _assemble(self) -> Vec:
        vector = self._rows.vector(0.0 if self.empty else assemble_array(self._compiled))
        self._check(vector.array_r)
        return vector


class AssembledMatrix(Assembled[Mat]):
    """A bilinear form on the ``rows`` and ``columns``.

    Args:
        varying: Whether it changes during a solve. It then keeps its object and its pattern, and
            otherwise drops its zeros, which makes factors smaller.
    """

    def __init__(
        self, form: ufl.Form, subject: str, rows: Dofs, columns: Dofs, *, varying: bool = False
    ) -> None:
        super().__init__(form, subject, rows.comm)
        self._rows, self._columns, self.varying = rows, columns, varying

    def _assemble(self) -> Mat:
        if self.empty:
            width = len(self._columns.numbers())
            return self._columns.matrix(scipy.sparse.csr_array((len(self._rows.indices), width)))
        spaces = self._rows.space, self._columns.space
        same_blocks = len({space.dofmap.index_map_bs for space in spaces}) == 1
        rows = self._natively() if same_blocks else self._through_petsc()
        self._check(rows.data)
        if not self.varying:
            rows = self._without_zeros(rows)
        matrix = from_rows(self._comm, rows, len(self._columns.indices))
        if not self.varying or self._value is None:
            return matrix
        matrix.copy(self._value, PETSc.Mat.Structure.SAME)
        return self._value

    def _without_zeros(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """A zero diagonal stays. Without it PETSc hands MUMPS a wrong triangle in parallel."""
        kept = rows.data != 0
        if self._rows is self._columns:
            lengths = np.diff(rows.indptr)
            diagonal = rows.indices == np.repeat(self._rows.own_numbers(), lengths)
            # Right angles leave rounding in place of zeros.
            sizes = np.abs(rows.data)
            tiny = kept & (sizes <= _ROUNDING * sizes.max(initial=0))
            if not self._rows.space.value_shape and tiny.any():
                kept = ~self._is_rounding(rows, diagonal)
            kept |= diagonal
        return with_entries(rows, kept, rows.indices, rows.shape[1])

    def _is_rounding(self, rows: scipy.sparse.csr_array, diagonal: Mask) -> Mask:
        """The entries below the rounding of the diagonal, both in their row and in their column."""
        lengths, sizes = np.diff(rows.indptr), np.zeros(rows.shape[0])
        sizes[np.repeat(np.arange(len(sizes)), lengths)[diagonal]] = np.abs(rows.data[diagonal])
        columns = rows.indices - (self._rows.own_numbers()[0] if len(sizes) else 0)
        mine = (columns >= 0) & (columns < len(sizes))
        by_column = np.append(sizes, 0)[np.where(mine, columns, -1)]
        return np.abs(rows.data) <= _ROUNDING * np.minimum(np.repeat(sizes, lengths), by_column)

    def _shared_pattern(self) -> Any:
        """The pattern of all cells on one space, which takes as long to build as a matrix."""
        domains = {(i.integral_type(), i.subdomain_id()) for i in self.form.integrals()}
        whole = {("cell", "everywhere"), ("cell", "otherwise")} & domains
        inner = any(kind == "interior_facet" for kind, _ in domains)
        if not whole or inner or self._rows.space is not self._columns.space:
            return None
        pattern = self._rows.pattern or self._columns.pattern
        if pattern is None:
            pattern = fem.create_sparsity_pattern(self._compiled)
            pattern.finalize()
        self._rows.pattern = self._columns.pattern = pattern
        return pattern

    def _natively(self) -> scipy.sparse.csr_array:
        """By DOLFINx's own matrices, which are twice as fast but need square blocks."""
        rows, index_map = assemble_rows(self._compiled, self._shared_pattern())
        if len(self._rows.indices) < rows.shape[0]:
            rows = rows[self._rows.indices]
        return self._columns.renumbered(rows, index_map)

    def _through_petsc(self) -> scipy.sparse.csr_array:
        whole = assemble_matrix(self._compiled)
        whole.assemble()
        ranges = whole.getOwnershipRange(), whole.getOwnershipRangeColumn()
        kept = [
            PETSc.IS().createGeneral((first + dofs.indices).astype(PETSc.IntType), comm=whole.comm)
            for (first, _), dofs in zip(ranges, (self._rows, self._columns), strict=True)
        ]
        part = whole.createSubMatrix(*kept)
        indptr, indices, data = part.getValuesCSR()
        for made in (
            part,
            *kept,
            whole,
        ):  # They are on the mesh's communicator: see `persistent_comm`.
            made.destroy()
        return scipy.sparse.csr_array(
            (data, indices, indptr), (len(indptr) - 1, self._columns.size)
        )
