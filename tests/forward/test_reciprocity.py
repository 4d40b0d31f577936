"""The Jacobian by reciprocity, against incremental forward solves, which share no code with it."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.sparse
import ufl

import inversion
from inversion.forward import reciprocity
from inversion.interruption import Interrupted, interruptible
from inversion.linalg import rows
from inversion.linalg.counters import tally
from inversion.linalg.random import normal

pytestmark = pytest.mark.parallel
WELLS = np.array([[0.2, 0.3], [0.8, 0.25], [0.55, 0.8], [0.3, 0.7], [0.9, 0.9]])


def space_on(cells, element, comm=MPI.COMM_WORLD):
    return dolfinx.fem.functionspace(inversion.generate_mesh([cells, cells], comm=comm).mesh, element)


def survey(state, parameter, decay=1.0, sensors=WELLS, degree=2, **options):
    k, dx, ds = dolfinx.fem.Constant(state.mesh, decay), ufl.dx(degree=degree), ufl.ds(degree=degree)

    def residual(u, m, v):
        return ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + k * ufl.exp(m) * u * v * ds

    sources = {"sources": inversion.Points(WELLS), "strengths": np.eye(5) + np.eye(5, k=1)}
    return inversion.SteadyPDE(
        residual, state=state, parameter=parameter, observe=inversion.Points(sensors), **sources | options
    )


def solves_for_a_right_jacobian(model):
    """Compare the dense Jacobian and the gradient with forward solves, and return the solves that the first took."""
    layout = model.parameter.layout
    evaluation, directions = model.evaluate(0.3 * normal(layout, 1)), normal(layout, 2, 3)
    model.evaluate(layout.zeros() + 0.1)  # takes the shared matrices away
    before = tally["solves"]
    adjoint = evaluation.dense_adjoint()
    solves, y = tally["solves"] - before, np.sin(np.arange(model.data_layout.size))
    expected = evaluation.jacobian(directions)
    np.testing.assert_allclose(layout.dot(adjoint, directions), expected, atol=1e-9 * np.abs(expected).max())
    np.testing.assert_allclose(layout.dot(directions, evaluation.adjoint(y)), y @ expected, rtol=1e-8)
    return solves


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(rows, "_IN_CACHE", 0)


def test_a_sensor_that_is_a_source_needs_no_solve():
    space = space_on(5, ("Lagrange", 1))
    assert solves_for_a_right_jacobian(survey(space, space)) == 0
    assert solves_for_a_right_jacobian(survey(space, space, sensors=[WELLS[3], [0.1, 0.1], WELLS[0], [0.6, 0.5]])) == 2
    assert solves_for_a_right_jacobian(survey(space, space, strengths=np.eye(2, 5))) == 5


def test_boundary_values_keep_the_sources_from_standing_in():
    space = space_on(5, ("Lagrange", 1))
    left = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    assert solves_for_a_right_jacobian(survey(space, space, bcs=[dolfinx.fem.dirichletbc(0.0, left, space)])) == 0
    assert solves_for_a_right_jacobian(survey(space, space, bcs=[dolfinx.fem.dirichletbc(2.0, left, space)])) > 0


def test_an_element_whose_basis_has_another_order():
    mesh = inversion.generate_mesh([3, 3], cell_type="quadrilateral").mesh
    element = basix.create_tp_element(basix.ElementFamily.P, mesh.basix_cell(), 2, basix.LagrangeVariant.gll_warped)
    state, parameter = (dolfinx.fem.functionspace(mesh, one) for one in (basix.ufl.wrap_element(element), ("DG", 0)))
    solves_for_a_right_jacobian(survey(state, parameter, degree=4))


def test_a_parameter_on_a_coarser_mesh():
    assert solves_for_a_right_jacobian(survey(space_on(6, ("Lagrange", 1)), space_on(3, ("Lagrange", 1)))) == 0


def test_a_vector_state_with_a_skew_matrix_and_the_parameter_in_its_source():
    state = space_on(3, ("Lagrange", 1, (2,)))

    def residual(u, m, v):
        flow = ufl.exp(m["k"][0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) + m["k"][1] * u[0].dx(1) * v[1]
        return (flow + (2 + m["decay"]) * ufl.inner(u, v) - m["decay"] ** 2 * v[0]) * ufl.dx(degree=2)

    model = inversion.SteadyPDE(
        residual,
        state=state,
        parameter={"k": state, "decay": inversion.Scalar()},
        observe=inversion.Points(WELLS[:2]),
        sources=inversion.Points(WELLS),
        strengths=np.eye(10),
    )
    assert solves_for_a_right_jacobian(model) == 4
    assert model._forms.reciprocity.serves_gradients


@pytest.mark.parametrize("grouped", [False, True])
def test_through_sums_differences_logarithms_and_a_gain(grouped):
    groups = inversion.RankGroups(MPI.COMM_WORLD.size if grouped else 1)
    space = space_on(5, ("Lagrange", 1), groups.comm)
    joined = inversion.Experiments([survey(space, space, k) for k in groups.share([1.0, 2.0, 4.0])], groups=groups)
    pairs = scipy.sparse.random_array((40, 25), density=0.3, rng=0) + scipy.sparse.eye_array(40, 25)
    alike = scipy.sparse.hstack([weight * pairs for weight in (0.5, 0.0, 2.0)])
    unlike = alike + scipy.sparse.eye_array(40, 75, k=30)
    for matrix in (alike, unlike, np.kron([1, 2, 3], np.eye(25))):
        model = inversion.Transformed(joined, matrix, np.log)
        assert model.predict(0.0) == pytest.approx(np.log(matrix @ joined.predict(0.0)))
        assert solves_for_a_right_jacobian(inversion.Difference(inversion.Gain(model), 0.0)) == 0


def test_a_few_combinations_of_many_sensors_take_a_solve_each():
    space = space_on(5, ("Lagrange", 1))
    many = survey(space, space, sensors=np.random.default_rng(0).random((300, 2)), strengths=np.ones(5))
    assert solves_for_a_right_jacobian(inversion.Transformed(many, np.sum)) == 1


def test_the_solves_for_the_sensors_can_be_interrupted(monkeypatch):
    monkeypatch.setattr(reciprocity, "SENSORS_AT_ONCE", 2)
    space = space_on(5, ("Lagrange", 1))
    model = survey(space, space, strengths=np.eye(2, 5))
    evaluation, before = model.evaluate(model.parameter.layout.zeros()), tally["solves"]
    with pytest.raises(Interrupted), interruptible(lambda: "now" if tally["solves"] > before else None):
        evaluation.dense_adjoint()
    assert tally["solves"] - before == 2


def test_groups_with_unequal_shares_ask_equally_often_whether_to_stop():
    groups, polls = inversion.RankGroups(MPI.COMM_WORLD.size), []
    space = space_on(5, ("Lagrange", 1), groups.comm)
    parts = [survey(space, space, 1.0 + i, strengths=np.eye(2, 5)) for i in groups.share(range(groups.count + 1))]
    evaluation = inversion.Experiments(parts, groups=groups).evaluate(parts[0].parameter.layout.zeros())
    with interruptible(lambda: polls.append(None)):
        evaluation.dense_adjoint()
    assert len(polls) >= 2
    assert set(groups.world.allgather(len(polls))) == {len(polls)}
