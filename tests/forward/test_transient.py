"""Time-dependent PDEs against closed forms, finite differences and a run on one rank."""

import math
import weakref

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import inversion
from inversion.forward import transient_jacobian
from inversion.forward.tape import Tape
from inversion.forward.timeline import Timeline
from inversion.interruption import Interrupted, interruptible
from inversion.linalg.counters import tally
from inversion.linalg.random import uniform

X = np.array([0.125, 0.5, 0.6875])
UNEVEN = [0.0, 0.1, 0.2, 0.25, 0.3, 0.4]
dx = ufl.dx(degree=2)


def heat(u, u_old, m, v, t, dt):
    return ((u - u_old) / dt * v + u.dx(0) * v.dx(0)) * dx


def heated(u, u_old, m, v, t, dt):
    return heat(u, u_old, m, v, t, dt) - t * m * v * dx


def conduction(u, u_old, m, v, t, dt):
    """Crank-Nicolson, with a flow that makes it non-symmetric."""
    mean = (u + u_old) / 2
    return ((u - u_old) / dt * v + ufl.exp(m) * mean.dx(0) * v.dx(0) + 3 * mean.dx(0) * v) * dx


def reaction(u, u_old, m, v, t, dt):
    """No second derivative of this vanishes."""
    mean = (u + u_old) / 2
    return ((u - u_old) / dt * v + ufl.exp(m["k"]) * mean.dx(0) * v.dx(0) + (1 + t) * m["rate"] * mean**3 * v) * dx


def lagged(u, u_old, m, v, t, dt):
    return ((u - u_old) / dt * v + (1 + m * u_old**2) * u.dx(0) * v.dx(0)) * dx


def rod(residual, comm=MPI.COMM_WORLD, ends=None, **options):
    """A rod of 16 cells whose end values are zero, or `ends(x, t)`."""
    V = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_interval(comm, 16), ("Lagrange", 1))
    dofs = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))

    def bcs(t):
        values = dolfinx.fem.Function(V)
        values.interpolate(lambda x: ends(x[0], t))
        return [dolfinx.fem.dirichletbc(values, dofs)]

    defaults = {
        "parameter": {"k": V, "rate": inversion.Scalar(), "start": V} if residual is reaction else V,
        "observe": inversion.Points(X),
        "bcs": bcs if ends else [dolfinx.fem.dirichletbc(0.0, dofs, V)],
    }
    return inversion.TransientPDE(
        residual, state=V, **defaults | ({} if "end" in options else {"times": UNEVEN}) | options
    )


def sine(x):
    return np.sin(np.pi * x[0])


EIGENVALUE = 6 * 16**2 * (1 - np.cos(np.pi / 16)) / (2 + np.cos(np.pi / 16))  # of the sine, for linear elements
CASES = {
    "initial state": lambda **o: (rod(heat, initial="parameter", observe_at=[0.3, 0, 0.13], **o), sine),
    "source": lambda **o: (rod(heated, **o), sine),
    "coefficient": lambda **o: (rod(conduction, initial=sine, ends=lambda x, t: x * t, **o), lambda x: x[0] - 2),
    "semi-implicit": lambda **o: (rod(lagged, initial=sine, **o), 1.0),
    "nonlinear": lambda **o: (
        rod(reaction, initial="start", ends=lambda x, t: x * t, observe_at=[0.05, 0.3], **o),
        {"k": lambda x: x[0] - 2, "rate": 2.0, "start": sine},
    ),
}


def derivatives(model, at):
    """Return a prediction, and Jacobian and Hessian products of it, in a form that no partition changes."""
    layout = model.parameter.layout
    evaluation, directions = model.evaluate(model.parameter.values(at)), uniform(layout, 1, 2)
    change, finish = evaluation.sweep(evaluation.prediction)(directions)
    return np.concatenate([evaluation.prediction, change.ravel(), layout.dot(directions, finish(change)).ravel()])


@pytest.mark.parallel
def test_a_sine_decays_as_the_scheme_says_and_is_interpolated_between_steps():
    wanted = [0.4, 0.0, 0.13, 0.25]
    model = rod(heat, initial="parameter", observe_at=wanted)
    amplitudes = np.cumprod([1, *1 / (1 + EIGENVALUE * np.diff(UNEVEN))])
    expected = np.outer(np.interp(wanted, UNEVEN, amplitudes), np.sin(np.pi * X))
    assert model.predict(sine) == pytest.approx(expected.ravel(), rel=1e-11)


