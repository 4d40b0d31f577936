"""Advection-diffusion: trace a spill in a basin back to where it began.

An eddy w carries the concentration c round the unit square while it spreads:

    dc/dt + w . grad c - kappa laplace(c) = 0,    no flux through the walls,    c = m at t = 0,
    w = (sin(pi x) cos(pi y), -cos(pi x) sin(pi y)).

Buoys read c at a few later times, and the initial state m is unknown. The steps are Crank-Nicolson's; one
factorisation serves all of them, for the whole inversion.

    python models/advection_diffusion/invert.py [OUT] [CELLS]
"""

import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import inversion

DIFFUSIVITY = 0.004
NOISE = 0.01
BUOYS = (np.mgrid[:6, :6].reshape(2, -1).T + 0.5) / 6
READINGS = np.linspace(0.2, 0.8, 7)


def truth(x):
    """A round spill and a weaker oblong one."""
    round_one = np.hypot(x[0] - 0.32, x[1] - 0.66) < 0.15
    oblong = (abs(x[0] - 0.65) < 0.19) & (abs(x[1] - 0.3) < 0.11)
    return 1.0 * round_one + 0.6 * oblong


def residual(c, c_old, m, v, t, dt):
    x, y = ufl.pi * ufl.SpatialCoordinate(c.function_space.mesh)
    eddy = ufl.as_vector([ufl.sin(x) * ufl.cos(y), -ufl.cos(x) * ufl.sin(y)])
    slope = ufl.grad(c + c_old) / 2
    change = (c - c_old) / dt + ufl.dot(eddy, slope)
    return (change * v + DIFFUSIVITY * ufl.dot(slope, ufl.grad(v))) * ufl.dx(degree=3)


def transport(cells, step):
    V = dolfinx.fem.functionspace(inversion.generate_mesh([cells, cells]).mesh, ("Lagrange", 1))
    return inversion.TransientPDE(
        residual,
        state=V,
        parameter=V,
        initial="parameter",
        step=step,
        end=READINGS[-1],
        observe=inversion.Points(BUOYS),
        observe_at=READINGS,
    )


def main(out="out/advection_diffusion", cells=40):
    cells = int(cells)
    readings = transport(2 * cells, step=1 / cells).predict(truth).reshape(len(READINGS), len(BUOYS))
    readings += np.random.default_rng(0).normal(0, NOISE, readings.shape)

    prior = inversion.TotalVariation(weight=120, smoothing=0.01)
    problem = inversion.Problem(transport(cells, step=2 / cells), inversion.Measurements(readings, NOISE), prior)
    check = inversion.check_derivatives(problem)
    result = inversion.solve(problem)
    result.save(out, truth=truth)
    if MPI.COMM_WORLD.rank == 0:
        print(check, result, f"See {out}/report.html", sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
