"""OESOM, Table 6: multinomial classification, on generated data of the Statlog set's size."""

import numpy as np
from report import table

import sparsecontrol as sc


def pixels(samples, rng):
    """Six kinds of ground, each seen in four spectral bands at 3 × 3 pixels, and a constant."""
    spectra, labels = rng.normal(size=(6, 4)), rng.integers(6, size=samples)
    patch = spectra[labels] + 0.5 * rng.normal(size=(samples, 4))
    features = np.tile(patch, 9) + 0.5 * rng.normal(size=(samples, 36))
    return np.column_stack([features, np.ones(samples)]), labels


def main(training=4435, testing=2000):
    features, labels = pixels(training + testing, np.random.default_rng(0))
    loss = sc.MultinomialLogistic(features[:training], labels[:training])
    # The paper's loss is a mean, so its weight grows by the number of samples. Intercepts go free.
    weight = np.repeat([0.01 * training] * 36 + [0.0], 6)
    results, rows = {}, []
    for method in "oesom", "reduced-oesom", "auto", "fista":
        result = results[method] = sc.solve(sc.ArrayProblem(loss, sc.L1(weight)), method)
        guesses = np.argmax(features[training:] @ result.x.reshape(-1, 6), axis=1)
        right = np.mean(guesses == labels[training:])
        cost, nonzeros = result.objective / training, np.count_nonzero(result.x)
        rows.append([method, result.converged, result.iterations, cost, nonzeros, right])
    header = ["method", "converged", "iterations", "cost", "nonzeros of 222", "test accuracy"]
    table("Multinomial classification", header, rows)
    return loss, weight, results, right


if __name__ == "__main__":
    main()
