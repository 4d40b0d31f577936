"""The Darcy reference problem in plain DOLFINx, for the peers."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

TABLE = np.loadtxt(Path(__file__).parents[2] / "models" / "darcy" / "heads.csv", delimiter=",", skiprows=1)
POINTS, VALUES, SIGMA = TABLE[:, :2], TABLE[:, 2], TABLE[0, 3]
dx = ufl.dx(degree=4)


def spaces(cells):
    """Return the spaces of the state and the parameter, and the state's fixed degrees of freedom."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V, Q = (dolfinx.fem.functionspace(mesh, ("Lagrange", degree)) for degree in (2, 1))
    return V, Q, dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))


def residual(u, m, v):
    return ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx - v * dx


def penalty(m):
    return (7.5 * ufl.inner(ufl.grad(m), ufl.grad(m)) + m * m) * dx
