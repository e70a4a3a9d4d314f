"""What the commands share: the model, the checkpoint, and the outcome they hand back."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from sparsecontrol.cli.checkpoint import Checkpoint
from sparsecontrol.cli.progress import StopRequest
from sparsecontrol.study.model import Model

type Row = dict[str, Any]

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
    """A table of results, which becomes ``name``.csv and a section of the report.

    Attributes:
        name: The stem of its files.
        heading: Its heading in the report.
        rows: Its rows.
        columns: The columns that the file has even if there is no row. Others follow them.
        panels: Pairs of columns, (horizontal, vertical), to plot in ``name``.png.
        labels: A name for each row. The report then numbers them, as the picture does devices.
    """

    name: str
    heading: str
    rows: list[Row]
    columns: tuple[str, ...]
    panels: tuple[tuple[str, str], ...] = ()
    labels: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    """What a command found.

    Attributes:
        figures: The scalars of the summary, ``converged`` and ``message`` among them.
        fields: Functions by name, or lists of them over time.
        sheets: Tables.
        marks: Arguments of `plot` that mark devices, a plug or a limit in the picture.
        texts: Further files, by name.
    """

    figures: Row
    fields: dict[str, Any]
    sheets: list[Sheet]
    marks: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
