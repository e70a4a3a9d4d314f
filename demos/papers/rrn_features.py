"""RRN §4.3: a support vector machine finds the 10 features that matter among 200."""

import numpy as np
from matplotlib.figure import Figure
from report import save, table

import sparsecontrol as sc


def samples(count, candidates, rng):
    """The first ten columns tell the label in 30 % of the rows. The last is the intercept's."""
    labels, features = rng.choice([-1, 1], count), rng.normal(size=(count, candidates + 1))
    features[:, :10] += 3 * labels[:, None] * (rng.uniform(size=(count, 10)) < 0.3)
    features[:, -1] = 1
    return features, labels


def main(count=200, candidates=200, seeds=5):
    # The paper's loss is a mean, so its weight 0.1 grows by the number of samples.
    prior = sc.Logarithmic(np.append(np.full(candidates, 0.1 * count), 0), 2, huber=1e-3)
    rows, figure = [], Figure(figsize=(8, 3.5))
    axes = figure.add_subplot(xlabel="candidate", ylabel="weight")
    axes.axvspan(-0.5, 9.5, color="0.9")
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        loss = sc.SmoothedHinge(*samples(count, candidates, rng), smoothing=0.01)
        result = sc.solve(sc.ArrayProblem(loss, prior), "rrn", rtol=1e-7)
        chosen = abs(result.x[:-1]) > prior.huber
        features, labels = samples(2000, candidates, rng)
        right = np.mean(np.sign(features @ result.x) == labels)
        steps = result.iterations if result.converged else np.nan
        rows.append([seed, steps, chosen[:10].sum(), chosen[10:].sum(), right])
        axes.plot(result.x[:-1], ".")
    header = ["seed", "iterations", "features found of 10", "false ones", "test accuracy"]
    table("Feature selection", header, rows)
    save(figure, "rrn_features")
    return rows


if __name__ == "__main__":
    main()
