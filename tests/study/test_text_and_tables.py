import csv
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsecontrol import SparseControlError
from sparsecontrol.files.text import decode, locate, read_text
from sparsecontrol.io.tables import write_table
from sparsecontrol.study.tables.targets import read_measurements

POINTS = [[0.25, 0.5, 0], [1, -0.125, 0]]
VALUES = [[21.5], [-3e-2]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    file = tmp_path_factory.mktemp("tables") / "probes.csv"

    def read(text, columns=()):
        file.write_bytes(text.encode())
        return read_measurements(file, list(columns), 2, 1)

    return read


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding, end):
    text = 'on = "Kühlkörper"\n# 20 °C, 5 €\n'
    assert decode(text.replace("\n", end).encode(encoding)) == text


def test_a_line_pasted_in_another_encoding():
    assert decode("Kühler\n".encode() + "20 °C".encode("cp1252")) == "Kühler\n20 °C"


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "binary").write_bytes(b"PK\3\4\0\0" + bytes(range(1, 200)))
    (tmp_path / "large").write_text("x" * 1001)
    for name, said in {
        "binary": "not a text",
        "large": "limit",
        "": "folder",
        "no": "No such",
    }.items():
        with pytest.raises(SparseControlError, match=said):
            read_text(tmp_path / name, 1000)


def test_a_path_from_windows_or_macos(tmp_path):
    file = tmp_path / "My Meshes" / unicodedata.normalize("NFD", "pièce.msh")
    file.parent.mkdir()
    file.touch()
    assert locate(tmp_path, "my meshes\\Pièce.MSH") == file
    assert locate(tmp_path, "absent.msh") == tmp_path / "absent.msh"


@pytest.mark.parametrize(
    "text",
    [
        "x,y,value\n0.25,0.5,21.5\n1,-0.125,-3e-2\n",
        "no,x,y,value\n,m,m,°C\n#1,0.25,0.5,21.5\n#2,1,-0.125,-0.03\n",
        "x;y;value\n0,25;0,5;21,5\n1;-0,125;-3E-02",
        'x,y,value\n"0,25","0,5","21,5"\n1,"-0,125","-0,03"\n',
        "sep=;\nProbes, rig 2;;\n;;\nX (m);Y [m];T (°C);\n0.25;0.5;21.5;\n;;\n1;−0.125;-.03;\n\n",
        "Readings by x and y\nprobe\ttemp\ty\tx\nA\t21.5\t0.5\t0.25\nB\t-0.03\t-0.125\t1\n",
        "# x (m)  y (m)  value\n 0.25  0.5  21.5\n# moved\n 1  -0.125  -0.03\n",
        '"id" , "x" , "y", "z", "value"\n1, 0.25, 0.5, 0, +21.5\n2, 1, -0.125, 0, -0.03\n',
    ],
)
def test_tables_as_people_save_them(read, text):
    points, values = read(text)
    np.testing.assert_array_equal(points, POINTS)
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize("number", ["1.234,5", "1,234.5", "1\u202f234,5", "1'234.5"])
def test_thousands_that_cannot_be_decimals(read, number):
    assert read(f"x;y;value\n0;0;{number}")[1] == [[1234.5]]


def test_a_column_by_name(read):
    assert read("x,y,Before,After\n0,0,1,2\n", ["after"])[1] == [[2]]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0.25,0.5,21.5\n", "Add a header such as x,y,value"),
        ("x,y,value\n", "no rows"),
        ("x,y,value\n0,25,0,5,21,5\n", "line 2: there are more cells"),
        ("x,y,value\n0,0,1\n\n0,1\n", "line 4: 'value' is empty"),
        ("x,y,value\n0,0,21 C\n", "line 2: '21 C' under 'value' is not a number"),
        ("x,y,value\n#DIV/0!,0,1\n0,0,1\n", "line 2: '#DIV/0!' under 'x'"),
        ("x,y,value\n0,0,nan\n", "not a number"),
        ("x,y,value\n0,0,1e999\n", "too large"),
        ("x;y;value\n0,5;0,5;1.200\n", "one decimal mark"),
        ('x,y,value\n0,1,"1,200"\n', "thousands"),
        ("x,y,before,after\n0,0,1,2\n", "'before', 'after'. Name the column"),
        ("x,y,x,value\n0,0,1,2\n", "two columns"),
        ('x,y,value,note\n0,0,1,"a\n0,1,2,b\n', "line 2 has no partner"),
    ],
)
def test_ambiguous_tables(read, text, said):
    with pytest.raises(SparseControlError) as caught:
        read(text)
    assert said in str(caught.value)
    assert "probes.csv" in str(caught.value)


@settings(max_examples=150)
@given(st.text('01.,;"\n e-#', max_size=30))
def test_any_body_gives_finite_numbers_or_a_message(read, body):
    try:
        _, values = read("x,y,value\n" + body)
    except SparseControlError as error:
        assert "probes.csv" in str(error)
    else:
        assert np.isfinite(values).all()


def test_written_text_stays_text_and_numbers_keep_their_digits(tmp_path):
    write_table(tmp_path / "t.csv", [{"name": "=1+1,x", "value": -1 / 3}], ["name", "value"])
    with open(tmp_path / "t.csv") as stream:
        (row,) = csv.DictReader(stream)
    assert row["name"] == "'=1+1,x"
    assert float(row["value"]) == -1 / 3
