"""Expressions at points and nonlinear functionals: against closed forms, DOLFINx's own values and Taylor's theorem."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import inversion
from inversion import Functionals, InputError, Measurements, Points, Problem, SteadyPDE
from inversion.fem import templates
from inversion.forward.coefficients import Coefficients

SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (7, 2))
P1 = ("Lagrange", 1)
dx = ufl.dx(degree=2)
space = dolfinx.fem.functionspace


def darcy(u, m, v):
    return (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * dx


def bump(x):
    return 0.3 + 0.5 * np.sin(3 * x[0] + x[1])


def model_of(observe, square=None, parameter=None, **options):
    square = square or inversion.generate_mesh([6, 6])
    V = space(square.mesh, P1)
    bcs = [dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V, 1, square.boundary("left")), V)]
    return SteadyPDE(darcy, state=V, parameter=parameter or V, bcs=bcs, observe=observe, **options)


def two_wells():
    return {"sources": Points([(0.3, 0.4), (0.7, 0.6)]), "strengths": np.eye(2)}


def assert_right_derivatives(model, at=bump):
    problem = Problem(model, Measurements(1.1 * model.predict(at) + 0.05, 0.1), initial=at)
    check = inversion.check_derivatives(problem)
    assert check.passed, check
    point = problem.objective.at(problem.initial)
    np.testing.assert_allclose(point.dense_adjoint(), point.jacobian.T @ np.eye(model.data_layout.size), atol=1e-9)


def read(observe, V, state, M=None, m=0.0):
    """Return the data of a given state, without a PDE."""
    u, coefficients = dolfinx.fem.Function(V), Coefficients(M or V, V.mesh)
    u.interpolate(state)
    owned = u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    return observe.reader(u, coefficients).at(owned[:, None], coefficients.parameter.values(m))[0].values


def assembled(form):
    return MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def test_a_functional_may_differentiate_by_a_known_function():
    V = space(inversion.generate_mesh([3, 3]).mesh, P1)
    g, direction = dolfinx.fem.Function(V), dolfinx.fem.Function(V)
    g.x.array[:], direction.x.array[:] = 2, 3

    def forms(u):
        return [ufl.diff(g**2 * u, g) * dx + u * dx, ufl.derivative(g**2 * u * dx, g, direction) + u * dx]

    assert read(Functionals(forms), V, lambda x: 1 + 0 * x[0]) == pytest.approx([5, 13])


def test_a_quantity_has_its_closed_form_on_distorted_cells():
    mesh = inversion.generate_mesh([3, 3], cell_type="quadrilateral").mesh
    mesh.geometry.x[:, 0] *= 1 + 0.3 * mesh.geometry.x[:, 1]
    V, (x, y), at = space(mesh, ("Lagrange", 2, (2,))), SENSORS.T, ufl.SpatialCoordinate(mesh)

    def quantity(u, m):
        strain = ufl.sym(ufl.grad(u))
        return [ufl.exp(m) * strain, ufl.sqrt(ufl.dot(u, u)), ufl.div(ufl.grad(u[0])), ufl.max_value(at[0], u[1])]

    values = read(
        Points(SENSORS, quantity=quantity), V, lambda x: [x[0] ** 2, x[0] * x[1] + 0.2], space(mesh, P1), lambda x: x[1]
    )
    strain, speed = np.exp(y) * [2 * x, y / 2, y / 2, x], np.hypot(x**2, x * y + 0.2)
    np.testing.assert_allclose(values.reshape(7, -1).T, [*strain, speed, 2 + 0 * x, np.maximum(x, x * y + 0.2)])


def test_a_quantity_of_an_edge_element():
    V = space(inversion.generate_mesh([3, 3]).mesh, basix.ufl.element("N1curl", "triangle", 2))
    values = read(Points(SENSORS, quantity=lambda u: [u, ufl.curl(u)]), V, lambda x: [x[1], 1 + 3 * x[0]])
    np.testing.assert_allclose(values.reshape(7, 3).T, [SENSORS[:, 1], 1 + 3 * SENSORS[:, 0], np.full(7, 2)])


@pytest.mark.parametrize(
    "quantity",
    [lambda u, m: -ufl.exp(m) * ufl.grad(u), lambda u, m: ufl.sin(m * u) * ufl.sqrt(1 + ufl.grad(u) ** 2)],
    ids=["flux", "nonlinear"],
)
@pytest.mark.parallel
def test_derivatives_of_a_quantity_in_two_experiments_with_a_coarse_parameter(quantity):
    coarse = space(inversion.generate_mesh([3, 3]).mesh, P1)
    assert_right_derivatives(model_of(Points(SENSORS, quantity=quantity, radius=0.1), None, coarse, **two_wells()))


def test_a_quantity_can_be_a_dipole_source():
    dipole = Points([(0.45, 0.55)], quantity=lambda v: v.dx(0))
    pair = Points([(0.451, 0.55), (0.449, 0.55)])
    one, two = (model_of(Points(SENSORS), sources=s, strengths=w) for s, w in ((dipole, [1]), (pair, [500, -500])))
    np.testing.assert_allclose(one.predict(bump), two.predict(bump))


@pytest.mark.parallel
def test_nonlinear_and_affine_functionals_have_dolfinx_values():
    square = inversion.generate_mesh([6, 6])

    def forms(u, m):
        outflows = [2 * (u - 20) * square.ds(side, degree=2) for side in ("top", "right")]
        return [*outflows, ufl.exp(m * u) * dx + 2 * (u - 3) * square.ds("bottom", degree=2)]

    model = model_of(Functionals(forms), square, **two_wells())
    m = model.parameter.wrap(model.parameter.values(bump))
    np.testing.assert_allclose(model.predict(m), [assembled(f) for u in model.state(m) for f in forms(u, m)])
    assert_right_derivatives(model)


def test_many_functionals_are_compiled_once_and_each_is_assembled_by_itself(monkeypatch):
    square, compiled, compile_form = inversion.generate_mesh([20, 20]), [], templates.compile_form
    monkeypatch.setattr(templates, "compile_form", lambda form: compiled.append(form) or compile_form(form))
    V, cells = space(square.mesh, P1), np.arange(square.mesh.topology.index_map(2).size_local, dtype=np.int32)
    i, j = (20 * dolfinx.mesh.compute_midpoints(square.mesh, 2, cells)[:, :2]).astype(np.int32).T
    pixel = ufl.dx(subdomain_data=dolfinx.mesh.meshtags(square.mesh, 2, cells, 20 * i + j))
    values = read(Functionals(lambda u: [(k + 2) * u**2 * pixel(k) for k in range(400)]), V, lambda x: x[0])
    left = np.arange(400) // 20 / 20
    np.testing.assert_allclose(values, (np.arange(400) + 2) * ((left + 0.05) ** 3 - left**3) / 60)
    assert [len(form.integrals()) for form in compiled] == [1]


@pytest.mark.parallel
def test_what_cannot_be_observed_is_refused_with_the_cause():
    square = inversion.generate_mesh([6, 6])
    V, normal = space(square.mesh, P1), ufl.FacetNormal(square.mesh)
    with pytest.raises(InputError, match="normal"):
        read(Points(SENSORS, quantity=lambda u: ufl.dot(ufl.grad(u), normal)), V, bump)
    with pytest.raises(InputError, match="must return a UFL expression"):
        read(Points(SENSORS, quantity=lambda u: u * dx), V, bump)
    with pytest.raises(InputError, match="Functional 1 of 1 must be an integral"):
        read(Functionals(lambda u: [u]), V, bump)
    with pytest.raises(inversion.SolveError, match="Point 1 of 7: the quantity is not finite"):
        read(Points(SENSORS, quantity=lambda u: ufl.ln(u - 5)), V, bump)
    with pytest.raises(InputError, match="no constant term"):
        model_of(Points(SENSORS), sources=Points([[0.5, 0.5]], quantity=lambda v: v + 1), strengths=[1])
    bottom = space(dolfinx.mesh.create_submesh(square.mesh, 1, square.boundary("bottom"))[0], P1)
    drag = Points([[0.3, 0.0]], quantity=lambda u, m: m * u)
    assert read(drag, V, lambda x: 1 + x[0], bottom, lambda x: x[0]) == pytest.approx([0.39])
    with pytest.raises(InputError, match=r"Point 2 of 2.*does not cover"):
        read(Points([[0.3, 0.0], [0.3, 0.1]], quantity=lambda u, m: m * u), V, bump, bottom)


@pytest.mark.parallel
def test_a_rank_need_not_list_the_places_that_it_lacks():
    mesh = inversion.generate_mesh([4, 4]).mesh
    space, rank = dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), mesh.comm.rank
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    part = ufl.Measure("dx", domain=mesh, subdomain_data=[(rank + 1, cells)])
    model = inversion.SteadyPDE(
        lambda u, m, v: (u - m) * v * ufl.dx,
        state=space,
        parameter=space,
        observe=inversion.Functionals(lambda u: [u * part(i + 1) for i in range(mesh.comm.size + 1)]),
    )
    assert model.predict(1.0) == pytest.approx([*mesh.comm.allgather(len(cells) / 32), 0])


def test_a_quantity_of_a_symmetric_tensor():
    mesh, (x, y) = inversion.generate_mesh([3, 3]).mesh, SENSORS.T
    V = space(mesh, basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True))
    observe = Points(SENSORS, quantity=lambda u: [u, ufl.div(u)])
    values = read(observe, V, lambda x: np.array([x[0], 2 * x[1], 2 * x[1], 5 * x[1]]), space(mesh, P1))
    np.testing.assert_allclose(values.reshape(7, -1).T, [x, 2 * y, 2 * y, 5 * y, 3 + 0 * x, 5 + 0 * x])


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [[6], [4, 4]])
def test_a_quantity_at_one_sensor_leaves_ranks_without_any(cells):
    mesh = inversion.generate_mesh(cells, cell_type="quadrilateral" if len(cells) > 1 else "interval").mesh
    observe, V = Points([[0.1] * len(cells)], quantity=lambda u: u * u.dx(0)), space(mesh, P1)
    assert read(observe, V, lambda x: 3 * x[0]) == pytest.approx([0.9])
