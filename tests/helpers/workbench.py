"""Run the command line in this process, on studies given as text."""

import csv
import json

from mpi4py import MPI

import numpy as np

from sparsecontrol.cli import main

COMM = MPI.COMM_WORLD

SMOOTH = """
mesh.unit_square = 32
target.value = "sin(2*pi*x) * sin(2*pi*y) * exp(2*x) / 6"
control = { l2 = 1e-4, bounds = [-30, 30] }
penalty.weight = 1e-3
"""
SMOOTH_OBJECTIVE = 2.49430708355e-2  # Clarabel at 1e-11, on the same discrete problem


def two_materials(n=4):
    """The unit square as Gmsh text: halves that meet at x = 1/2, a lower half, and x*y stored."""
    points = np.array([(i / n, j / n) for j in range(n + 1) for i in range(n + 1)])
    elements = []
    for j in range(n):
        elements.append((1, 1, [j * (n + 1) + 1, (j + 1) * (n + 1) + 1]))
        elements.append((1, 2, [(j + 1) * (n + 1), (j + 2) * (n + 1)]))
        for i in range(n):
            a, c = j * (n + 1) + i + 1, (j + 1) * (n + 1) + i + 2
            for tag in [3 if 2 * i < n else 4] + [5] * (2 * j < n):
                elements += [(2, tag, [a, a + 1, c]), (2, tag, [a, c, c - 1])]
    names = ['1 1 "left"', '1 2 "right"', '2 3 "Stahl"', '2 4 "Kühl körper"', '2 5 "<i>low</i>"']
    sections = {
        "PhysicalNames": [*names, '2 6 "unused"'],
        "Nodes": [f"{k} {x} {y} 0" for k, (x, y) in enumerate(points, 1)],
        "Elements": [
            f"{k} {kind} 2 {tag} {tag} {' '.join(map(str, nodes))}"
            for k, (kind, tag, nodes) in enumerate(elements, 1)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    lines += ["$NodeData", "1", '"measured"', "1", "0", "3", "0", "1", str(len(points))]
    lines += [f"{k} {x * y}" for k, (x, y) in enumerate(points, 1)]
    return "\n".join([*lines, "$EndNodeData", ""])


class Workbench:
    def __init__(self, folder):
        self.folder, self.study, self.out = folder, folder / "study.toml", folder / "out"
        self.write("halves.msh", two_materials())

    def write(self, name, text):
        COMM.barrier()
        if COMM.rank == 0:
            (self.folder / name).write_text(text, encoding="utf-8")
        COMM.barrier()

    def status(self, text, *flags, command="solve"):
        """The mesh check compiles further forms, so it runs only with the flag --mesh-check."""
        self.write("study.toml", text)
        return main([command, str(self.study), "-o", str(self.out), "--no-mesh-check", *flags])

    def run(self, text, *flags, command="solve"):
        assert self.status(text, *flags, command=command) == 0
        return self.summary()

    def summary(self):
        return json.loads((self.out / "summary.json").read_text())

    def table(self, name):
        with open(self.out / f"{name}.csv") as stream:
            return list(csv.DictReader(stream))
