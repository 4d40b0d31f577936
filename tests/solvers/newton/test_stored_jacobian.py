"""Newton-CG on a Jacobian that is stored at each step, against the matrix-free method."""

import weakref

import dolfinx
import numpy as np
import pytest

import inversion
from inversion import Gaussian, Measurements, Problem, TotalVariation, solve
from inversion.solvers.newton.quadratic_model import StoredModel
from inversion.solvers.preconditioners.gauss_newton import GaussNewtonInverse
from inversion.workflow.weight import weighted

pytestmark = pytest.mark.parallel


def pumping(sensors, unit=1.0, unknown="log-conductivity"):
    """Return a model of five wells on 81 unknowns, with its noisy data."""
    square = inversion.generate_mesh([8, 8])
    model = inversion.Diffusion(
        square,
        parameter=dolfinx.fem.functionspace(square.mesh, ("Lagrange", 1)),
        observe=inversion.Points(np.random.default_rng(0).uniform(0.05, 0.95, (sensors, 2))),
        unknown=unknown,
        dirichlet={"all": 0},
        wells=[[0.25, 0.25], [0.75, 0.25], [0.5, 0.5], [0.25, 0.75], [0.75, 0.75]],
        rates=unit * np.eye(5),
    )
    clean = model.predict(lambda x: unit * (1 + (np.hypot(x[0] - 0.4, x[1] - 0.6) < 0.25)))
    return model, Measurements(clean + np.random.default_rng(1).normal(0, 2e-4, len(clean)), 2e-4)


@pytest.mark.parametrize("sensors", [10, 40], ids=["data space", "parameter space"])
@pytest.mark.parametrize("options", [{}, {"upper": 1.7, "huber": 1.0}], ids=["plain", "bounded"])
def test_it_reaches_the_matrix_free_minimum_in_fewer_products(sensors, options):
    model, data = pumping(sensors)
    values = np.where(np.arange(len(data.values)) % 7, data.values, np.nan)
    stored, free = (
        solve(Problem(model, Measurements(values, 2e-4), TotalVariation(weight=30), **options), preconditioner=choice)
        for choice in ("auto", "prior")
    )
    assert stored.converged and stored.objective == pytest.approx(free.objective, rel=1e-7)
    assert stored.summary["counts"]["hessian_products"] < free.summary["counts"]["hessian_products"] / 4


@pytest.mark.parametrize("sensors", [10, 40], ids=["data space", "parameter space"])
def test_the_weight_from_the_linearised_problem_is_that_of_converged_trials(sensors):
    quick, slow = (
        solve(Problem(*pumping(sensors), Gaussian(h1=1, weight="auto")), preconditioner=choice)
        for choice in ("auto", "prior")
    )
    assert any("forecast" in trial for trial in quick.summary["weight_search"]["trials"])
    assert quick.converged and 2 * quick.misfit == pytest.approx(5 * sensors, rel=0.01)
    assert quick.summary["weights"] == pytest.approx(slow.summary["weights"], rel=0.05)


@pytest.mark.parametrize(
    "prior",
    [TotalVariation, inversion.Besov, lambda **given: inversion.Besov(shift_invariant=True, **given)],
    ids=["tv", "besov", "shift-invariant"],
)
def test_other_units_give_the_same_picture_in_as_many_solves(prior):
    def run(unit):
        result = solve(Problem(*pumping(10, unit, "conductivity"), prior(weight="auto", mean=unit), initial=unit))
        assert result.converged
        return result.point.m / unit, result.summary["counts"]["solves"]

    picture, solves = run(1.0)
    for unit in (1e-12, 2e11):
        assert run(unit) == (pytest.approx(picture, abs=0.01), pytest.approx(solves, rel=0.3))


def test_a_new_weight_gives_the_exact_inverse_beside_a_field_without_a_prior():
    mesh = inversion.generate_mesh([8, 8]).mesh
    electrodes = [
        dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, a=a: (x[1] < 1e-9) & (abs(x[0] - a) < 0.07))
        for a in (np.arange(4) + 0.75) / 4
    ]
    model = inversion.CompleteElectrodeModel(
        dolfinx.fem.functionspace(mesh, ("DG", 0)),
        electrodes=electrodes,
        currents=np.eye(4) - np.roll(np.eye(4), 1, axis=1),
        contact_impedance=inversion.Scalar(),
    )
    problem = Problem(model, Measurements(np.zeros(16), 0.1), Gaussian(weight="auto"))

    def decrement(weight, x):
        point = weighted(problem, weight).at(x)
        quadratic = StoredModel(point, 1)
        quadratic.move_to(point, [penalty.hessian(x, None) for penalty in point.objective.penalties])
        return quadratic.decrement

    x = problem.initial
    decrement(10.0, x)
    assert decrement(1.0, x) == pytest.approx(decrement(1.0, x.copy()), rel=1e-3)


def test_the_last_inverse_is_freed_before_the_next_is_made(monkeypatch):
    """Each holds a whole Jacobian."""
    alive, counts, create = weakref.WeakSet(), [], GaussNewtonInverse.__init__

    def counted(inverse, *arguments):
        counts.append(len(alive))
        alive.add(inverse)
        create(inverse, *arguments)

    monkeypatch.setattr(GaussNewtonInverse, "__init__", counted)
    assert solve(Problem(*pumping(30), Gaussian(h1=1), lower=-0.3)).converged
    assert len(counts) > 2 and not any(counts)
