"""The problems that the benchmarks time, built as a user would build them."""

import sys
from pathlib import Path

import dolfinx
import numpy as np

import inversion

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import cases  # the reference problems and their optima


def darcy(cells, kind, *, coarse_to_fine=False, weight=1.0, smoothing=None):
    """The Darcy reference problem, with all prior weights times `weight`."""
    prior = cases.darcy_prior(kind, weight)
    if smoothing is not None:
        prior = inversion.TotalVariation(weight=80, smoothing=smoothing) + inversion.Gaussian(l2=2)
    options = {"coarse_to_fine": True, "weight": weight, "smoothing": smoothing}
    coarse = darcy(cells // 2, kind, **options) if coarse_to_fine and cells >= 64 else None
    return cases.darcy(cells, kind, prior, coarse=coarse)


def bodies(x):
    """A ball of low and a box of high log-conductivity in the unit cube."""
    ball = np.linalg.norm(x[:3].T - (0.33, 0.6, 0.6), axis=1) < 0.2
    box = np.all(np.abs(x[:3].T - (0.6875, 0.375, 0.375)) < (0.1875, 0.125, 0.25), axis=1)
    return 1.2 * box - 1.5 * ball


SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (300, 3))


def cube_model(cells):
    """-div(exp(m) grad u) = 1 with u = y on y = 0 and y = 1; u is trilinear on hexahedra, and m constant on each."""
    domain = inversion.generate_mesh([cells] * 3, cell_type="hexahedron")
    return inversion.Diffusion(
        domain,
        parameter=dolfinx.fem.functionspace(domain.mesh, ("DG", 0)),
        observe=inversion.Points(SENSORS, radius=0.04),
        source=1,
        dirichlet={"front": 0, "back": 1},
    )


def cube_data():
    """They come from a mesh of 43 cells a side, which no level has."""
    noise = 0.005 * np.random.default_rng(1).normal(size=len(SENSORS))
    return inversion.Measurements(cube_model(43).predict(bodies) + noise, 0.005)


def cube(cells, kind, data):
    """The 3D problem with its coarse levels."""
    if kind == "tv":
        prior = inversion.TotalVariation(weight=200, smoothing=1e-4) + inversion.Gaussian(l2=2)
    else:
        prior = inversion.Besov(weight=30)
    coarse = cube((cells + 1) // 2, kind, data) if cells >= 24 else None
    return inversion.Problem(cube_model(cells), data, prior, coarse=coarse)
