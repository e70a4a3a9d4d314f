"""GSOM §5.2, Figure 2: an image from a third as many random mixtures, by the fused lasso.

The paper gives neither its image nor its weights.
"""

import numpy as np
from pictures import gallery, phantom, psnr
from report import compare

import sparsecontrol as sc


def main(size=77, most=250):
    rng, truth = np.random.default_rng(0), phantom(size)
    matrix = rng.uniform(size=(2000 * size**2 // 77**2, size**2))
    loss = sc.LeastSquares(matrix, matrix @ truth.ravel() + rng.normal(0, 0.05, len(matrix)))
    penalty = [sc.L1(0.1), sc.L1(1.0, sc.grid_differences(truth.shape))]
    results = compare("gsom_deconvolution", loss, penalty, most)
    images = {f"{name}, {psnr(each.x, truth):.1f} dB": each.x for name, each in results.items()}
    gallery({"true": truth} | images, truth.shape, "gsom_deconvolution_images")
    return loss, penalty, results, truth


if __name__ == "__main__":
    main()
