"""The draws of NUTS have the right law, by closed forms and quadrature; and its parts, by their identities."""

import numpy as np
import pytest
import scipy.stats

import inversion
from inversion.posterior.diagnostics import mixing
from inversion.posterior.nuts import metric, sampler
from inversion.posterior.nuts.density import Density
from inversion.posterior.nuts.walls import Walls

pytestmark = pytest.mark.filterwarnings("ignore:The chains", "ignore:.* diverged")

MATRIX = np.array([[1.0, 0.6], [0.2, -0.9], [0.5, 0.5]])
VALUES, SIGMA = np.array([0.9, -0.3, 0.2]), 0.6
WIDE = np.random.default_rng(1).standard_normal((3, 8))


def solved(prior, model=MATRIX, **options):
    model = inversion.LinearModel(model) if isinstance(model, np.ndarray) else model
    return inversion.solve(inversion.Problem(model, inversion.Measurements(VALUES, SIGMA), prior, **options))


def sample(result, steps=400):
    samples = inversion.mcmc(result, method="nuts", chains=2, burn_in=40, steps=steps, target_acceptance=0.8)
    return samples, np.array([record.draws for record in samples._records])


def assert_uniform(levels):
    """The draws' places in their exact marginals must be uniform, within four Monte Carlo errors at each quartile."""
    for quartile in (0.25, 0.5, 0.75):
        below = 1.0 * (levels < quartile)
        ess = mixing(below)[1]
        assert ess.min() > 100
        assert np.all(np.abs(below.mean(axis=(0, 1)) - quartile) < 4 * np.sqrt(quartile * (1 - quartile) / ess))


def assert_follows(draws, penalty):
    """Compare both unknowns, their sum and their difference with the density on a grid."""
    axis = np.arange(-4, 4, 0.02) + 0.01
    m = np.reshape(np.meshgrid(axis, axis), (2, -1))
    density = np.exp(-np.sum((MATRIX @ m - VALUES[:, None]) ** 2, axis=0) / (2 * SIGMA**2) - penalty(*m))
    levels = []
    for weights in ([1, 0], [0, 1], [1, 1], [1, -1]):
        values, where = np.unique(np.round(weights @ m, 6), return_inverse=True)
        mass = np.bincount(where, density) / density.sum()
        levels.append(np.interp(draws @ weights, values, np.cumsum(mass) - mass / 2))
    assert_uniform(np.stack(levels, axis=2))


def outside(a, b, lower, upper=np.inf):
    return 1e3 * ((np.minimum(a, b) < lower) | (np.maximum(a, b) > upper))


@pytest.mark.parametrize(
    ("prior", "most_dense"),
    [(inversion.Gaussian(h1=3, mean=0.4), 400), (inversion.Matern(correlation_length=3, std=0.7), 0)],
    ids=["seminorm, dense", "matern, low rank"],
)
def test_a_gaussian_posterior(prior, most_dense, monkeypatch):
    monkeypatch.setattr(metric, "MOST_DENSE", most_dense)
    result = solved(prior, WIDE)
    precision = result.point.objective.penalties[0].hessian(result.point.x) @ np.eye(8) + WIDE.T @ WIDE / SIGMA**2
    samples, draws = sample(result, 250)
    assert_uniform(scipy.stats.norm.cdf(draws, result.parameter, np.sqrt(np.diag(np.linalg.inv(precision)))))
    assert samples.summary["mixed"] and samples.summary["divergences"] == 0


LAWS = {
    "l1": (inversion.L1(weight=1, scale=[1, 4]), {}, lambda a, b: abs(a) + 4 * abs(b)),
    "besov": (inversion.Besov(weight=5, p=1.4), {}, lambda a, b: 5 * (abs(a + b) ** 1.4 + abs(a - b) ** 1.4) / 2**1.4),
    "exact tv": (inversion.TotalVariation(weight=3, smoothing=0), {}, lambda a, b: 3 * abs(a - b)),
    "shift-invariant": (  # on two entries, the windows of both levels have the one slope
        inversion.Besov(weight=3, shift_invariant=True),
        {},
        lambda a, b: 3 * np.sqrt((a - b) ** 2 + 1e-3),
    ),
    "box alone": (None, {"lower": 0.4, "upper": 1}, lambda a, b: outside(a, b, 0.4, 1)),
    "bounded besov": (
        inversion.Besov(weight=3),
        {"lower": 0.5},
        lambda a, b: 1.5 * (abs(a + b) + abs(a - b)) + outside(a, b, 0.5),
    ),
}


def test_two_l1_priors_on_one_field_both_count():
    unseen = np.hstack([MATRIX, np.zeros((3, 6))])
    _, draws = sample(solved(inversion.L1(weight=2) + inversion.L1(weight=2), unseen))
    assert_uniform(scipy.stats.laplace.cdf(draws[:, :, 2:], scale=1 / 4))


@pytest.mark.parametrize("name", LAWS)
def test_kinks_and_bounds(name):
    prior, bounds, penalty = LAWS[name]
    result = solved(prior, **bounds)
    samples, draws = sample(result)
    assert_follows(draws, penalty)
    assert draws.min() >= bounds.get("lower", -np.inf) and samples.summary["impossible"] == 0
    assert name != "l1" or Density(result, None).mapped.tolist() == [0, 1]  # so both coordinates are tested


