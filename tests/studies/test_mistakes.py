"""Mistakes that only show on the mesh: status 2, and one message with the file and the key."""

import pytest
from workbench import COMM, SMOOTH, two_materials

pytestmark = pytest.mark.parallel

MESH = 'mesh.file = "halves.msh"\n'
TARGET = "target.value = 1\n"
BASE = MESH + TARGET


def message(capsys):
    """The one line that rank 0 printed. Other ranks print nothing."""
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", int(COMM.rank == 0))
    return COMM.bcast(err)


@pytest.mark.parametrize(
    ("study", "said"),
    [
        (BASE + "pde.conductivity = -1", "[pde] conductivity: it is -1. Make it finite and above"),
        (BASE + "pde.conductivity = '0.99 - x*y'", "[pde] conductivity: it is -"),
        (BASE + "pde.source = 'sqrt(x + y - 0.1)'", "[pde] source: it is NaN at (0.0"),
        (BASE + "pde.conductivity.stahl = 1", "no value for cells of 'Kühl körper'"),
        (BASE + "pde.source = {3 = 1, 4 = 1, 5 = 2}", "'3' and '5' overlap"),
        (BASE + "pde.source.stal = 1", "[pde] source: There is no region 'stal'"),
        (BASE + "pde.velocity = [1, 0, 0]", "[pde] velocity: it has 3 component(s)"),
        (BASE + "control.region = 'unused'", "[control] region: The region 'unused' is empty"),
        (BASE + "control.region = 'left'", "Write boundary ="),
        (BASE + "boundary = {on = 'rim', dirichlet = 0}", "[boundary] on: There is no boundary"),
        (BASE + "boundary = {on = 1, dirichlet = '1/x'}", "[boundary] dirichlet: it is inf"),
        (BASE + "boundary = {on = 1, robin.coefficient = -1}", "robin coefficient: it is -1"),
        (BASE + "control.boundary = 'left'", "[control] boundary: the state is held there"),
        (BASE + "mesh.refine = 20", "[mesh]: refine = 20 asks for more than the limit"),
        (TARGET + "mesh.unit_square = 1_000_000", "more than the limit"),
        (TARGET + "mesh.file = 'absent.msh'", "absent.msh"),
        (TARGET + "mesh.file = 'cut.msh'", "cut.msh"),
        (MESH + "target.value = 'log(x)'", "[target] value: it is -inf at (0, "),
        (MESH + "target.field = 'T'", "[target] field: the mesh stores no field 'T'. It has: 'me"),
        (
            MESH + "target.file = 'far.csv'",
            "far.csv: The measurement point (250, 0.5) lies outside",
        ),
        (MESH + "target.file = 'absent.csv'", "[target] file: Cannot read"),
    ],
    ids=lambda value: value[-25:],
)
def test_mistake_in_a_study(bench, capsys, study, said):
    bench.write("cut.msh", two_materials()[:900])
    bench.write("far.csv", "x,y,value\n0.5,0.5,1\n250,0.5,1\n")
    assert bench.status(study) == 2
    text = message(capsys)
    assert said in text
    assert str(bench.study) in text
    assert not list(bench.out.glob("*"))


def test_an_output_folder_that_cannot_be_written(bench, capsys):
    bench.write("out", "a file is in the way")
    assert bench.status(SMOOTH) == 2
    assert f"Cannot write {bench.out}" in message(capsys)


@pytest.mark.parametrize(
    ("command", "flags", "said"),
    [
        ("solve", ["--res"], "unrecognized arguments: --res"),
        ("slove", [], "'solve'"),
        ("place", [], "--actuators"),
        ("place", ["--actuators", "0"], "--actuators"),
        ("place", ["--actuators", "2", "--radius", "nan"], "--radius"),
    ],
)
def test_mistake_on_the_command_line(bench, capsys, command, flags, said):
    assert bench.status(SMOOTH, *flags, command=command) == 2
    assert said in message(capsys)
