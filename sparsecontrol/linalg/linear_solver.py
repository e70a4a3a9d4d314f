"""Sparse linear solves that are set up once, reused, and never fail silently."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from sparsecontrol.errors import SolveError, SparseControlError
from sparsecontrol.linalg.chebyshev import chebyshev
from sparsecontrol.linalg.collective import global_any, global_max
from sparsecontrol.linalg.incomplete import IncompleteCholesky
from sparsecontrol.linalg.matrices import Action, is_symmetric, product
from sparsecontrol.linalg.options import LinearOptions, configured, reason_name
from sparsecontrol.linalg.space import Mat, Vec

# Sizes above which factors take more time and memory than multigrid, by mesh dimension.
DIRECT_LIMIT = {1: np.inf, 2: 4_000_000, 3: 100_000}
# Up to here on one rank, PETSc's own Cholesky back-substitutes several times faster than MUMPS,
# which pays for its slower factorisation after some twenty solves.
_NATIVE_LIMIT = {1: np.inf, 2: 150_000, 3: 5_000}
# Iterative solves go nearly to rounding, since `converged` is measured through them.
TIGHT = 1e-12
# The errors by which MUMPS says that pivoting outgrew its estimate of the workspace.
_OUT_OF_ROOM = (-8, -9, -17, -20)
# All its errors for want of memory, and the only two that speak of the matrix.
_OUT_OF_MEMORY = (*_OUT_OF_ROOM, -5, -7, -11, -12, -13, -14, -15, -19)
_SINGULAR = (-6, -10)
# PETSc's own factorisations take pivots below a fixed size for zero, whatever the units.
_ANY_UNITS = {"pc_factor_zeropivot": 1e-200, "sub_pc_factor_zeropivot": 1e-200, "ksp_atol": 1e-200}

# An early restart makes GMRES stagnate on stiff systems. Its basis grows only as it is needed, to
# this many numbers on a rank, within these lengths.
_BASIS, _RESTARTS = 1e8, (100, 500)

# A few stiff rows can hide from the estimate of the largest eigenvalue. Chebyshev's smoother then
# amplifies them, and the multigrid cycle is indefinite although the matrix is not.
_WARY = {"pc_gamg_esteig_ksp_max_it": 40, "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.3"}


def suits_factorisation(size: int, dimension: int, options: LinearOptions) -> bool:
    """Whether a system of this size is to be solved directly."""
    return options.kind == "direct" or (options.kind == "auto" and size <= DIRECT_LIMIT[dimension])


class LinearSolver:
    """A PETSc KSP for one matrix, whose values may change while its pattern stays.

    Args:
        matrix: The matrix.
        options: The user's choice of solver.
        subject: What the system is, for messages.
        dimension: That of the mesh behind the matrix, which decides how much factors fill in.
        symmetric: Whether the matrix is symmetric, if known.
        many_solves: Whether the set-up will serve dozens of solves rather than a few.
        tuning: PETSc options that override the defaults, and yield to the user's.
        after: The solver of a similar matrix, whose experience this one takes over.
    """

    def __init__(
        self,
        matrix: Mat,
        options: LinearOptions,
        subject: str,
        *,
        dimension: int = 2,
        symmetric: bool | None = None,
        many_solves: bool = False,
        tuning: dict[str, Any] | None = None,
        after: "LinearSolver | None" = None,
    ) -> None:
        self.subject, self._failed = subject, False
        self.symmetric = is_symmetric(matrix) if symmetric is None else symmetric
        size = matrix.getSize()[0]
        positive = not global_any(matrix.comm.tompi4py(), matrix.getDiagonal().array_r <= 0)
        definite = self.symmetric and positive
        if not size:
            defaults = {"ksp_type": "preonly", "pc_type": "none"}
        # Multigrid needs a positive diagonal, which saddle point systems such as Stokes lack.
        elif suits_factorisation(size, dimension, options) or (
            options.kind == "auto" and not positive
        ):
            native = many_solves and definite and matrix.comm.size == 1
            defaults = _direct(
                self.symmetric, native and size <= _NATIVE_LIMIT[dimension], dimension
            )
        else:
            defaults = _iterative(options.kind, self.symmetric, dimension, size / matrix.comm.size)
        self._incomplete: IncompleteCholesky | None = None
        own_choice = any("pc_" in key for key in options.petsc)
        if size and definite and options.kind in ("pcg", "gmres") and not own_choice:
            self._incomplete = IncompleteCholesky()
            if after is not None and after._incomplete is not None:
                self._incomplete = after._incomplete
                self._incomplete.refine(after.ksp)
            defaults |= self._incomplete.options()
        self._options = _merged(_ANY_UNITS | defaults | (tuning or {}), dict(options.petsc))
        self.matrix = matrix
        self.ksp: PETSc.KSP = self._create(matrix)
        self.direct: bool = self.ksp.getType() == "preonly"
        self.update(matrix)

    def _create(self, matrix: Mat) -> PETSc.KSP:
        ksp = PETSc.KSP().create(matrix.comm)
        with configured(ksp, self._options, self.subject):
            ksp.setOperators(matrix)
            ksp.setFromOptions()
        ksp.setComputeSingularValues(ksp.getType() == "cg" and ksp.pc.getType() == "gamg")
        return ksp

    def fits(self, matrix: Mat) -> bool:
        """Whether `update` can take ``matrix``: the same object, and no less symmetric."""
        return matrix is self.matrix and (not self.symmetric or is_symmetric(matrix))

    def update(self, matrix: Mat) -> None:
        """Set up for new values. The same matrix object keeps its symbolic factorisation."""
        self.matrix, self._spectrum = matrix, (np.inf, 0.0)
        if self._incomplete and self._incomplete.refine(self.ksp):
            self._options |= self._incomplete.options()
            self.ksp = self._create(matrix)
        elif self._failed:  # Such factors report failure from then on, whatever the new values are.
            self.ksp = self._create(matrix)
        with configured(self.ksp, self._options, self.subject):
            if self._incomplete:
                self._incomplete.factorise(self.ksp, matrix)
            else:
                self.ksp.setOperators(matrix)
                self.ksp.setUp()
                self.ksp.pc.setUpOnBlocks()
        factor = self._mumps()
        status = 0 if factor is None else factor.getMumpsInfog(1)
        self._failed = global_any(
            matrix.comm.tompi4py(), status < 0 or self.ksp.pc.getFailedReason()
        )
        if factor is not None and status in _OUT_OF_ROOM and factor.getMumpsIcntl(14) < 10_000:
            self._options["mat_mumps_icntl_14"] = 4 * factor.getMumpsIcntl(14) + 20
            self.update(matrix)
        elif self._failed:
            self._check_resources()

    def _check_resources(self) -> None:
        """Raise if the factors failed for another cause than a singular matrix.

        It is no `SolveError`, since a shorter step or a shift would not help.
        """
        factor = self._mumps()
        status = 0 if factor is None else factor.getMumpsInfog(1)
        short = self.ksp.pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY
        if status in _OUT_OF_MEMORY or global_any(self.matrix.comm.tompi4py(), short):
            code = f" (MUMPS error {status})" if status < 0 else ""
            raise SparseControlError(
                f"The factors of {self.subject} do not fit in memory{code}. "
                'Use linear_solver="multigrid", or a coarser mesh.'
            )
        if status < 0 and status not in _SINGULAR:
            raise SparseControlError(
                f"MUMPS failed on {self.subject} with error {status}. "
                "Check petsc_options, or use another linear_solver."
            )

    def _mumps(self) -> Mat | None:
        pc = self.ksp.pc
        uses_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
        return pc.getFactorMatrix() if uses_mumps else None

    def negative_pivots(self) -> int:
        """The number of negative eigenvalues if the factorisation tells, and otherwise zero."""
        factor = self._mumps()
        return factor.getMumpsInfog(12) if factor is not None and self.symmetric else 0

    def largest_factor(self) -> tuple[int, int]:
        """The rows and stored entries of the factor, or of the largest block's. Else zeros."""
        pc, comm = self.ksp.pc, self.matrix.comm.tompi4py()
        blocks = [ksp.pc for ksp in pc.getASMSubKSP()] if pc.getType() == "asm" else [pc]
        kinds = ("lu", "cholesky", "ilu", "icc")
        factors = [block.getFactorMatrix() for block in blocks if block.getType() in kinds]
        rows = global_max(comm, [factor.getSize()[0] for factor in factors])
        return int(rows), int(global_max(comm, [factor.getInfo()["nz_used"] for factor in factors]))

    def approximate_inverse(self, error: float) -> Action | None:
        """A fixed number of multigrid cycles, or None unless CG has shown what those achieve."""
        (low, high), pc = self._spectrum, self.ksp.pc
        if not 0 < low < high or "ksp_rtol" in self._options:
            return None

        def cycle(r: Vec) -> Vec:
            pc.apply(r, z := r.duplicate())
            return z

        # Lanczos sees the spectrum from the inside.
        return chebyshev(self.matrix, cycle, (0.98 * low, 1.02 * high), error)

    def attempt(
        self, b: Vec, *, transpose: bool = False, rtol: float = TIGHT, guess: Vec | None = None
    ) -> tuple[Vec, int]:
        """Solve, and return PETSc's reason for stopping beside the result."""
        warm = guess is not None and not self.direct
        x = guess.copy() if guess is not None and warm else b.duplicate()
        self.ksp.setInitialGuessNonzero(warm)
        if "ksp_rtol" not in self._options:
            # GMRES lowers the residual first where that gains least. For as good a Newton step as
            # CG's, it has to go further.
            further = self._incomplete is not None and self.ksp.getType() == "gmres"
            self.ksp.setTolerances(rtol=min(rtol, max(rtol**1.5, 1e-6)) if further else rtol)
        try:
            (self.ksp.solveTranspose if transpose and not self.symmetric else self.ksp.solve)(b, x)
        except PETSc.Error:  # MUMPS refuses to use the factors of some singular matrices.
            if not self.direct:
                raise
            if not self._failed:
                self._check_resources()
            return x, PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
        reason = self.ksp.getConvergedReason()
        indefinite = reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC
        if indefinite and self.ksp.pc.getType() == "gamg" and not _WARY.keys() & self._options:
            self._options |= _WARY
            self.ksp = self._create(self.matrix)
            self.update(self.matrix)
            return self.attempt(b, transpose=transpose, rtol=rtol)
        if reason > 0 and self.ksp.getComputeSingularValues() and self.ksp.getIterationNumber():
            high, low = self.ksp.computeExtremeSingularValues()
            self._spectrum = min(low, self._spectrum[0]), max(high, self._spectrum[1])
        return x, reason

    def solve(
        self, b: Vec, *, transpose: bool = False, rtol: float = TIGHT, guess: Vec | None = None
    ) -> Vec:
        """Solve with the matrix or its transpose, or raise a `SolveError`."""
        x, reason = self.attempt(b, transpose=transpose, rtol=rtol, guess=guess)
        if reason > 0 and np.isfinite(x.norm()):
            return x
        if not np.isfinite(b.norm()):
            raise SolveError(f"The right-hand side of {self.subject} holds NaN or infinity.")
        if self.direct:
            raise self._singular()
        raise SolveError(
            f"The linear solve of {self.subject} failed with "
            f"{reason_name(PETSc.KSP.ConvergedReason, reason)} after "
            f"{self.ksp.getIterationNumber()} iterations. The equation may be singular, as when "
            'boundary conditions are missing. If it is not, use linear_solver="direct".'
        )

    def _random_load(self) -> Vec:
        b = self.matrix.createVecLeft()
        b.array_w[:] = np.random.default_rng(b.comm.rank).uniform(0.5, 1.5, b.local_size)
        return b

    def is_quick(self, iterations: int) -> bool:
        """Whether so many iterations gain six digits on a random load."""
        most = self.ksp.max_it
        self.ksp.setTolerances(max_it=iterations)
        reason = self.attempt(self._random_load(), rtol=1e-6)[1]
        quick = reason > 0 and self.ksp.getIterationNumber() <= iterations
        self.ksp.setTolerances(max_it=most)
        return bool(quick)

    def check_regular(self) -> None:
        """Raise if the matrix is singular, which rounding often hides from a factorisation."""
        b = self._random_load()
        x = self.solve(b, rtol=1e-6)
        if self.direct and (product(self.matrix, x) - b).norm() > 1e-3 * b.norm():
            raise self._singular()

    def _singular(self) -> SolveError:
        return SolveError(
            f"The linear solve failed because {self.subject} is singular. Check that boundary "
            "conditions fix its solution: a pure Neumann problem needs a Dirichlet, Robin or "
            "reaction term, a solid needs supports, and an enclosed flow needs a pressure value."
        )


