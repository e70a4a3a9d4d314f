"""Long runs survive: signals keep the last iterate, and --resume goes on from it."""

import errno
import fcntl
import itertools
import os
import signal

import pytest
from launch import run, start
from workbench import COMM, SMOOTH, SMOOTH_OBJECTIVE

from sparsecontrol import load_result
from sparsecontrol.cli import checkpoint
from sparsecontrol.cli.progress import ProgressTable
from sparsecontrol.io.lock import locked

ENDLESS = SMOOTH + 'solver = { method = "ista", rtol = 1e-300, max_iterations = 1e9 }'


@pytest.fixture
def signal_at(monkeypatch):
    """Send the last rank a signal as a given line of progress is printed."""

    def arrange(line, number=signal.SIGTERM):
        lines = itertools.count(1)

        def show(table, row):
            if next(lines) == line and COMM.rank == COMM.size - 1:
                signal.raise_signal(number)

        monkeypatch.setattr(ProgressTable, "show", show)

    return arrange


@pytest.mark.parallel
def test_ctrl_c_keeps_the_iterate_and_the_earlier_results(bench, signal_at):
    whole = bench.run(SMOOTH)
    signal_at(3, signal.SIGINT)
    assert bench.status(SMOOTH) == 1
    stopped = bench.summary()
    assert (stopped["converged"], stopped["iterations"]) == (False, 2)
    assert "--resume" in stopped["message"]
    assert load_result(bench.out / "previous").objective == whole["objective"]

    resumed = bench.run("# A comment changes nothing.\n" + SMOOTH, "--resume")
    assert resumed["objective"] == pytest.approx(SMOOTH_OBJECTIVE, rel=1e-8)
    history = bench.table("history")
    assert [int(row["iteration"]) for row in history] == list(range(resumed["iterations"] + 1))
    assert float(history[2]["objective"]) == pytest.approx(stopped["objective"], rel=1e-12)
    assert bench.run(SMOOTH, "--resume")["iterations"] == resumed["iterations"]


def test_resume_refuses_another_problem_and_keeps_its_results(bench, capsys):
    bench.run(SMOOTH, "--resume")  # With no checkpoint it starts afresh.
    before = {file: file.read_bytes() for file in bench.out.iterdir()}
    assert bench.status(SMOOTH.replace("1e-3", "2e-3"), "--resume") == 2
    assert "another study" in capsys.readouterr().err
    assert bench.status(SMOOTH, "--resume", command="path") == 2
    assert "another command" in capsys.readouterr().err
    assert {file: file.read_bytes() for file in bench.out.iterdir()} == before


@pytest.mark.parametrize(
    ("command", "table", "flags"), [("path", "path", []), ("place", "tradeoff", ["--actuators=3"])]
)
def test_a_resumed_series_equals_a_whole_one(bench, signal_at, command, table, flags):
    study = SMOOTH.replace("32", "12") + "path = { steps = 4, smallest = 0.1 }"

    def errors():
        return [float(row["tracking_error"]) for row in bench.table(table)]

    whole, expected = bench.run(study, *flags, command=command), errors()
    signal_at(2)
    assert bench.status(study, *flags, command=command) == 1
    assert errors() == pytest.approx(expected[:2], rel=1e-7)
    for _ in range(2):  # The second time, nothing is left to do.
        resumed = bench.run(study, "--resume", *flags, command=command)
        assert errors() == pytest.approx(expected, rel=1e-7)
        assert resumed["tracking_error"] == pytest.approx(whole["tracking_error"], rel=1e-7)


@pytest.mark.parametrize(("command", "flags"), [("path", []), ("place", ["--actuators=3"])])
def test_a_series_gathers_no_checkpoint_before_one_is_due(bench, monkeypatch, command, flags):
    saved = []
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 1e12)
    monkeypatch.setattr(
        checkpoint, "save_checkpoint", lambda *given: saved.append(len(given[2]["rows"]))
    )
    study = SMOOTH.replace("32", "12") + "path.steps = 3\nplacement.floor = false"
    bench.run(study, *flags, command=command)
    assert saved == [1, 3]


def test_a_run_holds_its_folder_until_it_is_killed_and_resumes_on_more_ranks(bench, capsys):
    bench.write("study.toml", ENDLESS)
    arguments = ("-m", "sparsecontrol", "solve", bench.study, "-o", bench.out)
    with start(*arguments) as process:
        try:
            lines = list(itertools.islice(process.stdout, 5))
            assert bench.status(ENDLESS.replace("1e9", "1")) == 2
            assert f"{bench.out} is in use by another run" in capsys.readouterr().err
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    assert len(lines) == 5
    assert not (bench.out / "summary.json").exists()

    bench.write("study.toml", SMOOTH)
    done = run(*arguments, "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Resuming") == 1
    assert bench.summary()["objective"] == pytest.approx(SMOOTH_OBJECTIVE, rel=1e-8)
    assert bench.table("history")[0]["method"] == "ista"
    assert not (bench.out / ".lock").exists()


@pytest.mark.parallel
def test_a_folder_in_use_is_refused_on_every_rank_and_left_as_it_is(bench):
    with locked(bench.out, COMM):
        assert bench.status(SMOOTH) == 2
        assert [file.name for file in bench.out.iterdir()] == [".lock"]
        COMM.barrier()


def test_a_file_system_without_locks_gets_a_warning(bench, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    bench.run(SMOOTH.replace("32", "4"))
    assert "has no locks" in capsys.readouterr().err


def test_a_closed_pipe_does_not_end_the_run(bench):
    bench.write("study.toml", SMOOTH)
    with start("-m", "sparsecontrol", "solve", bench.study, "-o", bench.out) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)
    assert bench.summary()["objective"] == pytest.approx(SMOOTH_OBJECTIVE, rel=1e-8)
