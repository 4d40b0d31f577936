"""Steady PDEs: predictions against closed forms, and derivatives against Taylor expansions."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import inversion
import inversion.extend
from inversion import Functionals, Gaussian, InputError, Measurements, Points, Problem, Region, SteadyPDE
from inversion.fem.field import as_mesh_field
from inversion.linalg.counters import tally

pytestmark = pytest.mark.parallel
SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (12, 3))
dx = ufl.dx(degree=2)


def spaces(dimension=2, cells=6, comm=MPI.COMM_WORLD):
    create = (dolfinx.mesh.create_unit_interval, dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube)
    mesh = create[dimension - 1](comm, *[cells] * dimension)
    return dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), dolfinx.fem.functionspace(mesh, ("DG", 0))


def ends(V, values=lambda x: 1 + x[0]):
    function = dolfinx.fem.Function(V)
    function.interpolate(values)
    dofs = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    return [dolfinx.fem.dirichletbc(function, dofs)]


def diffusion(u, m, v):
    return ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx


def nonlinear(u, m, v):
    """Not symmetric, nonlinear in both arguments, and with the parameter on the boundary too."""
    flux = ufl.exp(m) * (1 + u**2) * ufl.grad(u)
    return (ufl.inner(flux, ufl.grad(v)) + 4 * m * u.dx(0) * v - v) * dx + m**2 * u * v * ufl.ds


def bump(x):
    return 0.3 + 0.5 * np.sin(3 * x[0] + x[1])


def assert_right_derivatives(model, at=bump):
    data = Measurements(1.1 * model.predict(at) + 0.05, 0.1)
    problem = Problem(model, data, initial=at)
    check = inversion.check_derivatives(problem)
    assert check.passed, check
    point = problem.objective.at(problem.initial)
    units = np.eye(model.data_layout.size)
    np.testing.assert_allclose(point.dense_adjoint(), point.jacobian.T @ units, atol=1e-9)
    block, hessian = np.column_stack([point.gradient, point.x]), point.misfit_hessian()
    np.testing.assert_allclose((hessian @ block)[:, 1], hessian @ point.x, atol=1e-9)
    return problem


def test_two_layers_have_the_closed_form_solution_at_vertices_and_cuts():
    V, Q = spaces()
    grid = np.array([(i / 6, j / 6) for i in range(7) for j in range(7)])
    model = SteadyPDE(diffusion, state=V, parameter=Q, bcs=ends(V), observe=Points(grid))
    predicted = model.predict(lambda x: np.where(x[0] < 0.5, 0.0, np.log(3)))
    np.testing.assert_allclose(predicted, np.interp(grid[:, 0], [0, 0.5, 1], [1, 1.75, 2]), atol=1e-12)


def test_nonlinear_solution_has_the_closed_form():
    V, Q = spaces(1, 16)
    x = np.linspace(0, 1, 17)
    model = SteadyPDE(nonlinear, state=V, parameter=Q, bcs=ends(V), observe=Points(x))
    u = model.predict(0.0)  # the Kirchhoff transform u + u**3 / 3 solves -w'' = 1
    np.testing.assert_allclose(u + u**3 / 3, 4 / 3 + 10 / 3 * x + x * (1 - x) / 2, atol=1e-10)


@pytest.mark.parametrize("dimension", [1, 2])
def test_derivatives_of_a_nonlinear_unsymmetric_pde(dimension):
    V, Q = spaces(dimension)
    assert_right_derivatives(
        SteadyPDE(nonlinear, state=V, parameter=Q, bcs=ends(V), observe=Points(SENSORS[:, :dimension]))
    )


@pytest.mark.parametrize("linear_solver", ["direct", "multigrid"])
def test_derivatives_in_three_dimensions(linear_solver):
    V, Q = spaces(3, 4)
    model = SteadyPDE(
        diffusion, state=V, parameter=Q, bcs=ends(V), observe=Points(SENSORS), linear_solver=linear_solver
    )
    assert_right_derivatives(model)


def test_the_check_notices_a_wrong_gradient_and_a_missing_second_order_term(monkeypatch):
    V, Q = spaces()
    model = SteadyPDE(diffusion, state=V, parameter=Q, bcs=ends(V), observe=Points(SENSORS[:, :2]))
    problem = Problem(model, Measurements(np.ones(12), 0.1), initial=bump)
    evaluation = type(model.evaluate(problem.initial))
    monkeypatch.setattr(evaluation, "sweep", inversion.extend.Evaluation.sweep)
    check = inversion.check_derivatives(problem)
    assert (round(check.gradient_order), round(check.hessian_order), check.passed) == (2, 2, False)
    right = evaluation.adjoint
    monkeypatch.setattr(evaluation, "adjoint", lambda self, y: 1.01 * right(self, y))
    assert inversion.check_derivatives(problem).gradient_order < 1.2


def test_one_factorisation_serves_all_solves_and_old_evaluations_stay_valid():
    V, Q = spaces()
    model = SteadyPDE(diffusion, state=V, parameter=Q, bcs=ends(V), observe=Points(SENSORS[:, :2]))
    problem = Problem(model, Measurements(np.ones(12), 0.1), initial=bump)
    before = tally["factorisations"], tally["solves"]
    point = problem.objective.at(problem.initial)
    hessian = point.misfit_hessian()
    product = hessian @ point.gradient
    assert (tally["factorisations"] - before[0], tally["solves"] - before[1]) == (1, 4)
    other = problem.objective.at(-problem.initial)
    other.misfit_hessian() @ other.gradient
    np.testing.assert_allclose(hessian @ point.gradient, product, rtol=1e-10, atol=1e-12)


def test_experiments_share_a_factorisation_and_match_separate_models():
    V, Q = spaces()
    wells, strengths = Points([(0.3, 0.4), (0.5, 0.5)]), np.array([[1.0, 0], [0, 2], [1, -1]])
    bcs = [ends(V), ends(V, lambda x: x[1]), ends(V)]
    common = {"state": V, "parameter": Q, "observe": Points(SENSORS[:, :2]), "sources": wells}
    shared = SteadyPDE(diffusion, bcs=bcs, strengths=strengths, **common)
    separate = inversion.Experiments(
        [SteadyPDE(diffusion, bcs=b, strengths=s, **common) for b, s in zip(bcs, strengths, strict=True)]
    )
    before = tally["factorisations"]
    predicted = shared.predict(bump)
    assert tally["factorisations"] == before + 1
    np.testing.assert_allclose(predicted, separate.predict(bump), atol=1e-12)
    assert_right_derivatives(shared)
    assert_right_derivatives(separate)


def test_groups_of_ranks_find_the_same_optimum():
    wells = [(0.3, 0.4), (0.5, 0.5), (0.7, 0.2)]

    def invert(comm, share, groups=None):
        V, Q = spaces(comm=comm)
        common = {"state": V, "parameter": Q, "bcs": ends(V), "observe": Points(SENSORS[:, :2]), "strengths": [1.0]}
        model = inversion.Experiments(
            [SteadyPDE(diffusion, sources=Points([w]), **common) for w in share], groups=groups
        )
        return inversion.solve(Problem(model, Measurements(model.predict(bump), 0.01), Gaussian()))

    groups = inversion.RankGroups(MPI.COMM_WORLD.size)
    together, shared_out = invert(MPI.COMM_WORLD, wells), invert(groups.comm, groups.share(wells), groups)
    assert shared_out.converged
    assert shared_out.objective == pytest.approx(together.objective, rel=1e-8)


def test_a_flux_that_depends_on_the_parameter_and_a_scalar_unknown():
    V, Q = spaces()
    x, normal = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    flux = Functionals(lambda u, m: [ufl.exp(m["k"]) * ufl.dot(ufl.grad(u), normal) * x[0] * ufl.ds, m["c"] * u * dx])
    model = SteadyPDE(
        lambda u, m, v: diffusion(u, m["k"], v) + (m["c"] - 2) * u * v * dx,
        state=V,
        parameter={"k": Q, "c": inversion.Scalar()},
        bcs=[ends(V), ends(V, lambda x: 2 * x[0])],
        observe=flux,
    )
    np.testing.assert_allclose(model.predict({"k": np.log(5), "c": 2.0}), [5, 3, 10, 2], atol=1e-10)
    assert_right_derivatives(model, {"k": bump, "c": 3.0})


def test_one_component_of_a_mixed_state():
    V, Q = spaces()
    element = V.ufl_element()
    W = dolfinx.fem.functionspace(
        V.mesh, basix.ufl.mixed_element([element, basix.ufl.blocked_element(element, shape=(2,))])
    )

    def residual(w, m, test):  # u = x + 2 y, and its flux
        (u, q), (v, r), x = ufl.split(w), ufl.split(test), ufl.SpatialCoordinate(V.mesh)
        return ((u - x[0] - 2 * x[1]) * v + ufl.inner(q - ufl.exp(m) * ufl.grad(u), r)) * dx

    model = SteadyPDE(residual, state=W, parameter=Q, observe=Points(SENSORS[:, :2], component=(1, 1)))
    np.testing.assert_allclose(model.predict(np.log(3)), 6, atol=1e-10)
    assert_right_derivatives(model)


def test_a_region_integrates_the_squared_difference():
    V, Q = spaces()
    model = SteadyPDE(diffusion, state=V, parameter=Q, bcs=ends(V), observe=Region(lambda x: x[0] < 0.5))
    one = dolfinx.fem.Function(V)
    one.x.array[:] = 1
    problem = Problem(model, Measurements(one, 0.1), Gaussian())
    assert problem.objective.at(problem.initial).misfit == pytest.approx(0.5**3 / 3 / (2 * 0.1**2))
    assert inversion.check_derivatives(problem, at=bump).passed
    assert inversion.solve(problem).converged


def test_source_identification_is_a_linear_model():
    V, Q = spaces()
    model = SteadyPDE(
        lambda u, m, v: diffusion(u, 0, v) - m * v * dx,
        state=V,
        parameter=Q,
        bcs=ends(V),
        observe=Points(SENSORS[:, :2]),
    )
    result = inversion.solve(Problem(model, Measurements(model.predict(bump), 1e-3), inversion.L1()))
    assert model.is_linear
    assert result.summary["counts"]["factorisations"] == 0
    assert result.summary["duality_gap"] < 1e-8


def test_conditions_on_a_twin_of_the_space_are_refused_and_a_single_one_needs_no_list():
    V, Q = spaces()
    options = {"state": V, "parameter": Q, "observe": Points(SENSORS[:, :2])}
    with pytest.raises(InputError, match="another function space than the state"):  # assembly would ignore them
        SteadyPDE(diffusion, bcs=ends(dolfinx.fem.functionspace(V.mesh, ("Lagrange", 1))), **options)
    with pytest.raises(InputError, match="dirichletbc"):
        SteadyPDE(diffusion, bcs={"left": 0}, **options)
    assert SteadyPDE(diffusion, bcs=ends(V)[0], **options).predict(lambda x: 2) == pytest.approx(1 + SENSORS[:, 0])


@pytest.mark.parametrize(
    "residual",
    [lambda u, v, m: diffusion(u, m, v), lambda u, m, v: diffusion(u, m, v) - m * dx, lambda u, v: u * v * dx],
    ids=["swapped", "term without v", "no parameter"],
)
def test_a_mistaken_residual_is_refused_on_every_rank(residual):
    V, _ = spaces()
    with pytest.raises(InputError, match=r"residual\(u, m, v\)"):
        SteadyPDE(residual, state=V, parameter=V, observe=Points(SENSORS[:, :2]))


def test_bad_models_are_refused_with_the_cause():
    V, Q = spaces()
    options = {"state": V, "parameter": Q, "bcs": ends(V), "observe": Points(SENSORS[:, :2])}
    table = Measurements(
        [1, 2], 1, points=np.array([[0.5, 0.5], [1.5, 0.5]]), source="wells.csv", rows=np.array([4, 7])
    )
    with pytest.raises(InputError, match=r"wells.csv, row 7.*\(1.5, 0.5\).*outside"):
        SteadyPDE(diffusion, **options | {"observe": Points(table)})
    with pytest.raises(InputError, match="does not depend on the parameter"):
        SteadyPDE(lambda u, m, v: diffusion(u, 0, v), **options)
    with pytest.raises(InputError, match="UFL form"):
        SteadyPDE(lambda u, m, v: m * u * v, **options)
    with pytest.raises(inversion.SolveError, match="singular"):
        SteadyPDE(diffusion, **options | {"bcs": []}, sources=Points([(0.5, 0.5)]), strengths=[1]).predict(0.0)


def test_a_sensor_with_a_radius_measures_the_mean_inside_the_mesh():
    V, Q = spaces()
    sensors = Points([(0.4, 0.5), (0.02, 0.5)], radius=0.2)
    inside, on_the_edge = SteadyPDE(diffusion, state=V, parameter=Q, bcs=ends(V), observe=sensors).predict(0.0)
    assert inside == pytest.approx(1.4)
    x = np.linspace(0, 0.22, 999)
    centroid = np.average(x, weights=np.sqrt(np.abs(0.2**2 - (x - 0.02) ** 2)))  # of the part of the disc in the mesh
    assert on_the_edge == pytest.approx(1 + centroid, abs=0.015)


def test_a_matrix_that_could_not_be_factorised_is_tried_again():
    V, Q = spaces()
    scale = dolfinx.fem.Constant(V.mesh, np.nan)

    def residual(u, m, v):
        return (scale * ufl.inner(ufl.grad(u), ufl.grad(v)) - m * v) * dx

    model = SteadyPDE(residual, state=V, parameter=Q, bcs=ends(V), ties=[[]], observe=Points(SENSORS[:, :2]))
    with pytest.raises(inversion.SolveError):
        model.predict(0.0)
    scale.value = 1.0
    np.testing.assert_allclose(model.predict(0.0), 1 + SENSORS[:, 0])


def test_a_region_is_measured_with_positive_weights_for_any_degree():
    V = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2), ("Lagrange", 4))
    field = as_mesh_field(V)
    observe = Region().operator(field)
    assert observe.range.norm(observe @ field.values(lambda x: x[0] ** 4)) == pytest.approx(1 / 3)


def test_a_prediction_does_not_depend_on_earlier_ones():
    """The roots of (u - m)(u - m - 3) are 0 and 3 for m = 0. From the state 3.5, Newton's method would find 3."""
    V, Q = spaces(1)
    model = SteadyPDE(lambda u, m, v: (u - m) * (u - m - 3) * v * dx, state=V, parameter=Q, observe=Points([[0.5]]))
    assert [model.predict(m)[0] for m in (0.0, 3.5, 0.0)] == pytest.approx([0, 3.5, 0], abs=1e-9)


