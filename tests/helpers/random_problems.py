"""Seeded small convex problems, each stated for `solve` and, apart from that, in dense matrices.

A seed crosses the class of problem, penalties, bounds, regions, elements, the L² weight, offsets,
contrasts and the distortion of the mesh. All run on one rank.
"""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dense_reference import Dense
from dolfinx import fem, mesh
from independent import matrix, vector
from ufl import dx, grad, inner

import sparsecontrol as sc

CLASSES = ("steady", "steady", "steady", "transient", "energy", "array")
CELLS = ("triangle", "triangle", "triangle", "interval", "quadrilateral", "tetrahedron")


@dataclass
class Drawn:
    """``solution`` takes a `Result` to the x of ``dense``, and ``words`` are the choices made."""

    problem: object
    dense: Dense
    solution: object
    words: dict = field(default_factory=dict)


class Dice:
    def __init__(self, seed, forced):
        self.random, self.words, self._forced = np.random.default_rng(seed), {}, forced

    def pick(self, name, *options):
        drawn = options[self.random.integers(len(options))]
        self.words[name] = self._forced.get(name, drawn)
        return self.words[name]

    def size(self, name, low, high, chance=1.0, otherwise=0.0):
        """10^low to 10^high, evenly in the exponent, with this chance."""
        value = float(f"{10 ** self.random.uniform(low, high):.1e}")
        return self.pick(name, value if self.random.random() < chance else otherwise)

    def wave(self, points):
        frequency, phase = self.random.uniform(1, 8, 3), self.random.uniform(0, 6, 3)
        return np.sin(points @ frequency + phase[0]) * np.cos(points @ frequency[::-1] + phase[1])


def draw(seed, **forced):
    """The problem of this seed. Keywords override its choices."""
    dice = Dice(seed, forced)
    kind = dice.pick("kind", *CLASSES)
    build = {"array": _array, "energy": _energy}.get(kind, _control)
    return Drawn(*build(dice), dice.words)


def _dense(form):
    return matrix(form).toarray()


def _root(mass):
    """L with LᵀL = ``mass``."""
    values, vectors = scipy.linalg.eigh(mass)
    kept = values > 1e-13 * values.max(initial=0)
    return np.sqrt(values[kept])[:, None] * vectors[:, kept].T


def _domain(dice, coarser):
    cell = dice.pick("cell", *CELLS)
    n = int(dice.random.integers(4, 9 - coarser))
    if cell == "interval":
        grid = mesh.create_unit_interval(MPI.COMM_SELF, n := 4 * n)
    elif cell == "tetrahedron":
        grid = mesh.create_unit_cube(MPI.COMM_SELF, *[n := 3] * 3)
    else:
        grid = mesh.create_unit_square(MPI.COMM_SELF, n, n, mesh.CellType[cell])
    x = grid.geometry.x
    sides = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
    domain = sc.Domain(grid, {"part": lambda x: x[0] >= 0.3}, sides)
    x += (
        dice.pick("distortion", 0, 0.2)
        / n
        * dice.random.uniform(-1, 1, x.shape)
        * (x > 0)
        * (x < 1)
    )
    conductivity = fem.Function(fem.functionspace(grid, ("DG", 0)))
    centres = conductivity.function_space.tabulate_dof_coordinates()
    contrast = dice.size("contrast", 1, 8, 0.3, 1.0)
    conductivity.x.array[:] = np.where(dice.wave(centres) > 0.2, contrast, 1)
    return domain, conductivity


def _function(space, values):
    function = fem.Function(space)
    function.x.array[:] = values
    return function


def _gradients(space, cells):
    """The gradient of P1 in each simplex, or the jump of DG0 at each facet, with the measures."""
    grid, size = space.mesh, len(fem.Function(space).x.array)
    dim, corners = grid.topology.dim, grid.geometry.dofmaps[0][cells]
    edges = grid.geometry.x[corners[:, 1:], :dim] - grid.geometry.x[corners[:, :1], :dim]
    volumes = np.abs(np.linalg.det(edges)) / [1, 1, 2, 6][dim]
    slopes = np.linalg.inv(edges) @ np.hstack([-np.ones((dim, 1)), np.eye(dim)])
    nodal = np.eye(size)[space.dofmap.list[cells]]
    if space.ufl_element().degree:
        return slopes @ nodal, volumes
    facets = {}
    for k, vertices in enumerate(corners):
        for opposite in range(dim + 1):
            facets.setdefault(frozenset(np.delete(vertices, opposite)), []).append((k, opposite))
    inner_facets = [pair for pair in facets.values() if len(pair) == 2]
    # A facet's normal times its area is dim · volume times the slope of the opposite hat.
    rows = [
        dim * volumes[k] * slopes[k][:, opposite, None] * (nodal[k] - nodal[other])
        for (k, opposite), (other, _) in inner_facets
    ]
    return np.array(rows), np.ones(len(rows))


