"""OESOM, Figures 1, 4 and 5: how the strongly active set grows."""

import numpy as np
from matplotlib.figure import Figure
from oesom_control import CASES, control_problem
from oesom_lasso import random_lasso
from report import AS_PRINTED, save, table

import sparsecontrol as sc


def active_sizes(problem, method):
    """The size of the set from which each step starts. The first, at x = 0, is left out."""
    result = sc.solve(problem, method, max_iterations=30)
    return np.array([each.details["strongly_active"] for each in result.history[2:]])


def main(n=60, rows=400, samples=10):
    families = {
        "control": lambda: [control_problem(*case, n)[0] for case in CASES],
        "lasso": lambda: [
            sc.ArrayProblem(random_lasso(rows, seed)[0], sc.L1(1.0)) for seed in range(samples)
        ],
    }
    methods = {"oesom": sc.OESOM(), "as printed": sc.OESOM(**AS_PRINTED)}
    figure, summary, sizes = Figure(figsize=(9, 6)), [], {}
    for family, problems in families.items():
        for name, method in methods.items():
            runs = sizes[family, name] = [active_sizes(each, method) for each in problems()]
            changes = np.concatenate([np.diff(run) for run in runs])
            summary.append([family, name, len(changes), np.sum(changes < 0)])
            axes = figure.add_subplot(2, 2, len(summary), title=f"{family}, {name}")
            axes.set(xlabel="iteration", ylabel="strongly active entries")
            for run in runs:
                axes.plot(1 + np.arange(len(run)), run, ".-")
    table("Steps in which the set shrinks", ["problems", "method", "steps", "shrinking"], summary)
    save(figure, "oesom_active_set")
    return sizes


if __name__ == "__main__":
    main()