def test_paths_that_are_made_longer_keep_the_law(monkeypatch):
    monkeypatch.setattr(sampler, "_SLOW", 10)  # so that every review finds the chains slow
    monkeypatch.setattr(sampler, "_REVIEWS", [25])
    samples, draws = sample(solved(inversion.Gaussian(l2=2)), 200)
    depths = np.array([record.statistics["tree_depth"] for record in samples._records])
    assert depths[:, 25:].min() == round(depths[:, :25].mean()) + 1
    assert_follows(draws, lambda a, b: a**2 + b**2)


def test_chains_that_stall_shorten_their_leaps(monkeypatch):
    monkeypatch.setattr(sampler, "_REVIEWS", [10, 20, 30, 40])
    options = {
        "method": "nuts",
        "burn_in": 0,
        "steps": 40,
        "target_acceptance": 0.97,
    }  # untuned, the leaps are too long
    summary = inversion.mcmc(solved(inversion.Gaussian()), **options).summary
    assert 0.2 < summary["step_sizes"][0] < 0.75 * 2**-0.25
    assert inversion.mcmc(solved(inversion.Gaussian()), method="nuts", steps=20, burn_in=0, step_size=1.5).summary[
        "step_sizes"
    ] == pytest.approx([1.5] * 4)


def test_a_failed_solve_is_a_divergence_and_cuts_the_posterior_off():
    class Fragile(inversion.LinearModel):
        def evaluate(self, m):
            if m.min() < -0.2:
                raise inversion.SolveError("There is no solution.")
            return super().evaluate(m)

    samples, draws = sample(solved(inversion.Gaussian(l2=2), Fragile(MATRIX)), 700)
    assert_follows(draws, lambda a, b: a**2 + b**2 + outside(a, b, -0.2))
    summary = samples.summary
    assert summary["divergences"] == round(1400 * summary["impossible"]) > 14
    assert f"{summary['divergences']} steps" in summary["warnings"][-1] and "no solution" in summary["warnings"][-1]


@pytest.mark.parallel
def test_the_gradient_with_some_coefficients_mapped():
    result = solved(inversion.Besov(weight=2, p=1.2), WIDE)
    density, layout = Density(result, None), result.point.objective.layout
    assert 0 < layout.sum(density.mapped) < 8
    u, du = np.random.default_rng(0).standard_normal((2, 8))[:, layout.owned]
    change = (density.at(u + 1e-6 * du).energy - density.at(u - 1e-6 * du).energy) / 2e-6
    assert layout.dot(density.at(u).gradient, du) == pytest.approx(change, rel=1e-6)
    np.testing.assert_allclose(density.at(density.start).m, result.point.m, atol=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("most_dense", [400, 0])
def test_the_metric_learns_a_gaussian_and_draws_momenta_to_match(most_dense, monkeypatch):
    monkeypatch.setattr(metric, "MOST_DENSE", most_dense)
    gaussian = Density(solved(inversion.Gaussian(h1=3), WIDE), None).gaussian
    layout, fitted, luck = gaussian.layout, metric.Metric(gaussian), np.random.default_rng(0)
    units, turn = np.eye(8)[layout.owned], np.linalg.qr(luck.standard_normal((8, 8)))[0]
    root = np.linalg.cholesky(layout.gather(gaussian.covariance(units))) @ turn * [0.1, 0.3, 1, 1, 1, 1, 3, 10]
    for _ in range(4):
        normal = luck.standard_normal((8, 30))  # too few for the draws' own covariance to be of use
        fitted.fit((root @ normal)[layout.owned], np.linalg.solve(root.T, normal)[layout.owned], bounded=False)
    covariance = layout.gather(fitted.velocity(units))
    np.testing.assert_allclose(np.linalg.solve(root, np.linalg.solve(root, covariance).T), np.eye(8), atol=0.01)
    momenta = layout.gather(np.column_stack([fitted.momentum(load) for load in gaussian.loads((0,), 1000).T]))
    np.testing.assert_allclose(np.cov(np.linalg.cholesky(covariance).T @ momenta), np.eye(8), atol=0.15)


@pytest.mark.parallel
def test_reflections_keep_the_energy_and_can_be_retraced():
    result = solved(inversion.Besov(weight=1), WIDE, lower=-0.3, upper=0.4)
    objective, gaussian = result.point.objective, Density(result, None).gaussian
    fitted, layout = metric.Metric(gaussian), objective.layout
    walls, start, momentum = Walls(objective, fitted), layout.zeros(), gaussian.loads((0,), 1)[:, 0]
    velocity = fitted.velocity(momentum)
    u, turned, moving = walls.drift(start, momentum, velocity, 5.0)
    assert layout.norm(turned - momentum) > 1 and np.all(np.abs(objective.unknowns.parameter(u) - 0.05) <= 0.35)
    assert layout.dot(turned, fitted.velocity(turned)) == pytest.approx(layout.dot(momentum, velocity))
    np.testing.assert_allclose(walls.drift(u, turned, moving, -5.0), [start, momentum, velocity], atol=1e-8)


def test_a_value_that_its_bounds_fix_is_refused():
    with pytest.raises(inversion.InputError, match="1 values have equal lower and upper bounds"):
        inversion.mcmc(solved(inversion.Gaussian(), lower=[0, 0], upper=[0, 1]), method="nuts")