def _bounds(dice, size, centre=0.0):
    low, high = size * dice.random.uniform(0.05, 0.5), size * dice.random.uniform(0.6, 2)
    sides = {
        "none": (-np.inf, np.inf),
        "box": (centre - low, centre + high),
        "positive": (0.0, np.inf),
        "upper": (-np.inf, centre + low),
        "no zero": (centre + low / 4, centre + high),
        "far": (-1e8 * size - centre, 1e8 * size + centre),
    }
    return sides[dice.pick("bounds", "none", *sides)]


def _penalties(dice, names, strength, weights, differences):
    """The penalties by name, and their (rows by group, weights) on one step's function."""
    penalties, norms = [], []
    for name in names.split("+") if names else []:
        weight = strength * dice.size(f"weight of {name}", -4, 0.2)
        if name == "l1":
            penalties.append(sc.L1(weight))
            norms.append((np.eye(len(weights))[:, None], weight * weights))
            continue
        rows, measure = differences()
        penalties.append(sc.TotalVariation(0.1 * weight, isotropic=name == "isotropic"))
        if name == "tv":
            rows, measure = rows.reshape(-1, 1, len(weights)), np.repeat(measure, rows.shape[1])
        norms.append((rows, 0.1 * weight * measure))
    return penalties, norms


