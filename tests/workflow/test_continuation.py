"""Frequency continuation finds a block through which the waves are late by a whole period."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import inversion
from inversion.core.continuation import stage_limits

FREQUENCIES = [1.0, 3.3, 3.6]
ANGLES = np.linspace(-0.5, 2.1, 7)


def truth(x):
    return 0.9 + 0.2 * (x[0] > 0.5)


def transmission(groups=None):
    options = {"cell_type": "quadrilateral", "comm": groups.comm if groups else MPI.COMM_WORLD}
    block = inversion.generate_mesh([2, 1], lower=[3 / 16] * 2, upper=[13 / 16] * 2, **options)
    return inversion.Helmholtz(
        inversion.generate_mesh([16, 16], **options),
        parameter=dolfinx.fem.functionspace(block.mesh, ("DG", 0)),
        frequencies=FREQUENCIES,
        plane_waves=[[1, 0], [0, 1]],
        receivers=20 * np.c_[np.cos(ANGLES), np.sin(ANGLES)],
        groups=groups,
    )


@pytest.fixture(scope="module")
def model():
    return transmission()


def problem(model, **options):
    data = inversion.Measurements(model.predict(truth), 0.01)
    return inversion.Problem(model, data, inversion.Gaussian(l2=1, h1=0), **options)


def error(result):
    parameter = result.problem.model.parameter
    return parameter.layout.max(np.abs(result.point.m - parameter.values(truth)))


def test_it_finds_the_truth_where_a_direct_solve_skips_a_cycle(model):
    direct = inversion.solve(problem(model), tolerance=1e-6)
    assert direct.converged
    assert error(direct) > 0.5
    staged = inversion.solve(problem(model, frequency_continuation=True), tolerance=1e-6)
    assert error(staged) < 1e-3
    assert [level["frequency"] for level in staged.summary["levels"]] == FREQUENCIES[:2]


@pytest.mark.parallel
def test_groups_share_the_frequencies_and_resume_within_a_stage(model, folder):
    shared = transmission(inversion.RankGroups(MPI.COMM_WORLD.size))
    assert shared.predict(truth) == pytest.approx(model.predict(truth))
    staged, stages = problem(shared, frequency_continuation=[2.0]), []
    options = {"checkpoints": inversion.Checkpoints(folder), "tolerance": 1e-6}
    with pytest.warns(inversion.NotConvergedWarning) if MPI.COMM_WORLD.rank == 0 else np.errstate():
        stopped = inversion.solve(staged, callback=lambda row: row["iteration"] == 2, **options)
    assert "frequencies up to 1" in stopped.reason
    options["checkpoints"] = inversion.Checkpoints(folder, resume=True)
    resumed = inversion.solve(staged, callback=lambda row: stages.append((row["stage"], row["iteration"])), **options)
    assert stages[0] == ("frequencies up to 1", 2)
    assert error(resumed) < 1e-3


def test_a_stage_solves_only_its_own_frequencies(model):
    wrapped = inversion.Difference(model, 0.0)
    lowest = wrapped.up_to(1.0).predict(truth).reshape(model.shape)
    assert lowest[0] == pytest.approx(wrapped.predict(truth).reshape(model.shape)[0])
    assert not model.up_to(1.0).predict(truth).reshape(model.shape)[1:].any()


def test_transformed_data_are_continued_too(model):
    amplitudes = inversion.Transformed(model, lambda d: np.log(np.hypot(d[::2], d[1::2])))
    first = problem(amplitudes, frequency_continuation=[1.0]).coarse
    assert first.objective.misfit.count == 14
    assert first.objective.at(model.parameter.values(truth)).misfit == pytest.approx(0, abs=1e-12)


def test_the_stages_follow_the_frequencies_that_are_fitted():
    matrix = inversion.LinearModel(np.eye(10))
    data = inversion.Measurements([np.nan, *range(9)], 1.0, columns={"frequency": np.arange(1.0, 11)})
    assert stage_limits(matrix, data, True) == [2, 3, 4, 6, 9]
    assert stage_limits(matrix, data, [2.5, 7, 20]) == [2, 7]
    for wrong in ([1.0], [5, 3], "yes"):
        with pytest.raises(inversion.InputError, match="continuation"):
            stage_limits(matrix, data, wrong)
    with pytest.raises(inversion.InputError, match="frequency of each datum"):
        inversion.Problem(matrix, inversion.Measurements(np.ones(10), 1.0), frequency_continuation=True)
