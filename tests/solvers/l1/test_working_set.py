"""The working-set method on precise nonlinear data and under bounds on a wavelet field."""

from mpi4py import MPI

import convex
import dolfinx
import numpy as np
import pytest
import scipy.sparse
import ufl

import cases
import inversion
from benchmarks.zoo import darcy_channels
from inversion.linalg.layout import Layout
from inversion.solvers.l1 import interior_matrix
from inversion.solvers.l1.interior_matrix import SparsePlusColumns

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("wavelet", ["haar", "db2"])
def test_bounds_on_a_wavelet_field_agree_with_split_bregman(wavelet):
    problem = cases.deconvolution(convex.LEVEL, inversion.Besov(weight=20, s=1, wavelet=wavelet), lower=0, upper=0.9)
    result = inversion.solve(problem)
    assert result.converged and result.summary["solver"] == "working-set"
    assert result.summary["optimality_residual"] < 1e-6 and result.summary["bound_violation"] < 1e-8
    assert result.objective == pytest.approx(inversion.solve(problem, "split-bregman").objective, rel=1e-5)


def test_precise_data_from_a_far_start_reach_a_minimum_at_the_noise_level():
    parts = darcy_channels.build(8)
    problem = inversion.Problem(
        parts["model"], parts["data"], inversion.Besov(weight=12, level=4, mean=parts["initial"])
    )
    result, unknowns = inversion.solve(problem), problem.objective.unknowns
    assert result.converged and result.summary["optimality_residual"] < 1e-5
    assert 2 * result.misfit < 1.2 * result.summary["data"]["used"]
    point, step = result.point, 1e-6 * np.sign(np.sin(problem.objective.layout.keys % 1000.0))
    assert all(problem.objective.at(point.x + sign * step).value > point.value for sign in (-1, 1))
    assert unknowns.layout.sum(point.x != 0) == result.summary["nonzeros"] < unknowns.layout.size


def identity_problem(prior, **bounds):
    return inversion.Problem(inversion.LinearModel(np.eye(8)), inversion.Measurements(np.zeros(8), 1), prior, **bounds)


def test_a_start_without_wavelets_is_brought_inside_the_bounds():
    prior = inversion.Besov(weight=10)
    result = inversion.solve(identity_problem(prior, lower=0.2), start=inversion.solve(identity_problem(prior)))
    assert result.converged and result.point.m == pytest.approx(0.2)


@pytest.mark.filterwarnings("ignore::inversion.NotConvergedWarning")
def test_bounds_that_the_wavelets_cannot_meet_are_not_called_converged():
    lower = np.arange(8) % 2.0
    result = inversion.solve(identity_problem(inversion.Besov(level=1), lower=lower, upper=lower + 0.1))
    assert not result.converged and "cannot meet the bounds" in result.reason


@pytest.mark.parametrize("wavelet", ["haar", "db2"])
def test_a_field_that_lies_mostly_on_its_bound_agrees_with_a_conic_solver(wavelet, monkeypatch):
    """Nearly all wavelets then join the working set, and its matrix is factorised as a sparse one."""
    cp, sizes = pytest.importorskip("cvxpy"), []
    factorise = SparsePlusColumns.factorise
    monkeypatch.setattr(SparsePlusColumns, "factorise", lambda own, *a: (sizes.append(len(a[0])), factorise(own, *a)))
    monkeypatch.setattr(interior_matrix, "_LEAST_SIZE", 0)
    x = (np.arange(512) + 0.5) / 512
    blur = np.exp(-(((x[::16, None] - x) / 0.04) ** 2)) / 36
    data = inversion.Measurements(blur @ (abs(x - 0.4) < 0.03) + 0.002 * np.sin(np.arange(32.0) ** 2), 0.002)
    problem = inversion.Problem(inversion.LinearModel(blur), data, inversion.Besov(weight=3, wavelet=wavelet), lower=0)
    result = inversion.solve(problem)
    assert result.converged and result.summary["optimality_residual"] < 1e-6 and sizes

    layout, (penalty,) = problem.objective.layout, problem.objective.penalties
    units = np.eye(layout.local_size, layout.size, layout.start)
    synthesis = np.vstack(layout.comm.allgather(problem.objective.unknowns.synthesis @ units))
    w, m = cp.Variable(layout.size), cp.Variable(512)
    cost = cp.sum_squares((blur @ m - data.values) / 0.002) / 2 + 3 * layout.gather(penalty.scales) @ cp.abs(w)
    optimum = cp.Problem(cp.Minimize(cost), [m == scipy.sparse.csr_array(synthesis) @ w, m >= 0]).solve("CLARABEL")
    assert result.objective == pytest.approx(optimum, rel=1e-6)


def test_the_sparse_and_the_dense_matrix_of_the_interior_method_agree():
    rng, layout = np.random.default_rng(0), Layout.even(MPI.COMM_WORLD, 150)
    rows = scipy.sparse.csr_array(rng.normal(size=(150, 90)) * (rng.random((150, 90)) < 0.05))
    columns, signs = rng.normal(size=(90, 6)) * [1, 1, 1, 1, 1, 0.1], np.array([1, 1, 1, 1, 1, -1.0])
    (damping, barrier, costs, b), stiffness = 1 + rng.random((4, 90)), 10 ** rng.uniform(-3, 3, 150)
    hessian = interior_matrix.Hessian((columns * signs) @ columns.T, damping, (columns, signs))
    curvature = (hessian.matrix + np.diag(damping)) / np.outer(costs, costs)
    whole = curvature + np.diag(barrier) + rows.T @ (stiffness[:, None] * rows.toarray())
    for kind in (interior_matrix.DenseMatrix, SparsePlusColumns):
        matrix = kind(hessian, costs, rows[layout.owned], layout)
        matrix.factorise(barrier, stiffness[layout.owned])
        np.testing.assert_allclose(matrix.curvature(b), curvature @ b, atol=1e-10)
        np.testing.assert_allclose(matrix.solve(b), np.linalg.solve(whole, b), atol=1e-8)


@pytest.mark.filterwarnings("ignore::inversion.NotConvergedWarning")
def test_a_grid_that_cannot_follow_a_jump_between_bounds_is_named_as_the_cause():
    """Nine nodes average eight grid cells, which cannot make one node differ from all the others."""
    space = dolfinx.fem.functionspace(inversion.generate_mesh([8]).mesh, ("Lagrange", 1))
    nodes = np.linspace(0, 1, 9)[:, None]
    model = inversion.SteadyPDE(
        lambda u, m, v: (u - m) * v * ufl.dx, state=space, parameter=space, observe=inversion.Points(nodes)
    )
    data = inversion.Measurements(np.eye(9)[4], 0.01)
    coarse, fine = (
        inversion.solve(inversion.Problem(model, data, inversion.Besov(weight="auto", level=level), lower=0, upper=1))
        for level in (None, 4)
    )
    assert not coarse.converged and "raise the Besov prior's `level`" in coarse.reason and fine.converged
