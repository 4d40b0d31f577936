"""Small convex problems with their optima from a conic solver, and a check of restarts."""

import warnings

import numpy as np
import pytest
import pywt

import inversion
from cases import blur_matrix, table

LEVEL = 7
HAAR = np.concatenate(pywt.wavedec(np.eye(2**LEVEL), "haar", "periodization", axis=0)) / 2 ** (LEVEL / 2)
HAAR_LEVELS = np.log2(np.maximum(np.arange(2**LEVEL), 1)).astype(int)


def besov(cp, m, p=1):
    """The Besov penalty with s = 1, as the paper defines it."""
    weighted = cp.abs((2 ** (HAAR_LEVELS * (1.5 - 1 / p))[:, None] * HAAR) @ m)
    return cp.sum(weighted if p == 1 else cp.power(weighted, p))


def minimum(penalty, matrix=None, data=None, lower=None, upper=None):
    """Minimise the misfit plus `penalty(cvxpy, m)`. The default is deconvolution at `LEVEL`."""
    cp = pytest.importorskip("cvxpy")
    if matrix is None:
        matrix, data = blur_matrix(LEVEL), table("deconvolution/signal.csv")
    m = cp.Variable(matrix.shape[1])
    bounds = ([] if lower is None else [m >= lower]) + ([] if upper is None else [m <= upper])
    misfit = cp.sum_squares((matrix @ m - data.values) / data.sigma) / 2
    programme = cp.Problem(cp.Minimize(misfit + penalty(cp, m)), bounds)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # powers become cones, and lose a digit
        return programme.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def rescaled(level, factor, prior, **options):
    """Deconvolution for a parameter in other units, which `prior` must allow for."""
    model = inversion.LinearModel(blur_matrix(level) / factor)
    return inversion.Problem(model, table("deconvolution/signal.csv"), prior, **options)


def assert_resumes(problem, solver, folder, stop, tolerance=1e-6):
    """A run that is stopped and resumed from its checkpoint goes the same way as one that is not."""
    whole = inversion.solve(problem, solver)
    problem.objective.recycled.clear()
    with warnings.catch_warnings(action="ignore", category=inversion.NotConvergedWarning):
        checkpoints = inversion.Checkpoints(folder)
        inversion.solve(problem, solver, checkpoints=checkpoints, callback=lambda row: row["iteration"] == stop)
    resumed = inversion.solve(problem, solver, checkpoints=inversion.Checkpoints(folder, resume=True))
    assert resumed.converged and resumed.iterations > stop + 2
    values = [[row["objective"] for row in result.history[: stop + 3]] for result in (resumed, whole)]
    assert values[0] == pytest.approx(values[1], rel=tolerance)