@pytest.mark.parallel
def test_moving_boundary_values_and_a_source_give_a_polynomial_exactly():
    """u = t x solves u_t - u_xx = x, which is t m for one step to t = 2; and u = x**2 + 2 t needs no source."""
    model = rod(heated, ends=lambda x, t: x * t, times=[1.0, 2.0], initial=lambda x: x[0])
    assert model.predict(lambda x: x[0] / 2) == pytest.approx(2 * X)
    model = rod(heat, ends=lambda x, t: x**2 + 2 * t, initial="parameter")
    assert model.predict(lambda x: x[0] ** 2) == pytest.approx(np.add.outer(2 * np.array(UNEVEN[1:]), X**2).ravel())


@pytest.mark.parametrize("source", ["point", "form"])
@pytest.mark.parallel
def test_an_insulated_rod_holds_what_a_changing_source_gave_it(source):
    options = {"bcs": [], "observe": inversion.Functionals(lambda u: [u * dx])}
    if source == "point":
        sources = {"sources": inversion.Points([0.3, 0.9]), "strengths": lambda t: [3 * t, -t]}
        held = rod(heat, initial="parameter", **sources, **options).predict(0.0)
    else:
        held = rod(heated, **options).predict(2.0)
    assert held == pytest.approx(np.cumsum(2 * np.diff(UNEVEN) * UNEVEN[1:]))


def test_a_nonlinear_reaction_converges_to_its_closed_form():
    """Without gradients, u' = -(1 + t) u**3. Taking t at the end of the step costs the scheme one order."""
    errors = [
        rod(reaction, initial="start", bcs=[], step=step, end=1.0, observe_at=1.0).predict({"rate": 1, "start": 1})[0]
        - 0.5
        for step in (0.1, 0.05)
    ]
    assert abs(errors[1]) < 0.01
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("case", CASES)
def test_derivatives_match_finite_differences(case):
    model, at = CASES[case]()
    problem = inversion.Problem(model, inversion.Measurements(np.ones(model.data_layout.size), 0.1))
    check = inversion.check_derivatives(problem, at=at)
    assert check.passed, check
    assert model.is_linear == (case in ("initial state", "source")) == np.isinf(check.hessian_order)


