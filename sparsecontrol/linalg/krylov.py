"""PETSc's Krylov methods on an operator that is known only by its action."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from sparsecontrol.errors import SolveError
from sparsecontrol.linalg.matrices import Action, Shell
from sparsecontrol.linalg.options import configured, reason_name
from sparsecontrol.linalg.space import Mat, Space, Vec

Reason = PETSc.KSP.ConvergedReason
INDEFINITE = (Reason.DIVERGED_INDEFINITE_MAT, Reason.DIVERGED_INDEFINITE_PC)


def check_outcome(reason: int, step: Vec, subject: str) -> None:
    """Raise unless a Newton step is usable. One that was cut short still points downhill."""
    usable = reason > 0 or reason in (*INDEFINITE, Reason.DIVERGED_MAX_IT)
    if not (usable and np.isfinite(step.norm())):
        raise SolveError(
            f"The linear solve of {subject} failed with {reason_name(Reason, reason)}. "
            "The objective may be unbounded below. If it is not, check petsc_options and "
            "linear_solver."
        )


class Krylov:
    """CG, or what ``options`` ask for, with residuals in the dual norm of ``space``.

    PETSc measures in the Euclidean norm, so it is given the system scaled by √w on both sides.

    Args:
        space: Where the solution lives.
        preconditioner: The action of an approximate inverse.
        sparse: What a preconditioner named in ``options`` is built from.
        options: PETSc options.
        subject: What the system is, for messages.
    """

    def __init__(
        self,
        space: Space,
        preconditioner: Action,
        sparse: Mat | None,
        options: dict[str, Any],
        subject: str,
    ) -> None:
        root = self._root = space.vector(np.sqrt(space.weights))
        self._options, self._subject = options, subject
        self._preconditioner, self._shells = preconditioner, (Shell(), Shell())
        local = len(space.weights)
        matrix = self._shells[0].matrix(space.comm, local)
        self._ksp = ksp = PETSc.KSP().create(space.comm)
        defaults = {"ksp_type": "cg", "ksp_divtol": 1e300}
        if options.get("ksp_type", "cg") == "cg":
            defaults["ksp_norm_type"] = "unpreconditioned"
        with configured(ksp, defaults | options, subject):
            if "pc_type" in options and sparse is not None:
                sparse = sparse.copy()
                sparse.diagonalScale(1 / root, 1 / root)
                ksp.setOperators(matrix, sparse)
            else:
                ksp.setOperators(matrix)
                ksp.pc.setType("python")
                ksp.pc.setPythonContext(self._shells[1])
            ksp.setFromOptions()
            ksp.setUp()
            ksp.pc.setUpOnBlocks()

    def solve(
        self, operator: Action, b: Vec, rtol: float, most: int, energy: float = 0.0
    ) -> tuple[Vec, int, int]:
        """The solution, PETSc's reason for stopping, and the number of iterations.

        With ``energy``, CG ignores ``rtol`` and ends when rᵀP⁻¹r has fallen to that.
        """
        natural = energy > 0 and not self._options
        if not self._options:
            norms = PETSc.KSP.NormType
            self._ksp.setNormType(norms.NATURAL if natural else norms.UNPRECONDITIONED)
        self._ksp.setTolerances(
            rtol=None if "ksp_rtol" in self._options else 1e-12 if natural else min(rtol, 0.9),
            atol=None if "ksp_atol" in self._options else natural * np.sqrt(energy),
            max_it=None if "ksp_max_it" in self._options else most,
        )
        x = b.duplicate()
        # The actions are lent for this solve alone. Python's collector cannot see through a shell,
        # and in parallel PETSc loses track of objects that are dropped while it destroys one.
        root, (matrix, inverse) = self._root, self._shells
        matrix.action = lambda step: operator(step / root) / root
        inverse.action = lambda r: self._preconditioner(r * root) * root
        self._ksp.solve(b / root, x)
        matrix.action = inverse.action = None
        for shell in self._shells:
            shell.raise_failure()
        reason = self._ksp.getConvergedReason()
        check_outcome(reason, x, self._subject)
        return x / self._root, reason, self._ksp.getIterationNumber()
