"""OESOM, Figure 2: the iterations on the control problem, over a grid of its parameters.

The paper's text varies the diffusion ν and β, on 25 × 25 points, which ``main(points=25)`` does
too. A second map varies α and β, around the cases of its Table 4.
"""

import numpy as np
from matplotlib.figure import Figure
from oesom_control import control_problem
from report import AS_PRINTED, save, solve_down_to, table

import sparsecontrol as sc

# The top of the paper's colour scale.
MOST = 100
METHODS = {"oesom": sc.OESOM(), "as printed": sc.OESOM(**AS_PRINTED)}
# The parameter of each map beside β, with its range and that of β.
MAPS = {"ν": ((0.0743, 0.6), (0.012, 0.02)), "α": ((1e-5, 3e-5), (9e-4, 2.5e-3))}


def iterations(name, value, beta, n):
    """What each method takes to make all but 1e-4 of the fall from zero to the optimum."""
    alpha, nu = (value, 1.0) if name == "α" else (2e-5, value)
    best = sc.solve(control_problem(alpha, beta, n, nu)[0], "oesom")
    assert best.converged, best.message
    goal = best.objective + 1e-4 * (best.history[0].objective - best.objective)
    problems = ((control_problem(alpha, beta, n, nu)[0], method) for method in METHODS.values())
    return [solve_down_to(*pair, goal, max_iterations=MOST)[1] for pair in problems]


def main(points=5, n=60):
    """The counts of each map, by β, the other parameter and the method."""
    figure, found = Figure(figsize=(9, 7)), {}
    for row, (name, ranges) in zip(figure.subplots(2, 2), MAPS.items(), strict=True):
        values, betas = (np.linspace(*ends, points) for ends in ranges)
        counts = np.array([[iterations(name, v, beta, n) for v in values] for beta in betas], float)
        found[name] = counts
        for axes, method, shown in zip(row, METHODS, np.moveaxis(counts, 2, 0), strict=True):
            header = ["β", *(f"{name} = {value:.3g}" for value in values)]
            table(f"Figure 2, {method}", header, np.column_stack([betas, shown]).tolist())
            colours = np.nan_to_num(shown, nan=MOST)
            picture = axes.pcolormesh(values, betas, colours, cmap="jet", vmin=0, vmax=MOST)
            axes.set(title=method, xlabel=name, ylabel="β")
    figure.colorbar(picture, ax=figure.axes, label="iterations")
    save(figure, "oesom_map")
    return found


if __name__ == "__main__":
    main()