@pytest.mark.parametrize("case", ["coefficient", "nonlinear"])
@pytest.mark.parallel
def test_neither_the_ranks_nor_the_kept_steps_change_the_answer(case):
    alone = derivatives(*CASES[case](comm=MPI.COMM_SELF))
    assert derivatives(*CASES[case](kept_steps=2, kept_factorisations=3)) == pytest.approx(alone, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("full", [False, True])
def test_blocks_match_vectors_and_outlive_other_evaluations(full):
    model, at = CASES["nonlinear"]()
    m, block = model.parameter.values(at), uniform(model.parameter.layout, 2, 4)
    evaluation, y = model.evaluate(m), np.arange(6.0) if full else None
    sweep = evaluation.sweep(y)
    change, finish = sweep(block)
    products = finish(change)
    for column, product in zip(block.T, products.T, strict=True):
        model.evaluate(m / 2).sweep(y)(column)[1](np.ones(6))
        change, finish = sweep(column)
        assert finish(change) == pytest.approx(product, rel=1e-9, abs=1e-13)
    assert np.allclose(evaluation.adjoint(evaluation.jacobian(block)), products) != full


ONE_IN_PARALLEL = [pytest.param(case, marks=[pytest.mark.parallel] * (case == "coefficient")) for case in CASES]
SOURCES = {"sources": inversion.Points([0.3, 0.9]), "strengths": lambda t: [[3 * t, -t], [1, 0], [0, 2]]}


@pytest.mark.parametrize("case", ONE_IN_PARALLEL)
def test_experiments_give_what_each_gives_alone_whatever_states_are_kept(case):
    together, at = CASES[case](**SOURCES, kept_states=2)
    alone = [
        CASES[case](sources=SOURCES["sources"], strengths=lambda t, e=e: SOURCES["strengths"](t)[e])[0]
        for e in range(3)
    ]
    expected = [derivatives(model, at) for model in alone]
    found, size = derivatives(together, at), alone[0].data_layout.size
    assert found[: 3 * size] == pytest.approx(np.concatenate([one[:size] for one in expected]), rel=1e-9, abs=1e-13)
    assert found[-4:] == pytest.approx(sum(one[-4:] for one in expected), rel=1e-8)


@pytest.mark.parametrize("kept", [1, 3, 10])
def test_a_tape_holds_few_states_and_recomputes_as_few_as_possible(kept):
    alive, steps = weakref.WeakSet(), 30

    class State:
        made = 0

        def __init__(self, n):
            self.n, State.made = n, State.made + 1
            alive.add(self)

    tape = Tape(State(0), lambda _, old: State(old.n + 1), steps, kept)
    for passes in (1, 2):
        seen = [(n, old.n, new.n, len(alive)) for n, old, new in tape.backward()]
        assert [entry[:3] for entry in seen] == [(n, max(n - 1, 0), n) for n in range(steps, -1, -1)]
        assert max(entry[3] for entry in seen) <= kept + 2
        repeats = next(r for r in range(steps) if math.comb(kept + r, kept) >= steps)  # Griewank's bound
        assert State.made - 1 == passes * ((repeats + 1) * steps - math.comb(kept + repeats, kept + 1))


@pytest.mark.parametrize("case", ONE_IN_PARALLEL)
@pytest.mark.parametrize("options", [{}, SOURCES | {"times": [0, 0.1, 0.2, 0.3, 0.4, 0.45], "kept_states": 2}])
def test_the_dense_adjoint_is_the_transposed_jacobian(case, options, monkeypatch):
    if options:
        monkeypatch.setattr(transient_jacobian, "_BLOCK_ENTRIES", 1)
    model, at = CASES[case](**options)
    layout = model.parameter.layout
    evaluation, directions = model.evaluate(model.parameter.values(at)), uniform(layout, 1, 2)
    found = layout.dot(evaluation.dense_adjoint(), directions)
    assert found == pytest.approx(evaluation.jacobian(directions), rel=1e-9, abs=1e-13)


def test_equal_steps_need_one_sweep_for_each_sensor_however_many_experiments_there_are():
    model = rod(conduction, step=0.1, end=1.2, **SOURCES)
    evaluation, before = model.evaluate(model.parameter.values(0.0)), tally.copy()
    evaluation.dense_adjoint()
    assert (tally["solves"] - before["solves"], tally["factorisations"] - before["factorisations"]) == (12 * len(X), 0)


def test_that_sweep_can_be_interrupted_after_any_step():
    model = rod(conduction, step=0.1, end=1.2, **SOURCES)
    evaluation, before = model.evaluate(model.parameter.values(0.0)), tally["solves"]
    with pytest.raises(Interrupted), interruptible(lambda: "now" if tally["solves"] > before else None):
        evaluation.dense_adjoint()
    assert tally["solves"] - before == len(X)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The inversion did not converge")
def test_a_region_at_several_times_sums_the_integrals():
    model = rod(heat, initial="parameter", observe=inversion.Region(), bcs=[], observe_at=[0.1, 0.13, 0.4])
    measured = [model.states(level)[0] for level in (1.0, 2.0, 4.0)]
    problem = inversion.Problem(model, inversion.Measurements(measured, 0.5), initial=1.0)
    assert inversion.solve(problem, max_iterations=0).objective == pytest.approx((0 + 1 + 9) / 0.5)
    with pytest.raises(inversion.InputError, match="3 fields"):
        inversion.Problem(model, inversion.Measurements(measured[0], 0.5))


def wave(w, old, m, v, t, dt):
    rate, mean = (w - old) / dt, (w + old) / 2
    return ((rate[0] - mean[1]) * v[0] + rate[1] * v[1] + m["c"] * mean[0].dx(0) * v[1].dx(0)) * dx


@pytest.mark.parametrize(
    ("initial", "displacement", "velocity"),
    [
        (lambda x: np.array([np.cos(np.pi * x[0]), 2 + 0 * x[0]]), 1, 2),
        ("shape", 1, 0),
        (["shape", "c"], 1, 1),
        ([0.0, lambda x: 3.0], 0, 3),
    ],
)
@pytest.mark.parallel
def test_a_wave_starts_from_the_parts_of_a_mixed_state(initial, displacement, velocity):
    mesh, P1 = inversion.generate_mesh([32]).mesh, basix.ufl.element("Lagrange", "interval", 1)
    model = inversion.TransientPDE(
        wave,
        state=dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element([P1, P1])),
        parameter={"c": inversion.Scalar(), "shape": dolfinx.fem.functionspace(mesh, P1)},
        observe=inversion.Points([0.0], component=0),
        initial=initial,
        step=0.025,
        end=0.25,
    )
    at, t = {"c": 1.0, "shape": lambda x: np.cos(np.pi * x[0])}, model.times[1:]
    assert model.predict(at) == pytest.approx(displacement * np.cos(np.pi * t) + velocity * t, abs=1e-3)
    layout = model.parameter.layout
    evaluation, direction = model.evaluate(model.parameter.values(at)), uniform(layout, 1, 1)
    assert layout.dot(evaluation.adjoint(t), direction) == pytest.approx(t @ evaluation.jacobian(direction))


