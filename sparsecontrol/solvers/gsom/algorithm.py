"""The generalised second-order method for f(x) + β‖Cx‖₁.

De los Reyes and Merino, "An enriched second-order method for nonconvex composite sparse
optimization problems". Equation numbers are the paper's, and docs/gsom.md gives the reason for
each safeguard.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sparsecontrol.checks import positive, whole_number
from sparsecontrol.composite.problem import SCALE_FLOOR, Composite, Iterate, Point
from sparsecontrol.errors import SolveError, SparseControlError
from sparsecontrol.linalg.collective import global_max, global_sum
from sparsecontrol.linalg.linear_solver import suits_factorisation
from sparsecontrol.linalg.options import LinearOptions
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.penalties.separable import Separable
from sparsecontrol.solvers.gsom.min_subgradient import MinSub
from sparsecontrol.solvers.gsom.projection import FactorisedProjection, IterativeProjection
from sparsecontrol.solvers.gsom.stacked_operator import StackedOperator
from sparsecontrol.solvers.gsom.step import CompositeStep
from sparsecontrol.solvers.method import NO_DESCENT, Iterates, SecondOrder, Settings
from sparsecontrol.solvers.newton.globalization import InertiaCorrection
from sparsecontrol.solvers.newton.hessians import HessianSource
from sparsecontrol.solvers.newton.model import Effort, Indefinite, QuadraticModel, model_scales

# The first and the largest default βΓ, as multiples of the curvature of f.
_FIRST_GAMMA, _LARGEST_GAMMA = 1e4, 1e10
# γ grows while the enriched rows absorb more than this share of a step's energy.
_ENRICHED_SHARE = 1e-3
_MOST_SHIFTS = 30
_MOST_FUTILE = 2
# Without safeguards, a run that has been locked ends after this many steps that gain so little.
_MOST_CREEPING, _CREEPING = 3, 1e-2
_LOCKED = (
    "the printed method has stalled, as it does where the rows at zero outnumber the unknowns and "
    "lock the projection. It needs safeguards=True here"
)
_UNGUARDED = (
    "no step of the printed method lowers the objective any further, as when the rows at zero "
    "lock the projection. Try safeguards=True with the default enrichment"
)
# A solve that is cut short still gives a direction to search.
_MOST_KRYLOV_STEPS = 5000
# MinSub ends when a round lowers the norm by less than this share: at first, and in a stall.
_ROUGH, _THOROUGH = 2e-2, 1e-6
# The "≈ 0" of (19), as a share of the largest entry of the subgradient.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, kw_only=True)
class GSOM(SecondOrder):
    """Algorithm 1: Newton steps on the smallest subgradient, enriched and then projected.

    Args:
        enrichment: The paper's γ, which may be 0. The default starts from the problem's scale
            and grows as the descent needs.
        active_set: Whether entries that are optimal already stay out of the system, as in §3.5.
        blocks: The number of Schwarz blocks, for ``linear_solver="schwarz"``. The default, and
            the least, is one a rank.
        overlap: By how many layers of neighbours each Schwarz block is widened. The default is 1.
        hessian, memory: See `SecondOrder`.
        safeguards: False takes the enriched matrix as printed, and solves once a step.
    """

    name: ClassVar[str] = "gsom"
    default_iterations: ClassVar[int] = 1000

    enrichment: float | None = None
    active_set: bool = True
    blocks: int | None = None
    overlap: int | None = None
    safeguards: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.enrichment not in (None, 0):
            positive(self.enrichment, "enrichment, unless it is 0,")
        for name, value, least in (("blocks", self.blocks, 1), ("overlap", self.overlap, 0)):
            if value is not None:
                whole_number(value, name, least)

    def _obstacle(self, problem: Composite) -> str | None:
        if not problem.has_convex_penalty:
            return "takes no concave penalty"
        if any(term.group > 1 or term.on_state for term in problem.terms):
            return "takes no penalty on groups, no isotropic total variation and no L1Misfit"
        return super()._obstacle(problem)

    def _iterate(self, problem: Composite, settings: Settings) -> Iterates:
        settings.linear = self._linear(problem, settings)
        return _Run(self, problem, settings).run()

    def _linear(self, problem: Composite, settings: Settings) -> LinearOptions:
        """The user's linear solver, with the blocks and the overlap as PETSc options."""
        options, chosen = settings.linear, {}
        if self.blocks is not None:
            chosen["pc_asm_blocks"] = max(
                min(self.blocks, problem.space.size), problem.space.comm.size
            )
        if self.overlap is not None:
            chosen["pc_asm_overlap"] = self.overlap
        if chosen and options.kind != "schwarz":
            raise SparseControlError('blocks and overlap need linear_solver="schwarz".')
        if options.kind in ("pcg", "gmres", "schwarz"):
            chosen["ksp_max_it"] = _MOST_KRYLOV_STEPS
        return LinearOptions(options.kind, chosen | dict(options.petsc))


