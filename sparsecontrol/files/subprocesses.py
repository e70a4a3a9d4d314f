"""Run a script in a process of its own, for libraries that crash instead of raising."""

import os
import signal
import subprocess
import sys
from pathlib import Path

_TIMEOUT = 900  # seconds


def run_isolated(script: Path, folder: Path, *arguments: str) -> str | None:
    """Run a script inside ``folder``. Return ``None``, or why it failed.

    The scripts must not import this package, which would start MPI a second time.
    """
    # -P keeps the script's folder off the module path, where its files would hide other modules.
    command = [os.path.abspath(sys.executable), "-P", str(script)]
    try:
        done = subprocess.run(
            [*command, *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    if done.returncode < 0:
        return f"it crashed: {signal.strsignal(-done.returncode)}"
    if done.returncode:
        return (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
    return None
