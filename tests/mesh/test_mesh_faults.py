"""Meshes with the faults that real files have: each loads, or is refused with its cause."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sample_meshes import (
    COMM,
    HALVES,
    SQUARE,
    cell_count,
    is_inlet,
    modeller,
    msh_text,
    size,
    two_blocks,
    written,
)

from sparsecontrol import SparseControlError
from sparsecontrol.mesh.read import read_mesh, unit_cube, unit_square

NAMED = msh_text(elements=[*HALVES, (1, 1, 4, 1)], names=[(2, 1, "Wärme zone"), (1, 1, "inlet")])
LOADS = {
    "no groups": msh_text(elements=[(2, 0, 1, 2, 3), (2, 0, 1, 3, 4)]),
    "unused nodes": msh_text(points=[*SQUARE, (5, 5, 5), ("nan", 0, 0)]),
    "clockwise cells": msh_text(elements=[(2, 1, 1, 3, 2), (2, 1, 1, 3, 4)]),
    "a cell in two groups": msh_text(elements=[*HALVES, (2, 2, 2, 3, 1)]),
    "rounding in z": msh_text(points=[*SQUARE[:3], (0, 1, 1e-17)]),
    "points and stray lines": msh_text(elements=[(15, 4, 1), (1, 0, 2, 4), *HALVES]),
    "gaps in the numbers": msh_text(elements=[HALVES[0], (2, 1, 1, 3, 10**12)]).replace(
        "\n4 0 1 0", f"\n{10**12} 0 1 0"
    ),
    "an unknown section": msh_text(extra="$Comments\n$Nodes\n$EndComments\n"),
}
REFUSED = {
    "degenerate quadrilateral": msh_text(
        [*SQUARE, (2, 0, 0)], [(3, 1, 1, 2, 4, 3), (2, 1, 2, 5, 3)]
    ),
    "degenerate prism": msh_text([*SQUARE, (2, 0, 0), (2, 1, 0)], [(6, 1, 1, 2, 3, 4, 5, 6)]),
    "split only up to order 2": msh_text(elements=[HALVES[0], (21, 1, *[1] * 10)]),
    "element type 140": msh_text(elements=[(140, 1, 1, 2, 3)]),
    r"degenerate.*1 of 3.*\(1, 0\)": msh_text([*SQUARE, (2, 0, 0)], [*HALVES, (2, 1, 1, 2, 5)]),
    "degenerate.*no area": msh_text(elements=[(2, 1, 1, 2, 2)]),
    "degenerate.*no volume": msh_text(elements=[(4, 1, 1, 2, 3, 4)]),
    "folded": msh_text([*SQUARE[:3], (0, 2, 0)], [(3, 1, 1, 2, 4, 3)]),
    "cells overlap": msh_text([*SQUARE, (0, 2, 0)], [*HALVES, (2, 1, 1, 3, 5)]),
    "NaN": msh_text(points=[*SQUARE[:3], ("nan", 1, 0)]),
    "node that the file does not have": msh_text(elements=[(2, 1, 1, 2, 9)]),
    "same number": msh_text().replace("\n4 0 1 0", "\n3 0 1 0"),
    "not sides of any cell": msh_text(elements=[*HALVES, (1, 1, 1, 2), (1, 1, 2, 4)]),
    "no cells.*SaveAll": msh_text(elements=[]),
    r"truncated.*\$EndElements": msh_text()[:-20],
    r"\$Elements section is truncated": msh_text().replace("$Elements\n2", "$Elements\n3"),
    r"\$Nodes section is truncated": msh_text().replace("$Nodes\n4", f"$Nodes\n{10**15}"),
    "decimal points": msh_text(points=[*SQUARE[:3], ("0,5", 1, 0)]),
    "version 4 .*MshFileVersion": msh_text().replace("2.2 0 8", "4 0 8"),
    "not a Gmsh mesh": "",
}


@pytest.mark.filterwarnings("ignore:m.msh. 1 (point|line) elements")
@pytest.mark.parametrize("fault", LOADS)
def test_a_harmless_fault_loads(shared_path, fault):
    domain = read_mesh(written(shared_path / "m.msh", LOADS[fault]))
    assert (cell_count(domain), domain.mesh.geometry.dim) == (2, 2)
    assert domain.mesh.geometry.index_map().size_global == 4
    assert size(domain) == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("cause", REFUSED)
def test_a_fatal_fault_is_named_on_every_rank(shared_path, cause):
    with pytest.raises(SparseControlError, match=rf"m\.msh: .*{cause}"):
        read_mesh(written(shared_path / "m.msh", REFUSED[cause]))


@pytest.mark.parallel
def test_a_missing_file_and_a_folder(shared_path):
    with pytest.raises(SparseControlError, match="No such file"):
        read_mesh(shared_path / "m.msh")
    with pytest.raises(SparseControlError, match="not a file"):
        read_mesh(shared_path)


@pytest.mark.parallel
def test_fewer_cells_than_ranks(shared_path):
    domain = read_mesh(written(shared_path / "m.msh", NAMED))
    assert (size(domain, 1), domain.boundaries) == (pytest.approx(1), ["inlet"])
    assert is_inlet(domain, "inlet")


@pytest.mark.parallel
def test_a_surface_that_branches(shared_path):
    text = msh_text([*SQUARE, (0, 0, 1)], [*HALVES, (2, 2, 1, 3, 5)])
    domain = read_mesh(written(shared_path / "m.msh", text), refine=2)
    assert size(domain) == pytest.approx(1 + np.sqrt(0.5))
    assert COMM.allreduce(len(domain.facets())) == 6 * 4


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", " \n\n", "\r"])
def test_text_as_editors_save_it(tmp_path, encoding, line_end):
    domain = read_mesh(written(tmp_path / "M.MSH", NAMED.replace("\n", line_end).encode(encoding)))
    assert (domain.regions, domain.boundaries) == (["Wärme zone"], ["inlet"])
    assert is_inlet(domain, 1)  # the number of the region too


def test_a_binary_file_from_a_machine_with_short_sizes_and_big_endian_numbers(tmp_path):
    def pack(kind, *values):
        return np.array(values, f">{kind}").tobytes()

    nodes = pack("i4", 1, 4, 1, 4, 2, 1, 0, 4, 1, 2, 3, 4) + pack("f8", *SQUARE)
    elements = pack("i4", 1, 1, 1, 1, 2, 1, 3, 1, 1, 1, 2, 3, 4)
    content = b"$MeshFormat\n4.1 1 4\n%b\n$EndMeshFormat\n" % pack("i4", 1)
    content += b"$Nodes\n%b\n$EndNodes\n$Elements\n%b\n$EndElements\n" % (nodes, elements)
    assert size(read_mesh(written(tmp_path / "m.msh", content))) == pytest.approx(1)


def test_only_some_cells_in_a_group(tmp_path):
    domain = read_mesh(two_blocks(tmp_path / "m.msh", 2, untagged=True, SaveAll=1))
    assert domain.regions == ["a"]
    assert (size(domain), size(domain, "a")) == pytest.approx((2, 1))


def test_only_the_boundary_in_a_group(tmp_path):
    with modeller() as gmsh:
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(1, [1])
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "m.msh"))
    with pytest.raises(SparseControlError, match=r"only the curves.*Physical Surface"):
        read_mesh(tmp_path / "m.msh")


def test_a_field_given_on_some_nodes_is_nan_on_the_others(tmp_path):
    view = '$NodeData\n1\n"T"\n1\n0.0\n3\n0\n1\n2\n1 10\n2 20\n$EndNodeData\n'
    values = (
        read_mesh(written(tmp_path / "m.msh", msh_text(extra=view)), refine=1).fields["T"].x.array
    )
    assert sorted(values[~np.isnan(values)]) == pytest.approx([10, 15, 20])


@pytest.mark.parametrize("suffix", ["msh", "geo", "inp", "bdf", "med", "xdmf", "step"])
def test_opening_a_script_runs_nothing(tmp_path, suffix):
    script = f'Printf("ran") > "{tmp_path}/ran";\n'
    with pytest.raises(SparseControlError):
        read_mesh(written(tmp_path / f"m.{suffix}", script))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("suffix", ["msh", "med"])
def test_an_options_file_beside_the_mesh_is_not_run(tmp_path, suffix):
    path = two_blocks(tmp_path / f"mesh.{suffix}", 2)
    written(tmp_path / f"{path.name}.opt", f'Printf("ran") > "{tmp_path}/ran";\n')
    assert size(read_mesh(path)) == pytest.approx(2)
    assert not (tmp_path / "ran").exists()
    with modeller() as gmsh:
        gmsh.open(str(path))
    assert (tmp_path / "ran").exists()  # as Gmsh itself does run it


def test_without_gmsh_only_the_formats_that_need_it_are_refused(tmp_path, monkeypatch):
    written(tmp_path / "gmsh.py", "raise OSError('libGLU.so.1: cannot open shared object file')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(SparseControlError, match=r"libGLU.*libglu1-mesa"):
        read_mesh(written(tmp_path / "m.med", ""))


@pytest.mark.parametrize("suffix", ["med", "vtk", "inp", "bdf"])
def test_other_formats_cut_short(tmp_path, suffix):
    content = two_blocks(tmp_path / f"m.{suffix}", 3).read_bytes()
    with pytest.raises(SparseControlError, match="truncated"):
        read_mesh(written(tmp_path / f"m.{suffix}", content[: len(content) // 2]))


@pytest.fixture(scope="module", params=[(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def sound(request, tmp_path_factory):
    version, binary = request.param
    path = tmp_path_factory.mktemp("sound") / "m.msh"
    return two_blocks(path, 2, MshFileVersion=version, Binary=binary).read_bytes()


@pytest.mark.filterwarnings("ignore:m.msh")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)
@given(st.data())
def test_damage_anywhere_gives_a_mesh_or_our_error(tmp_path, sound, data):
    at = data.draw(st.integers(0, len(sound) - 3))
    with pytest.raises(SparseControlError):
        read_mesh(written(tmp_path / "m.msh", sound[:at]))
    patch = data.draw(st.sampled_from([b"", b"9", b"-", b"\xff", b"\0", b" 7 ", b"e99"]))
    try:
        domain = read_mesh(written(tmp_path / "m.msh", sound[:at] + patch + sound[at + 1 :]))
    except SparseControlError as error:
        assert "m.msh" in str(error)
    else:
        assert np.isfinite(domain.mesh.geometry.x).all() and cell_count(domain) > 0


@pytest.mark.parallel
def test_sizes_past_the_limit_are_refused_before_any_work(shared_path):
    path = written(shared_path / "m.msh", msh_text())
    for refine in (13, 10**18):
        with pytest.raises(SparseControlError, match=f"refine = {refine} .* limit"):
            read_mesh(path, refine=refine)
    for make, n, refine in [(unit_square, 5001, 0), (unit_cube, 10**30, 0), (unit_cube, 16, 4)]:
        with pytest.raises(SparseControlError, match="limit of 50,000,000 cells"):
            make(n, refine=refine)
    for n, refine in [(0, 0), (2.5, 0), (True, 0), (4, -1)]:
        with pytest.raises(SparseControlError, match="whole number"):
            unit_square(n, refine=refine)
