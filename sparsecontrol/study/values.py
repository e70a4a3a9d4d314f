"""The values of a coefficient at points, and the check that they are allowed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.study.syntax.coefficients import Coefficient, Components

type Array = NDArray[np.float64]


def evaluate(part: Components, points: Array, time: float = 0.0, state: Any = None) -> Array:
    """A row for each point, and a column for each component. A free one is zero."""
    variables = dict(zip("xyz", points.T, strict=True)) | {"t": time, "state": state}
    values = np.zeros((len(points), len(part)))
    for column, expression in enumerate(part):
        if expression:
            values[:, column] = expression.evaluate(variables)
    return values


def check(
    coefficient: Coefficient, values: Array, points: Array, time: float = 0.0, state: Any = None
) -> None:
    """Refuse the first value that lies outside the coefficient's range."""
    allowed, variables = coefficient.allowed, coefficient.variables
    above = values >= allowed.lower if allowed.closed else values > allowed.lower
    for row, column in np.argwhere(~(above & (values < allowed.upper)))[:1]:
        point = ", ".join(f"{coordinate:.4g}" for coordinate in points[row])
        when = f" and t = {time:g}" if "t" in variables else ""
        when += f" where the state is {state[row]:.4g}" if state is not None else ""
        where = f" at ({point}){when}" if variables else ""
        value = "NaN" if np.isnan(values[row, column]) else f"{values[row, column]:.4g}"
        raise SparseControlError(f"it is {value}{where}. Make it {allowed.wording}.")
