"""Elastography: find stiff lumps in soft tissue from how it moves under a probe.

A block of tissue, fixed at the bottom and free at the sides, is pressed from above. In plane strain,

    div(stress) = 0,    stress = 2 mu strain + lambda trace(strain) I,    strain = sym(grad u),
    mu = exp(m),        lambda = 2 mu nu / (1 - 2 nu),

in units of the block's width and of healthy tissue's shear modulus. Ultrasound sees motion only along its beam, so
the data are the vertical component of u on a grid of pixels. The log-modulus m is unknown.

    python models/elastography/invert.py [OUT] [CELLS]
"""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import inversion

POISSON_RATIO = 0.45
PRESSURE = 0.04
NOISE = 4e-5  # the top sinks by about 1e-2
PIXELS = (np.mgrid[:20, :20].reshape(2, -1).T + 0.5) / 20


def truth(x):
    """Two lumps, four and two and a half times as stiff as the tissue."""
    large, small = np.hypot(x[0] - 0.35, x[1] - 0.6) < 0.17, np.hypot(x[0] - 0.72, x[1] - 0.32) < 0.12
    return np.log(4) * large + np.log(2.5) * small


def compression(cells):
    block = inversion.generate_mesh([cells, cells])
    V = dolfinx.fem.functionspace(block.mesh, ("Lagrange", 2, (2,)))
    bottom = dolfinx.fem.locate_dofs_topological(V, 1, block.boundary("bottom"))
    top = block.ds("top")

    def residual(u, m, v):
        strain, ratio = ufl.sym(ufl.grad(u)), POISSON_RATIO / (1 - 2 * POISSON_RATIO)
        stress = 2 * ufl.exp(m) * (strain + ratio * ufl.tr(strain) * ufl.Identity(2))
        return ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2) + PRESSURE * v[1] * top

    return inversion.SteadyPDE(
        residual,
        state=V,
        parameter=dolfinx.fem.functionspace(block.mesh, ("Lagrange", 1)),
        bcs=[dolfinx.fem.dirichletbc(np.zeros(2), bottom, V)],
        observe=inversion.Points(PIXELS, component=1),
    )


def main(out="out/elastography", cells=40):
    motion = compression(2 * int(cells)).predict(truth)
    motion += np.random.default_rng(0).normal(0, NOISE, motion.shape)

    prior = inversion.TotalVariation(weight=100, smoothing=0.01)
    problem = inversion.Problem(compression(int(cells)), inversion.Measurements(motion, NOISE), prior)
    check = inversion.check_derivatives(problem)
    result = inversion.solve(problem)
    result.save(out, truth=truth)
    if MPI.COMM_WORLD.rank == 0:
        print(check, result, f"See {out}/report.html", sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
