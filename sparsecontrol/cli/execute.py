"""A command on a study, from its file to its output folder."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from sparsecontrol.cli.checkpoint import Checkpoint
from sparsecontrol.cli.path import run_path
from sparsecontrol.cli.place import run_place
from sparsecontrol.cli.progress import StopRequest, say
from sparsecontrol.cli.report.output import write_output
from sparsecontrol.cli.run import Outcome, Run
from sparsecontrol.cli.solve import run_solve
from sparsecontrol.cli.trust import check_mesh, warn_of_reach
from sparsecontrol.cli.tune import run_tune
from sparsecontrol.errors import SolveError, SparseControlError
from sparsecontrol.io.lock import locked
from sparsecontrol.io.publish import check_writable
from sparsecontrol.study.model import Model
from sparsecontrol.study.study import Study, read_study
from sparsecontrol.study.syntax.section import blame

_COMMANDS = {"solve": run_solve, "path": run_path, "place": run_place}


def execute(
    command: str,
    file: Path,
    folder: Path,
    resume: bool,
    placement: dict[str, Any],
    mesh_check: bool | None,
    comm: MPI.Comm,
) -> bool:
    """Run a command and write its results, and tell whether it converged.

    Args:
        command: ``solve``, ``path`` or ``place``.
        file: The study file.
        folder: The output folder.
        resume: Whether to go on from the folder's checkpoint, if it has one.
        placement: Keys of ``[placement]`` that the command line overrides.
        mesh_check: In place of that key of ``[solver]``, unless it is None.
        comm: The ranks that share the work.
    """
    study = read_study(file, comm, placement)
    if mesh_check is not None:
        study = replace(study, mesh_check=mesh_check)
    with blame(file):
        _check_suits(command, study)
    with locked(folder, comm), _noting_warnings() as noted:
        check_writable(folder, comm)
        with blame(file):
            model = Model(study, comm)
        checkpoint = Checkpoint(folder, study, command, comm)
        earlier = checkpoint.recall() if resume else None
        if resume:
            say(
                comm,
                "Resuming from the checkpoint." if earlier else "No checkpoint: starting afresh.",
            )
        stop = StopRequest(comm)
        with stop.listening():
            run = Run(model, checkpoint, stop, earlier)
            with blame(file):
                outcome = _run(command, run)
            outcome.figures["message"] = study.constraints.in_own_words(outcome.figures["message"])
            say(comm, outcome.figures["message"])
            for sentence in outcome.figures.get("warnings", []):
                warnings.warn(sentence, stacklevel=1)
            warn_of_reach(model, outcome)
            outcome.figures.update(check_mesh(run, outcome), warnings=list(noted))
            written = write_output(folder, command, model, outcome)
    for name, path in written.items():
        say(comm, f"{name}: {path}")
    return bool(outcome.figures["converged"])


def _run(command: str, run: Run) -> Outcome:
    study = run.model.study
    try:
        return (run_tune if command == "solve" and study.devices else _COMMANDS[command])(run)
    except SolveError as error:
        raise SparseControlError(f"{error}{study.equation.failure_hint}") from None


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Show each warning of the block once, and keep its text."""
    noted: list[str] = []
    show = warnings.showwarning

    def note(message: Any, *details: Any) -> None:
        if str(message) not in noted:
            noted.append(str(message))
            show(message, *details)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        yield noted


def _check_suits(command: str, study: Study) -> None:
    if command == "place" or (command == "solve" and study.devices):
        _check_suits_devices(command, study)
        return
    advice = "it needs devices. Run place, or add [[device]] tables and run solve."
    for misplaced, message in (
        (study.devices, "[[device]]: path varies a field. Run solve or place, or remove them."),
        (study.cases, f"[[case]]: {advice}"),
        (study.target and study.target.ignore, f"[target] ignore: {advice}"),
    ):
        if misplaced:
            raise SparseControlError(message)
    if command == "solve" and study.penalties and not study.penalties[0].weight_key:
        raise SparseControlError(f"{study.penalties[0].key}: give weight or relative_weight.")


def _check_suits_devices(command: str, study: Study) -> None:
    if not study.target:
        raise SparseControlError("[pde] type: a flow has no devices. Use solve or path.")
    if study.target.l1:
        raise SparseControlError('[target] norm: devices track in the norm "l2". Remove the key.')
    if command == "place" and not study.placement["actuators"]:
        raise SparseControlError("[placement] actuators: add it, or pass --actuators K.")
