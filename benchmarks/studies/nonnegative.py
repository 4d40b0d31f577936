"""The examples of Morigi, Reichel and Sgallari: Phillips' equation and image deblurring, with non-negativity."""

import runpy
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse

import inversion
from benchmarks.studies import panels, write_figure, write_table

_EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "models/phillips/make_data.py"))
phillips, noisy = _EXAMPLE["phillips"], _EXAMPLE["noisy"]

PAPER = {5e-3: (7.67e-3, 52), 1e-2: (1.43e-2, 34), 1e-1: (7.76e-2, 22)}  # error and products, by noise level
METHODS = {"default": {}, "paper": {"algorithm": "paper"}, "projected LSQR": {"max_iterations": 1}}
BLURS = ((1e-2, 1, 3), (1e-2, 3, 3), (1e-1, 3, 3), (1e-2, 3, 5))  # noise level, sigma and band of the paper's Table 3


def restore(matrix, truth, level, seed, **settings):
    """Return the relative error and the result for one draw of the noise."""
    data = inversion.Measurements(*noisy(matrix @ truth, level, seed))
    problem = inversion.Problem(inversion.LinearModel(matrix, comm=MPI.COMM_SELF), data, lower=0)
    with warnings.catch_warnings(action="ignore", category=inversion.NotConvergedWarning):
        result = inversion.solve(problem, "barrier-lsqr", **settings)
    return np.linalg.norm(result.parameter - truth) / np.linalg.norm(truth), result


def picture(n=128):
    """A ring, a square and two bars on a black ground."""
    y, x = (np.mgrid[:n, :n] + 0.5) / n
    ring, square = abs(np.hypot(x - 0.33, y - 0.34) - 0.15) < 0.05, np.maximum(abs(x - 0.7), abs(y - 0.72)) < 0.14
    return (ring + 0.6 * square + (abs(abs(x - 0.75) - 0.06) < 0.03) * (abs(y - 0.28) < 0.14)).ravel()


def blur(sigma, band, n=128):
    """A separable Gaussian blur that is cut off `band` pixels from its centre."""
    column = np.exp(-(np.arange(n) ** 2) / (2 * sigma**2)) * (np.arange(n) < band) / (np.sqrt(2 * np.pi) * sigma)
    factor = scipy.sparse.csr_array(scipy.linalg.toeplitz(column))
    return scipy.sparse.kron(factor, factor, format="csr")


def run(out):
    matrix, truth = phillips()
    figure, axes = panels(1, 3, size=(3.3, 2.8))
    rows = []
    for level, printed in PAPER.items():
        rows.append([level, "printed (one draw)", *printed, "", ""])
        for name, settings in METHODS.items():
            errors, results = zip(*(restore(matrix, truth, level, seed, **settings) for seed in range(20)), strict=True)
            medians = [np.median([r.summary[key] for r in results]) for key in ("products", "discrepancy")]
            rows.append([level, name, np.median(errors), *medians, sum(r.converged for r in results)])
            if level == 1e-1 and name != "paper":
                axes[0].plot(np.linspace(-6, 6, len(truth)), results[0].parameter, label=name)
    axes[0].plot(np.linspace(-6, 6, len(truth)), truth, "k:", label="truth")
    axes[0].set(title="Phillips, 10 % noise", ylim=(-0.02, 0.58))
    axes[0].legend(fontsize="small", loc="upper left")
    header = ["noise", "method", "error", "products", "residual / noise", "runs that meet the bound"]
    write_table(out / "phillips.md", "Phillips' equation: medians over 20 draws", header, rows)

    truth, rows = picture(), []
    for level, sigma, band in BLURS:
        matrix = blur(sigma, band)
        (error, result), (plain, first) = (
            restore(matrix, truth, level, 0, tolerance=1e-3, max_iterations=most) for most in (200, 1)
        )
        rows.append([level, sigma, band, plain, error, result.summary["products"], result.converged])
    for ax, shown, title in ((axes[1], first, "Projected LSQR"), (axes[2], result, "With the barrier")):
        ax.imshow(shown.parameter.reshape(128, 128), cmap="gray", vmin=0, vmax=1.2)
        ax.set(title=title, xticks=[], yticks=[])
    header = ["noise", "sigma", "band", "error of projected LSQR", "error", "products", "meets the bound"]
    write_table(out / "deblurring.md", "Deblurring 128 x 128 pixels", header, rows)
    write_figure(out / "nonnegative.png", figure)
