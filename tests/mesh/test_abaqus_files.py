"""Each keyword that makes, moves or groups nodes and elements is understood or refused."""

import numpy as np
import pytest
from mesh_checks import SAMPLES, box, middles, noted
from sample_meshes import size, two_blocks, written

from sparsecontrol import SparseControlError

# Four unit squares on nodes 1 to 9, row by row.
PLATE = (SAMPLES / "abaqus_node_surface.inp").read_text().partition("*Surface")[0]
NODES, ELEMENTS = PLATE[: PLATE.index("*Element")], PLATE[PLATE.index("*Element") :]
LEFT = [(0, 0.5), (0, 1.5)]


@pytest.fixture
def read(shared_path):
    return lambda text: noted(written(shared_path / "m.inp", text))


@pytest.mark.parallel
def test_several_instances_are_moved_then_turned_and_keep_their_sets_apart(read):
    domain, notes = read(f"""*Part, name=P
{PLATE}*Nset, nset=Edge
1, 4, 7
*Elset, elset=Edge
1, 3
*Elset, elset=Low, generate
1, 2
*End Part
*Part, name=Empty
*End Part
*Part, name=Spare
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=P
*End Instance
*Instance, name="B 2", part=P
5., 0., 0.
4., 0., 0., 4., 0., 1., 90.
*End Instance
*Instance, name=C, part=Empty
0., -3., 0.
{PLATE}*End Instance
*Node
1, 9., 9., 9.
*Element, type=MASS, elset=Weight
1, 1
*Element, type=SPRINGA
2, 1, A.9
*Elset, elset=Both, instance=A
4,
*Elset, elset=Both
"B 2".Low, C.1
*Elset, elset=_top, internal, instance="B 2"
4,
*Surface, type=ELEMENT, name=Top
_top, S3
*Tie, name=glue
Top, Top
*End Assembly
""")
    assert box(domain) == [[0, -3], [4, 3]]
    areas = {name: size(domain, name) for name in domain.regions}
    assert areas == pytest.approx({"Both": 4, "A.Low": 2, "B 2.Low": 2, "A": 4, "B 2": 4, "C": 4})
    assert {name: middles(domain, name) for name in domain.boundaries} == {
        "Top": [(2, 2.5)],
        "A.Edge": LEFT,
        "B 2.Edge": [(2.5, 1), (3.5, 1)],
    }
    for note in ("1 MASS, 1 SPRINGA", "without *TIE", "'SPARE'", "3 parts that share no"):
        assert note in notes


def test_a_set_of_a_part_yields_its_name_to_one_of_the_assembly(read):
    text = (
        (SAMPLES / "cae_same_name.inp").read_text().replace("1, 4, 7\n*Elset", "1, 2, 4, 5\n*Elset")
    )
    domain, _ = read(text.replace("1, 3\n*End", "1\n*End"))
    assert [size(domain, name) for name in ("Set-1", "P-1.Set-1")] == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("*Surface, name=s\n1, s4\n3,S4", LEFT),
        ("*Elset, elset=e\n1\n*Surface, name=s\ne,", [(0, 0.5), (0.5, 0)]),
        ("*Nset, nset=n, gen\n1, 7, 3\n*Surface, name=s, type=node\nn, 1.", LEFT),
        ("*Nset,\n nset=s\n2, 5, 8\n*Elset, elset=s\n1, 2, 3, 4", [(1, 0.5), (1, 1.5)]),
        ("*Elset, elset=e\n1, 3\n*Nset, nset=s, elset=e", [*LEFT, (0.5, 0), (0.5, 2)]),
        ("*Element, type=T2D2, elset=s\n7, 1, 4\n8, 4, 7\n9, 1, 9", LEFT),
        *(
            (
                "*Surface, name=a\n1, S4\n3, S4\n*Surface, name=b\n3, S4\n3, S3\n"
                f"*Surface, name=s, combine={operation}\na, b",
                expected,
            )
            for operation, expected in [
                ("UNION", [*LEFT, (0.5, 2)]),
                ("INTERSECTION", LEFT[1:]),
                ("DIFFERENCE", LEFT[:1]),
            ]
        ),
    ],
)
def test_each_way_to_give_a_boundary(read, lines, expected):
    domain, _ = read(f"{PLATE}{lines}\n")
    assert middles(domain, "s") == expected and "s" not in domain.regions


def test_stray_nodes_of_a_set_are_noted(read):
    domain, notes = read(f"{PLATE}*Nset, nset=s\n1, 4, 7, 9\n")
    assert middles(domain, "s") == LEFT and "left out of 's'" in notes


def test_the_sides_and_edges_of_shells_and_an_analytical_surface(read):
    surfaces = "*Surface, name=up\n1, SPOS\n2, S2\n*Surface, name=edge\n1, E4\n3, S6\n"
    surfaces += "*Surface, type=SEGMENTS, name=die\nSTART, 0., 0.\nLINE, 1., 0.\n"
    domain, notes = read(PLATE.replace("DC2D4", "S4R") + surfaces)
    assert (size(domain, "up"), middles(domain, "edge")) == (pytest.approx(2), LEFT)
    assert "left out: 'die'" in notes


