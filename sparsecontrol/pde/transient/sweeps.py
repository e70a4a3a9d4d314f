"""The linearised steps of a trajectory, and the sweeps that give its Hessian action."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsecontrol.linalg.matrices import product, transposed_product
from sparsecontrol.linalg.space import Array, Mat, Vec, filled

STATE, PREVIOUS, CONTROL = range(3)


@dataclass(eq=False)
class Step:
    """The derivatives of one step. Steps that agree share their matrices and factors.

    Attributes:
        length: The step's length.
        solve: Takes b, and ``transpose``, to the solution with the step's Jacobian.
        jacobian: The derivative of the residual by the state.
        previous_jacobian: The derivative of the residual by the previous state.
        control_jacobian: Its derivative by the control.
        second: The second derivatives of the step's Lagrangian that do not vanish, per unit of
            time, by pairs of STATE ≤ PREVIOUS ≤ CONTROL.
    """

    length: float
    solve: Callable[..., Vec]
    jacobian: Mat
    previous_jacobian: Mat
    control_jacobian: Mat
    second: dict[tuple[int, int], Mat]


def tangent_sweep(steps: list[Step], direction: Array) -> list[Vec]:
    """The change of the state at each time, the first included, for a change of the control."""
    like = steps[0].control_jacobian.createVecRight()
    responses = [steps[0].previous_jacobian.createVecRight()]
    for step, row in zip(steps, direction, strict=True):
        source = product(step.control_jacobian, filled(like, -row))
        source -= product(step.previous_jacobian, responses[-1])
        responses.append(step.solve(source))
    return responses


def adjoint_sweep(steps: list[Step], loads: Array) -> Array:
    """The transpose of `tangent_sweep`, for ``loads`` on the state after each step."""
    carried, image = steps[0].previous_jacobian.createVecRight(), list[Array]()
    for step, row in zip(steps[::-1], loads[::-1], strict=True):
        adjoint = step.solve(carried + filled(carried, row), transpose=True)
        carried = -transposed_product(step.previous_jacobian, adjoint)
        image.append(-transposed_product(step.control_jacobian, adjoint).array_r)
    return np.array(image[::-1])


def hessian_sweeps(steps: list[Step], terminal: Mat, direction: Array) -> Array:
    """The reduced Hessian times ``direction``, which has one row a step. So has the result."""
    like, responses = steps[0].control_jacobian.createVecRight(), tangent_sweep(steps, direction)
    image = np.empty_like(direction)
    carried = product(terminal, responses[-1])
    for k in reversed(range(len(steps))):
        step, changes = steps[k], (responses.pop(), responses[-1], filled(like, direction[k]))
        loads = [carried, filled(carried, 0), filled(like, 0)]
        for (row, column), block in step.second.items():
            loads[row].axpy(step.length, product(block, changes[column]))
            if row != column:
                loads[column].axpy(step.length, transposed_product(block, changes[row]))
        adjoint = step.solve(loads[STATE], transpose=True)
        carried = loads[PREVIOUS] - transposed_product(step.previous_jacobian, adjoint)
        image[k] = (loads[CONTROL] - transposed_product(step.control_jacobian, adjoint)).array_r
    return image
