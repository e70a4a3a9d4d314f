"""The wavy problem up to a million unknowns: time, memory and the gain from a second rank.

Each case is a process of its own, so that peak memory is its own.
"""

import resource
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

from race import ours, p1, parser, poisson, wavy

CASES = [(2, 250, 1), (2, 500, 1), (2, 1000, 1), (2, 1000, 2), (3, 62, 1), (3, 99, 1)]


def one_case(dimension, n):
    ours(lambda: poisson(*p1(3, dimension), wavy, 2e-5, 9.4e-4))
    space, wall = p1(n, dimension)
    run = ours(lambda: poisson(space, wall, wavy, 2e-5, 9.4e-4))
    comm = MPI.COMM_WORLD
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    if comm.rank == 0:
        size = f"{dimension}D | {(n + 1) ** dimension:,} | {comm.size}"
        figures = (
            f"{run.seconds[-1]:.1f} | {memory:.2f} | {len(run.seconds) - 1} | {run.solves[-1]}"
        )
        print(f"| {size} | {figures} |")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--case", type=int, nargs=2, metavar=("DIMENSION", "CELLS"))
    arguments = arguments.parse_args()
    if arguments.case:
        return one_case(*arguments.case)
    print("| domain | unknowns | ranks | seconds | peak GB | iterations | PDE solves |")
    print("|---|---|---|---|---|---|---|", flush=True)
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    for dimension, n, ranks in [(2, 8, 2)] if arguments.quick else CASES:
        command = [mpirun, "-n", ranks, sys.executable, __file__, "--case", dimension, n]
        subprocess.run(list(map(str, command)), check=True)


if __name__ == "__main__":
    main()
