"""The layouts for the counts 1, 2, … in turn, each tuned on the true equation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsecontrol.composite.problem import as_error
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.model.candidates import Candidates
from sparsecontrol.placement.model.job import Job
from sparsecontrol.placement.model.sources import Source
from sparsecontrol.placement.outcome import Outcome
from sparsecontrol.placement.results import Layout, Placement
from sparsecontrol.placement.strategy import Strategy
from sparsecontrol.placement.strengths.tuning import TOLERANCE, Design, tune, untuned
from sparsecontrol.solvers.callbacks import Hooks

# For a nonlinear equation: the linearisations for one count, those with a whole search, and the
# share of the cost that another need not win.
_LINEARISATIONS, _WHOLE_SEARCHES, _AT_REST = 12, 2, 1e-5


class Counts:
    """The layouts so far. All methods are collective.

    Args:
        job: The problem.
        candidates: The devices that may be added.
        layouts: Those of an earlier run.
        solves: The problem's count of PDE solves before this run.

    Attributes:
        design: That of the last layout.
    """

    def __init__(
        self, job: Job, candidates: Candidates, layouts: list[Layout], solves: int
    ) -> None:
        self._job, self._candidates, self._layouts = job, candidates, layouts
        self._strategy = Strategy(job, candidates)
        self._earlier_scans = layouts[-1].iterations if layouts else 0
        self._uncounted = solves - (layouts[-1].pde_solves if layouts else 0)
        self.design = untuned(job, job.free)

    @property
    def _placed(self) -> Sequence[Source]:
        return self.design.sources[len(self._job.free) :]

    def _effort(self) -> dict[str, Any]:
        return {
            "iterations": self._earlier_scans + self._strategy.scans,
            "pde_solves": self._job.system.equation.solves - self._uncounted,
        }

    def resume(self) -> None:
        """Tune the devices of the last layout of an earlier run."""
        if not self._layouts:
            return
        job, last = self._job, self._layouts[-1]
        sources = job.free + [self._stored(position) for position in last.positions]
        given = [x for s, x in zip(job.given, last.given, strict=False) if s not in job.fixed]
        try:
            start = [
                np.reshape(values, (len(job.rest), len(job.system.lengths), source.width))
                for source, values in zip(sources, given + last.strengths, strict=True)
            ]
        except ValueError:
            raise SparseControlError(
                "The strengths in start do not fit. It must come from a run with the same devices, "
                "cases and steps."
            ) from None
        self.design = tune(job, sources, start)

    def _stored(self, position: list[float]) -> Source:
        device = replace(self._candidates.device, position=position)
        try:
            source = self._job.sources.given(device)
        except SparseControlError:
            source = None
        slack = 1e-9 if device.shape is None else 1e-2
        if source is None or not np.allclose(
            source.centre[: len(position)], position, 0, slack * self._job.sources.extent
        ):
            raise SparseControlError(
                f"start has a device at {position}, where none can stand. It must come from a run "
                "with the same mesh, region and shape."
            )
        return source

    def advance(self, most: int, hooks: Hooks) -> bool:
        """Find the layouts that are missing up to ``most`` devices, unless the callback objects."""
        if not self._layouts and not self._job.system.linear:
            self.design = tune(self._job, self._job.free)
        for count in range(len(self._layouts) + 1, most + 1):
            if len(self._placed) <= count - 3:  # Two counts have found no use for another device.
                layout = replace(self._layouts[-1], count=count)
            else:
                self.design, settled = self._search(count, count == most)
                layout = self._layout(count, settled)
            self._layouts.append(layout)
            if hooks.has_callback:
                Outcome(self._job, self.design).show()
            if hooks.report(layout):
                return count == most
        return True

    def _admissible(self) -> list[Source]:
        """The devices of the last layout. Those that a release let overhang are moved inside."""
        room, sources = self._candidates.room, list(self._placed)
        if self._candidates.device.shape is None or room.allows(
            [s.body for s in sources if s.body]
        ):
            return sources
        bodies = room.settle(np.array([source.centre for source in sources])) or []
        return list(filter(None, map(self._candidates.shaped, bodies)))

    def _search(self, count: int, last: bool) -> tuple[Design, bool]:
        earlier = self._admissible()
        kept = self.design if self._layouts and earlier == list(self._placed) else None
        if self._job.system.linear:
            found, settled = self._strategy.find(count, earlier, last)
            design = self._tune(found, self.design)
        else:
            design, settled = self._relinearise(count, earlier)
        return kept if kept and kept.beats(design) else design, settled

    def _relinearise(self, count: int, found: list[Source]) -> tuple[Design, bool]:
        """Search on the equation as linearised at the latest design, until the layout rests."""
        latest, best, finder = self.design, None, self._strategy.general
        for done in range(_LINEARISATIONS):
            bases = latest.bases()
            if done < _WHOLE_SEARCHES:
                found, settled = finder.find(count, found, bases)
            else:
                found, settled = finder.adjust(found, bases)
            latest = self._tune(found, latest)
            if best and not latest.beats(best, _AT_REST):
                return latest if latest.beats(best) else best, settled
            best = latest
        return latest, False

    def _tune(self, found: list[Source], near: Design) -> Design:
        """The design with these devices, in ascending order of their coordinates."""
        job, free = self._job, len(self._job.free)
        keys = np.reshape([source.centre for source in found], (-1, 3)) / job.sources.extent
        found = [found[k] for k in np.lexsort(np.round(keys * (1e6 / np.pi)).T[::-1])]
        # A nonlinear equation starts with each old strength at the nearest new device.
        shape = len(job.rest), len(job.system.lengths)
        start = [np.zeros((*shape, source.width)) for source in found]
        for k, old in enumerate(near.sources[free:] if found else [], free):
            gaps = [np.linalg.norm(source.centre - old.centre) for source in found]
            start[np.argmin(gaps)] += near.strengths(k)
        return tune(job, job.free + found, [near.strengths(k) for k in range(free)] + start)

    def _arrays(self, outcome: Outcome) -> tuple[Array, Array]:
        """The positions and the strengths of the placed devices."""
        job, gdim = self._job, self._job.system.problem.state.function_space.mesh.geometry.dim
        sizes = len(job.rest), len(job.system.lengths), job.sources.channels.components
        axes = outcome.axes(self._candidates.device)
        shape = [size for size, kept in zip(sizes, axes, strict=True) if kept]
        return (
            np.reshape([source.centre for source in self._placed], (-1, 3))[:, :gdim],
            np.reshape([outcome.plain(source) for source in self._placed], (-1, *shape)),
        )

    def _layout(self, count: int, settled: bool) -> Layout:
        outcome = Outcome(self._job, self.design)
        positions, strengths = self._arrays(outcome)
        return Layout(
            count=count,
            positions=positions.tolist(),
            strengths=strengths.tolist(),
            tracking_error=as_error(self.design.cost),
            converged=settled and self.design.converged,
            violation=self.design.violation,
            given=[outcome.plain(source).tolist() for source in self._job.given],
            **self._effort(),
        )

    def result(
        self, count: int, overhang: bool, floor: float | None, notes: list[str]
    ) -> Placement:
        """Show the last layout, and describe it."""
        outcome, layouts = Outcome(self._job, self.design), self._layouts
        positions, strengths = self._arrays(outcome)
        unsettled = [e.count for e in layouts if not e.converged and e.violation <= TOLERANCE]
        if len(layouts) < count:
            message = f"Stopped after {len(layouts)} of {count} counts. "
            message += "Pass the layouts as start to go on."
        else:
            message = f"Placed {len(positions)} of at most {count} devices."
            message += " No further one was found to lower the error." * (len(positions) < count)
            message += outcome.remarks(floor)
            if unsettled:
                message += (
                    f" Not converged for the counts {unsettled}: the effects of some devices may "
                    "be too alike. Set a spacing or limits."
                )
        return Placement(
            positions=positions,
            strengths=strengths,
            layouts=layouts,
            converged=len(layouts) == count and not unsettled and self.design.converged,
            message=message,
            warnings=outcome.warnings(overhang) + notes,
            floor=floor,
            **self._effort(),
            **outcome.figures(),
        )
