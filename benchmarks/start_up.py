"""A small study from the command line, beside a release; and the share of the mesh check.

Forms and bytecode are cached by a first run that does not count. The runs take turns.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run(checkout, scratch, arguments, **variables):
    """The seconds on the clock and of the processor, child processes included."""
    environment = os.environ | variables | {"PYTHONPATH": str(checkout)}
    environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{scratch}/bytecode"}
    command = [sys.executable, "-m", "sparsecontrol", *arguments, "-o", f"{scratch}/out"]
    began, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, cwd=checkout, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", type=Path, help="the folder of a checkout of the release")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cold", action="store_true", help="compile the forms in every run")
    options = parser.parse_args()
    if not (options.release / "sparsecontrol").is_dir():
        parser.error(f"{options.release} holds no package sparsecontrol")
    study = ["solve", "demos/platen.toml"]
    entrants = {
        "release": (options.release.resolve(), study),
        "this checkout": (ROOT, study),
        "without the mesh check": (ROOT, [*study, "--no-mesh-check"]),
    }
    times = {name: [] for name in entrants}
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(options.repeats + 1):
            for name, (checkout, arguments) in entrants.items():
                cache = {"XDG_CACHE_HOME": tempfile.mkdtemp(dir=scratch)} if options.cold else {}
                times[name].append(run(checkout, scratch, arguments, **cache))
    medians = {
        name: [statistics.median(column) for column in zip(*rows[1:], strict=True)]
        for name, rows in times.items()
    }
    print("| | seconds | processor seconds | times as fast |\n|---|---|---|---|")
    for name, (clock, processor) in medians.items():
        print(f"| {name} | {clock:.2f} | {processor:.2f} | {medians['release'][0] / clock:.2f} |")


if __name__ == "__main__":
    main()
