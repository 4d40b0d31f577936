"""dolfinx-adjoint with SciPy's L-BFGS-B on the Darcy problem.

The tape holds the PDE solve. The point misfit and the prior are sparse products outside it, which is cheaper than
taping them. Variables whitened by the prior took more steps than the plain nodal values, which are used here.
"""

import h5py  # noqa: F401 (where numba is installed, it fails to load after DOLFINx)

# isort: split
import dolfinx
import dolfinx_adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import ufl

import inversion
from benchmarks.job import Race
from benchmarks.peers import darcy
from inversion.fem.field import as_mesh_field

CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def solve(cells, race, steps):
    pyadjoint.set_working_tape(pyadjoint.Tape())
    V, Q, ends = darcy.spaces(cells)
    u, m, head = (dolfinx_adjoint.Function(space) for space in (V, Q, V))
    head.interpolate(lambda x: x[1])
    a, L = ufl.system(darcy.residual(ufl.TrialFunction(V), m, ufl.TestFunction(V)))
    options = {"petsc_options": CHOLESKY, "adjoint_petsc_options": CHOLESKY}
    pde = dolfinx_adjoint.LinearProblem(a, L, u=u, bcs=[dolfinx.fem.dirichletbc(head, ends)], **options)
    pde.solve()
    state = pyadjoint.ReducedFunctional(u, pyadjoint.Control(m))
    sensors = inversion.Points(darcy.POINTS).operator(as_mesh_field(V))
    curvature = dolfinx.fem.form(ufl.derivative(ufl.derivative(darcy.penalty(m), m), m))
    prior = dolfinx.fem.assemble_matrix(curvature).to_scipy()
    trial, load = dolfinx_adjoint.Function(Q), dolfinx_adjoint.Function(V)

    def evaluate(x):
        trial.x.array[:], pull = x, prior @ x
        residual = (sensors @ state(trial).x.array - darcy.VALUES) / darcy.SIGMA
        load.x.array[:] = sensors.T @ residual / darcy.SIGMA
        (slope,) = pyadjoint.compute_derivative(u, state.controls, adj_value=load.x)
        return (residual @ residual + x @ pull) / 2, slope.x.array + pull

    def watch(intermediate_result):
        if race.ends_at(intermediate_result.fun):
            raise StopIteration

    settings = {"maxcor": 200, "maxiter": steps, "ftol": 0, "gtol": 0}
    start = np.zeros(len(m.x.array))
    found = scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", callback=watch, options=settings)
    return race.result(iterations=found.nit, solves=2 * found.nfev)


def measure(cells, target, limit):
    solve(8, Race(0, float("inf")), 2)
    return solve(cells, Race(target, limit), 10**5)
