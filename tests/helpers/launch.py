"""Start Python in other processes, under mpirun or alone."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
# With more ranks than cores, MPICH's waiting ranks must sleep, or each message costs a time slice.
SHARE_CORES = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
}


def start(*arguments, ranks=1, cwd=ROOT, env=None):
    """Start ``python arguments`` in a process group of its own."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    crowded = ranks > 1 and ranks * WORKERS > (os.cpu_count() or 1)
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (SHARE_CORES if crowded else {}) | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def run(*arguments, ranks=1, cwd=ROOT, env=None, timeout=500):
    """Run ``python arguments`` to its end. A hang fails the test."""
    process = start(*arguments, ranks=ranks, cwd=cwd, env=env)
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        out, err = process.communicate()
        raise AssertionError(f"no end after {timeout} s\n{out}\n{err}") from None
    except BaseException:  # The test's own time limit, or Ctrl-C.
        os.killpg(process.pid, signal.SIGTERM)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)