def _direct(symmetric: bool, native: bool, dimension: int) -> dict[str, Any]:
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if native or not PETSc.Sys.hasExternalPackage("mumps"):
        return options | {"pc_factor_mat_ordering_type": "nd"}
    # In 2D approximate minimum fill gives factors as small as dissection does, much sooner.
    # ICNTL(13) keeps the count of negative pivots right in parallel.
    mumps = {"mat_mumps_icntl_7": 2 if dimension < 3 else 7, "mat_mumps_icntl_13": 1}
    return options | mumps | {"pc_factor_mat_solver_type": "mumps"}


def _iterative(kind: str, symmetric: bool, dimension: int, rows: float) -> dict[str, Any]:
    use_cg = symmetric and kind != "gmres"
    options: dict[str, Any] = {"ksp_type": "cg" if use_cg else "gmres", "ksp_max_it": 10_000}
    if use_cg:  # Its error falls steadily even while its residual grows by orders of magnitude.
        options["ksp_divtol"] = 1e300
    else:
        options["ksp_gmres_restart"] = int(np.clip(_BASIS / rows, *_RESTARTS))
        # Rounding in a badly conditioned Newton system would pass for a breakdown at a restart.
        options["ksp_gmres_breakdown_tolerance"] = 1e10
        options["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
    if kind in ("pcg", "gmres"):
        return options | {
            "pc_type": "bjacobi",
            "sub_pc_type": "icc" if use_cg else "ilu",
            "sub_pc_factor_shift_type": "positive_definite" if use_cg else "nonzero",
        }
    if kind == "schwarz":
        # PETSc's default, restricted Schwarz, is not symmetric and would break CG.
        return options | {
            "pc_type": "asm",
            "pc_asm_type": "basic",
            "sub_pc_type": "cholesky" if symmetric else "lu",
            "sub_pc_factor_mat_ordering_type": "nd",
        }
    options |= {"pc_type": "gamg", "pc_gamg_threshold": 0.02 / dimension}
    options["ksp_max_it"] = 5000 if use_cg else 1000
    # New values can move the stiff regions, and aggregates made for the old ones then fail.
    options["pc_gamg_reuse_interpolation"] = False
    if not symmetric:
        options |= {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "bjacobi"}
    return options


def _merged(defaults: dict[str, Any], chosen: dict[str, Any]) -> dict[str, Any]:
    """The user's options over the defaults, where a new preconditioner keeps a fitting KSP."""
    if chosen.get("pc_type") not in (None, "lu", "cholesky") and defaults["ksp_type"] == "preonly":
        defaults = {"ksp_type": "gmres"}
    return defaults | chosen
