"""How the demos in this folder measure, and how they show what they found."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sparsecontrol as sc

# OESOM with no safeguard, the BFGS matrix of the paper's Remark 1, and its best γ.
AS_PRINTED = {"safeguards": False, "hessian": "bfgs", "enrichment": 1e4}


def solve_down_to(problem, method, objective, **options):
    """Stop at the first iterate whose objective is that low, as the papers' comparisons do."""
    result = sc.solve(problem, method, callback=lambda now: now.objective <= objective, **options)
    return result, result.iterations if result.objective <= objective else np.nan


def compare(name, loss, penalty, most):
    """Run ``most`` iterations of GSOM beside the default method, with a table and a plot."""
    results = {
        method: sc.solve(sc.ArrayProblem(loss, penalty), method, max_iterations=most)
        for method in ("auto", "gsom")
    }
    best, figure, rows = min(each.objective for each in results.values()), Figure(), []
    axes = figure.add_subplot(xlabel="iteration", ylabel="relative excess over the least objective")
    for result in results.values():
        excess = np.array([each.objective / best - 1 for each in result.history])
        axes.semilogy(excess[excess > 0], label=result.method)
        krylov, objective = result.history[-1].details["krylov"], f"{result.objective:.10g}"
        rows.append([result.method, result.iterations, krylov, result.residual, objective])
    axes.legend()
    table(name, ["method", "iterations", "Krylov steps", "residual", "objective"], rows)
    save(figure, name)
    return results


def table(title, header, rows):
    """Print a Markdown table. A NaN is a run that did not get there."""
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        cells = (f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cell.replace("nan", "–") for cell in cells), "|", flush=True)


def save(figure, name):
    """Write a Matplotlib figure to out/papers."""
    path = Path("out/papers", f"{name}.png")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.set_layout_engine("constrained")
    figure.savefig(path, dpi=130)
    print(f"\nThe picture is {path}")
