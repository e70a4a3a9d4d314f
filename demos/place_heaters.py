"""Hold a plate at 60 °C with four heaters: where, how strong, and what would more buy?"""

from pathlib import Path

from mpi4py import MPI

from dolfinx import fem
from ufl import TestFunction, dx, grad, inner

import sparsecontrol as sc

domain = sc.read_mesh(Path(__file__).parent.parent / "meshes" / "plate.msh", MPI.COMM_WORLD)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
temperature, heat, v = fem.Function(V), fem.Function(V), TestFunction(V)

# The plate is 5 mm thick, and both faces lose 10 W/(m² K) to air at 20 °C. Heat is in W/m².
conduction = 0.005 * inner(grad(temperature), grad(v))
area = 0.3 * 0.2
problem = sc.ControlProblem(
    residual=45 * conduction * domain.dx("steel")
    + 390 * conduction * domain.dx("copper")
    + 2 * 10 * (temperature - 20) * v * dx
    - heat * v * domain.dx("heaters"),
    cost=0.5 / area * (temperature - 60) ** 2 * dx,  # The error is then a mean, in kelvin.
    state=temperature,
    control=heat,
    region=domain.dx("heaters"),
)


def say(text):
    if domain.mesh.comm.rank == 0:
        print(text, flush=True)


def progress(layout):
    say(f"Error with {layout.count} heater(s): {layout.tracking_error:.2f} K")


radius = 0.012
result = sc.place_actuators(
    problem, 4, radius=radius, limits=(0, 20), floor=True, callback=progress
)
say(f"Error with any number: {result.floor:.2f} K")
for (x, y), watts in zip(result.positions, result.strengths, strict=True):
    say(f"{watts:5.2f} W at ({1000 * x:3.0f}, {1000 * y:3.0f}) mm")

marks = {"devices": (result.positions, result.strengths), "radius": radius}
sc.plot("out/place_heaters.png", {"heat, W/m²": heat, "temperature, °C": temperature}, **marks)
say("Picture: out/place_heaters.png")
