"""The Helmholtz model against Green's functions and the series for a cylinder and a sphere."""

import dolfinx
import numpy as np
import pytest
from scipy.special import eval_legendre, hankel1, spherical_jn, spherical_yn

import inversion
from benchmarks import scattering
from inversion import Helmholtz, InputError

INSIDE = np.array([[0.7, 0.3], [0.62, 0.71], [0.3, 0.75]])
SOURCE = np.array([[0.31, 0.28]])


@pytest.fixture(scope="module")
def square():
    domain = inversion.generate_mesh([16, 16], cell_type="quadrilateral")
    return domain, dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1))


def waves(square, **options):
    settings = {"parameter": square[1], "frequencies": [2.0], "sources": SOURCE, "receivers": INSIDE}
    return Helmholtz(square[0], **settings | options)


def green(k, source, points=INSIDE):
    return 0.25j * hankel1(0, k * np.linalg.norm(points - source, axis=1))


def bump(x):
    return 0.5 * np.exp(-60 * ((x[0] - 0.5) ** 2 + (x[1] - 0.55) ** 2))


@pytest.mark.filterwarnings("ignore:.*only 11 nodes")
@pytest.mark.parametrize(("degree", "cells"), [(1, 32), (2, 16)])
def test_a_cylinder_scatters_as_the_series_says_at_the_elements_order(degree, cells):
    coarse, fine = (scattering.errors(n, degree) for n in (cells, 2 * cells))
    assert np.all(np.log2(coarse / fine) > degree + 0.7)
    assert np.all(fine < {1: 2e-2, 2: 2e-3}[degree])


@pytest.mark.parallel
def test_the_layer_absorbs_long_and_short_waves_in_a_lossy_medium(square):
    frequencies, amplitudes = np.array([300.0, 3000.0]), np.array([[2j], [1 - 1j]])
    model = waves(square, frequencies=frequencies, amplitudes=amplitudes, speed=1500, loss=0.1, unknown="speed")
    exact = [
        a * green(2 * np.pi * f / 1500 * np.sqrt(1 + 0.1j), SOURCE)
        for f, a in zip(frequencies, amplitudes, strict=True)
    ]
    assert model.predict(1500.0) == pytest.approx(np.ravel(exact), rel=0.015)


@pytest.mark.parallel
@pytest.mark.parametrize(("wall", "sign"), [("soft", -1), ("rigid", 1)])
def test_a_wall_mirrors_the_source(square, wall, sign):
    exact = green(4 * np.pi, SOURCE) + sign * green(4 * np.pi, SOURCE * [1, -1])
    assert waves(square, **{wall: "bottom"}).predict(0.0) == pytest.approx(exact, abs=0.015 * abs(exact).max())


@pytest.mark.parallel
def test_near_and_far_emitters_are_reciprocal_and_add_the_incident_field(square):
    points = np.vstack([INSIDE[:2], [[0.05, 0.5], [40.0, -9.0]]])
    total, scattered = (waves(square, sources=points, receivers=points, field=f) for f in ("total", "scattered"))
    matrix = scattered.predict(bump).reshape(4, 4)
    assert matrix == pytest.approx(matrix.T, rel=1e-8)
    assert total.predict(bump) == pytest.approx((matrix + total.incident()).ravel())
    assert total.incident()[0, 3, :3] == pytest.approx(green(4 * np.pi, points[3], points[:3]))


@pytest.mark.parallel
def test_derivatives_with_loss_on_its_own_mesh_and_fitted_amplitudes(square):
    inner = inversion.generate_mesh([2, 2], lower=[0.25, 0.25], upper=[0.75, 0.75], cell_type="quadrilateral")
    fields = {"contrast": square[1], "loss": dolfinx.fem.functionspace(inner.mesh, ("DG", 0))}
    options = {"parameter": fields, "frequencies": [1.0, 2.0], "plane_waves": [[1, 1]], "receivers": [*INSIDE, [9, 9]]}
    truth, amplitudes = {"contrast": bump, "loss": 0.2}, np.array([[2j, 1], [-1, 0.5 - 3j]])
    plain = waves(square, **options)
    data = inversion.Measurements(plain.predict(truth).reshape(2, 2, 4) * amplitudes[..., None], [0.1, 0.2, 0.1, 0.3])
    model = inversion.FittedAmplitudes(plain, data)
    assert model.amplitudes(truth) == pytest.approx(amplitudes.ravel())
    problem = inversion.Problem(model, data, dict.fromkeys(fields, inversion.Gaussian()))
    assert inversion.check_derivatives(problem).passed
    evaluation = model.evaluate(problem.initial)
    assert evaluation.dense_adjoint() == pytest.approx(evaluation.adjoint(np.eye(32)), abs=1e-10)


