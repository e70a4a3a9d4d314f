"""The refusal of kinks and jumps that the methods, which take forms as smooth, cannot pass."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import on_root
from sparsecontrol.pde.forms.assembly import Scalar
from sparsecontrol.pde.forms.dofs import Dofs
from sparsecontrol.pde.forms.quadrature import support
from sparsecontrol.pde.forms.switches import Break, classify, holds, switches

_ADVICE = (
    "Write |u| as penalty=sc.L1(weight), |∇u| as sc.TotalVariation, |y − target| as sc.L1Misfit, "
    "and a limit as bounds, state_bounds or sc.Budget. Or make the term differentiable, "
    "as max_value(y - b, 0)**2 is."
)


@dataclass(eq=False)
class Switch:
    """An ``expression`` at whose zeros the ``integrand`` of the form ``name`` changes formula.

    Attributes:
        integral: One of the integrals that add up to the integrand. It gives the measure.
        free: A factor that vanishes where the optimiser cannot move the expression.
    """

    name: str
    integral: ufl.Integral
    integrand: Any
    expression: Any
    free: Any
    comm: Any

    @cached_property
    def _extent(self) -> tuple[fem.Constant, Scalar]:
        side = fem.Constant(self.integral.ufl_domain(), 0.0)
        inside = ufl.conditional(ufl.eq(ufl.sign(self.expression), side), self.free, 0.0)
        form = ufl.Form([self.integral.reconstruct(integrand=inside)])
        return side, Scalar(form, self.name, self.comm)

    def signs(self) -> set[int]:
        """The signs that the expression takes with the present values of all functions."""
        side, extent = self._extent
        found = set()
        for sign in (-1, 0, 1):
            side.value = sign
            if extent.fresh() > 0:
                found.add(sign)
        return found


class Kinks:
    """The places at which a problem's forms may fail to be differentiable.

    They do no harm unless the solution meets them, so they are judged after a solve. At a convex
    kink of a cost UFL's derivative is a subgradient, and a solve that converges is right.

    Args:
        forms: The forms by the names of their arguments. The equation is ``residual``.
        optimised: The function that is optimised.
        dofs: Its free values.
        states: The other unknowns.
    """

    def __init__(
        self,
        forms: dict[str, ufl.Form],
        optimised: fem.Function,
        dofs: Dofs,
        states: Sequence[fem.Function],
    ) -> None:
        self._forms, self._optimised, self._dofs = forms, optimised, dofs
        self._states, self._unknowns = states, [optimised, *states]

    @cached_property
    def _switches(self) -> list[Switch]:
        found = []
        for name, form in self._forms.items():
            groups: dict[Any, list[ufl.Integral]] = {}
            for integral in form.integrals():
                if switches(integral.integrand(), self._unknowns, roots=True):
                    groups.setdefault(support(integral), []).append(integral)
            for group in groups.values():
                whole = expand_derivatives(sum(integral.integrand() for integral in group))
                whole = expand_indices(remove_complex_nodes(whole))
                found += [
                    Switch(name, group[0], whole, each, self._free(each, group[0]), self._dofs.comm)
                    for each in switches(whole, self._unknowns, roots=True)
                ]
        return found

    def _free(self, expression: Any, integral: ufl.Integral) -> Any:
        if holds(expression, self._states) or integral.integral_type() == "interior_facet":
            return 1.0
        marks = self._optimised.copy()
        marks.x.array[:] = 0
        self._dofs.write(1.0, marks)
        return ufl.inner(marks, marks)

    def _breaks(self) -> list[tuple[Switch, Break]]:
        """Those for today's Constants. A kink of the equation in the state alone is allowed."""
        if not (found := self._switches):
            return []
        kinds = on_root(
            self._dofs.comm,
            lambda: [classify(s.integrand, s.expression, self._unknowns) for s in found],
        )
        return [
            (switch, kind)
            for switch, kind in zip(found, kinds, strict=True)
            if kind is Break.JUMP
            or (kind and (switch.name != "residual" or holds(switch.expression, [self._optimised])))
        ]

    def refuse_any(self) -> None:
        """Name a kink or a jump, if there is one, as the reason for a failed solve."""
        for switch, kind in self._breaks():
            raise _refusal(switch, kind, "and the solve fails")

    def refuse_met(self, steps: Iterable[Any] = (None,)) -> None:
        """Refuse a solution that straddles a jump, or rests on a kink that may hide a descent.

        Args:
            steps: Gives the functions the values of each time step in turn.
        """
        suspects = [
            (switch, kind, set[int]())
            for switch, kind in self._breaks()
            if kind is not Break.CONVEX_KINK or switch.name == "residual"
        ]
        for _ in steps if suspects else ():
            for switch, _, signs in suspects:
                signs |= switch.signs()
        for switch, kind, signs in suspects:
            if 0 in signs or (kind is Break.JUMP and len(signs) > 1):
                raise _refusal(switch, kind, "and the result lies on it")


def _refusal(switch: Switch, kind: Break, outcome: str) -> SparseControlError:
    what = "jump" if kind is Break.JUMP else "kink"
    return SparseControlError(
        f"{switch.name} has a {what}, from abs, sign, max_value, min_value, conditional or a root "
        f"of an unknown, {outcome}. {_ADVICE}"
    )
