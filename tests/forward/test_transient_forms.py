"""What users write into a time-dependent model: any observation, other meshes, constants, conditions and ties."""

import dolfinx
import numpy as np
import pytest
import ufl

import inversion
from inversion.linalg.random import uniform

X = np.array([0.15, 0.52, 0.7])
dx = ufl.dx(degree=2)


def conduction(u, u_old, m, v, t, dt):
    return ((u - u_old) / dt * v + ufl.exp(m) * u.dx(0) * v.dx(0)) * dx


def heat(u, u_old, m, v, t, dt):
    return ((u - u_old) / dt * v + u.dx(0) * v.dx(0)) * dx


def line(cells=8, element=("Lagrange", 1), **options):
    return dolfinx.fem.functionspace(inversion.generate_mesh([cells], **options).mesh, element)


def rod(residual, V, **options):
    defaults = {"parameter": V, "observe": inversion.Points(X), "step": 0.05, "end": 0.2}
    return inversion.TransientPDE(residual, state=V, **defaults | options)


def near(V, *places):
    return dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0][:, None], places).any(axis=1))


@pytest.mark.parametrize(
    ("observe", "kept_states"),
    [
        pytest.param(
            inversion.Points(X, quantity=lambda u, m: ufl.exp(m) * u * u.dx(0)), 2, marks=pytest.mark.parallel
        ),
        (inversion.Points(X, quantity=lambda u, m: ufl.exp(m) * u.dx(0)), None),
        (inversion.Functionals(lambda u, m: [(1 + m * u**2) * dx, u * dx]), None),
    ],
)
def test_any_observation_of_a_coarse_parameter_has_exact_derivatives(observe, kept_states):
    sources = {"sources": inversion.Points([0.3, 0.9]), "strengths": np.eye(2), "initial": lambda x: x[0]}
    options = {"observe": observe, "observe_at": [0, 0.08, 0.2], "kept_states": kept_states}
    model = rod(conduction, line(), parameter=line(2), **sources, **options)
    problem = inversion.Problem(model, inversion.Measurements(np.ones(model.data_layout.size), 0.1))
    check = inversion.check_derivatives(problem, at=lambda x: x[0] - 1)
    assert check.passed, check
    layout = model.parameter.layout
    evaluation, directions = model.evaluate(uniform(layout, 0)), uniform(layout, 1, 2)
    assert layout.dot(evaluation.dense_adjoint(), directions) == pytest.approx(evaluation.jacobian(directions))


def test_a_quantity_is_read_at_every_time():
    """An insulated rod that is heated evenly has u = m t."""
    model = rod(
        lambda u, u_old, m, v, t, dt: heat(u, u_old, m, v, t, dt) - m * v * dx,
        line(),
        observe=inversion.Points([0.5], quantity=lambda u, m: [u**2, m + u]),
    )
    t = model.times[1:]
    assert model.predict(3.0) == pytest.approx(np.column_stack([9 * t**2, 3 + 3 * t]).ravel())
    assert model.labels["time"] == pytest.approx(t.repeat(2)) and list(model.labels["component"]) == [0, 1] * 4


@pytest.mark.parallel
def test_an_unknown_initial_state_on_another_mesh():
    model = rod(heat, line(), parameter=line(2), initial="parameter", observe_at=0)
    assert model.predict(lambda x: abs(x[0] - 0.5)) == pytest.approx(abs(X - 0.5))
    with pytest.raises(inversion.InputError, match="cover"):
        rod(heat, line(), parameter=line(2, upper=[0.7]), initial="parameter")


def test_an_unknown_initial_state_keeps_its_jumps():
    V = line(element=("DG", 1))
    given = dolfinx.fem.Function(dolfinx.fem.functionspace(V.mesh, ("DG", 1)))
    given.x.array[:] = np.arange(16) ** 2
    model = rod(heat, V, parameter=given.function_space, initial="parameter")
    assert model.states(given)[0].x.array == pytest.approx(given.x.array)