@pytest.mark.parametrize(
    ("kind", "nodes", "faces"),
    [
        ("C3D4", "1, 2, 4, 5", {1: (2, 0), 2: (1, 0), 4: (0, 0)}),
        ("DC3D6", "1, 2, 4, 5, 6, 8", {1: (2, 0), 2: (2, 1), 3: (1, 0), 5: (0, 0)}),
        ("C3D8R", "1, 2, 3, 4, 5, 6, 7, 8", {2: (2, 1), 3: (1, 0), 4: (0, 1), 6: (0, 0)}),
    ],
)
def test_the_faces_of_solids(read, kind, nodes, faces):
    corners = ["0,0,0", "1,0,0", "1,1,0", "0,1,0", "0,0,1", "1,0,1", "1,1,1", "0,1,1"]
    text = "*NODE\n" + "".join(f"{i},{x}\n" for i, x in enumerate(corners, 1))
    text += f"*ELEMENT,TYPE={kind}\n1, {nodes}\n"
    domain, _ = read(text + "".join(f"*SURFACE,NAME=S{i}\n1,S{i}\n" for i in faces))
    for face, (axis, value) in faces.items():
        assert {point[axis] for point in middles(domain, f"S{face}")} == {value}


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("10., 20., 0.", [[10, 20], [12, 22]]),
        ("1., 0., 0., 1., 5., 3.", [[-1, 0], [1, 2]]),
        ("0., 0., 0., 0., 1., 0.\n0., 0., 7.", [[0, 0, 0], [0, 2, 2]]),
        ("9., 9., 9.\n*System", [[0, 0], [2, 2]]),
    ],
)
def test_local_systems(read, system, expected):
    assert box(read(f"*System\n{system}\n{PLATE}")[0]) == expected


def test_spherical_nodes_blank_fields_and_fortran_numbers(read):
    nodes = "1\n2, 1.D0\n3,\t20.-1, 90.\n4, 3., , 90.\n"
    domain, _ = read(f" *node, SYSTEM = s\n{nodes}*element, type=c3d4\n1, 1, 2, 3, 4\n")
    assert (box(domain), size(domain)) == ([[0, 0, 0], [1, 2, 3]], pytest.approx(1))


def test_a_file_of_springs_alone_is_not_called_damaged(read):
    with pytest.raises(SparseControlError, match=r"no cells, only SPRINGA elements\.$"):
        read(f"{NODES}*Element, type=SPRINGA\n1, 1, 2\n")


def test_nodes_from_another_file(read, shared_path):
    written(shared_path / "nodes.txt", NODES.partition("\n")[2])
    assert size(read(f"*Node, input=nodes.txt\n{ELEMENTS}")[0]) == pytest.approx(4)


def test_hexahedra_of_27_nodes(tmp_path):
    domain, _ = noted(two_blocks(tmp_path / "m.inp", 3, tensor=True, ElementOrder=2))
    x = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0]]
    assert np.allclose(x[:, 26], x[:, :8].mean(axis=1)) and size(domain) == pytest.approx(2)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        *((f"*{name}\n1, 9", f"{name.upper()} is not") for name in ("Ngen", "Nfill", "Nmap")),
        *((f"*{name}\n1, 9", f"{name.upper()} is not") for name in ("Ncopy", "Elcopy")),
        ("*Element, type=U1\n9, 1, 2", "type 'U1'"),
        ("*Element, type=CPS3, offset=3\n9, 1, 2, 5", "parameter OFFSET"),
        ("*Element, type=CPS4\n8, 1, 2, 5\n9, 2, 5, 4, 1, 2, 3", "not every CPS4"),
        ("*Node\n10, <width>, 0.", r"<width> of a \*PARAMETER"),
        ("*Surface, name=s\n1, S5", "face 'S5'"),
        ("*Elset, elset=a\nb", "element set 'b'"),
        ("*Elgen\n1, 99999, 1, 1, 99999, 1, 1", "limit"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(read, lines, cause):
    with pytest.raises(SparseControlError, match=cause):
        read(f"{PLATE}{lines}\n")


def test_keywords_and_parameters_may_be_cut_short(read):
    more = "*ELEM, TY=CPS4, EL=far\n5, 3, 10, 11, 6\n*SURF, NA=s, TYP=ELEM\n1, S4\n"
    domain, _ = read(f"*SYST\n5., 0., 0.\n{PLATE}*NOD\n10, 3., 0.\n11, 3., 1.\n{more}")
    assert box(domain) == [[5, 0], [8, 2]] and size(domain, "far") == pytest.approx(1)
    assert middles(domain, "s") == [(5, 0.5)]
    with pytest.raises(SparseControlError, match=r"\*NFIL is not supported"):
        read(f"{PLATE}*NFIL\na, b, 2, 1\n")


def test_picked_sets_are_groups_if_they_carry_a_section_or_a_condition(read):
    domain, _ = read(f"""*Part, name=P
{PLATE}*Nset, nset=_PickedSet2, internal, generate
1, 6, 1
*Elset, elset=_PickedSet2, internal
1, 2
*Solid Section, elset=_PickedSet2, material=Steel
*End Part
*Assembly, name=Assembly
*Instance, name=P-1, part=P
*End Instance
*Nset, nset=_PickedSet4, internal, instance=P-1
1, 4, 7
*Elset, elset=_PickedSet4, internal, instance=P-1
1, 3
*Elset, elset=_right_S2, internal, instance=P-1
2, 4
*Surface, type=ELEMENT, name=right
_right_S2, S2
*End Assembly
*Boundary
_PickedSet4, 11, 11, 20.
""")
    assert domain.regions == ["_PickedSet2"] and size(domain, "_PickedSet2") == pytest.approx(2)
    assert domain.boundaries == ["right", "_PickedSet4"] and middles(domain, "_PickedSet4") == LEFT


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (f"{PLATE}*Nset, nset=s\n1, 4\n*Surface, name=s\n2, S2\n", "named like another boundary"),
        (f"{PLATE}*Elset, elset=e\n99\n", "no cell were left out: 'e'"),
        (f"{PLATE}*Element, type=T2D2\n1, 1, 2\n", "1 elements repeat the number"),
        (f"*Part, name=P\n{PLATE}", "*PART has no end"),
    ],
)
def test_what_is_lost_or_doubtful_is_noted(read, text, note):
    assert note in read(text)[1]
