"""Groups by formula, parts that share no nodes, refinement on several ranks, and limits."""

import resource

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_checks import SAMPLES, middles, noted
from sample_meshes import COMM, HALVES, SQUARE, msh_text, size, two_blocks, written

import sparsecontrol as sc
from sparsecontrol import SparseControlError
from sparsecontrol.io.checkpoints import load_checkpoint
from sparsecontrol.linalg.collective import on_root
from sparsecontrol.mesh import limits
from sparsecontrol.mesh.cells import Cell
from sparsecontrol.mesh.ordering import gather_by_cell
from sparsecontrol.mesh.parts import count_parts
from sparsecontrol.mesh.read import unit_square


@pytest.mark.parallel
def test_groups_by_formula_join_those_of_the_file():
    plain = sc.read_mesh(SAMPLES / "cae_same_name.inp", refine=1)
    domain = plain.with_groups({"low": lambda x: x[1] < 0.9}, {"mid": lambda x: x[0] % 2 > 0.4})
    assert (domain.regions, plain.regions) == (["Set-1", "low"], ["Set-1"])
    assert (size(domain, "low"), size(domain, ["low", "Set-1"])) == pytest.approx((1, 2.5))
    assert middles(domain, "mid") == [(0.75, 0), (0.75, 2), (1.25, 0), (1.25, 2)]
    with pytest.raises(SparseControlError, match="already has a region 'SET-1'"):
        plain.with_groups({"SET-1": lambda x: x[0] < 1})
    with pytest.raises(SparseControlError, match="boundary 'seam' is empty"):
        plain.with_groups(boundaries={"seam": lambda x: x[0] == 1})


@pytest.mark.parallel
def test_parts_that_share_no_nodes_are_noted_and_blamed_for_a_singular_equation(shared_path):
    points = [*SQUARE, *((x + 1, y, z) for x, y, z in SQUARE)]
    elements = [*HALVES, (2, 1, 5, 6, 7), (2, 1, 5, 7, 8), (1, 1, 4, 1)]
    domain, notes = noted(written(shared_path / "m.msh", msh_text(points, elements)), refine=2)
    assert "2 parts that share no nodes" in notes
    assert (count_parts(domain.mesh), count_parts(unit_square(6).mesh)) == (2, 1)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    residual = (ufl.inner(ufl.grad(y), ufl.grad(v)) - u * v) * ufl.dx
    forms = {"residual": residual, "cost": ((y - 1) ** 2 + u**2) * ufl.dx}
    bcs = [domain.dirichlet(V, 0.0, on=1)]
    with pytest.raises(SparseControlError, match=r"singular.*2 parts that share no nodes"):
        sc.solve(sc.ControlProblem(**forms, state=y, control=u, bcs=bcs, penalty=sc.L1(1e-3)))


@pytest.mark.parallel
def test_refinement_gives_the_same_cells_to_the_last_bit_on_any_ranks(shared_path):
    path = on_root(COMM, lambda: two_blocks(shared_path / "m.msh", 3, ElementOrder=2))
    meshes = [sc.read_mesh(path, comm, refine=1).mesh for comm in (MPI.COMM_SELF, COMM)]
    nodes = [np.column_stack([m.geometry.x, m.geometry.input_global_indices]) for m in meshes]
    alone, shared = (
        gather_by_cell(m, x[m.geometry.dofmaps[0]]) for m, x in zip(meshes, nodes, strict=True)
    )
    assert on_root(COMM, lambda: np.array_equal(alone, shared))


@pytest.mark.parallel
def test_a_stored_checkpoint_of_a_raised_and_refined_mesh_still_fits():
    """It was written when such a mesh was a surface in 3D, and refined on one rank."""
    mesh = sc.read_mesh(SAMPLES / "raised.msh", refine=1).mesh
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    load_checkpoint(SAMPLES / "raised_checkpoint.npz", {"f": function})
    x = function.function_space.tabulate_dof_coordinates()
    assert np.allclose(function.x.array, x[:, 0] + 2 * x[:, 1], rtol=0, atol=1e-13)
    mesh.geometry.x[:] *= 2
    with pytest.raises(SparseControlError, match="its mesh is another"):
        load_checkpoint(SAMPLES / "raised_checkpoint.npz", {"f": function})


@pytest.mark.parallel
def test_a_mesh_that_the_memory_cannot_hold_is_refused_before_it_is_built():
    if not (used := 1024 * limits._entry("/proc/self/status", "VmSize", 0)):
        pytest.skip("only Linux tells the memory in use")
    before = resource.getrlimit(resource.RLIMIT_AS)
    if COMM.rank == COMM.size - 1:
        resource.setrlimit(resource.RLIMIT_AS, (int(used) + 2**29, before[1]))
    try:
        with pytest.raises(SparseControlError, match="not enough memory for a mesh of 10,616,832"):
            sc.read_mesh(SAMPLES / "raised.msh", refine=8)
        with pytest.raises(SparseControlError, match="not enough memory"):
            unit_square(3000)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_a_mesh_with_too_many_entries_for_32_bits_is_refused():
    with pytest.raises(SparseControlError, match="32-bit"):
        limits.check_room(COMM, Cell("hexahedron", 2), 80_000_000)