def test_boundary_terms_go_by_name_and_must_cover_something():
    square = inversion.generate_mesh([4, 4])
    V = dolfinx.fem.functionspace(square.mesh, ("Lagrange", 1))

    def model(ds):
        def residual(u, m, v):
            return diffusion(u, m, v) + (u - 3) * v * ds

        bcs = [dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V, 1, square.boundary("left")), V)]
        return SteadyPDE(residual, state=V, parameter=V, bcs=bcs, observe=Points([[1.0, 0.3]]))

    assert model(square.ds("right", degree=2)).predict(0.0) == pytest.approx([1.5])
    with pytest.raises(InputError, match=r"ds\(7\), which covers nothing.*1, 2, 3, 4"):
        model(ufl.ds(7, domain=square.mesh, subdomain_data=square.facet_tags))
    with pytest.raises(InputError, match="without subdomain_data"):
        model(ufl.ds(2))
    with pytest.raises(InputError, match="'top'"):
        square.ds("north")


@pytest.mark.parametrize("located", ["subspace", "twin", "whole"])
def test_a_tie_in_a_mixed_space_keeps_the_components_apart(located):
    V, Q = spaces()
    vector = basix.ufl.blocked_element(V.ufl_element(), shape=(2,))
    W = dolfinx.fem.functionspace(V.mesh, basix.ufl.mixed_element([vector, V.ufl_element()]))
    top = dolfinx.mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[1], 1))
    space = {"subspace": W.sub(0), "twin": (W.sub(0), W.sub(0).collapse()[0]), "whole": W}[located]
    dofs = dolfinx.fem.locate_dofs_topological(space, 1, top)

    def residual(u, m, v):
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u - m * ufl.as_vector([1, 2, 3]), v)) * dx

    tie, ends = dofs if located == "twin" else (dofs, space), Points([[0.0, 1.0], [1.0, 1.0]])
    model = SteadyPDE(residual, state=W, parameter=Q, ties=[tie], observe=ends)
    assert np.allclose(model.predict(1.0), [1, 2, 3, 1, 2, 3])
    left, right = model.predict(lambda x: x[0]).reshape(2, 3)
    assert list(np.isclose(left, right)) == [True, True, located == "whole"]
