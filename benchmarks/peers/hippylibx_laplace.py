"""Time hIPPYlibX's eigendecomposition for the Darcy problem with the H1 prior, on one rank.

Usage: python hippylibx_laplace.py DATA.csv CELLS RANK, with hippylibX and inversion importable.

It prints one JSON line. "seconds" covers the Gauss-Newton linearisation and the double-pass algorithm with 20 extra
vectors, at the minimiser that Inversion finds; it leaves out the pointwise variance. "inversion_seconds" is the
whole of `inversion.laplace` at the same rank, variance included. The eigenvalues show that both solved one problem.
"""

import json
import sys
import time

from mpi4py import MPI

import dolfinx
import hippylibX as hpx
import numpy as np
import ufl

import inversion

data, cells, rank = inversion.read_measurements(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])

mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
V, Q = (dolfinx.fem.functionspace(mesh, ("Lagrange", degree)) for degree in (2, 1))
dx = ufl.dx(degree=4)
ends = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
head = dolfinx.fem.Function(V)
head.interpolate(lambda x: x[1])
bcs, homogeneous = ([dolfinx.fem.dirichletbc(value, ends)] for value in (head, dolfinx.fem.Function(V)))


def residual(u, m, v):
    return ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx - v * dx


ours = inversion.SteadyPDE(residual, state=V, parameter=Q, bcs=bcs, observe=inversion.Points(data))
result = inversion.solve(inversion.Problem(ours, data, inversion.Gaussian(l2=2, h1=15)))
summary = inversion.laplace(result, rank=rank).summary

pde = hpx.PDEVariationalProblem([V, Q, V], residual, bcs, homogeneous, is_fwd_linear=True)
prior = hpx.VariationalRegularization(
    Q, lambda m: (7.5 * ufl.inner(ufl.grad(m), ufl.grad(m)) + m * m) * dx, isQuadratic=True
)
sensors = hpx.pointwiseInterpolationMatrix(V, data.points)
values = sensors.createVecLeft()
values.array[:] = data.values
model = hpx.Model(pde, prior, hpx.DiscreteStateObservationMisfit(sensors, values, np.mean(data.sigma) ** 2))
x = [pde.generate_state(), pde.generate_parameter(), pde.generate_state()]
x[hpx.PARAMETER].array[:] = result.parameter.x.array
model.solveFwd(x[hpx.STATE], x)
model.solveAdj(x[hpx.ADJOINT], x)


def decompose(count, extra):
    model.setPointForHessianEvaluations(x, gauss_newton_approx=True)
    hessian = hpx.ReducedHessian(model, misfit_only=True)
    probes = hpx.MultiVector(x[hpx.PARAMETER].petsc_vec, count + extra)
    hpx.parRandom.normal(1.0, probes)
    return hpx.doublePassG(hessian.mat, prior.R, prior.Rsolver, probes, count)[0]


decompose(1, 1)  # compiles the forms
start = time.perf_counter()
eigenvalues = decompose(rank, 20)
seconds = time.perf_counter() - start
extremes = {
    "hippylibx": eigenvalues[[0, -1]].tolist(),
    "inversion": summary["eigenvalues"][:: max(summary["rank"] - 1, 1)],
}
print(json.dumps({"seconds": seconds, "inversion_seconds": summary["seconds"], "rank": rank, "eigenvalues": extremes}))
