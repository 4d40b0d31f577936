"""Hydraulic tomography: map an aquifer's transmissivity by pumping from one well after another.

Pumping at the rate Q from the well at w lowers the water table by the drawdown s, where

    -div(T exp(m) grad s) = Q delta(x - w)    in the aquifer,
    s = 0 along the river,    no flow through the rock.

Piezometers read s in every test, and m is unknown. All tests share one factorisation.

    python models/hydraulic_tomography/invert.py [OUT] [REFINEMENTS]
"""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import inversion

MESH = Path(__file__).parents[2] / "meshes" / "aquifer.msh"
TRANSMISSIVITY = 0.01  # T, in m^2/s
RATE = 0.02  # Q, in m^3/s
NOISE = 0.01  # m


def sunflower(count, turn):
    """Return positions that are spread evenly over the aquifer."""
    radius, angle = np.sqrt((np.arange(count) + 0.5) / count), 2.4 * np.arange(count) + turn
    return np.column_stack([500 + 370 * radius * np.cos(angle), 400 + 290 * radius * np.sin(angle)])


WELLS, PIEZOMETERS = sunflower(8, turn=1.0), sunflower(40, turn=0.0)


def truth(x):
    """A lens of gravel and one of clay."""
    gravel = np.hypot((x[0] - 380) / 130, (x[1] - 480) / 90) < 1
    clay = np.hypot((x[0] - 650) / 90, (x[1] - 330) / 120) < 1
    return 1.5 * gravel - 1.5 * clay


def residual(s, m, v):
    return TRANSMISSIVITY * ufl.exp(m) * ufl.inner(ufl.grad(s), ufl.grad(v)) * ufl.dx(degree=4)


def pumping_tests(aquifer):
    V = dolfinx.fem.functionspace(aquifer.mesh, ("Lagrange", 2))
    river = dolfinx.fem.locate_dofs_topological(V, 1, aquifer.boundary("river"))
    return inversion.SteadyPDE(
        residual,
        state=V,
        parameter=dolfinx.fem.functionspace(aquifer.mesh, ("Lagrange", 1)),
        bcs=[dolfinx.fem.dirichletbc(0.0, river, V)],
        sources=inversion.Points(WELLS),
        strengths=RATE * np.eye(len(WELLS)),  # one row for each test, in which one well pumps
        observe=inversion.Points(PIEZOMETERS),
    )


def main(out="out/hydraulic_tomography", refinements=0):
    aquifer = inversion.read_mesh(MESH)
    for _ in range(int(refinements)):
        aquifer = aquifer.refined()

    drawdowns = pumping_tests(aquifer.refined()).predict(truth).reshape(len(WELLS), len(PIEZOMETERS))
    drawdowns += np.random.default_rng(0).normal(0, NOISE, drawdowns.shape)
    drawdowns[5:, 12] = np.nan  # a piezometer broke after the fifth test
    drawdowns[2, 30:34] = np.nan  # and four were not read in the third

    prior = inversion.TotalVariation(weight=0.04, smoothing=1e-7)  # lengths are in metres
    problem = inversion.Problem(pumping_tests(aquifer), inversion.Measurements(drawdowns, NOISE), prior)
    check = inversion.check_derivatives(problem)
    result = inversion.solve(problem)
    result.save(out, truth=truth)
    if MPI.COMM_WORLD.rank == 0:
        print(check, result, f"See {out}/report.html", sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
