"""RRN §4.2, Tables 3 and 4: denoising with the 24 DCT filters of a 5 × 5 window.

The paper's image and trained weights are not available. Here all filters share one weight, the
best of a few tried for each model.
"""

import numpy as np
from pictures import gallery, photograph, psnr
from report import table

import sparsecontrol as sc


def main(size=64, hubers=(0.03, 0.02, 0.015, 0.01)):
    truth = photograph(size)
    noisy = truth.ravel() + np.random.default_rng(0).normal(0, 25 / 255, truth.size)
    loss, filters = sc.LeastSquares(None, noisy), sc.dct_filters(truth.shape)
    models = {"ℓ¹": sc.L1(4e-3, filters)}
    models |= {f"ℓ½, γ = {huber}": sc.Bridge(1e-3, 0.5, filters, huber) for huber in hubers}
    images, results, rows = {"noisy": noisy}, {}, [["noisy", psnr(noisy, truth), "", ""]]
    for name, penalty in models.items():
        result = results[name] = sc.solve(sc.ArrayProblem(loss, penalty, x0=noisy), rtol=1e-7)
        count = result.iterations if result.converged else np.nan
        rows.append([name, psnr(result.x, truth), result.method, count])
        images[name] = result.x
    table("Denoising", ["model", "PSNR", "method", "iterations"], rows)
    gallery(images, truth.shape, "rrn_denoising")
    return loss, models, results, [row[1] for row in rows]


if __name__ == "__main__":
    main()
