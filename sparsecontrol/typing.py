"""The types of the public arguments. Nothing is imported for them until a type checker asks."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from petsc4py import PETSc

    from dolfinx import fem
    from numpy.typing import ArrayLike
    from scipy.sparse import sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator
    from ufl.core.expr import Expr

type Function = fem.Function
type VectorLike = ArrayLike | PETSc.Vec
type MatrixLike = ArrayLike | sparray | spmatrix | LinearOperator | PETSc.Mat
# One number, or one for each component or entry of the unknown.
type Field = VectorLike | fem.Constant | fem.Function | Expr | Callable | Sequence[Field | None]
type Bounds = tuple[Field | None, Field | None] | list[Field | None] | None
type Operator = MatrixLike | Callable[[Expr], Expr] | None
type Conditions = fem.DirichletBC | Sequence[fem.DirichletBC] | None
type PetscOptions = Mapping[str, str | float | None] | None
