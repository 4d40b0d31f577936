"""Which smoothness s should the Haar Besov prior have by default, in one, two and three dimensions?

    python benchmarks/besov_smoothness.py [PICTURE.png]

Blocky fields are recovered from two kinds of data. "Blur" has a Gaussian kernel. "Sensors" has the kernel
(y - y0) / r^d, singular at the sensor, which is how a point value of a diffusion problem responds to the
coefficient. The noise is 2% of the signal, and the weight is lowered until the misfit reaches the noise level.
The table has the mean relative L2 error over random fields, and in brackets the largest value (the truth's is 1).
"""

import sys
from itertools import product

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np

import inversion

SMOOTHNESS = (0.5, 1.0, 1.25, 1.5, 2.0, 2.5)
SIZES = {1: (1024, 64), 2: (64, 200), 3: (32, 200)}  # cells along a side, and data
FIELDS = {1: 4, 2: 3, 3: 2}


def cube(d, n):
    if d == 1:
        return dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, n)
    if d == 2:
        return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, n, n, dolfinx.mesh.CellType.quadrilateral)
    return dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, dolfinx.mesh.CellType.hexahedron)


def blocky(x, rng):
    """A ball of value -1 and a box of value 1, neither aligned with the wavelets."""
    ball, box = rng.uniform(0.22, 0.4, x.shape[1]), rng.uniform(0.65, 0.78, x.shape[1])
    ball[2:] = box[2:] = rng.uniform(0.45, 0.55)
    radius = 0.1 + 0.04 * x.shape[1]
    return 1.0 * (np.abs(x - box).max(axis=1) < 0.8 * radius) - (np.linalg.norm(x - ball, axis=1) < radius)


def kernel(kind, x, sensors):
    d = x.shape[1]
    squares = sum((x[:, axis] - sensors[:, [axis]]) ** 2 for axis in range(d))
    if kind == "blur":
        return np.exp(-squares / (2 * (0.025 * d) ** 2))
    return (x[:, -1] - sensors[:, [-1]]) / squares ** (d / 2)


def recover(model, data, s):
    """Lower the weight until the data are fitted, and then bisect."""

    def solve(weight, start):
        problem = inversion.Problem(model, data, inversion.Besov(s=s, weight=weight))
        result = inversion.solve(problem, start=start, tolerance=1e-3)
        return result, result.misfit <= len(data.values) / 2

    weight, result, fitted = 2.0**14, None, False
    while not fitted:
        weight /= 4
        result, fitted = solve(weight, result)
    for factor in (2, 2**0.5):
        weight *= factor if fitted else 1 / factor
        result, fitted = solve(weight, result)
    return result.parameter.x.array


def study(d, kind):
    """Print a row of the table. Return the last true field and its recoveries, as arrays on the grid."""
    n, count = SIZES[d]
    space = dolfinx.fem.functionspace(cube(d, n), ("DG", 0))
    x = space.tabulate_dof_coordinates()[:, :d]
    rng = np.random.default_rng(d)
    matrix = kernel(kind, x, rng.integers(0, n + 1, (count, d)) / n)
    model = inversion.LinearModel(matrix, parameter=space, local_columns=True)
    errors, peaks = [], []
    for _ in range(FIELDS[d]):
        truth = blocky(x, rng)
        signal = matrix @ truth
        sigma, noise = 0.02 * signal.std(), rng.normal(size=count)
        data = inversion.Measurements(signal + sigma * noise / noise.std(), sigma)
        found = [recover(model, data, s) for s in SMOOTHNESS]
        errors.append(np.linalg.norm(found - truth, axis=1) / np.linalg.norm(truth))
        peaks.append(np.abs(found).max(axis=1))
    cells = [f"{error:.2f} ({peak:.1f})" for error, peak in zip(np.mean(errors, 0), np.max(peaks, 0), strict=True)]
    print(f"| {d}D, {kind} | {' | '.join(cells)} |", flush=True)
    return [field[np.lexsort(np.floor(x * n).T)].reshape((n,) * d) for field in [truth, *found]]


def draw(axes, field):
    if field.ndim == 1:
        axes.plot(field, linewidth=1)
        axes.set_ylim(-1.8, 1.8)
    else:
        plane = field if field.ndim == 2 else field[len(field) // 2]
        axes.imshow(plane, origin="lower", cmap="RdBu_r", vmin=-1.8, vmax=1.8, interpolation="nearest")
    axes.set(xticks=[], yticks=[])


def main():
    titles = [f"s = {s:g}" for s in SMOOTHNESS]
    print(f"| Data | {' | '.join(titles)} |\n|---|{'---|' * len(titles)}")
    cases = list(product(SIZES, ["blur", "sensors"]))
    figure, panels = plt.subplots(len(cases), 1 + len(titles), figsize=(10, 8.6), layout="constrained")
    for row, (d, kind) in zip(panels, cases, strict=True):
        row[0].set_ylabel(f"{d}D, {kind}")
        for axes, field in zip(row, study(d, kind), strict=True):
            draw(axes, field)
    for axes, title in zip(panels[0], ["Truth", *titles], strict=True):
        axes.set_title(title)
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1], dpi=90)


if __name__ == "__main__":
    main()
