"""hIPPYlibX's Newton-CG on the Darcy problem. Of 5, 20 and 400 Gauss-Newton steps before Newton, 20 suited it best."""

import dolfinx.fem.petsc
import hippylibX as hpx

from benchmarks.job import Race
from benchmarks.peers import darcy


def solve(cells, race, **settings):
    V, Q, ends = darcy.spaces(cells)
    head, zero = dolfinx.fem.Function(V), dolfinx.fem.Function(V)
    head.interpolate(lambda x: x[1])
    bcs = [[dolfinx.fem.dirichletbc(value, ends)] for value in (head, zero)]
    pde = hpx.PDEVariationalProblem([V, Q, V], darcy.residual, *bcs, is_fwd_linear=True)
    sensors = hpx.pointwiseInterpolationMatrix(V, darcy.POINTS)
    values = sensors.createVecLeft()
    values.array[:] = darcy.VALUES
    prior = hpx.VariationalRegularization(Q, darcy.penalty, isQuadratic=True)
    model = hpx.Model(pde, prior, hpx.DiscreteStateObservationMisfit(sensors, values, darcy.SIGMA**2))

    def watch(_, x):
        with race.paused():
            objective = model.cost(x)[0]
        solver.converged = race.ends_at(objective)

    options = hpx.ReducedSpaceNewtonCG_ParameterList()
    for key, value in {"rel_tolerance": 1e-12, "cg_max_iter": 500, "print_level": -1, **settings}.items():
        options[key] = value
    solver = hpx.ReducedSpaceNewtonCG(model, options, callback=watch)
    solver.solve([pde.generate_state(), pde.generate_parameter(), pde.generate_state()])
    return race.result(iterations=solver.it, hessian_products=solver.total_cg_iter, solves=sum(pde.n_calls.values()))


def measure(cells, target, limit):
    solve(8, Race(0, float("inf")), GN_iter=1, max_iter=3)
    return solve(cells, Race(target, limit), GN_iter=20, max_iter=400)
