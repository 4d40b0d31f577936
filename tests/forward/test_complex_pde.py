"""Complex equations on the real stack, against closed forms and NumPy's complex arithmetic."""

import dolfinx
import numpy as np
import pytest
import ufl

import inversion
from inversion.fem.complex_forms import expression_parts

K = 5 + 0.4j
XY = np.array([[0.31, 0.42], [0.77, 0.13], [0.5, 0.9]])


@pytest.fixture(scope="module")
def square():
    return inversion.generate_mesh([8, 8], cell_type="quadrilateral")


def wave(x):
    return (1 - 2j) * np.exp(1j * K * (0.6 * x[0] + 0.8 * x[1]))


def helmholtz(u, m, v):
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) - K**2 * (1 + m) * u * v) * ufl.dx(degree=4)


@pytest.mark.parametrize("name", ["exp", "sqrt", "sin", "cos", "sinh", "cosh", "conj", "real", "imag"])
def test_the_parts_of_a_function_are_numpys(square, name):
    x, z = ufl.SpatialCoordinate(square.mesh), -0.3 + 0.7j
    real, imaginary = expression_parts(getattr(ufl, name)(x[0] + 1j * x[1]))
    assert real((z.real, z.imag)) + 1j * imaginary((z.real, z.imag)) == pytest.approx(getattr(np, name)(z))


def test_the_parts_of_algebra_are_numpys(square):
    x, w = ufl.SpatialCoordinate(square.mesh), -0.3 + 0.7j
    z = x[0] + 1j * x[1]
    vector, numbers = ufl.as_vector([z, 2 - z**2]), np.array([w, 2 - w**2])
    cases = [
        (z**-3 / (1 + z) + abs(z), w**-3 / (1 + w) + abs(w)),
        (z ** (0.5 - 1j) + ufl.ln(z) + 2**z, w ** (0.5 - 1j) + np.log(w) + 2**w),
        (ufl.inner(vector, 1j * vector) + ufl.dot(vector, vector), np.vdot(1j * numbers, numbers) + numbers @ numbers),
        (ufl.conditional(x[0] < 0, z, 1) + ufl.div(vector), w + 1 - 2j * w),
        (ufl.det(ufl.outer(vector, vector) + ufl.Identity(2)), 1 + np.vdot(numbers, numbers)),
    ]
    for expression, value in cases:
        real, imaginary = expression_parts(expression)
        assert real((w.real, w.imag)) + 1j * imaginary((w.real, w.imag)) == pytest.approx(value)
    with pytest.raises(inversion.InputError, match="Tan is not available"):
        expression_parts(ufl.tan(z))


@pytest.mark.parallel
def test_a_damped_plane_wave_follows_from_its_boundary_values(square):
    V = dolfinx.fem.functionspace(square.mesh, ("Lagrange", 2))
    rim = dolfinx.fem.locate_dofs_topological(V, 1, square.boundary("all"))
    bcs = [[(wave, rim)], [dolfinx.fem.dirichletbc(2.0, rim, V)], [(2j, rim)]]
    model = inversion.ComplexPDE(helmholtz, state=V, parameter=V, bcs=bcs, observe=inversion.Points(XY))
    values = model.predict(0.0).reshape(3, 3)
    assert values[0] == pytest.approx(wave(XY.T), rel=3e-3)
    assert values[2] == pytest.approx(1j * values[1])
    problem = inversion.Problem(model, inversion.Measurements(values + 0.1j, 0.1), inversion.Gaussian())
    assert problem.objective.at(problem.initial).misfit == pytest.approx(9 / 2)
    assert inversion.check_derivatives(problem).passed


@pytest.mark.parallel
def test_a_complex_quantity_is_observed(square):
    V = dolfinx.fem.functionspace(square.mesh, ("Lagrange", 2))
    rim = dolfinx.fem.locate_dofs_topological(V, 1, square.boundary("all"))
    velocity = inversion.Points(XY, quantity=lambda u: ufl.grad(u) / (1j * K))
    model = inversion.ComplexPDE(helmholtz, state=V, parameter=V, bcs=[(wave, rim)], observe=velocity)
    assert model.predict(0.0) == pytest.approx(np.outer(wave(XY.T), [0.6, 0.8]).ravel(), rel=0.03)


