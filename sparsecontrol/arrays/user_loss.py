"""A loss that the user writes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from sparsecontrol.arrays.losses import symmetric_part
from sparsecontrol.arrays.partition import Partition, real_array
from sparsecontrol.arrays.smooth import ArraySmooth, matrix_hessian
from sparsecontrol.composite.smooth import Hessian
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import shared_errors, user_code
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.linalg.space import Vec, filled
from sparsecontrol.typing import MatrixLike, VectorLike

_SPELLINGS = (("value", "__call__"), ("gradient", "grad"), ("hessian_action", "hessp", "hessian"))


@dataclass(frozen=True, eq=False)
class SmoothFunction:
    """The user's own loss. Its ``ArrayProblem`` needs ``x0``, which gives the size.

    The functions receive NumPy arrays, or PETSc vectors if ``x0`` is one.

    Args:
        value: ``value(x)`` is f(x). Infinity or NaN says that f is not defined there.
        gradient: ``gradient(x)`` is the vector of its partial derivatives.
        hessian: ``hessian(x, v)`` is the Hessian times v, or ``hessian(x)`` is the matrix.
            Without it, second-order methods use a BFGS matrix.
    """

    value: Callable[..., float]
    gradient: Callable[..., VectorLike]
    hessian: Callable[..., VectorLike | MatrixLike] | None = None

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function) and not (name == "hessian" and function is None):
                raise SparseControlError(f"{name} must be a function, not {function!r:.60}.")


def as_function(smooth: Any) -> SmoothFunction:
    """Read an object with such methods, or a tuple of the functions."""
    if isinstance(smooth, tuple | list) and len(smooth) in (2, 3):
        return SmoothFunction(*smooth)
    value, gradient, hessian = (
        next((getattr(smooth, name) for name in names if getattr(smooth, name, None)), None)
        for names in _SPELLINGS
    )
    if value is None or gradient is None:
        raise SparseControlError(
            "smooth must be a loss such as LeastSquares(A, b), or your own as "
            f"SmoothFunction(value, gradient), not {smooth!r:.60}."
        )
    return SmoothFunction(value, gradient, hessian)


class OwnSmooth(ArraySmooth):
    """Calls the user's functions on copies, and checks what they return."""

    def __init__(self, function: SmoothFunction, x0: Any) -> None:
        if x0 is None:
            raise SparseControlError("Your own loss needs x0, which gives the number of unknowns.")
        self.partition, self._on_petsc = Partition.of(x0, "x0"), isinstance(x0, PETSc.Vec)
        if not self.partition.size:
            raise SparseControlError("x0 is empty.")
        self._function, self.has_hessian = function, function.hessian is not None

    def _call(self, function: Callable[..., Any], *vectors: Vec) -> Any:
        copies = [v.copy() if self._on_petsc else v.array_r.copy() for v in vectors]
        with user_code(self.partition.comm):
            return function(*copies)

    def value(self, x: Vec) -> float:
        found = self._call(self._function.value, x)
        with shared_errors(self.partition.comm):
            value = real_array(found, "The value of the loss")
            if value.size != 1:
                raise SparseControlError(
                    f"The loss must be one number, but has shape {value.shape}."
                )
        return private_comm(self.partition.comm).bcast(value.item())

    def gradient(self, x: Vec) -> Vec:
        gradient = self._call(self._function.gradient, x)
        return filled(x, self.partition.read(gradient, "The gradient", finite=False))

    def hessian(self, x: Vec) -> Hessian:
        hessian, at = self._function.hessian, x.copy()
        assert hessian is not None
        if _takes_direction(hessian):
            name = "The action of the Hessian"
            return Hessian(
                lambda v: filled(v, self.partition.read(self._call(hessian, at, v), name))
            )
        matrix = symmetric_part(self._call(hessian, at), "The Hessian")
        if (matrix.rows.size, matrix.comm.size) != (self.partition.size, self.partition.comm.size):
            raise SparseControlError(
                "The Hessian must have a row for each entry of x, on its rank."
            )
        return matrix_hessian(matrix, self.dense_limit)


def _takes_direction(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # Compiled functions may not tell.
        pass
    return True