@pytest.mark.filterwarnings("ignore:.*under 6 nodes")
def test_a_sphere_scatters_as_the_series_says():
    """Each cell holds its share of the sphere. A distant point and line give the same wave as a plane source."""
    box = inversion.generate_mesh([12] * 3, lower=[-0.75] * 3, upper=[0.75] * 3, cell_type="hexahedron")
    k, radius, index, angles, n = 2.0, 0.35, np.sqrt(3), np.linspace(0, np.pi, 5), np.arange(8)[:, None]
    model = Helmholtz(
        box,
        parameter=dolfinx.fem.functionspace(box.mesh, ("DG", 0)),
        frequencies=k / (2 * np.pi),
        receivers=5 * np.c_[np.sin(angles), 0 * angles, np.cos(angles)],
        sources=[[0, 0, -1e3]],
        lines=[[[0, 7, -1e3], [0, 2, 0]]],
        plane_waves=[[0, 0, 1]],
        field="scattered",
        layer=0.375,
        degree=1,
    )
    offsets = (np.indices([6] * 3).reshape(3, -1, 1) - 2.5) / 48
    predicted = model.predict(lambda x: 2 * np.mean(np.linalg.norm(x[:, None] + offsets, axis=0) < radius, axis=0))

    def hankel(z, slope=False):
        return spherical_jn(n, z, slope) + 1j * spherical_yn(n, z, slope)

    x, inside, slope = (
        k * radius,
        spherical_jn(n, index * k * radius),
        index * spherical_jn(n, index * k * radius, True),
    )
    ratio = (slope * spherical_jn(n, x) - inside * spherical_jn(n, x, True)) / (
        inside * hankel(x, True) - slope * hankel(x)
    )
    exact = np.sum(1j**n * (2 * n + 1) * ratio * hankel(5 * k) * eval_legendre(n, np.cos(angles)), axis=0)
    at_origin = [np.exp(1e3j * k) / (4e3 * np.pi), 0.25j * hankel1(0, 1e3 * k), 1]
    assert predicted == pytest.approx(np.outer(at_origin, exact).ravel(), rel=0.05)


def test_it_warns_of_short_waves_and_of_a_contrast_in_the_layer(square):
    with pytest.warns(RuntimeWarning, match="only 4 nodes"):
        waves(square, frequencies=[1, 8])
    with pytest.warns(RuntimeWarning, match="only 5.3 nodes"):
        waves(square).predict(lambda x: 8.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2))
    with pytest.warns(RuntimeWarning, match="has no effect"):
        waves(square).predict(0.1)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"sources": [[5, 5]], "soft": "top"}, "source 1 is not a point inside"),
        ({"receivers": [[0.5, 0.5], [0, 0]], "speed": "1 + y"}, "receiver 2 is not a point inside"),
        ({"sources": None}, "at least one source"),
        ({"sources": [[0.5, 0.5j]]}, "must be real"),
        ({"sources": [[1, 2, 3]]}, "2 finite coordinates"),
        ({"lines": [[[0, 0], [0, 1]]]}, "in 2D a line source is a point"),
        ({"plane_waves": [[0, 0]]}, "direction of zero"),
        ({"frequencies": [0]}, "positive"),
        ({"amplitudes": [1, 2]}, "amplitudes"),
        ({"layer": 0.5}, "leaves no cell"),
        ({"rigid": "all"}, "no wave can leave"),
        ({"speed": "x - 0.5"}, "speed must be positive"),
    ],
)
def test_bad_settings_are_named(square, options, complaint):
    with pytest.raises(InputError, match=complaint):
        waves(square, **options)


@pytest.mark.parallel
def test_the_background_follows_a_speed_that_the_user_changes(square):
    speed = dolfinx.fem.Function(square[1])
    speed.x.array[:] = 1.0
    model = waves(square, speed=speed, field="scattered")
    speed.x.array[:] = 1.25
    assert model.predict(0.0) == pytest.approx(np.zeros(3), abs=1e-12)
    assert model.incident().ravel() == pytest.approx(green(4 * np.pi / 1.25, SOURCE), rel=0.02)
