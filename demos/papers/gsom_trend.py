"""GSOM §5.3, Figures 5 and 6: trend filtering on a graph.

Generated counts on a random map stand in for the paper's COVID-19 cases in Pichincha.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from report import compare, save

import sparsecontrol as sc


def main(tracts=2000, most=250):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, tracts))
    truth = 30 * np.exp(-40 * np.hypot(x - 0.3, y - 0.4) ** 2)
    truth += 15 * np.exp(-25 * np.hypot(x - 0.7, y - 0.7) ** 2)
    graph, loss = Triangulation(x, y), sc.LeastSquares(None, rng.normal(truth, 2))
    penalty = [sc.L1(0.2), sc.L1(1.0, sc.graph_differences(graph.edges, order=2))]
    results = compare("gsom_trend", loss, penalty, most)
    figure = Figure(figsize=(9, 3.3))
    maps = {"true": truth, "observed": loss.b, "gsom": results["gsom"].x}
    for axes, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        axes.tripcolor(graph, values, vmin=-2, vmax=30, shading="gouraud")
        axes.set(title=f"{title}, error {np.mean((values - truth) ** 2) ** 0.5:.2f}", aspect=1)
    save(figure, "gsom_trend_maps")
    return loss, penalty, results, truth


if __name__ == "__main__":
    main()