def test_equal_steps_share_one_factorisation():
    for residual, initial, expected in ((heat, "parameter", 1), (conduction, sine, 2)):
        model, before = rod(residual, initial=initial, step=0.1, end=1.2), tally["factorisations"]
        derivatives(model, 0.5), derivatives(model, 1.0)
        assert tally["factorisations"] - before == expected


@pytest.mark.parallel
def test_the_initial_state_is_recovered_from_a_later_field():
    model = rod(heat, initial="parameter", observe=inversion.Region(), step=0.01, end=0.03, observe_at=0.03)
    data = inversion.Measurements(model.states(sine)[-1], 1e-3)
    found, true = (
        inversion.solve(inversion.Problem(model, data, inversion.Gaussian(h1=1))).point.m,
        model.parameter.values(sine),
    )
    inside = true > 0.3  # the cold ends erase what was next to them
    assert found[inside] == pytest.approx(true[inside], abs=0.07)


def test_an_initial_state_may_be_one_number():
    model = rod(heat, parameter={"level": inversion.Scalar()}, initial="level", bcs=[])
    assert model.predict(3.0) == pytest.approx(3.0)


@pytest.mark.parallel
def test_more_states_than_mpi_has_communicators():
    states = rod(heat, initial="parameter", bcs=[], times=None, step=1.0, end=1100.0, observe_at=1.0).states(3.0)
    assert len(states) == 1101 and states[-1].x.array == pytest.approx(3.0)


def test_the_last_step_is_short_but_never_a_rounding_error():
    assert Timeline(None, 0.4, 1.0, None).times == pytest.approx([0, 0.4, 0.8, 1.0])
    assert Timeline(None, 0.1, 0.1 * 3, None).steps == 3


@pytest.mark.parallel
def test_a_failed_step_names_its_time_and_leaves_the_model_usable():
    model = rod(conduction, initial=sine, admissible=lambda m: m > -5)
    before = model.predict(0.0)
    with pytest.raises(inversion.SolveError, match=r"step to time 0\.1"), np.errstate(all="ignore"):
        model.predict(1e4)
    with pytest.raises(inversion.SolveError, match="admit"):
        model.predict(lambda x: -6 * x[0])
    assert model.predict(0.0) == pytest.approx(before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe_at": [0.1, 0.5]}, "entry 2: the time 0.5 lies outside"),
        ({"times": [0, 0.2, 0.1]}, "must increase"),
        ({"times": [0, np.nan]}, "finite numbers"),
        ({"step": 0.1}, "either as times"),
        ({"step": -1, "end": 1}, "positive"),
        ({"initial": "start"}, "the fields are: parameter"),
        ({"initial": 0.0}, "does not depend on m"),
        ({"kept_states": 0}, "kept_states"),
        ({"initial": ["parameter", 0.0]}, "list of 2"),
        ({"sources": inversion.Points([0.5])}, "together"),
        ({"sources": inversion.Points([0.5]), "strengths": [1, 2]}, "1 sources, but 2"),
        ({"kept_steps": 0}, "kept_steps"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(inversion.InputError, match=message):
        rod(heat, **{"initial": "parameter"} | options)
