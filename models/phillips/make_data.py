"""Write matrix.npz and data.csv: Phillips' integral equation (1962), with 1 % noise.

The kernel and the solution are both `1 + cos(pi t / 3)` for |t| < 3 and zero elsewhere, on (-6, 6). They are
discretised by the Galerkin method with orthonormal box functions.
"""

from pathlib import Path

import numpy as np
import scipy.linalg


def phillips(n=300):
    """Return the matrix and the solution."""
    h, c = 12 / n, np.pi / 3

    def twice_integrated(t):
        inside = np.minimum(np.abs(t), 3)
        return inside**2 / 2 + (1 - np.cos(c * inside)) / c**2 + 3 * (np.abs(t) - inside)

    t = h * np.arange(n)
    column = (twice_integrated(t + h) - 2 * twice_integrated(t) + twice_integrated(t - h)) / h
    edges = np.clip(np.linspace(-6, 6, n + 1), -3, 3)
    return scipy.linalg.toeplitz(column * (t < 3 + h / 2)), np.diff(edges + np.sin(c * edges) / c) / np.sqrt(h)


def noisy(clean, level, seed):
    """Return data whose noise has exactly `level` times the norm of `clean`, and its sigma."""
    noise = np.random.default_rng(seed).standard_normal(len(clean))
    size = level * np.linalg.norm(clean)
    return clean + size * noise / np.linalg.norm(noise), size / np.sqrt(len(clean))


if __name__ == "__main__":
    folder = Path(__file__).parent
    matrix, truth = phillips()
    values, sigma = noisy(matrix @ truth, 0.01, seed=0)
    np.savez_compressed(folder / "matrix.npz", matrix=matrix)
    table = np.column_stack(np.broadcast_arrays(values, sigma))
    np.savetxt(folder / "data.csv", table, "%.10g", ",", header="value,sigma", comments="")
