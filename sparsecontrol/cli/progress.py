"""Progress lines, and the signals that ask a run to stop."""

import os
import signal
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from mpi4py import MPI

from sparsecontrol.linalg.collective import global_any

_FORMATS = {"objective": ".10e", "residual": ".2e", "seconds": ".1f", "support_fraction": ".4f"}
# Launchers pass a signal on, so that one key press may arrive twice.
_ECHO_SECONDS = 1.0


def say(comm: MPI.Comm, text: str, stream: TextIO | None = None, end: str = "\n") -> None:
    """Print from rank 0. A reader that has gone, such as ``head``, does not end the run."""
    if comm.rank == 0:
        stream = stream or sys.stdout
        try:
            print(text, file=stream, end=end, flush=True)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class ProgressTable:
    """Prints one line a row, under a header that comes with the first."""

    def __init__(self, comm: MPI.Comm, columns: tuple[str, ...]) -> None:
        self._comm = comm
        self._columns = columns
        self._widths: list[int] = []

    def show(self, row: Mapping[str, Any]) -> None:
        """Print a row."""
        cells = [
            format(row[name], _FORMATS.get(name, ".4e"))
            if isinstance(row.get(name), float)
            else str(row.get(name, "-"))
            for name in self._columns
        ]
        if not self._widths:
            pairs = zip(self._columns, cells, strict=True)
            self._widths = [max(len(name), len(cell) + 1) for name, cell in pairs]
            self._line([name.replace("_", " ").replace("pde", "PDE") for name in self._columns])
        self._line(cells)

    def _line(self, cells: list[str]) -> None:
        padded = (cell.rjust(width) for cell, width in zip(cells, self._widths, strict=True))
        say(self._comm, "  ".join(padded))


class StopRequest:
    """Turns Ctrl-C and SIGTERM into a request that the run honours at its next step."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._since: float | None = None

    def made(self) -> bool:
        """Whether any rank has had a signal. Collective."""
        return global_any(self._comm, self._since is not None)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Catch the signals for the length of the block."""
        numbers = (signal.SIGINT, signal.SIGTERM)
        earlier = [signal.signal(number, self._receive) for number in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, earlier, strict=True):
                signal.signal(number, handler or signal.SIG_DFL)

    def _receive(self, number: int, frame: object) -> None:
        if self._since is None:
            self._since = time.monotonic()
            if self._comm.rank == 0:
                with suppress(OSError):
                    os.write(2, b"Stopping after this step. Press Ctrl-C again to stop at once.\n")
        elif number == signal.SIGINT and time.monotonic() - self._since > _ECHO_SECONDS:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
