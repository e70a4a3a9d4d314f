"""Hold a plate at 60 °C with six heaters: where, how strong, and what would a seventh buy?"""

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
devices = {"radius": 0.008, "limits": (0, 15), "spacing": 0.03}
seven = sc.place_actuators(problem, 7, **devices)
result = sc.place_actuators(problem, 6, start=seven.layouts, **devices)  # This only shows them.

marks = {"devices": (result.positions, result.strengths), "radius": devices["radius"]}
sc.plot("out/place_heaters.png", {"heat, W/m²": heat, "temperature, °C": temperature}, **marks)
if domain.mesh.comm.rank == 0:
    for (x, y), watts in zip(result.positions, result.strengths, strict=True):
        print(f"{watts:5.2f} W at ({1000 * x:3.0f}, {1000 * y:3.0f}) mm")
    print("Error in K with 1 to 7 heaters:", *(f"{error:.2f}" for error in seven.errors))
    print("Picture: out/place_heaters.png")
