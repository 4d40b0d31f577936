"""The Newton-type solvers reach the reference optima, and the optima of other solvers."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg

import cases
import inversion
from benchmarks.zoo import darcy_channels
from inversion import L1, Gaussian, InputError, LinearModel, Measurements, Problem, TotalVariation, solve
from inversion.solvers.newton.projection import Projection

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(30, 50))
DATA = Measurements(MATRIX @ np.repeat([0.0, 2, -1, 0, 0], 10) + 0.1 * RNG.normal(size=30), 0.1)
parallel = pytest.mark.parallel


@parallel
@pytest.mark.parametrize(("kind", "accuracy"), [("h1", 1e-8), ("tv", 1e-8), ("besov", 1e-9)])
def test_darcy_reaches_the_reference_optimum(kind, accuracy):
    result = solve(cases.darcy(32, kind))
    assert result.converged
    assert result.objective == pytest.approx(cases.DARCY[kind][32], rel=accuracy)
    assert kind != "besov" or result.summary["nonzeros"] == 81
    assert result.iterations < 25


def test_a_coarse_start_reaches_the_same_optimum_in_few_steps():
    result = solve(cases.darcy(64, "tv", coarse=cases.darcy(32, "tv")))
    assert result.objective == pytest.approx(cases.DARCY["tv"][64], rel=1e-8)
    assert result.iterations < 14


def test_counts_do_not_grow_with_the_mesh():
    coarse, fine = (solve(cases.darcy(cells), preconditioner="prior") for cells in (16, 48))
    assert fine.iterations <= 1.5 * coarse.iterations
    assert fine.summary["counts"]["hessian_products"] <= 1.5 * coarse.summary["counts"]["hessian_products"]


def test_the_recycled_jacobian_saves_solves_when_the_prior_is_weak():
    plain, corrected = (
        solve(cases.darcy(16, prior=cases.darcy_prior("tv", 0.3)), preconditioner=choice)
        for choice in ("prior", "auto")
    )
    assert corrected.objective == pytest.approx(plain.objective, rel=1e-7)
    assert corrected.summary["counts"]["solves"] < 0.7 * plain.summary["counts"]["solves"]


@pytest.mark.parametrize(("factor", "share", "columns"), [(1, 0.75, range(10, 100)), (0.01, 0.4, range(200, 401))])
def test_a_sketch_serves_a_usual_prior_and_the_whole_jacobian_a_weak_one(factor, share, columns):
    plain, corrected = (
        solve(cases.darcy(32, prior=cases.darcy_prior("h1", factor)), preconditioner=choice)
        for choice in ("prior", "auto")
    )
    assert corrected.objective == pytest.approx(plain.objective, rel=1e-8)
    assert corrected.summary["counts"]["solves"] < share * plain.summary["counts"]["solves"]
    assert corrected.point.objective.recycled["jacobian"].factor.shape[1] in columns


@parallel
@pytest.mark.parametrize("method", ["working-set", "stirncg"])
@pytest.mark.parametrize("level", [9, 10, 12])
def test_deconvolution_has_the_reference_support(method, level):
    result = solve(cases.deconvolution(level), method)
    objective, nonzeros = cases.DECONVOLUTION[level]
    assert result.objective == pytest.approx(objective, rel=1e-10)
    assert result.summary["nonzeros"] == nonzeros
    assert result.summary["duality_gap"] < 1e-6 * objective
    reference = np.load(cases.MODELS.parent / "tests/reference/deconv_a.npz")
    np.testing.assert_allclose(result.parameter, reference[f"m_{level}"], atol=1e-6)


def test_the_duality_gap_bounds_the_error_of_an_unfinished_run():
    with pytest.warns(inversion.NotConvergedWarning):
        result = solve(cases.deconvolution(9), max_iterations=1)
    assert not result.converged
    assert 0 < result.objective - cases.DECONVOLUTION[9][0] <= result.summary["duality_gap"]


@parallel
@pytest.mark.parametrize("solver", [inversion.WorkingSet(), inversion.STIRNCG()], ids=["working-set", "stirncg"])
def test_heat_conductivity_has_the_reference_support(solver):
    result = solve(cases.heat(8), solver)
    assert (result.objective, result.summary["nonzeros"]) == pytest.approx(cases.HEAT, rel=1e-9)


@pytest.mark.parametrize("method", ["newton-cg", "stirncg", "tao:bntr"])
def test_a_failed_forward_solve_is_a_rejected_step(method):
    model = cases.heat(5).model
    data = Measurements(model.predict(0.02), 0.1)
    result = solve(Problem(model, data, Gaussian(l2=1e4, h1=1e3, mean=0.02), initial=0.07), method)
    assert result.summary["counts"]["failed_evaluations"] > 0
    np.testing.assert_allclose(result.point.m, 0.02, rtol=1e-3)


@parallel
@pytest.mark.parametrize(
    "method", ["newton-cg", "stirncg", inversion.STIRNCG(scaling="modified"), "tao:bntr", "tao:bqnls"]
)
def test_bounds_agree_with_bounded_least_squares(method):
    result = solve(Problem(LinearModel(MATRIX), DATA, Gaussian(l2=4, h1=9), lower=-0.5, upper=1.5), method)
    rows = np.vstack([MATRIX / 0.1, 2 * np.eye(50), 3 * np.diff(np.eye(50), axis=0)])
    expected = scipy.optimize.lsq_linear(rows, np.pad(DATA.values / 0.1, (0, 99)), (-0.5, 1.5), method="bvls")
    assert result.converged
    assert result.objective == pytest.approx(expected.cost, rel=1e-7)


@parallel
def test_bounds_on_a_pde_satisfy_the_optimality_conditions():
    problem = cases.darcy(12, "tv", lower=-1.0, upper=0.6)
    result = solve(problem)
    point, layout = result.point, problem.objective.layout
    moved = np.clip(point.x - point.gradient, -1.0, 0.6) - point.x
    assert result.converged
    assert (layout.min(point.x), layout.max(point.x)) == (-1.0, 0.6)
    assert layout.max(np.abs(moved)) < 1e-2


@parallel
@pytest.mark.parametrize("method", ["working-set", "stirncg", "tao:tron"])
def test_elastic_net_with_bounds_agrees_with_a_conic_solver(method):
    cvxpy = pytest.importorskip("cvxpy")
    m = cvxpy.Variable(50)
    cost = cvxpy.sum_squares(MATRIX @ m - DATA.values) / 0.02 + 30 * cvxpy.norm1(m) + 5 * cvxpy.sum_squares(m)
    expected = cvxpy.Problem(cvxpy.Minimize(cost), [m >= -0.7, m <= 1.8]).solve(cvxpy.CLARABEL)
    prior = L1(weight=30) + Gaussian(l2=10)
    assert solve(Problem(LinearModel(MATRIX), DATA, prior, lower=-0.7, upper=1.8), method).objective == pytest.approx(
        expected, rel=1e-7
    )


@parallel
def test_huber_total_variation_and_missing_values_agree_with_a_conic_solver():
    cvxpy = pytest.importorskip("cvxpy")
    values = DATA.values.copy()
    values[3], values[7] = 100, np.nan
    kept, m = ~np.isnan(values), cvxpy.Variable(50)
    slopes = cvxpy.norm(cvxpy.vstack([cvxpy.diff(m), np.full(49, 0.01)]), axis=0)
    cost = cvxpy.sum(cvxpy.huber((MATRIX[kept] @ m - values[kept]) / 0.1, 2)) / 2 + 8 * cvxpy.sum(slopes)
    result = solve(
        Problem(LinearModel(MATRIX), Measurements(values, 0.1), TotalVariation(weight=8, smoothing=1e-4), huber=2)
    )
    assert result.objective == pytest.approx(cvxpy.Problem(cvxpy.Minimize(cost)).solve(cvxpy.CLARABEL), rel=1e-7)
    assert result.summary["nonzeros"] == np.sum(np.diff(result.parameter) ** 2 > 1e-4)
    assert result.summary["data"] == {"used": 29, "missing": 1}


@parallel
@pytest.mark.parametrize("kind", ["dense", "sparse", "operator", "petsc"])
def test_correlated_noise_has_the_closed_form_for_every_kind_of_matrix(kind):
    from inversion.linalg.layout import Layout
    from inversion.linalg.sparse import SparseMatrix

    rows, columns = (Layout.even(cases.MPI.COMM_WORLD, size) for size in MATRIX.shape)
    matrix = {
        "dense": MATRIX,
        "sparse": scipy.sparse.csc_matrix(MATRIX),
        "operator": scipy.sparse.linalg.aslinearoperator(MATRIX),
        "petsc": SparseMatrix.from_rows(MATRIX[rows.owned], columns, rows).mat,
    }[kind]
    covariance = 0.6 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    result = solve(
        Problem(LinearModel(matrix), Measurements(DATA.values, covariance=covariance), Gaussian(mean=1.0)),
        tolerance=1e-14,
    )
    expected = 1 + MATRIX.T @ np.linalg.solve(MATRIX @ MATRIX.T + covariance, DATA.values - MATRIX.sum(axis=1))
    np.testing.assert_allclose(result.parameter, expected, atol=1e-6)


@parallel
@pytest.mark.parametrize("algorithm", ["bntr", "bnls", "bntl", "ntr", "nls"])
def test_tao_reaches_the_same_optimum_past_an_indefinite_hessian(algorithm):
    found = solve(cases.darcy(8), f"tao:{algorithm}")
    assert found.objective == pytest.approx(solve(cases.darcy(8)).objective, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "newton"}, "Did you mean 'newton-cg'"),
        ({"solver": "newton-cg"}, "needs smooth priors.*working-set"),
        ({"solver": "tao:magic"}, "bntr"),
        ({"tolerence": 1e-3}, "no setting 'tolerence'"),
        ({"hessian": "exact"}, "gauss-newton"),
        ({"max_iterations": -1}, "max_iterations"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(cases.deconvolution(6), **options)


@parallel
def test_a_jacobian_from_a_lower_noise_level_does_not_end_a_run_early():
    matrix, prior = MATRIX * np.logspace(0, -3, 30)[:, None], Gaussian(l2=1e-3)
    precise = solve(Problem(LinearModel(matrix), Measurements(DATA.values, 1e-3), prior))
    assert "jacobian" in precise.point.objective.recycled
    result = solve(Problem(LinearModel(matrix), Measurements(DATA.values, 1.0), prior), start=precise)
    expected = np.linalg.solve(matrix.T @ matrix + 1e-3 * np.eye(50), matrix.T @ DATA.values)
    best = (np.sum((matrix @ expected - DATA.values) ** 2) + 1e-3 * expected @ expected) / 2
    assert result.objective == pytest.approx(best, rel=1e-9)


@parallel
@pytest.mark.parametrize("method", ["working-set", "stirncg", "split-bregman"])
def test_an_l1_prior_with_a_mean_takes_bounds(method):
    values = np.linspace(-3, 5, 9)
    problem = Problem(LinearModel(np.eye(9)), Measurements(values, 1.0), L1(weight=1.5, mean=1), lower=0, upper=3)
    shrunk = 1 + np.sign(values - 1) * np.maximum(np.abs(values - 1) - 1.5, 0)
    np.testing.assert_allclose(solve(problem, method).parameter, np.clip(shrunk, 0, 3), atol=2e-3)


@parallel
def test_the_kinks_of_total_variation_cost_no_evaluations_of_the_model(monkeypatch):
    """The fall along a step is known exactly for a linear model, so the first length that is tried is accepted."""
    model, calls = LinearModel(MATRIX), []
    evaluate = model.evaluate
    monkeypatch.setattr(model, "evaluate", lambda m: calls.append(m) or evaluate(m))
    result = solve(Problem(model, DATA, TotalVariation(weight=30, smoothing=1e-10)))
    assert result.converged and len(calls) <= result.iterations + 2


@parallel
def test_projection_in_the_hessians_norm_agrees_with_bounded_least_squares():
    objective = Problem(LinearModel(MATRIX), DATA, Gaussian(l2=1), lower=-0.5, upper=1).objective
    layout, root = objective.layout, np.vstack([MATRIX, np.eye(50)])
    inverse, x = np.linalg.inv(root.T @ root), np.sin(np.arange(50.0) ** 2) * 0.6 + 0.5
    project = Projection(objective, lambda block: (inverse @ layout.gather(block))[layout.owned])
    for point in (x, 0.5 - x):  # the second meets the columns that the first has left
        nearest = scipy.optimize.lsq_linear(root, root @ point, (-0.5, 1), method="bvls").x
        assert np.abs(nearest - np.clip(point, -0.5, 1)).max() > 0.01
        np.testing.assert_allclose(project(point[layout.owned]), nearest[layout.owned], atol=1e-7)


def test_tight_bounds_on_precise_data_cost_few_more_steps():
    parts, rows = darcy_channels.build(20), []
    truth, layout = parts["model"].parameter.values(parts["truth"]), parts["model"].parameter.layout
    prior, bounds = TotalVariation(weight=0.12), {"lower": layout.min(truth), "upper": layout.max(truth)}
    result = solve(
        Problem(parts["model"], parts["data"], prior, initial=parts["initial"], **bounds), callback=rows.append
    )
    assert result.converged and layout.sum(result.point.held) > 3 and len(rows) < 60
