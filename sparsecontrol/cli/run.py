"""What the commands share: the model, the checkpoint, and the outcome they hand back."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from sparsecontrol.cli.checkpoint import Checkpoint
from sparsecontrol.cli.progress import StopRequest
from sparsecontrol.composite.result import Result
from sparsecontrol.placement import Placement, Tuning
from sparsecontrol.study.figures import Response
from sparsecontrol.study.model import Model

type Row = dict[str, Any]
type Design = Tuning | Placement

INTERRUPTED = "Stopped by a signal. Run the same command with --resume to go on."
#: The attributes of a result that go into the summary as they are.
SCALARS = (
    "objective",
    "converged",
    "message",
    "method",
    "iterations",
    "pde_solves",
    "residual",
    "support_fraction",
)


@dataclass(frozen=True)
class Run:
    """One command on one study. ``earlier`` is what the run that it continues had noted."""

    model: Model
    checkpoint: Checkpoint
    stop: StopRequest
    earlier: dict[str, Any] | None

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the run."""
        return self.model.context.comm


@dataclass(frozen=True)
class Sheet:
    """A table of results, which becomes ``name``.csv.

    Attributes:
        name: The stem of its files.
        rows: Its rows.
        columns: The columns that the file has even if there is no row. Others follow them.
        panels: Pairs of columns, (horizontal, vertical), to plot in ``name``.png.
    """

    name: str
    rows: list[Row]
    columns: tuple[str, ...]
    panels: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Outcome:
    """What a command found.

    Attributes:
        figures: The scalars of the summary, ``converged`` and ``message`` among them.
        fields: Functions by name, or lists of them over time.
        sheets: Tables.
        solution: What the solver returned.
        responses: The answer in each load case. A flow has none.
        texts: Further files, by name.
    """

    figures: Row
    fields: dict[str, Any]
    sheets: list[Sheet]
    solution: Result | Design
    responses: list[Response]
    texts: dict[str, str] = field(default_factory=dict)
