"""Resistivity surveys against closed forms."""

from dataclasses import replace

import dolfinx
import numpy as np
import pytest
from grounds import arrangements, grid, layered_space, line, resistances, two_layers

import inversion
from inversion import InputError, Resistivity, Survey

pytest.importorskip("meshpy")


def worst(ours, exact):
    return np.abs(ours / exact - 1).max()


def with_images(*mirrors):
    """The potential in ground of one ohm metre whose plane boundaries mirror a source so."""
    return lambda source, sensor: sum(
        1 / (4 * np.pi * np.linalg.norm(source @ np.array(mirror) - sensor, axis=1)) for mirror in (np.eye(3), *mirrors)
    )


@pytest.mark.parametrize(
    "survey",
    [
        pytest.param(line(12, "wenner", "dipole-dipole", "pole-dipole"), id="line", marks=pytest.mark.parallel),
        pytest.param(line(8, "pole-pole"), id="poles"),
        pytest.param(grid(4, "wenner", "dipole-dipole", "pole-pole"), id="grid"),
    ],
)
def test_a_half_space_and_two_layers_match_their_closed_forms(survey):
    space = layered_space(survey, 1.3)
    model, up = Resistivity(survey, parameter=space), space.mesh.geometry.dim - 1
    for lower in 50, 5, 500:
        predicted = np.exp(model.predict(lambda x, lower=lower: np.log(np.where(x[up] > -1.3, 50, lower))))
        assert worst(predicted / model.k, resistances(survey, two_layers(50, lower, 1.3))) < 0.01


def test_boreholes_match_the_half_space_without_the_correction():
    electrodes = [(x, -z) for x in (0, 4) for z in range(1, 7)]
    survey = Survey(electrodes, [(i, i + 6, j, j + 6) for i in range(1, 7) for j in range(i + 1, 7)])
    model, exact = Resistivity(survey), resistances(survey, with_images(np.diag([1, 1, -1])))
    assert worst(model.k, 1 / exact) < 1e-12
    assert worst(model.model.predict(0.0), exact) < 0.01


def test_geometric_factors_on_a_ridge_are_those_of_a_wedge():
    x = np.arange(-5.0, 6)
    rows = arrangements(11, "wenner", "dipole-dipole", separations=3)
    survey = Survey(np.column_stack([x, -abs(x)]), rows, topography=[[-500, -500], [500, -500]])
    swap = np.eye(3)[::-1]
    exact = resistances(survey, with_images(swap, np.diag([-1, 1, -1]) @ swap, np.diag([-1, 1, -1])))
    assert worst(Resistivity(survey).k, 1 / exact) < 0.01


def on_cylinder(source, sensor):
    """The potential on an insulated unit cylinder, as a series of Bessel functions. The source is a little blurred."""
    x, angles = np.linspace(0, 20, 300) ** 2, np.arccos(np.sum(source * sensor, axis=1).clip(-1, 1))
    ratio, total = np.zeros_like(x), 0.0  # of the functions I of the orders n + 1 and n
    for n in range(500, 0, -1):
        total += np.cos(n * angles) * np.sum(np.gradient(x) * np.exp(-((n**2 + x**2) / 100**2)) / (n + x * ratio))
        ratio = x / (2 * n + x * ratio)
    return total / np.pi**2


def ring(count):
    angles = 2 * np.pi * np.arange(count) / count
    return Survey(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), arrangements(count, "dipole-dipole"))


def test_geometric_factors_of_a_ring_are_those_of_a_cylinder():
    assert worst(Resistivity(ring(12)).k, 1 / resistances(ring(12), on_cylinder)) < 0.01


def test_a_mesh_of_the_users_own_works():
    survey = line(6, "wenner", "dipole-dipole")
    mesh = inversion.generate_mesh([45, 18], lower=[-5, -6], upper=[10, 0]).mesh
    space = dolfinx.fem.functionspace(mesh, ("DG", 0))
    model = Resistivity(survey, parameter=space)
    predicted = np.exp(model.predict(lambda x: np.log(np.where(x[1] > -1, 50, 20))))
    assert worst(predicted / model.k, resistances(survey, two_layers(50, 20, 1))) < 0.01
    with pytest.raises(InputError, match="electrodes, row 12: the point"):
        Resistivity(line(12, "wenner"), parameter=space)


def test_a_closed_body_has_no_electrode_at_infinity():
    with pytest.raises(InputError, match="row 1: an electrode is at infinity"):
        Resistivity(replace(ring(12), quadrupoles=[[1, 0, 3, 4]]))


def test_readings_become_apparent_resistivities_or_are_left_out_with_a_reason():
    nan, k = np.nan, 2 * np.pi
    table = {  # r, rhoa, u, i, k, err, valid: the apparent resistivity, and its error or why it is left out
        (2, nan, nan, nan, nan, 0.05, 1): (2 * k, 0.05),
        (nan, 30, nan, nan, nan, nan, 1): (30, 0.02 + 1e-4 / (0.1 * 30 / k)),
        (nan, nan, 0.01, 0.005, nan, 0, 1): (2 * k, 0.03),
        (2, nan, nan, nan, 10, 0.05, 1): (20, 0.05),
        (-2, 12, nan, nan, nan, 0.05, 1): (2 * k, 0.05),
        (-2, nan, nan, nan, nan, 0.05, 1): (-2 * k, "negative"),
        (0, nan, nan, nan, nan, 0.05, 1): (nan, "zero or missing"),
        (2, nan, nan, nan, nan, 0.05, 0): (2 * k, "not valid"),
        (3, nan, nan, nan, nan, 0.05, 1): (nan, "no geometric factor"),
    }
    readings = dict(zip(["r", "rhoa", "u", "i", "k", "err", "valid"], np.array(list(table)).T, strict=True))
    model = Resistivity(Survey(line(4, "wenner").electrodes, [[1, 4, 2, 3]] * 8 + [[1, 4, 1, 3]], readings))
    shown = model.data.display({"predicted": model.predict(np.log(7)), "sigma": model.data.sigma})
    observed, outcomes = zip(*table.values(), strict=True)
    assert shown["observed"] == pytest.approx(observed, nan_ok=True)
    assert shown["predicted"] == pytest.approx([7, 7, 7, 70 / k, 7, 7, 7, 7, nan], nan_ok=True)
    assert model.data.used.tolist() == [True] * 5 + [False] * 4
    assert model.data.sigma[:5] == pytest.approx(outcomes[:5])
    for row, reason in enumerate(outcomes[5:], 6):
        assert any("Left out 1 of 9" in s and reason in s and f"row {row}" in s for s in model.readings.remarks())
