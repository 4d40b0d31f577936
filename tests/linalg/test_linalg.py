"""Distributed vectors, operators, linear solves and CG, against dense NumPy."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from petsc4py import PETSc

from inversion import InputError, SolveError
from inversion.linalg import methods
from inversion.linalg.cg import conjugate_gradients
from inversion.linalg.exchange import look_up
from inversion.linalg.layout import Layout
from inversion.linalg.operators import BlockDiagonal, Diagonal, stack
from inversion.linalg.random import normal
from inversion.linalg.seminorm import SeminormInverse
from inversion.linalg.solve import LinearSolver, roughly
from inversion.linalg.sparse import SparseMatrix
from inversion.linalg.woodbury import Woodbury

pytestmark = pytest.mark.parallel
LAYOUT = Layout.even(MPI.COMM_WORLD, 60)
OWN = LAYOUT.owned


def distributed(dense):
    return SparseMatrix.from_rows(scipy.sparse.csr_array(dense[OWN]), LAYOUT, LAYOUT)


def laplacian(skew=0.0, shift=0.0):
    return (2 + shift) * np.eye(60) - (1 + skew) * np.eye(60, k=1) - (1 - skew) * np.eye(60, k=-1)


def test_random_vectors_do_not_depend_on_the_ranks():
    whole = normal(Layout.replicated(60), 3, 200)
    np.testing.assert_array_equal(normal(LAYOUT, 3, 200), whole[OWN])
    assert scipy.stats.kstest(whole.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(whole.ravel(), normal(Layout.replicated(60), 4, 200).ravel())[0, 1]) < 0.03


def test_look_up_finds_rows_on_other_ranks():
    wanted = np.array([59, 0, 1000, 31], dtype=np.uint64)
    rows, found = look_up(LAYOUT.comm, wanted, LAYOUT.keys, 2.0 * np.arange(60)[OWN])
    assert rows.tolist() == [118, 0, 0, 62]
    assert found.tolist() == [True, True, False, True]


def test_operators_agree_with_dense_algebra():
    rng = np.random.default_rng(0)
    dense, x, blocks = laplacian(0.3), rng.normal(size=(60, 3)), rng.normal(size=(30, 2, 2))
    blocks += blocks.transpose(0, 2, 1)
    matrix, middle = distributed(dense), BlockDiagonal(LAYOUT, blocks[OWN.start // 2 : OWN.stop // 2])
    expected = dense.T @ scipy.linalg.block_diag(*blocks) @ dense @ x
    np.testing.assert_allclose(matrix.gram(middle) @ x[OWN], expected[OWN], atol=1e-12)
    both = stack([matrix, Diagonal(LAYOUT, 2.0)])
    np.testing.assert_allclose(both.T @ (both @ x[OWN]), (dense.T @ dense @ x + 4 * x)[OWN], atol=1e-12)


@pytest.mark.parametrize(
    "method", ["auto", "multigrid", {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_gmres_restart": 60}]
)
@pytest.mark.parametrize("dense", [laplacian(), laplacian(0.2), 1e-18 * laplacian()], ids=["symmetric", "skew", "tiny"])
def test_solves_and_transposed_solves(dense, method):
    b = np.random.default_rng(1).normal(size=(60, 5))
    solver = LinearSolver("test", method)
    solver.update(distributed(dense))
    for matrix, transpose in ((dense, False), (dense.T, True)):
        expected = np.linalg.solve(matrix, b)
        np.testing.assert_allclose(solver.solve(b[OWN], transpose=transpose), expected[OWN], atol=1e-7 * expected.max())


def test_a_matrix_that_needs_pivoting_is_solved():
    dense = laplacian(shift=-1.0)  # its leading 2 x 2 block is singular
    dense[-1, -1] = 3
    solver, b = LinearSolver("test", "auto"), np.arange(60.0)
    solver.update(distributed(dense))
    np.testing.assert_allclose(solver.solve_checked(b[OWN]), np.linalg.solve(dense, b)[OWN], atol=1e-8)


def test_a_singular_matrix_fails_and_the_solver_recovers():
    singular = laplacian()
    singular[0, 0] = singular[-1, -1] = 1
    solver, b = LinearSolver("test"), np.ones(60)
    with pytest.raises(SolveError, match="singular"):
        solver.update(distributed(singular))
        solver.solve_checked(b[OWN])
    solver.update(distributed(laplacian()))
    np.testing.assert_allclose(solver.solve_checked(b[OWN]), np.linalg.solve(laplacian(), b)[OWN])


def test_a_failed_factorisation_fails_a_block_solve_too():
    solver = LinearSolver("test", dimension=3)
    with pytest.raises(SolveError):
        solver.update(distributed(np.triu(np.ones((60, 60))) * (np.arange(60) != 4)[:, None]))
        solver.solve(np.ones((LAYOUT.local_size, 5)))


def grid(conductivity):
    """Diffusion on 30 x 30 nodes that are held at zero all round, given a value for each of the 1860 edges."""
    step, same = scipy.sparse.eye_array(31, 30) - scipy.sparse.eye_array(31, 30, k=-1), scipy.sparse.eye_array(30)
    edges = scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)])
    layout = Layout.even(MPI.COMM_WORLD, 900)
    whole = scipy.sparse.csr_array(edges.T @ scipy.sparse.diags_array(conductivity * np.ones(1860)) @ edges)
    return SparseMatrix.from_rows(whole[layout.owned], layout, layout)


def test_multigrid_keeps_its_coarse_spaces_until_they_slow_it_down():
    matrix, solver, serials = grid(1.0), LinearSolver("test", "multigrid"), []
    layered = np.repeat([1.0, 1e-3], 930)
    for conductivity in (1.0, 1.5, layered, layered, layered):
        grid(conductivity).mat.copy(matrix.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        solver.update(matrix)
        x = solver.solve_checked(np.ones(matrix.domain.local_size))
        np.testing.assert_allclose(matrix @ x, 1, atol=1e-7)
        serials.append(solver._backend.ksp.getOptionsPrefix())
    assert [serials.index(serial) for serial in serials] == [0, 0, 0, 3, 3]


def test_options_of_inner_solvers_hold_for_every_matrix():
    matrix = grid(1.0)
    solver = LinearSolver("test", {"pc_type": "gamg", "pc_gamg_reuse_interpolation": False, "mg_levels_pc_type": "sor"})
    for _ in range(2):
        solver.update(matrix)
        solver.solve_checked(np.ones(matrix.domain.local_size))
        assert solver._backend.ksp.getPC().getMGSmoother(1).getPC().getType() == "sor"
        matrix.mat.scale(2.0)
    blocks = LinearSolver("test", {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_levels": 2})
    blocks.update(matrix)
    np.testing.assert_allclose(matrix @ blocks.solve(np.ones(matrix.domain.local_size)), 1, atol=1e-6)


def test_the_inverse_of_a_penalty_sees_inside_its_blocks():
    layout, block = Layout(MPI.COMM_WORLD, 4), np.array([[2.0, -1.5], [-1.5, 3.0]])
    inverse = SeminormInverse()
    inverse.update([BlockDiagonal(layout, np.array([block, block]))])
    np.testing.assert_allclose(inverse.solve(np.arange(4.0)), np.linalg.solve(np.kron(np.eye(2), block), np.arange(4)))


def test_woodbury_follows_changes_of_its_factor():
    rng, diagonal = np.random.default_rng(2), 1 + np.arange(60.0)
    factor, columns, b = rng.normal(size=(60, 7)), 5 * rng.normal(size=(60, 2)), rng.normal(size=60)
    inverse = Woodbury(Diagonal(LAYOUT, 1 / diagonal[OWN]).apply, factor[OWN].copy(), LAYOUT)
    factor = factor @ inverse.keep_strongest(5)
    assert np.sum(factor.T**2 / diagonal, axis=1) == pytest.approx(inverse.strengths)
    inverse.replace_first(columns[OWN])
    factor[:, :2] = columns
    dense = np.diag(diagonal) + factor @ factor.T
    np.testing.assert_allclose(inverse(b[OWN]), np.linalg.solve(dense, b)[OWN], atol=1e-7)
    np.testing.assert_allclose(inverse.fit(b[:5]), np.linalg.solve(dense, factor @ b[:5])[OWN], atol=1e-12)


def test_unknown_linear_solver_is_refused():
    with pytest.raises(InputError, match="multigrid"):
        LinearSolver("test", "magic")


@pytest.mark.parametrize("outer", ["redundant", "telescope"])
def test_options_reach_an_inner_solver_that_is_set_up_late_or_on_one_rank(outer):
    inner = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    options = {"ksp_type": "preonly", "pc_type": outer} | {f"{outer}_{key}": value for key, value in inner.items()}
    if outer == "telescope":
        options["pc_telescope_reduction_factor"] = LAYOUT.comm.size
    solver, b = LinearSolver("test", options), np.cos(np.arange(60.0))
    solver.update(distributed(laplacian()))  # refuses the options that PETSc has not read
    np.testing.assert_allclose(solver.solve(b[OWN]), np.linalg.solve(laplacian(), b)[OWN], atol=1e-10)


@pytest.mark.parametrize(
    ("shift", "radius", "reason"),
    [(0.1, np.inf, "converged"), (0.1, 3.0, "boundary"), (-1, 50.0, "negative curvature")],
)
def test_cg_reports_its_step(shift, radius, reason):
    dense, b, scales = laplacian(shift=shift), np.cos(np.arange(60.0) / 5), 1 + np.arange(60.0) / 60
    options = {"tolerance": 1e-12, "max_iterations": 200, "radius": radius, "precondition": lambda r: r / scales[OWN]}
    descent = conjugate_gradients(distributed(dense).apply, b[OWN], LAYOUT, **options)
    step = LAYOUT.gather(descent.step)
    assert descent.reason == reason
    assert descent.decrease == pytest.approx(b @ step - step @ dense @ step / 2)
    assert descent.norm == pytest.approx(np.sqrt(step @ (scales * step)))
    if reason == "converged":
        np.testing.assert_allclose(step, np.linalg.solve(dense, b), atol=1e-9)
    else:
        assert descent.norm == pytest.approx(radius)


def test_a_matrix_beyond_the_range_of_petscs_integers_is_refused():
    limit = np.iinfo(PETSc.IntType).max
    if limit > 2**31:
        pytest.skip("this PETSc has 64-bit indices")
    wide, narrow = Layout(MPI.COMM_WORLD, limit + 1), Layout(MPI.COMM_WORLD, 1)
    with pytest.raises(InputError, match="64-bit indices"):
        SparseMatrix.from_rows(scipy.sparse.csr_array((1, wide.size)), wide, narrow)


def test_many_loads_are_factorised_for_and_few_go_back_to_multigrid(monkeypatch):
    monkeypatch.setitem(methods._DIRECT_UP_TO, 2, 100)
    monkeypatch.setattr(methods, "_UNKNOWNS_PER_LOAD", 100)
    matrix, solver, were_direct = grid(1.0), LinearSolver("test"), []
    for columns in (1, 10, 1, 1, 1, 1):
        solver.update(matrix)
        np.testing.assert_allclose(matrix @ solver.solve(np.ones((matrix.domain.local_size, columns))), 1, atol=1e-7)
        were_direct.append(solver.is_direct)
    assert were_direct == [False, True, True, True, True, False]


def test_rough_solves_leave_those_for_states_and_later_ones_exact():
    matrix, solver = grid(1.0), LinearSolver("test", "multigrid")
    solver.update(matrix)
    b = np.ones(matrix.domain.local_size)
    with roughly(1e-2):
        solutions = [solver.solve(b), solver.solve_checked(b)]
    rough, *exact = (matrix.domain.max(np.abs(matrix @ x - b)) for x in (*solutions, solver.solve(b)))
    assert max(exact) < 1e-7 and 1e-5 < rough < 1