class _Run:
    """One run of Algorithm 1."""

    def __init__(self, method: GSOM, problem: Composite, settings: Settings) -> None:
        self._method, self._problem, self._settings = method, problem, settings
        self._resumed = settings.rtol < settings.goal
        space, point = problem.space, problem.first
        self._rows = StackedOperator(space, [t for t in problem.terms if t.operator is not None])
        plain = [term for term in problem.terms if term.operator is None]
        self._separable = Separable(space, plain, problem.lower, problem.upper)

        self._scales = model_scales(problem, point, [self._rows.term])
        self._unit = self._scales.units[0]
        self._inertia = InertiaCorrection(self._scales.curvature, 1e-3, 4, negligible=1e-6)
        self._enrichment = (
            _FIRST_GAMMA * self._unit if method.enrichment is None else method.enrichment
        )
        self._guarded = method.safeguards and self._enrichment > 0

        self._curvatures = HessianSource(problem, method, self._scales.along_slope)
        hessian = self._curvatures.at(point)
        # Unless the Hessian is a sparse matrix, the user's choice of solver is meant for the PDE.
        linear = settings.linear if hessian.complete else LinearOptions()
        self._projection = (
            FactorisedProjection(space, self._rows, hessian.dimension)
            if suits_factorisation(space.size, hessian.dimension, linear)
            else IterativeProjection(space, self._rows)
        )
        self._system, self._effort = settings.newton_system(space), Effort()
        self._steps = self._safeguarded = 0
        self._still = np.zeros(len(space.weights), bool)
        self._scale = SCALE_FLOOR * problem.gradient_scale

    def run(self) -> Iterates:
        """Yield the iterates."""
        problem, point, guess = self._problem, self._problem.first, 0 * self._rows.weights
        sub = self._smallest(problem.origin, guess)
        self._scale = max(sub.norm, self._scale)
        if point is not problem.origin:
            sub = self._smallest(point, guess)
        details: dict[str, float] = {}
        futile, creeping, locked = 0, 0, False
        while True:
            yield self._report(point, sub, guess, details)
            step, outcome = self._advance(point, sub)  # lines 4 to 6
            guess = np.clip(step.multipliers, -1, 1)
            futile = futile + 1 if step.safeguarded and self._gains(step, outcome) <= 1e-12 else 0
            locked |= step.locked and not self._method.safeguards
            creeping = creeping + 1 if locked and self._gains(step, outcome) < _CREEPING else 0
            if outcome is None or futile > _MOST_FUTILE or creeping > _MOST_CREEPING:
                # The point may be optimal, and only its ξ too rough to show it.
                sub.offer(guess)
                sub.solve(self._settings.rtol * self._scale, _THOROUGH)
                if (
                    last := self._report(point, sub, guess, details)
                ).residual <= self._settings.rtol:
                    yield last
                return _LOCKED if locked else NO_DESCENT if self._guarded else _UNGUARDED
            self._steps, self._safeguarded = self._steps + 1, self._safeguarded + step.safeguarded
            self._curvatures.moved(point, outcome[0])
            self._still = outcome[0].x.array_r == point.x.array_r
            point, sub = outcome[0], self._smallest(outcome[0], guess)  # line 3
            details = self._details(step) | {"step": outcome[1]}

    def _smallest(self, point: Point, guess: Array) -> MinSub:
        space, x = self._problem.space, point.x.array_r
        self._rows.note(x)
        slope = space.slope(point.gradient)
        sub = MinSub(space, self._rows, self._separable, self._projection, x, slope, guess)
        sub.solve(self._settings.rtol * self._scale, _ROUGH)
        return sub

    def _advance(self, point: Point, sub: MinSub) -> tuple[CompositeStep, CompositeStep.Outcome]:
        """Search, with more curvature for as long as the matrix is indefinite."""
        hessian, frozen = self._curvatures.at(point), self._frozen(sub)
        self._inertia.decrease()
        for _ in range(_MOST_SHIFTS):
            model = QuadraticModel(
                system=self._system,
                effort=self._effort,
                scales=self._scales,
                x=sub.x,
                slope=sub.slope,
                hessian=hessian,
                shift=self._inertia.shift,
                separable=self._separable,
                terms=[self._rows.term],
                images=[sub.image[:, None]],
            )
            step = CompositeStep(self._problem, point, sub, model, self._enrichment, frozen)
            try:
                outcome = self._search(step)
            except Indefinite:
                self._raise_enrichment()  # Theorem 2
                self._inertia.increase()
                continue
            if step.enriched_share > _ENRICHED_SHARE:
                self._raise_enrichment()  # Theorem 1
            return step, outcome
        return step, None

    def _search(self, step: CompositeStep) -> CompositeStep.Outcome:
        if not self._guarded:
            return step.plain()
        # An iterative solver that fails on a large γ may succeed with the safeguard's small one.
        with suppress(SolveError):
            if outcome := step.pinned():
                return outcome
        objective, target = self._problem.objective(step.point), 0.5 * self._settings.rtol
        return step.safeguard(
            lambda fall: (target * self._depth(objective - fall), target * self._scale)
        )

    def _gains(self, step: CompositeStep, outcome: CompositeStep.Outcome) -> float:
        """What a step gained, as a share of the `_depth`."""
        if outcome is None:
            return 0.0
        before, after = (self._problem.objective(point) for point in (step.point, outcome[0]))
        return (before - after) / (self._depth(after) or 1e-300)

    def _raise_enrichment(self) -> None:
        if self._method.enrichment is None:
            self._enrichment = min(10 * self._enrichment, _LARGEST_GAMMA * self._unit)

    def _frozen(self, sub: MinSub) -> Mask:
        """The set (20) of entries in rows that vanish, where the subgradient (19) does too."""
        size = np.abs(sub.smallest)
        optimal = size <= _NEGLIGIBLE * global_max(self._problem.space.comm, size)
        if self._method.safeguards:  # The rest is optimal only until its neighbours move.
            optimal &= self._still
        return optimal & self._rows.touched(sub.active) & self._method.active_set

    def _depth(self, objective: float) -> float:
        """The size to which a duality gap is relative: the fall from zero, or the objective."""
        return min(abs(self._problem.origin_objective - objective), abs(objective))

    def _details(self, step: CompositeStep) -> dict[str, float]:
        comm, (rows, entries) = self._problem.space.comm, self._system.largest_factor()
        return {
            "enrichment": step.enrichment,
            "shift": step.model.shift,
            "frozen": global_sum(comm, step.frozen),
            "settled": step.safeguarded,
            "solves": self._effort.solves,
            "solve_seconds": global_max(comm, self._effort.seconds),
            "krylov": self._system.iterations,
            "factor_rows": rows,
            "factor_entries": entries,
        }

    def _report(
        self, point: Point, sub: MinSub, guess: Array, details: dict[str, float]
    ) -> Iterate:
        """The iterate, whose residual is that of MinSub or of ``guess``, whichever is smaller."""
        objective = self._problem.objective(point)
        residual, signs, zero = sub.norm / self._scale, sub.signs, sub.image == 0
        # MinSub is inexact where rows are nearly zero. The step's multipliers may close the gap.
        gap = self._rows.gap(sub.image, guess)
        gap /= self._depth(objective) + gap or 1.0
        certified = max(gap, sub.space.norm(sub.subgradient(guess)) / self._scale)
        if certified < residual:
            residual, signs, zero = certified, guess, zero | (np.abs(guess) < 1)
        by_rows = zip(self._rows.split(signs), self._rows.split(zero), strict=True)
        parts = [
            (np.sign(sub.x), sub.x == 0) if term.operator is None else next(by_rows)
            for term in self._problem.terms
        ]
        duals, zeros = [part[0][:, None] for part in parts], [part[1] for part in parts]
        return Iterate(point.x, objective, residual, details, duals, zeros, remark=self._remark())

    def _remark(self) -> str:
        if not self._safeguarded:
            return ""
        steps = f"last {self._steps}" if self._resumed else self._steps
        return (
            f"The augmented Lagrangian safeguard took {self._safeguarded} of the {steps} "
            f"steps, and the paper's algorithm {self._steps - self._safeguarded}."
        )
