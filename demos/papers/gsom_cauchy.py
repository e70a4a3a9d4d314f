"""GSOM §5.2, Figure 3: removing Cauchy noise with a loss that is not convex."""

import numpy as np
from pictures import gallery, phantom, psnr
from report import table

import sparsecontrol as sc


def main(size=77, parameters=((0.1, 0.5), (0.1, 1.5), (0.5, 0.5), (0.5, 1.0)), most=250):
    """``parameters`` are pairs (a, β) for Σ log(a + misfit²) + β‖Cu‖₁."""
    truth = phantom(size)
    noisy = truth.ravel() + 0.01 * np.random.default_rng(0).standard_cauchy(truth.size)
    differences, start = sc.grid_differences(truth.shape), noisy.clip(0, 1)
    images, results, rows = {f"noisy, {psnr(start, truth):.1f} dB": start}, [], []
    for a, beta in parameters:
        problem = sc.ArrayProblem(
            sc.Cauchy(None, noisy, a**0.5), sc.L1(beta, differences), x0=start
        )
        results.append(result := sc.solve(problem, "gsom", max_iterations=most))
        quality = psnr(result.x, truth)
        rows.append([a, beta, result.iterations, result.residual, result.objective, quality])
        images[f"a = {a}, β = {beta}"] = result.x
    table("Cauchy denoising", ["a", "β", "iterations", "residual", "objective", "PSNR"], rows)
    gallery(images, truth.shape, "gsom_cauchy")
    return results, start, truth


if __name__ == "__main__":
    main()
