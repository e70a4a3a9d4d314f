"""Minimisation of an energy with no state equation, such as that of viscoplastic flow."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from sparsecontrol.composite.problem import Composite, Iterate
from sparsecontrol.composite.smooth import Hessian, Smooth
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.matrices import product
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Vec
from sparsecontrol.pde.forms.assembly import (
    AssembledMatrix,
    Scalar,
    Vector,
    assemble_array,
    cancels,
    depends,
    differentiate,
    differentiate_again,
)
from sparsecontrol.pde.forms.compilation import compile_form, tags_of
from sparsecontrol.pde.forms.switches import is_piecewise
from sparsecontrol.pde.forms.validation import (
    check_functions,
    conditions,
    functional,
    prepared,
    refuse_views,
)
from sparsecontrol.pde.forms.weights import Region
from sparsecontrol.pde.problem import FiniteElementProblem
from sparsecontrol.pde.unknown import Unknown, is_gradient
from sparsecontrol.penalties.penalty import Penalties
from sparsecontrol.typing import Bounds, Conditions


class Energy(Smooth):
    """A UFL functional of the unknown. A quadratic one is assembled once a solve, at zero."""

    def __init__(self, energy: ufl.Form, unknown: Unknown) -> None:
        self._unknown, dofs = unknown, unknown.dofs
        first = differentiate(energy, unknown.function)
        second = differentiate_again(first, unknown.function)
        self.quadratic = not (
            depends(second, unknown.function) or is_piecewise(energy, unknown.function)
        )
        self._value = Scalar(energy, "the energy", dofs.comm)
        self._gradient = Vector(first, "the energy's derivative", dofs)
        self._hessian = AssembledMatrix(
            second, "the energy's second derivative", dofs, dofs, varying=not self.quadratic
        )
        self._expansion: tuple[float, Vec, Hessian] | None = None

    def reset(self, moved: bool) -> None:
        """Begin a solve. Data may have changed since the last one, and so may the mesh."""
        self._expansion = None
        for form in (self._value, self._gradient, self._hessian) if moved else ():
            form.forget()

    def _at_zero(self) -> tuple[float, Vec, Hessian]:
        if self._expansion is None:
            self._unknown.write(0.0)
            self._expansion = self._value.get(), self._gradient.get(), self._second()
        return self._expansion

    def _second(self) -> Hessian:
        matrix, dimension = self._hessian.get(), self._unknown.region.mesh.topology.dim
        return Hessian(lambda d: product(matrix, d), matrix, complete=True, dimension=dimension)

    def _expanded(self, x: Vec) -> tuple[float, Vec] | None:
        """The value and the gradient of a quadratic energy, unless cancellation spoils them."""
        if not self.quadratic:
            return None
        value, gradient, hessian = self._at_zero()
        change = hessian.apply(x)
        gain = x.dot(gradient + 0.5 * change)
        return None if cancels(value, gain) else (value + gain, gradient + change)

    def value(self, x: Vec) -> float:
        if expanded := self._expanded(x):
            return expanded[0]
        self._unknown.write(x)
        return self._value.get()

    def gradient(self, x: Vec) -> Vec:
        if expanded := self._expanded(x):
            return expanded[1]
        self._unknown.write(x)
        return self._gradient.get().copy()

    def hessian(self, x: Vec) -> Hessian:
        if self.quadratic:
            return self._at_zero()[2]
        self._unknown.write(x)
        return self._second()


class EnergyProblem(FiniteElementProblem):
    """Minimise ``energy`` plus ``penalty`` over a finite element function.

    Args:
        energy: A smooth UFL functional of the unknown.
        unknown: The Function that holds the start and receives the minimiser.
        bcs: Dirichlet conditions on it.
        penalty: A penalty, or a list of them. It may be replaced between solves.
        bounds: The pair (lower, upper). See `ControlProblem`.
    """

    def __init__(
        self,
        *,
        energy: ufl.Form,
        unknown: fem.Function,
        bcs: Conditions = (),
        penalty: Penalties = None,
        bounds: Bounds = None,
    ) -> None:
        check_functions(unknown=unknown)
        energy = functional(energy, "energy")
        self._form = prepared(energy, tags_of([energy]))
        refuse_views(energy, {"unknown": unknown}, "energy")
        if not depends(self._form, unknown):
            raise SparseControlError("energy does not depend on the unknown.")
        self.unknown = unknown
        everywhere = Region(None, unknown.function_space.mesh, tags_of([self._form]))
        variable = Unknown(unknown, everywhere, conditions(bcs, unknown, "bcs"), "unknown")
        super().__init__(variable, penalty, bounds, {"energy": self._form}, [])
        self._energy = Energy(self._form, self.variable)

    def discretize(self, options: LinearOptions) -> Composite:
        self._warn_of_pitfalls()
        self._energy.reset(self.variable.mesh_moved())
        return self.variable.composite(self._energy, self.penalty, self.bounds, [])

    def finalize(self, problem: Composite, last: Iterate) -> dict[str, Any]:
        self.variable.write(last.x)
        self._kinks.refuse_met()
        return {"rigid": self.variable.rigid(problem, last), "stress": self._stress(problem, last)}

    def _stress(self, problem: Composite, last: Iterate) -> fem.Function | None:
        """The cell means of the energy's derivative by the gradient, plus weight times ξ."""
        plastic = [
            (term, duals, self.variable.samples[term])
            for term, duals in zip(problem.terms, last.duals or [], strict=False)
            if is_gradient(term.penalty) and self.variable.samples[term].cells is not None
        ]
        if not plastic:
            return None
        gradient, mesh = ufl.grad(self.unknown), self.variable.region.mesh
        stress = fem.Function(fem.functionspace(mesh, ("DG", 0, gradient.ufl_shape)), name="stress")
        shifted = ufl.replace(expand_derivatives(self._form), {gradient: gradient + stress})
        if depends(shifted, stress):
            viscous = compile_form(differentiate(shifted, stress), "the stress")
            stress.x.array[:] = assemble_array(viscous)
        sums = stress.x.array.reshape(-1, stress.function_space.dofmap.index_map_bs)
        for term, duals, samples in plastic:
            dofs = stress.function_space.dofmap.list[samples.cells, 0]
            np.add.at(sums, dofs, (term.weights[:, None] * duals).reshape(len(dofs), sums.shape[1]))
        volumes = np.bincount(dofs, samples.measure, minlength=len(sums))
        sums /= np.where(volumes > 0, volumes, 1)[:, None]
        stress.x.scatter_forward()
        return stress
