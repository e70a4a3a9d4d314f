"""Time and memory against an earlier release, where users wait: 3D, small α, and time.

Each case of each version is a process of its own, so that its peak memory is its own.
"""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (must load the MPI library before DOLFINx does)

import numpy as np
from race import ours, p1, parser, poisson, smooth, wavy

# The dimension, the cells a side, and α.
CASES = ["3,48,2e-5", "3,99,2e-5", "2,256,0", "3,32,0", "3,48,1e-7"]


def problem(dimension, n, alpha):
    """The wavy target for a moderate α and the smooth one for a small, times sin πz in 3D."""
    flat, beta = (wavy, 9.4e-4) if alpha > 1e-5 else (smooth, 1e-3)
    target = flat if dimension == 2 else lambda x: flat(x) * np.sin(np.pi * x[2])
    return poisson(*p1(n, dimension), target, alpha, beta)


def one_case(case):
    dimension, n, alpha = case.split(",")
    ours(lambda: problem(int(dimension), 3, 1e-2))  # Compiles the forms.
    run = ours(lambda: problem(int(dimension), int(n), float(alpha)))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps([run.seconds[-1], memory, run.objective]))


def measured(case, checkout):
    command = [sys.executable, __file__, str(checkout), "--one", case]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])


def main():
    arguments = parser(__doc__)
    arguments.add_argument("release", type=Path, help="the folder of a checkout of the release")
    arguments.add_argument("cases", nargs="*", default=CASES, help="such as 3,48,2e-5")
    arguments.add_argument("--one", help="run this case here")
    options = arguments.parse_args()
    if options.one:
        return one_case(options.one)
    print("| dimension, cells, α | seconds | the release's | ratio | peak GB | the release's |")
    print("|---|---|---|---|---|---|", flush=True)
    for case in ["2,8,0"] if options.quick else options.cases:
        now, then = (
            measured(case, path.resolve()) for path in (Path(__file__).parents[1], options.release)
        )
        assert abs(now[2] / then[2] - 1) < 1e-7
        times = f"{now[0]:.1f} | {then[0]:.1f} | {then[0] / now[0]:.1f}"
        print(f"| {case} | {times} | {now[1]:.2f} | {then[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