def _limits(dice, dense, size, functionals, wall):
    """Constraints that a random control meets with little to spare, added to ``dense`` too."""
    names = [
        "state",
        "state",
        "budget",
        "mean",
        "total",
        "equal",
        "state+budget",
        "state+mean+budget",
    ]
    names = dice.pick("limits", *[""] * 12, *names).split("+")
    totals = functionals["total"][1]
    steps, count = totals.shape
    x = size * dice.size("feasible", -2, 0) * dice.random.uniform(-0.5, 1, count // steps)
    x = np.clip(np.tile(x, steps), *dense.bounds)
    y, given = dense.state(x).astype(float), {"constraints": []}
    if "state" in names:
        values = y if wall is None else np.append(y, wall)
        spare = 0.1 * np.ptp(values) + 1e-6 * np.abs(values).max() + 1e-3
        given["state_bounds"] = values.min() - spare, values.max() + spare
        dense.limits.append((np.zeros((len(y), count)), np.eye(len(y)), *given["state_bounds"]))
    if "budget" in names:
        dense.budget = totals, 1.1 * (totals @ np.abs(x)).max() + 1e-3 * size
        given["constraints"].append(sc.Budget(dense.budget[1]))
    for name in {"mean", "total", "equal"} & set(names):
        form, on_x, on_y, constant = functionals["total" if name == "equal" else name]
        values = on_x @ x + on_y @ y + constant
        spare = (name != "equal") * (1e-2 + 1e-6 * np.abs(values).max())
        lower, upper = values.min() - spare, values.max() + spare
        given["constraints"].append(sc.Constraint(form, lower, upper))
        dense.limits.append((on_x, on_y, lower - constant, upper - constant))
    return given


def _control(dice):
    steps = int(dice.random.integers(2, 5)) if dice.words["kind"] == "transient" else 0
    domain, conductivity = _domain(dice, 3 if steps else 0)
    grid, cell = domain.mesh, dice.words["cell"]
    degree = dice.pick("degree", 1, 1, 1, 2 if cell == "triangle" and not steps else 1)
    where = dice.pick("region", "all", "all", "part", "all" if cell == "interval" else "right")
    element = ("DG", 0) if dice.pick("cellwise", 0, 0, 1) and where != "right" else ("Lagrange", 1)
    V, U = fem.functionspace(grid, ("Lagrange", degree)), fem.functionspace(grid, element)
    y, before, u = fem.Function(V), fem.Function(V), fem.Function(U)
    v, dy, q, du = (
        ufl.TestFunction(V),
        ufl.TrialFunction(V),
        ufl.TestFunction(U),
        ufl.TrialFunction(U),
    )
    region = {"all": domain.dx(), "part": domain.dx("part"), "right": domain.ds("right")}[where]
    points, offset = V.tabulate_dof_coordinates(), dice.size("offset", 1, 8, 0.35)
    # Held at the offset, the state needs no control to get there. Otherwise one mode dominates.
    wall = dice.pick("wall", "offset", "zero", "insulated")
    reaction = dice.size("reaction", -6, 0) if wall == "insulated" else 0.0
    level = offset * (wall == "offset")
    bcs = (
        []
        if wall == "insulated"
        else [domain.dirichlet(V, level, None if where != "right" else "left")]
    )
    target = _function(V, offset + dice.wave(points))
    seen = fem.Function(conductivity.function_space)
    seen.x.array[:] = seen.function_space.tabulate_dof_coordinates()[:, 0] < dice.pick(
        "seen", 1, 1, 0.6
    )
    alpha, c, rate = (
        fem.Constant(grid, float(value))
        for value in (dice.size("alpha", -10, -1, 0.7), reaction, steps * dice.pick("pace", 1, 10))
    )
    before.x.array[:] = level

    def operator(state):
        return (conductivity * inner(grad(state), grad(v)) + (c + rate) * state * v) * dx

    whole, mass = _dense(operator(dy)), _dense(dy * v * dx)
    fixed = np.isin(np.arange(len(points)), bcs[0].dof_indices()[0] if bcs else [])
    weights, count = vector(q * region), max(steps, 1)
    used, length = weights > 1e-12, 1 / count
    each, shift, free = np.eye(count), np.eye(count, k=-1), np.eye(len(points))[~fixed]
    source = np.tile(free @ (float(rate) * mass - whole) @ (level * fixed), (count, 1))
    source[0] += float(rate) * free @ mass @ (level * ~fixed)
    tracking = np.sqrt(length) * _root(_dense(seen * dy * v * dx))
    dense = Dense(
        equation=np.kron(each, free @ whole @ free.T)
        - np.kron(shift, float(rate) * free @ mass @ free.T),
        source=source.ravel(),
        control=np.kron(each, free @ _dense(du * v * region)[:, used]),
        observed=np.kron(each, tracking @ free.T),
        data=np.tile(tracking @ (target.x.array - level * fixed), count),
        ridge=np.kron(
            each, np.sqrt(length * float(alpha)) * _root(_dense(du * q * region)[used][:, used])
        ),
    )
    slope, size = dense.sizes(np.tile(length * weights[used], count))
    size = dice.pick("bounds fit", size, min(size, 30.0))
    plain = where == "right" or cell == "quadrilateral"
    names = ["l1", "l1", "", *([] if plain else ["tv", "isotropic", "l1+tv"])]
    names = dice.pick("penalty", *names, *(["group", "l1+group"] if steps else []))
    strength = dice.pick("weights fit", slope, min(slope, 0.05))
    cells = domain.cells("part" if where == "part" else None)
    penalties, norms = _penalties(
        dice,
        names.replace("+group", "").replace("group", ""),
        strength,
        weights,
        lambda: _gradients(U, cells),
    )
    for rows, factors in norms:
        rows, kept = rows[:, :, used], factors > 1e-12 * factors.max()
        stacked = np.einsum("kl,gij->kgilj", each, rows[kept]).reshape(
            -1, rows.shape[1], count * used.sum()
        )
        dense.norms.append((stacked, 0.0, np.tile(length * factors[kept], count)))
    if "group" in names:
        penalties.append(sc.GroupL1(weight := strength * dice.size("weight of group", -4, 0.2)))
        rows = np.eye(count * used.sum()).reshape(count, used.sum(), -1).transpose(1, 0, 2)
        dense.norms.append((np.sqrt(length) * rows, 0.0, weight * weights[used]))
    dense.bounds = _bounds(dice, size)
    common = {"state": y, "control": u, "bcs": bcs, "region": region, "penalty": penalties}
    common |= {
        "bounds": dense.bounds,
        "cost": 0.5 * seen * (y - target) ** 2 * dx + 0.5 * alpha * u**2 * region,
    }
    residual = operator(y) - rate * before * v * dx - u * v * region
    mean = vector(v * dx)
    on_state, on_control = np.kron(each, free @ mean), np.kron(each, weights[used])
    functionals = {
        "mean": (y * dx, 0 * on_control, on_state, level * mean @ fixed),
        "total": (u * region, on_control, 0 * on_state, 0.0),
    }
    common |= _limits(dice, dense, size, functionals, level if bcs else None)
    if steps:
        times = np.linspace(0, 1, steps + 1)
        problem = sc.TimeDependentProblem(residual=residual, previous=before, times=times, **common)
        return (
            problem,
            dense,
            lambda result: np.ravel([each.x.array[used] for each in result.controls]),
        )
    if dice.pick("misfit", 0, 0, 0, 0, degree == 1):
        common["misfit"] = sc.L1Misfit(target, weight := dice.size("weight of misfit", -3, 0))
        dense.on_state.append((free.T, level * fixed - target.x.array, weight * vector(v * dx)))
    return sc.ControlProblem(residual=residual, **common), dense, lambda _: u.x.array[used]


def _energy(dice):
    domain, conductivity = _domain(dice, 0)
    grid, simplex = domain.mesh, dice.words["cell"] != "quadrilateral"
    V = fem.functionspace(grid, ("Lagrange", 1))
    u, du, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    points, offset = V.tabulate_dof_coordinates(), dice.size("offset", 1, 8, 0.35)
    bcs = [domain.dirichlet(V, offset)] if dice.pick("wall", True, False) else []
    viscosity, reaction = (
        fem.Constant(grid, float(value))
        for value in (dice.size("viscosity", -6, 0, 0.8), dice.size("reaction", -4, 2))
    )
    target = _function(V, offset + dice.wave(points))
    energy = 0.5 * (
        viscosity * conductivity * inner(grad(u), grad(u)) + reaction * (u - target) ** 2
    )
    fixed = np.isin(np.arange(len(points)), bcs[0].dof_indices()[0] if bcs else [])
    root = np.sqrt(float(reaction)) * _root(_dense(du * v * dx))
    if simplex:
        rows, volumes = _gradients(V, domain.cells())
        stiff = np.sqrt(float(viscosity) * conductivity.x.array * volumes)[:, None, None] * rows
    else:
        stiff = np.sqrt(float(viscosity)) * _root(
            _dense(conductivity * inner(grad(du), grad(v)) * dx)
        )
    rows = np.vstack([root, stiff.reshape(-1, len(points))])
    data = np.append(root @ target.x.array, np.zeros(len(rows) - len(root)))
    dense = Dense.least_squares(rows[:, ~fixed], data - rows @ (offset * fixed))
    names = dice.pick("penalty", "l1", "", *(["tv", "isotropic", "tv", "l1+tv"] if simplex else []))
    penalties, norms = _penalties(
        dice, names, float(reaction), vector(v * dx), lambda: _gradients(V, domain.cells())
    )
    dense.norms = [
        (rows[:, :, ~fixed], rows @ (offset * fixed), factors) for rows, factors in norms
    ]
    dense.bounds = _bounds(dice, 1.0, offset)
    problem = sc.EnergyProblem(
        energy=energy * dx, unknown=u, bcs=bcs, penalty=penalties, bounds=dense.bounds
    )
    return problem, dense, lambda _: u.x.array[~fixed]


def _array(dice):
    random, n = dice.random, 4 * int(dice.random.integers(2, 9))
    rows = random.normal(size=(int(n * dice.pick("rows", 0.5, 1, 3)), n))
    rows += dice.size("common part", 0, 4, 0.3) * random.normal(size=(len(rows), 1))
    truth = random.normal(size=n) * (random.random(n) < 0.4)
    truth[0] += dice.size("offset", 1, 8, 0.35)
    data = rows @ truth + dice.size("noise", -3, 0, 0.9) * random.normal(size=len(rows))
    columns = dice.size("contrast", 1, 8, 0.5, 1.0) ** random.uniform(-0.5, 0.5, n)
    dense = Dense.least_squares(rows * columns, data)
    penalties = []
    for name in dice.pick("penalty", "l1", "l1", "group", "l1+group", "tv", "l1+tv", "none").split(
        "+"
    ):
        weight = len(rows) * dice.size(f"weight of {name}", -4, 0.2)
        if name == "l1":
            weights = weight * dice.pick("weights fit", 1, 0) * (columns - 1) + weight
            penalties.append(sc.L1(weights * (spared := random.random(n) > 0.1)))
            dense.norms.append((np.eye(n)[:, None], 0.0, weights * spared))
        elif name == "group":
            penalties.append(sc.GroupL1(weight, size=4))
            dense.norms.append((np.eye(n).reshape(-1, 4, n), 0.0, np.full(n // 4, weight)))
        elif name == "tv":
            penalties.append(sc.TotalVariation(weight))
            dense.norms.append((np.diff(np.eye(n), axis=0)[:, None], 0.0, np.full(n - 1, weight)))
    dense.bounds = _bounds(dice, np.abs(truth / columns).max())
    problem = sc.ArrayProblem(sc.LeastSquares(rows * columns, data), penalties, dense.bounds)
    return problem, dense, lambda result: result.x
