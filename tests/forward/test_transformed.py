"""Transformed data, against plain NumPy and central differences."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.sparse
import ufl

import inversion
from inversion.cases.build import Builder
from inversion.cases.case import Case
from inversion.linalg.random import normal
from inversion.linalg.traced import _UNARY, Expansion

RANDOM = np.random.default_rng(0)
MATRIX, MIX = RANDOM.uniform(0.1, 0.3, (6, 4)), RANDOM.uniform(size=(3, 6))
SPARSE = scipy.sparse.csr_array(MIX)
FUNCTIONS = {name: getattr(np, name) for name in _UNARY} | {
    "ratio": lambda d: d[1:] / d[0],
    "amplitude": lambda d: np.hypot(d[::2], d[1::2]),
    "phase": lambda d: np.arctan2(d[1::2], d[::2]),
    "powers": lambda d: d[:3] ** d[3:] + 2 ** d[:3] - (d[3:] - 5) ** 2 + d[:3] * d[:3],
    "matrices": lambda d: np.log(SPARSE @ d) * (MIX @ d) + d @ MIX.T,
    "tables": lambda d: (MIX[:, :2] @ d.reshape(2, 3) ** 2 @ MIX).T / d.sum(),
    "centred": lambda d: np.exp(d.reshape(2, 3) - np.mean(d.reshape(2, 3), axis=1, keepdims=True)),
    "joined": lambda d: np.concatenate([np.diff(d) ** 2, [1.0], np.roll(d, 1) * d]),
    "differences": lambda d: np.diff(d**3, 2)[:3] * np.diff(d.reshape(2, 3), 1, 0)[0],
    "continued": lambda d: np.where(d > 0.7, np.log(d), d) * np.maximum(d, 0.5) + np.minimum(d, 1) ** 2,
    "nonzero": lambda d: np.where(d * [1, 0, 1, 0, 1, 0], d**2, d),
    "masked": lambda d: np.where(np.arange(6) < 3, np.log(d * [1, 1, 1, -1, -1, -1]), d),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@np.errstate(invalid="ignore")
def test_an_expansion_has_numpy_s_values_and_their_derivatives(name):
    function, x, step = FUNCTIONS[name], np.linspace(0.3, 1.2, 6), 1e-6 * np.cos(np.arange(6))
    here, ahead, behind = (Expansion(function, at) for at in (x, x + step, x - step))
    y = np.sin(1 + np.arange(len(here.value)))
    assert here.value == pytest.approx(np.ravel(function(x)))
    assert here.jacobian @ step == pytest.approx((ahead.value - behind.value) / 2, abs=1e-13)
    assert here.hessian(y) @ step == pytest.approx((ahead.jacobian - behind.jacobian).T @ y / 2, abs=1e-13)


@pytest.mark.parallel
def test_steps_compose_with_exact_derivatives_of_blocks():
    model = inversion.Transformed(inversion.LinearModel(MATRIX), np.exp, SPARSE, FUNCTIONS["ratio"], np.log)
    layout, y, z, h = model.parameter.layout, np.array([1.0, -2.0]), np.array([[1.0, 3.0], [2.0, -1.0]]), 1e-5
    m, block = model.parameter.values(0.7), normal(layout, 1, 2)
    here, plain = model.evaluate(m), MIX @ np.exp(MATRIX @ np.full(4, 0.7))
    assert here.prediction == pytest.approx(np.log(plain[1:] / plain[0]))
    change, finish = here.sweep(y)(block)
    second = finish(z) - here.adjoint(z)
    for k, dm in enumerate(block.T):
        ahead, behind = model.evaluate(m + h * dm), model.evaluate(m - h * dm)
        assert change[:, k] == pytest.approx((ahead.prediction - behind.prediction) / (2 * h), abs=1e-9)
        assert second[:, k] == pytest.approx((ahead.adjoint(y) - behind.adjoint(y)) / (2 * h), abs=1e-9)
    assert layout.dot(here.dense_adjoint(), block) == pytest.approx(change)


def test_only_linear_steps_keep_a_model_linear():
    linear = inversion.LinearModel(MATRIX)
    assert inversion.Transformed(linear, MIX, lambda d: 2 * d[1:] - d[0] / 3).is_linear
    assert not any(inversion.Transformed(linear, f).is_linear for f in (np.abs, lambda d: d * d, lambda d: 1 / d))
    assert not inversion.Transformed(linear, lambda d: np.where(d > 0, d, 0)).is_linear


@pytest.mark.parallel
def test_a_negative_datum_is_named_and_an_optimiser_steps_back_from_it():
    model = inversion.Transformed(inversion.LinearModel(np.eye(3)), np.log)
    with pytest.raises(inversion.SolveError, match=r"logarithm of datum 2 has no value.* -0\.5 "):
        model.predict(np.array([1, -0.5, 1]))
    data = inversion.Measurements(np.log([1e-3, 1, 2]), 1e-3)  # the first Gauss-Newton step goes to 1 + log(1e-3)
    result = inversion.solve(inversion.Problem(model, data, inversion.Gaussian(weight=1e-6), initial=1.0))
    assert result.parameter == pytest.approx([1e-3, 1, 2], rel=1e-4)


@pytest.mark.parametrize(
    ("step", "complaint"),
    [
        (MIX.T, "column for each of the 6"),
        (1j * MIX, "real 2D matrix"),
        ("log", "real 2D matrix"),
        (np.nan * MIX, "not finite"),
        (np.floor, "floor cannot be differentiated"),
        (lambda d: MIX[:, :2] @ d[:4].reshape(2, 2, 1), "more than two axes"),
        (lambda d: [d, np.exp(d, out=d)], "differs from NumPy's"),
        (lambda d: np.ravel(d.reshape(2, 3).T, order="K"), "differs from NumPy's"),
        (lambda d: 1j * d, "must be real"),
        (lambda d: np.ones(3), "computed from the data"),
    ],
)
def test_a_bad_step_is_refused(step, complaint):
    with pytest.raises(inversion.InputError, match=complaint):
        inversion.Transformed(inversion.LinearModel(MATRIX), step)


def test_a_wrapped_prediction_does_not_depend_on_earlier_calls():
    space = dolfinx.fem.functionspace(inversion.generate_mesh([2], comm=MPI.COMM_SELF).mesh, ("Lagrange", 1))
    cubic = inversion.SteadyPDE(  # u = -1, 0 or 1 for m = 0, and one root only for m = -6
        lambda u, m, v: (u**3 - u - m) * v * ufl.dx,
        state=space,
        parameter=space,
        observe=inversion.Points([[0.5]]),
        guess=0.1,
    )
    wrapped = [inversion.Gain(cubic), inversion.Experiments([cubic]), inversion.Transformed(cubic, np.sinh)]
    for model in [*wrapped, inversion.Difference(cubic, 0.0)]:
        assert cubic.predict(-6.0) == pytest.approx([-2])
        assert model.predict(0.0) == pytest.approx([0], abs=1e-9)


def test_a_case_file_combines_its_own_sensors(tmp_path):
    (tmp_path / "sensors.csv").write_text("x\n0.25\n0.5\n1\n")
    (tmp_path / "data.csv").write_text("value\n-1\n")
    np.save(tmp_path / "drops.npy", [[-1, 1, 0], [0, -1, 1]])
    (tmp_path / "case.toml").write_text(
        'mesh.cells = [4]\nmodel = { kind = "diffusion", dirichlet = { left = 0, right = 1 } }\n'
        'data = { file = "data.csv", sigma = 0.1 }\nprior.kind = "gaussian"\n'
        'transform = { sensors = "sensors.csv", matrix = "drops.npy", function = ["ratio", "log"] }\n'
    )
    builder = Builder(Case(tmp_path / "case.toml"))
    assert builder.problem(builder.domain()).model.predict(0.0) == pytest.approx([np.log(0.25 / 0.5)])
