"""Control problems on the unit square that several tests share, with their optimal values."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

TARGETS = {
    "wavy": lambda x: np.sin(4 * np.pi * x[0]) * np.cos(8 * np.pi * x[1]) * np.exp(2 * x[0]),
    "smooth": lambda x: np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]) * np.exp(2 * x[0]) / 6,
}

# (target, α, β, bound) -> {N: optimum}, from Clarabel at tolerance 1e-11. Nine digits hold.
OPTIMA = {
    ("wavy", 2e-5, 9.4e-4, None): {32: 1.39049414603, 64: 1.51976535079, 128: 1.55404944716},
    ("smooth", 1e-4, 1e-3, 30): {32: 2.49430708355e-2, 64: 2.50253751489e-2, 128: 2.50459726543e-2},
    ("smooth", 1e-6, 1e-3, None): {
        32: 1.22437728831e-2,
        64: 1.22729226716e-2,
        128: 1.2280922686e-2,
    },
    ("smooth", 1e-8, 1e-3, None): {
        32: 1.18169270462e-2,
        64: 1.1860196048e-2,
        128: 1.18724672615e-2,
    },
    ("smooth", 0, 1e-3, 30): {32: 1.55659441061e-2, 64: 1.55026254538e-2, 128: 1.54900096936e-2},
    ("smooth", 0, 1e-3, None): {32: 1.18086239593e-2, 64: 1.1851138098e-2},
}
WAVY, BOUNDED, SMALL_ALPHA, TINY_ALPHA, BANG_BANG, MEASURE = OPTIMA


def square(n, comm=MPI.COMM_WORLD, **options):
    return mesh.create_unit_square(comm, n, n, **options)


def zero_on_boundary(space):
    return sc.Domain(space.mesh).dirichlet(space, np.zeros(space.value_shape))


def constant(grid, value):
    return fem.Constant(grid, np.asarray(value, dtype=float))


def interpolated(space, function):
    result = fem.Function(space)
    result.interpolate(function)
    return result


def poisson(grid, target, alpha, beta, bound=None, *, control_space=None, **options):
    """−Δy = u with ½‖y − target‖² + α/2 ‖u‖² + β‖u‖₁. ``grid`` is a mesh or its N."""
    grid = square(grid) if isinstance(grid, int) else grid
    space = fem.functionspace(grid, ("Lagrange", 1))
    controls = fem.functionspace(grid, control_space) if control_space else space
    y, u, v = fem.Function(space), fem.Function(controls), ufl.TestFunction(space)
    wanted = interpolated(space, TARGETS.get(target, target))
    arguments = {
        "residual": inner(grad(y), grad(v)) * dx - u * v * dx,
        "cost": 0.5 * (y - wanted) ** 2 * dx + 0.5 * constant(grid, alpha) * u**2 * dx,
        "bcs": [zero_on_boundary(space)],
        "penalty": sc.L1(beta),
        "bounds": None if bound is None else (-bound, bound),
    }
    return sc.ControlProblem(state=y, control=u, **arguments | options)


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def everywhere(condition):
    return MPI.COMM_WORLD.allreduce(bool(np.all(condition)), op=MPI.LAND)


def somewhere(condition):
    return MPI.COMM_WORLD.allreduce(bool(np.any(condition)), op=MPI.LOR)


# (isotropic, β) -> {N: optimum} of viscoplastic flow in the unit square, from the same solver.
FLOWS = {
    (False, 0.05): {32: -9.221526785e-3, 64: -9.249597443e-3, 256: -9.258384909e-3},
    (False, 0.15): {32: -1.227171279e-3, 64: -1.236685135e-3, 256: -1.239746201e-3},
    (True, 0.05): {32: -1.001339082e-2, 64: -1.004549623e-2},
    (True, 0.15): {32: -1.752041570e-3, 64: -1.771505355e-3},
}


def duct(grid, isotropic, beta, degree=1, **options):
    """½∫|∇u|² − ∫u + β∫|∇u| with u = 0 on the wall. ``grid`` is a mesh or its N."""
    grid = square(grid) if isinstance(grid, int) else grid
    space = fem.functionspace(grid, ("Lagrange", degree))
    u = fem.Function(space)
    arguments = {
        "energy": 0.5 * inner(grad(u), grad(u)) * dx - u * dx,
        "bcs": [zero_on_boundary(space)],
        "penalty": sc.TotalVariation(beta, isotropic=isotropic),
    }
    return sc.EnergyProblem(unknown=u, **arguments | options)


def heat(grid, steps, alpha, penalty, reaction=None, terminal=False, times=None, **options):
    """Implicit Euler for ∂y/∂t − Δy + reaction(y) = u, tracking a wave that changes its sign."""
    grid = square(grid) if isinstance(grid, int) else grid
    space = fem.functionspace(grid, ("Lagrange", 1))
    y, before, u = (fem.Function(space) for _ in range(3))
    v, time, length = ufl.TestFunction(space), constant(grid, 0), constant(grid, 1)
    shape = interpolated(space, TARGETS["smooth"])
    before.x.array[:] = 0.5 * shape.x.array
    residual = ((y - before) / length * v + inner(grad(y), grad(v)) - u * v) * dx
    tracking = 0.5 * (y - ufl.cos(4 * time) * shape) ** 2 * dx
    return sc.TimeDependentProblem(
        residual=residual + reaction(y) * v * dx if reaction else residual,
        cost=tracking + 0.5 * constant(grid, alpha) * u**2 * dx,
        terminal_cost=tracking if terminal else None,
        state=y,
        previous=before,
        control=u,
        times=np.linspace(0, 1, steps + 1) if times is None else times,
        time=time,
        step_length=length,
        bcs=[zero_on_boundary(space)],
        penalty=penalty,
        **options,
    )
