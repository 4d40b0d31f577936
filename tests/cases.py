"""The reference problems, built with the Python API, and their independently computed optima."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl

import inversion

MODELS = Path(__file__).parents[1] / "models"

DARCY = {
    "h1": {32: 436.8842867286, 64: 416.2498797412, 128: 409.0016030135},
    "tv": {32: 418.1645885584, 64: 392.0291447236, 128: 380.6442614429},
    "besov": {32: 952.29448009},
}
DECONVOLUTION = {
    9: (94.7240745301, 23),
    10: (94.6951969978, 22),
    11: (94.6826465835, 23),
    12: (94.6770662230, 23),
    13: (94.6744467847, 23),
    14: (94.6731799737, 23),
}
HEAT = (15.2242962139, 16)


def table(name):
    rows = np.loadtxt(MODELS / name, delimiter=",", skiprows=1)
    return inversion.Measurements(rows[:, -2], rows[:, -1], points=rows[:, :-2])


def darcy_model(cells, element=("Lagrange", 1), comm=MPI.COMM_WORLD, **options):
    mesh = dolfinx.mesh.create_unit_square(comm, cells, cells)
    V, Q = dolfinx.fem.functionspace(mesh, ("Lagrange", 2)), dolfinx.fem.functionspace(mesh, element)
    head = dolfinx.fem.Function(V)
    head.interpolate(lambda x: x[1])
    ends = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
    dx = ufl.dx(degree=4)

    def residual(u, m, v):
        return ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx - v * dx

    bcs, sensors = [dolfinx.fem.dirichletbc(head, ends)], inversion.Points(table("darcy/heads.csv"))
    return inversion.SteadyPDE(residual, state=V, parameter=Q, bcs=bcs, observe=sensors, **options)


def darcy_prior(kind, factor=1.0):
    if kind == "h1":
        return inversion.Gaussian(l2=2, h1=15, weight=factor)
    if kind == "tv":
        return inversion.TotalVariation(weight=80 * factor, smoothing=1e-3) + inversion.Gaussian(l2=2, weight=factor)
    return inversion.Besov(weight=300 * factor, s=1)


def darcy(cells, kind="h1", prior=None, **options):
    model = darcy_model(cells, ("DG", 0) if kind == "besov" else ("Lagrange", 1))
    return inversion.Problem(model, table("darcy/heads.csv"), prior or darcy_prior(kind), **options)


def blur_matrix(level):
    n, a = 2**level, 0.04
    offsets = np.arange(-int(a * n), int(a * n) + 1)
    kernel = 15 / (16 * a**5) * ((offsets / n) ** 2 - a**2) ** 2 / n
    columns = (np.arange(64)[:, None] * (n // 64) + offsets) % n
    return scipy.sparse.csr_array((np.tile(kernel, 64), columns.ravel(), len(offsets) * np.arange(65)), (64, n))


def deconvolution(level, prior=None, **options):
    model = inversion.LinearModel(blur_matrix(level))
    return inversion.Problem(
        model, table("deconvolution/signal.csv"), prior or inversion.Besov(weight=20, s=1), **options
    )


def heat(level, prior=None, **options):
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 2**level)
    V, Q = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), dolfinx.fem.functionspace(mesh, ("DG", 0))
    x = ufl.SpatialCoordinate(mesh)[0]

    def residual(u, m, v):
        return m * u.dx(0) * v.dx(0) * ufl.dx + (0.1 * (1 - x) * u - x) * v * ufl.ds

    data = table("heat1d/temperatures.csv")
    model = inversion.SteadyPDE(
        residual, state=V, parameter=Q, observe=inversion.Points(data), admissible=lambda m: m > 0
    )
    return inversion.Problem(model, data, prior or inversion.Besov(weight=14, s=1), initial=0.1, **options)
