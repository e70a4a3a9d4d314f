"""Up to a million unknowns: time, memory and the gain from a second rank.

Each case is a process of its own, so that peak memory is its own.
"""

import resource
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

from race import ours, p1, parser, poisson, smooth, wavy

# The dimension, the cells a side, the ranks, and α.
CASES = [(2, n, 1, 2e-5) for n in (250, 500, 1000)] + [(2, 1000, 2, 2e-5), (3, 62, 1, 2e-5)]
CASES += [(3, 99, ranks, 2e-5) for ranks in (1, 2)]
CASES += [(2, 128, 1, 0), (2, 256, 1, 0), (3, 20, 1, 0), (3, 32, 1, 0)]


def one_case(dimension, n, alpha):
    target, beta = (wavy, 9.4e-4) if alpha else (smooth, 1e-3)
    ours(lambda: poisson(*p1(3, dimension), target, alpha, beta))
    space, wall = p1(n, dimension)
    run = ours(lambda: poisson(space, wall, target, alpha, beta))
    comm = MPI.COMM_WORLD
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    if comm.rank == 0:
        size = f"{dimension}D | {alpha:g} | {(n + 1) ** dimension:,} | {comm.size}"
        figures = (
            f"{run.seconds[-1]:.1f} | {memory:.2f} | {len(run.seconds) - 1} | {run.solves[-1]}"
        )
        print(f"| {size} | {figures} |")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--case", type=int, nargs=2, metavar=("DIMENSION", "CELLS"))
    arguments.add_argument("--alpha", type=float, default=2e-5)
    arguments = arguments.parse_args()
    if arguments.case:
        return one_case(*arguments.case, arguments.alpha)
    print("| domain | α | unknowns | ranks | seconds | peak GB | iterations | PDE solves |")
    print("|---" * 8 + "|", flush=True)
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    for dimension, n, ranks, alpha in [(2, 8, 2, 2e-5)] if arguments.quick else CASES:
        command = [mpirun, "-n", ranks, sys.executable, __file__, "--case", dimension, n]
        subprocess.run(list(map(str, [*command, "--alpha", alpha])), check=True)


if __name__ == "__main__":
    main()