@pytest.mark.parallel
def test_complex_sources_and_functionals_of_a_vector_state(square):
    """With no derivatives in it, the equation is the same 2 x 2 system at every point."""
    V = dolfinx.fem.functionspace(square.mesh, ("Lagrange", 1, (2,)))
    matrix, load = np.array([[2 + 1j, 1j], [0.5, 1 - 3j]]), np.array([1 + 1j, -2j])
    dx = ufl.dx(square.mesh, degree=2)
    model = inversion.ComplexPDE(
        lambda u, m, v: m["m"] * ufl.inner(ufl.as_matrix(matrix.tolist()) * u, v) * dx,
        state=V,
        parameter={"m": inversion.Scalar()},
        sources=inversion.Functionals(lambda v: [v[0] * dx, 1j * v[1] * dx]),
        strengths=[load[0], load[1] / 1j],
        observe=inversion.Functionals(lambda u: [u[0] * dx, (2 - 1j) * u[1] * dx]),
    )
    assert model.predict(2.0) == pytest.approx(np.linalg.solve(2 * matrix, load) * [1, 2 - 1j])


@pytest.mark.parallel
def test_a_complex_field_is_observed_over_a_region(square):
    V = dolfinx.fem.functionspace(square.mesh, ("Lagrange", 2))
    rim = dolfinx.fem.locate_dofs_topological(V, 1, square.boundary("all"))
    model = inversion.ComplexPDE(helmholtz, state=V, parameter=V, bcs=[(wave, rim)], observe=inversion.Region())
    measured = model.state(0.0)
    measured.x.array[:] += np.tile([0.3, -0.4], len(measured.x.array) // 2)
    problem = inversion.Problem(model, inversion.Measurements(measured, 0.5), inversion.Gaussian())
    assert problem.objective.at(problem.initial).misfit == pytest.approx(abs(0.3 - 0.4j) ** 2 / (2 * 0.5**2))


def uniform_medium(square, extra):
    """The equation `-div(grad u) + extra(u, m, v) = 0`, with no flux through the boundary."""
    V = dolfinx.fem.functionspace(square.mesh, ("Lagrange", 1))

    def residual(u, m, v):
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) + extra(u, m, v)) * ufl.dx(degree=2)

    return inversion.ComplexPDE(residual, state=V, parameter=V, observe=inversion.Points(XY))


def test_a_squared_modulus_has_a_derivative_at_zero(square):
    """Newton's method starts there."""
    model = uniform_medium(square, lambda u, m, v: ((m + abs(u) ** 2) * u - 5 * (1.2 + 1.6j)) * v)
    assert model.predict(1.0) == pytest.approx(np.full(3, 1.2 + 1.6j))


def test_inner_may_not_conjugate_the_state_unasked(square):
    with pytest.raises(inversion.InputError, match="test function second"):
        uniform_medium(square, lambda u, m, v: ufl.inner(ufl.grad(v), ufl.grad(u)) + m * u * v)
    with pytest.raises(inversion.InputError, match="test function second"):
        uniform_medium(square, lambda u, m, v: m * ufl.inner(v, u) - v)
    model = uniform_medium(square, lambda u, m, v: ufl.inner(ufl.grad(v), ufl.grad(m)) + (m * ufl.conj(u) - 1 - 2j) * v)
    assert model.predict(2.0) == pytest.approx(np.full(3, 0.5 - 1j))


def test_a_product_with_a_real_vector_does_not_conjugate_the_state_unnoticed(square):
    V, b = dolfinx.fem.functionspace(square.mesh, ("Lagrange", 1)), ufl.as_vector([3.0, 1.0])

    def predict(along):
        def residual(u, m, v):
            return helmholtz(u, m, v) + (along(ufl.grad(u)) - ufl.SpatialCoordinate(square.mesh)[0]) * v * ufl.dx

        return inversion.ComplexPDE(residual, state=V, parameter=V, observe=inversion.Points(XY)).predict(0.0)

    for along in (lambda g: ufl.inner(b, g), lambda g: ufl.tr(ufl.outer(g, b))):
        with pytest.raises(inversion.InputError, match="conjugates"):
            predict(along)
    for along in (lambda g: ufl.inner(g, b), lambda g: ufl.tr(ufl.outer(ufl.conj(g), b))):
        assert np.allclose(predict(along), predict(lambda g: ufl.dot(b, g)))


def test_a_boundary_value_is_for_whole_nodes(square):
    V, M = (dolfinx.fem.functionspace(square.mesh, ("Lagrange", 1, shape)) for shape in ((2,), ()))
    bcs = [((lambda x: 1j * x[:2]), dolfinx.fem.locate_dofs_topological(V.sub(1), 1, square.boundary("all")))]
    with pytest.raises(inversion.InputError, match="not in a subspace"):
        inversion.ComplexPDE(helmholtz, state=V, parameter=M, bcs=bcs, observe=inversion.Points(XY))
