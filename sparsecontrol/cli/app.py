"""The ``sparsecontrol`` command."""

import argparse
import contextlib
import gc
import io
import math
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

from sparsecontrol import __version__
from sparsecontrol.checks import MAX_ACTUATORS
from sparsecontrol.cli.example import write_example
from sparsecontrol.cli.execute import execute
from sparsecontrol.cli.mesh import mesh_report
from sparsecontrol.cli.progress import say
from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import failing_together, on_root
from sparsecontrol.linalg.ranks import ABORTED, abort

CONVERGED, NOT_CONVERGED, BAD_INPUT, CRASHED, ABANDONED = 0, 1, 2, ABORTED, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command on all ranks, and return its exit status."""
    comm = MPI.COMM_WORLD
    if arguments is None:  # The process is this command's, so what it has imported is never freed.
        gc.freeze()
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), failing_together(comm):
            warnings.showwarning = lambda message, *_: _complain(comm, f"warning: {message}")
            try:
                return _dispatch(_parse(arguments, comm), comm)
            except KeyboardInterrupt:
                if comm.size > 1:  # Ranks that wait in MPI do not see the key.
                    abort(ABANDONED)
                return ABANDONED
    except SparseControlError as error:
        _complain(comm, f"error: {error}")
        return BAD_INPUT
    except MemoryError:
        _complain(comm, "error: out of memory. Use a coarser mesh.")
        return BAD_INPUT
    except Exception:
        with contextlib.suppress(BrokenPipeError):
            traceback.print_exc()
        return CRASHED
    finally:
        say(comm, "", end="")  # What argparse printed must not meet a closed pipe at exit.


def _complain(comm: MPI.Comm, text: str) -> None:
    say(comm, f"sparsecontrol: {text}", sys.stderr)


def _dispatch(options: argparse.Namespace, comm: MPI.Comm) -> int:
    if options.command == "mesh":
        chosen = {"size": options.size, "picture": options.picture, "as_json": options.json}
        say(comm, mesh_report(options.file, comm, **chosen))
        return CONVERGED
    if options.command == "init":
        study = on_root(comm, lambda: write_example(options.folder))
        say(comm, f"Wrote {study} and its mesh. Next: sparsecontrol solve {study}")
        return CONVERGED
    flags = {name: getattr(options, name, None) for name in ("actuators", "radius")}
    placement = {name: value for name, value in flags.items() if value is not None}
    files = options.study, options.output
    done = execute(options.command, *files, options.resume, placement, options.mesh_check, comm)
    return CONVERGED if done else NOT_CONVERGED


def _count(text: str) -> int:
    if not (text.isdecimal() and 1 <= float(text) <= MAX_ACTUATORS):
        raise argparse.ArgumentTypeError(f"give a whole number from 1 to {MAX_ACTUATORS}")
    return int(text)


def _length(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError("give a number above zero, such as 0.01")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SparseControlError(f"{message}. See {self.prog} --help.")


def _parse(arguments: Sequence[str] | None, comm: MPI.Comm) -> argparse.Namespace:
    # An abbreviated flag would stop working as soon as a similar one is added.
    parser = _Parser(
        prog="sparsecontrol",
        description="Sparse optimal control of PDEs. Every command also runs under mpirun.",
        epilog="Exit status: 0 converged, 1 not converged (results are written), 2 bad input.",
        allow_abbrev=False,
    )
    version = f"sparsecontrol {__version__}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    def study_command(name: str, text: str) -> argparse.ArgumentParser:
        sub = command(name, text)
        sub.add_argument("study", type=Path, help="the study file (TOML)")
        sub.add_argument(
            "-o", "--output", type=Path, default="out", metavar="FOLDER", help="default: out"
        )
        sub.add_argument("--resume", action="store_true", help="go on from the last checkpoint")
        sub.add_argument(
            "--mesh-check",
            action=argparse.BooleanOptionalAction,
            help="check the answer with finer elements; default: yes",
        )
        return sub

    init = command("init", "write a commented example study with its mesh")
    init.add_argument("folder", type=Path, nargs="?", default=".", help="default: here")
    mesh = command("mesh", "list the cells, regions and boundaries of a mesh")
    mesh.add_argument("file", type=Path, help="the mesh file")
    mesh.add_argument("--json", action="store_true", help="print JSON")
    mesh.add_argument(
        "--size", type=_length, metavar="H", help="the size of a STEP file's cells, in its units"
    )
    mesh.add_argument(
        "--picture",
        type=Path,
        nargs="?",
        const=Path("groups.png"),
        metavar="IMAGE",
        help="draw the groups with their names; default: groups.png",
    )
    study_command("solve", "find the sparse control for the study's penalty")
    study_command("path", "trade tracking error against sparsity, over a range of weights")
    place = study_command("place", "place a given number of actuators")
    place.add_argument("--actuators", type=_count, metavar="K", help="place at most this many")
    place.add_argument("--radius", type=_length, metavar="R", help="their radius; default: points")

    with contextlib.redirect_stdout(sys.stdout if comm.rank == 0 else io.StringIO()):
        return parser.parse_args(arguments)
