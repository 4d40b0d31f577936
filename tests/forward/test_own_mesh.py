"""A parameter on facets, on some cells or on another mesh: against closed forms, and against the state's own mesh."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import inversion
from inversion import InputError, Measurements, Points, Problem, SteadyPDE

SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
P1, P2, DG0, DG1 = ("Lagrange", 1), ("Lagrange", 2), ("DG", 0), ("DG", 1)
dx = ufl.dx(degree=2)
space = dolfinx.fem.functionspace


def submesh(domain, dimension, entities):
    return dolfinx.mesh.create_submesh(domain.mesh, dimension, entities)[0]


def grounded(domain, V, side="left"):
    return [dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V, 1, domain.boundary(side)), V)]


def darcy(u, m, v):
    return (ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * dx


def bump(x):
    return 0.3 + 0.5 * np.sin(3 * x[0] + x[1])


def assert_right_derivatives(model, at=bump):
    check = inversion.check_derivatives(Problem(model, Measurements(1.1 * model.predict(at) + 0.05, 0.1), initial=at))
    assert check.passed, check


def robin_model(element, cell_type="triangle"):
    square = inversion.generate_mesh([8, 4], cell_type=cell_type)
    M, bottom = space(submesh(square, 1, square.boundary("bottom")), element), square.ds("bottom", degree=2)

    def residual(u, m, v):
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + ufl.exp(m) * u * v * bottom - v * square.ds("top")

    return SteadyPDE(residual, state=space(square.mesh, P1), parameter=M, observe=Points(SENSORS))


def integral(domain, M, integrand, measure, m):
    """Integrate a function of `m` through a model: its state is constant on each cell, and equal to the integrand."""
    V = space(domain.mesh, DG0)

    def residual(u, m, v):
        return u * v * dx - integrand(m) * (ufl.avg(v) if measure.integral_type() == "interior_facet" else v) * measure

    return SteadyPDE(residual, state=V, parameter=M, observe=inversion.Functionals(lambda u: [u * dx])).predict(m)[0]


@pytest.mark.parametrize("element", [P1, DG0])
@pytest.mark.parallel
def test_a_robin_coefficient_on_the_bottom(element):
    model = robin_model(element)
    np.testing.assert_allclose(model.predict(np.log(2)), 0.5 + SENSORS[:, 1], atol=1e-12)
    assert_right_derivatives(model)


def test_a_field_of_nonconforming_elements_keeps_its_jumps():
    coarse = inversion.generate_mesh([2, 2])
    M = space(coarse.mesh, ("CR", 1))
    on_own_mesh, carried = (
        integral(one, M, lambda m: m**2, dx, bump) for one in (coarse, inversion.generate_mesh([4, 4]))
    )
    assert carried == pytest.approx(on_own_mesh, rel=1e-10)


def test_a_real_field_on_another_mesh():
    if not hasattr(basix.ufl, "real_element") or not hasattr(basix.ufl.real_element("triangle", ()), "is_real"):
        pytest.skip("This DOLFINx has no Real spaces.")
    square = inversion.generate_mesh([4, 4])
    M = space(submesh(square, 1, square.boundary("bottom")), basix.ufl.real_element("interval", ()))
    assert integral(square, M, lambda m: m**2, square.ds("bottom"), 3.0) == pytest.approx(9)


def test_cell_wise_values_on_facets_that_share_a_cell_stay_apart():
    cube = inversion.generate_mesh([2, 2, 2], cell_type="hexahedron")
    M = space(submesh(cube, 2, cube.boundary("all")), DG0)
    assert integral(cube, M, lambda m: m**2, ufl.ds, lambda x: x[0]) == pytest.approx(1 + 4 * (1 + 9) / 32)


def test_the_gradient_of_a_field_on_facets_runs_along_them():
    square = inversion.generate_mesh([4, 4])
    square.mesh.geometry.x[:, 1] += 0.75 * square.mesh.geometry.x[:, 0]
    M = space(submesh(square, 1, square.boundary("y == 0.75 * x")), P1)
    tags = dolfinx.mesh.meshtags(square.mesh, 1, square.boundary("y == 0.75 * x"), 1)
    bed = ufl.ds(1, subdomain_data=tags)
    steepness = integral(square, M, lambda m: ufl.inner(ufl.grad(m), ufl.grad(m)), bed, lambda x: 1 + x[0])
    assert steepness == pytest.approx(1.25 * 0.8**2)


@pytest.mark.parallel
def test_a_field_on_an_interface():
    square = inversion.generate_mesh([4, 4])
    facets = dolfinx.mesh.locate_entities(square.mesh, 1, lambda x: np.isclose(x[0], 0.5))
    fault = ufl.dS(1, subdomain_data=dolfinx.mesh.meshtags(square.mesh, 1, facets, 1))
    M = space(submesh(square, 1, facets), DG0)
    assert integral(square, M, ufl.avg, fault, lambda x: x[1] ** 2) == pytest.approx((1 + 9 + 25 + 49) / 256)


@pytest.mark.parametrize(
    ("element", "cell_type"), [(DG0, "quadrilateral"), (DG1, "triangle"), (P2, "triangle"), (P1, "quadrilateral")]
)
def test_the_transfer_from_a_nested_mesh_is_exact(element, cell_type):
    square, coarse = (
        inversion.generate_mesh([6, 6]),
        inversion.generate_mesh([3, 2 + (cell_type == "triangle")], cell_type=cell_type),
    )
    m = dolfinx.fem.Function(space(coarse.mesh, element))
    m.interpolate(lambda x: np.sin(9 * x[0] + 7 * x[1] ** 2))
    exact = MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(m**2 * ufl.dx)))
    assert integral(square, m.function_space, lambda m: m**2, ufl.dx, m) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("element", [P1, DG1])
def test_a_larger_mesh_that_is_not_nested(element):
    square, other = inversion.generate_mesh([6, 6]), inversion.generate_mesh([3, 4], lower=[-0.1, -0.2], upper=[1.2, 1])
    V = space(square.mesh, P1)
    options = {"state": V, "bcs": grounded(square, V), "observe": Points(SENSORS)}
    own, same = (SteadyPDE(darcy, parameter=M, **options) for M in (space(other.mesh, element), V))
    np.testing.assert_allclose(*(model.predict(lambda x: x[0] - 2 * x[1]) for model in (own, same)), rtol=1e-11)
    assert_right_derivatives(own)


@pytest.mark.parametrize("switch", ["measure", "factor"])
@pytest.mark.parallel
def test_unknown_in_one_region_and_known_elsewhere(switch):
    square = inversion.generate_mesh([6, 6])
    V, right = space(square.mesh, P1), square.region("x > 0.5")
    cells = np.arange(square.mesh.topology.index_map(2).size_local, dtype=np.int32)
    part = ufl.dx(
        subdomain_data=dolfinx.mesh.meshtags(square.mesh, 2, cells, 1 + np.isin(cells, right).astype(np.int32))
    )
    inside = dolfinx.fem.Function(space(square.mesh, DG0))
    inside.interpolate(lambda x: x[0] > 0.5)

    def residual(u, m, v):
        flow, inflow = ufl.inner(ufl.grad(u), ufl.grad(v)), v * square.ds("right")
        if switch == "measure":
            return flow * part(1) + ufl.exp(m) * flow * part(2) - inflow
        return ufl.exp(inside * m) * flow * dx - inflow

    M = space(submesh(square, 2, right), P1)
    model = SteadyPDE(residual, state=V, parameter=M, bcs=grounded(square, V), observe=Points(SENSORS))
    np.testing.assert_allclose(model.predict(np.log(4)), np.interp(SENSORS[:, 0], [0, 0.5, 1], [0, 0.5, 0.625]))
    assert_right_derivatives(model)


def test_a_transient_model_with_a_coarse_coefficient_and_a_flux_on_the_boundary():
    square = inversion.generate_mesh([6, 6])
    V = space(square.mesh, P1)

    def step(u, old, m, v, t, dt):
        return (u - old) / dt * v * dx + darcy(u, m["k"], v) - m["flux"] * v * square.ds("top")

    top, coarse = submesh(square, 1, square.boundary("top")), inversion.generate_mesh([3, 3]).mesh
    own, same = (
        inversion.TransientPDE(step, state=V, parameter=spaces, observe=Points(SENSORS), step=0.1, end=0.3)
        for spaces in ({"k": space(coarse, P1), "flux": space(top, P1)}, {"k": V, "flux": V})
    )
    at = {"k": lambda x: x[0] - x[1], "flux": bump}
    np.testing.assert_allclose(own.predict(at), same.predict(at), rtol=1e-11)
    assert_right_derivatives(own, at)


@pytest.mark.parallel
def test_impossible_pairings_are_refused_by_name():
    square = inversion.generate_mesh([6, 6])
    V, bottom = space(square.mesh, P1), submesh(square, 1, square.boundary("bottom"))

    def refused(message, mesh, element=P1, residual=darcy):
        with pytest.raises(InputError, match=message):
            SteadyPDE(residual, state=V, parameter=space(mesh, element), observe=Points(SENSORS))

    refused("'parameter' in a volume integral", bottom)
    refused(r"does not cover: it has no value near \(1, ", inversion.generate_mesh([2, 2], upper=[0.9, 1]).mesh)
    refused("does not cover", submesh(square, 2, square.region("x > 0.5")), DG0)
    refused("over ds, which the field's mesh does not cover", bottom, P1, lambda u, m, v: m * u * v * ufl.ds)
    refused("does not lie on the state's mesh", inversion.generate_mesh([2, 2], lower=[5, 5], upper=[6, 6]).mesh)
    refused("has 1 coordinates", inversion.generate_mesh([6]).mesh)