def test_changed_constants_and_functions_are_obeyed():
    V = line()

    def build(k, end, power, start):
        def residual(u, u_old, m, v, t, dt):
            return (k * (u - u_old) / dt * v + u.dx(0) * v.dx(0) - k * m * v) * dx

        return rod(
            residual,
            V,
            bcs=[dolfinx.fem.dirichletbc(end, near(V, 0), V)],
            sources=inversion.Functionals(lambda v: [power * v * dx]),
            strengths=[1.0],
            initial=start,
        )

    symbols = [*(dolfinx.fem.Constant(V.mesh, 1.0) for _ in range(3)), dolfinx.fem.Function(V)]
    model = build(*symbols)
    m = model.parameter.values(1.0)
    for symbol in symbols:
        before = model.evaluate(m)
        before.jacobian(m)
        (symbol.value if hasattr(symbol, "value") else symbol.x.array)[...] = 2.0
        after, fresh = model.evaluate(m), build(*symbols).evaluate(m)
        assert after.prediction == pytest.approx(fresh.prediction)
        assert after.prediction != pytest.approx(before.prediction)
        assert after.jacobian(m) == pytest.approx(fresh.jacobian(m))


def test_each_experiment_may_have_its_own_moving_boundary_values():
    """u = e t x solves u_t - u_xx = e x."""
    V = line()
    model = rod(
        heat,
        V,
        initial="parameter",
        bcs=lambda t: [[dolfinx.fem.dirichletbc(e * t * x, near(V, x), V) for x in (0.0, 1.0)] for e in (1, 2)],
        sources=inversion.Functionals(lambda v: [ufl.SpatialCoordinate(V.mesh)[0] * v * dx]),
        strengths=[[1], [2]],
    )
    assert model.predict(0.0) == pytest.approx(np.einsum("e,t,x->etx", [1, 2], model.times[1:], X).ravel())
    assert model.states(0.0)[1][-1].x.array.max() == pytest.approx(0.4)
    assert list(model.labels["experiment"]) == [1] * 12 + [2] * 12


def test_time_may_not_enter_the_residual_by_the_back_door():
    V = line()
    clock = dolfinx.fem.Constant(V.mesh, 0.0)

    def bcs(t):
        clock.value = t
        return []

    with pytest.raises(inversion.InputError, match="own argument t"):
        rod(lambda u, u_old, m, v, t, dt: heat(u, u_old, m, v, t, dt) - clock * m * v * dx, V, bcs=bcs)


@pytest.mark.parametrize("switched", ["u", "u_old"])
def test_a_switch_is_not_taken_for_a_linear_term(switched):
    """The heating doubles above 0.25. Its derivative by the state is zero."""

    def residual(u, u_old, m, v, t, dt):
        doubled = ufl.conditional(ufl.gt(u if switched == "u" else u_old, 0.25), 1, 0)
        return heat(u, u_old, m, v, t, dt) - (m + 2 * doubled) * v * dx

    model = rod(residual, line(), observe=inversion.Points([0.5]))
    assert not model.is_linear
    assert model.predict(2.0) == pytest.approx([0.1, 0.2, 0.4, 0.6] if switched == "u" else [0.1, 0.2, 0.3, 0.5])


@pytest.mark.parallel
def test_ties_make_a_ring_of_a_rod():
    V, times = line(), [0, 0.05, 0.1, 0.12]
    options = {"times": times, "step": None, "end": None, "ties": [near(V, 0, 1)]}
    model = rod(conduction, V, initial=lambda x: np.sin(2 * np.pi * x[0]), observe=inversion.Points([0.25]), **options)
    rate = 6 * 8**2 * (1 - np.cos(np.pi / 4)) / (2 + np.cos(np.pi / 4))  # the sine's eigenvalue
    assert model.predict(0.0) == pytest.approx(np.cumprod(1 / (1 + rate * np.diff(times))))
    m, y = uniform(model.parameter.layout, 0), np.arange(3.0)
    here, ahead, behind = (model.evaluate(factor * m) for factor in (1, 1 + 1e-5, 1 - 1e-5))
    change, finish = here.sweep(y)(m)
    assert change == pytest.approx((ahead.prediction - behind.prediction) / 2e-5)
    assert finish(0 * y) == pytest.approx((ahead.adjoint(y) - behind.adjoint(y)) / 2e-5, abs=1e-9)
