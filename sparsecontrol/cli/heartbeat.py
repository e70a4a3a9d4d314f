"""Signs of life from a search that has nothing to show for a while."""

import time

from mpi4py import MPI

from sparsecontrol.cli.progress import StopRequest, say

_SILENCE = 15.0  # seconds


class Heartbeat:
    """Names the present task whenever it has been silent for long."""

    def __init__(self, comm: MPI.Comm, stop: StopRequest, task: str) -> None:
        self._comm, self._stop = comm, stop
        self._task, self._began, self._lines = task, time.monotonic(), 0

    def begin(self, task: str) -> None:
        """Go on to another task."""
        self._task, self._began, self._lines = task, time.monotonic(), 0

    def stopped(self) -> bool:
        """Print a line if one is due, and tell whether a signal has come. Collective."""
        seconds = time.monotonic() - self._began
        if seconds // _SILENCE > self._lines:
            self._lines = int(seconds // _SILENCE)
            say(self._comm, f"{self._task}: {seconds:.0f} s so far.")
        return self._stop.made()
