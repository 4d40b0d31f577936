"""Checkpoints: stopping, crashing and resuming."""

import itertools
import signal
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
from restartable import searched, suited
from small import full_disk, steps
from small import signal as measured

import cases
import inversion
from inversion import Checkpoints, TotalVariation
from inversion.linalg.layout import Layout
from inversion.registry import SOLVERS
from inversion.solvers.base import Distributed
from inversion.workflow import archive
from launch import python, start

pytestmark = pytest.mark.filterwarnings("ignore::inversion.NotConvergedWarning")
parallel, WORLD, JOB = pytest.mark.parallel, MPI.COMM_WORLD, "tests/restartable.py"


def resume(problem, folder, *solver, **options):
    return inversion.solve(problem, *solver, checkpoints=Checkpoints(folder, resume=True), **options)


def stored(folder):
    return archive.read_archive(folder / "checkpoint.npz", WORLD, "checkpoint")["state"]


def assert_same_end(result, expected):
    assert result.converged and result.summary["restarts"] > 0
    assert result.summary["weights"] == pytest.approx(expected.summary["weights"], rel=0.03)
    assert result.misfit == pytest.approx(expected.misfit, rel=0.01)


@pytest.fixture(scope="module")
def unbroken():
    return inversion.solve(searched())


@parallel
def test_the_archive_returns_what_it_was_given_on_any_ranks(folder):
    shared, whole = Layout.even(WORLD, 2), Layout.replicated(3)
    contents = {
        "numbers": [np.float64(np.inf), np.True_, None, "text", {"deep": np.eye(2)}],
        "block": Distributed(shared, np.arange(6).reshape(2, 3)[shared.owned]),
        "whole": Distributed(whole, np.array([True, False, True])),
    }
    archive.write_archive(folder / "a.npz", WORLD, "chain", contents)
    for comm in (WORLD, MPI.COMM_SELF):
        read, layout = archive.read_archive(folder / "a.npz", comm, "chain"), Layout.even(comm, 2)
        assert read["numbers"][:4] == [np.inf, True, None, "text"] and read["numbers"][4]["deep"].trace() == 2
        assert np.array_equal(read["block"].read(layout), np.arange(6).reshape(2, 3)[layout.owned])
        assert read["whole"].read(whole).tolist() == [True, False, True]
    with pytest.raises(inversion.InputError, match="holds a chain, not a checkpoint"):
        archive.read_archive(folder / "a.npz", WORLD, "checkpoint")


@parallel
def test_a_higher_limit_continues_and_a_finished_run_stays_finished(folder):
    expected = inversion.solve(steps())
    first = resume(steps(), folder, max_iterations=4)
    second = resume(steps(), folder)
    third = resume(steps(), folder, max_iterations=second.iterations)
    assert not first.converged and second.converged and third.converged
    assert [row["objective"] for row in second.history[:5]] == [row["objective"] for row in first.history]
    assert second.objective == pytest.approx(expected.objective, rel=1e-9)
    assert second.iterations <= expected.iterations + 2
    assert third.iterations == second.iterations and np.array_equal(third.parameter, second.parameter)
    assert third.summary["counts"]["hessian_products"] >= second.summary["counts"]["hessian_products"] > 0


def test_a_tighter_tolerance_or_another_solver_goes_on(folder):
    loose = resume(steps(), folder, tolerance=1e-2)
    tight = resume(steps(), folder, "lagged-diffusivity")
    assert loose.converged and tight.converged and tight.objective < loose.objective
    assert tight.objective == pytest.approx(inversion.solve(steps()).objective, rel=1e-5)


def test_another_solver_has_all_its_own_iterations(folder):
    first = resume(steps(), folder, "lagged-diffusivity", max_iterations=4)
    second = resume(steps(), folder, "newton-cg", max_iterations=3)
    assert second.history[0]["objective"] == pytest.approx(first.objective)
    assert second.iterations == 3 and second.objective < first.objective


@pytest.mark.mpirun
def test_every_solver_resumes_on_another_number_of_ranks(tmp_path):
    python(JOB, tmp_path, "solvers", ranks=2)
    for name in SOLVERS.all():
        expected = inversion.solve(suited(name), name, max_iterations=60)
        result = resume(suited(name), tmp_path / name, name, max_iterations=60)
        assert result.summary["restarts"] == 1 and result.converged == expected.converged, name
        assert result.objective == pytest.approx(expected.objective, rel=1e-5 if expected.converged else 1e-2), name


@parallel
def test_a_signal_on_one_rank_stops_any_stage(folder, unbroken):
    handler, reasons = signal.getsignal(signal.SIGTERM), []
    for number in [signal.SIGTERM, signal.SIGUSR1] * 15:
        rows = itertools.count()

        def callback(_, rows=rows, number=number):
            if next(rows) == 4 and WORLD.rank == WORLD.size - 1:
                signal.raise_signal(number)

        result = resume(searched(), folder, callback=callback)
        if result.converged:
            break
        assert number.name in result.reason and result.summary["unknowns"] == 64
        reasons.append(result.reason)
    assert "coarse level 1, weight" in reasons[0] and any("got to weight" in reason for reason in reasons)
    assert_same_end(result, unbroken)
    assert signal.getsignal(signal.SIGTERM) == handler


@parallel
def test_every_job_gets_a_step_further_however_short_its_wall_time(folder):
    for iterations in (1, 2):
        result = inversion.solve(steps(), checkpoints=Checkpoints(folder, wall_time=0, resume=True))
        assert result.iterations == iterations and "wall time" in result.reason and "resume" in result.reason


def test_the_l_curve_resumes(folder):
    problem = steps(TotalVariation(weight="lcurve"), data=measured(None))
    rows = itertools.count()
    assert resume(problem, folder, callback=lambda _: next(rows) == 15).summary["weight_search"]["trials"]
    assert_same_end(resume(problem, folder), inversion.solve(problem))


def changed(values, index, factor):
    return np.where(np.arange(len(values)) == index, factor, 1) * values


@parallel
@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"data": replace(measured(), values=changed(measured().values, 7, 1.0001))}, "the data"),
        ({"data": measured(changed(np.full(40, 0.02), 3, 1.01))}, "the noise"),
        ({"huber": 3}, r"the noise \(then least squares, now huber=3.0\)"),
        ({"size": 16}, r"the mesh or the unknowns \(then 32 values of parameter, now 16 values of parameter\)"),
        ({"mesh": False}, "the mesh or the unknowns"),
        ({"prior": TotalVariation(weight=21)}, r"the priors or their weights \(then .*=20\), now .*=21\)\)"),
        ({"prior": TotalVariation(weight=20, smoothing=1e-4)}, "the priors or their weights"),
        ({"lower": 0}, "the bounds"),
        (
            {"kind": lambda matrix, parameter: inversion.LinearModel(1.001 * matrix, parameter=parameter)},
            r"the model .*",
        ),
    ],
)
def test_another_problem_is_refused_by_name(folder, options, named):
    resume(steps(mesh=True), folder, max_iterations=2)
    with pytest.raises(inversion.InputError, match=rf"What differs: {named}\. Undo"):
        resume(steps(**{"mesh": True} | options), folder)
    assert len(stored(folder)["history"]) == 3


def test_other_coarse_levels_are_refused_only_while_they_matter(folder):
    resume(steps(mesh=True, coarse=steps(size=16, mesh=True)), folder, callback=lambda row: True)
    with pytest.raises(inversion.InputError, match="the coarse levels"):
        resume(steps(mesh=True), folder)
    resume(steps(mesh=True, coarse=steps(size=16, mesh=True)), folder, callback=lambda row: not row["stage"])
    assert resume(steps(mesh=True), folder).converged


@parallel
def test_a_pde_resumes_from_a_checkpoint_of_one_rank(folder):
    def darcy(comm):
        return inversion.Problem(
            cases.darcy_model(6, comm=comm), cases.table("darcy/heads.csv"), cases.darcy_prior("tv", 30)
        )

    if WORLD.rank == 0:
        resume(darcy(MPI.COMM_SELF), folder, max_iterations=3)
    WORLD.barrier()
    problem = darcy(WORLD)
    result = resume(problem, folder)
    assert result.summary["restarts"] == 1
    assert result.objective == pytest.approx(inversion.solve(problem).objective, rel=1e-8)


@parallel
def test_a_fresh_run_keeps_the_earlier_checkpoint(folder, capsys):
    resume(steps(), folder, max_iterations=3)
    inversion.solve(steps(), max_iterations=1, checkpoints=Checkpoints(folder))
    assert (len(stored(folder / "earlier-1")["history"]), len(stored(folder)["history"])) == (4, 2)
    said = capsys.readouterr().out
    assert WORLD.rank > 0 or ("starts afresh" in said and "Moved the earlier checkpoint" in said)


@parallel
def test_a_full_disk_costs_neither_the_run_nor_the_last_checkpoint(folder, recwarn):
    resume(steps(), folder, max_iterations=3)
    with full_disk():
        stopped = resume(steps(), folder, callback=lambda row: row["iteration"] == 5)
        result = inversion.solve(steps(), checkpoints=Checkpoints(folder, interval=0, resume=True))
    assert result.converged and "no checkpoint could be written" in stopped.reason
    assert len(stored(folder)["history"]) == 4 and [path.name for path in folder.iterdir()] == ["checkpoint.npz"]
    assert WORLD.rank > 0 or "Cannot write" in str(recwarn.pop(RuntimeWarning).message)


@pytest.mark.parametrize("header", [b"(1000,)", b"(5000,("])
def test_damage_to_the_header_of_an_array_is_noticed(header, tmp_path):
    path = tmp_path / "checkpoint.npz"
    archive.write_archive(path, MPI.COMM_SELF, "checkpoint", {"x": np.arange(5000.0)})
    path.write_bytes(path.read_bytes().replace(b"(5000,)", header))
    with pytest.raises(inversion.InputError, match="damaged"):
        archive.read_archive(path, MPI.COMM_SELF, "checkpoint")


def test_a_damaged_or_newer_checkpoint_is_refused(folder, monkeypatch):
    result = resume(steps(), folder, max_iterations=1)
    path = folder / "checkpoint.npz"
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole.replace(result.point.x[:1].tobytes(), bytes(8))):
        path.write_bytes(damaged)
        with pytest.raises(inversion.InputError, match="damaged"):
            resume(steps(), folder)
    with monkeypatch.context() as later:
        later.setattr(archive, "FORMAT_VERSION", 3)
        archive.write_archive(path, WORLD, "checkpoint", {})
    with pytest.raises(inversion.InputError, match=r"format 3.*Upgrade"):
        resume(steps(), folder)


def test_the_last_checkpoint_opens_after_sigkill(tmp_path, unbroken):
    python(JOB, tmp_path, "tear", 20, status=-signal.SIGKILL)
    assert (tmp_path / ".checkpoint.npz.partial").exists() and stored(tmp_path)["history"]
    for seconds in np.random.default_rng(0).uniform(0, 0.03, 2):
        python(JOB, tmp_path, "kill", seconds, status=-signal.SIGKILL)
        assert stored(tmp_path)["history"]
    assert_same_end(resume(searched(), tmp_path), unbroken)


@pytest.mark.mpirun
def test_mpirun_passes_on_sigusr1(tmp_path, unbroken):
    job = start(JOB, tmp_path, "wait", ranks=2)
    next(line for line in job.stdout if "waiting" in line)
    job.send_signal(signal.SIGUSR1)
    output = job.communicate(timeout=120)[0]
    assert job.returncode == 3 and "stopped by SIGUSR1" in output, output
    assert_same_end(resume(searched(), tmp_path), unbroken)


@parallel
def test_a_signal_ends_a_step_that_is_under_way(folder):
    products = itertools.count()

    def transposed(y):
        if next(products) == 4 and WORLD.rank == 0:
            signal.raise_signal(signal.SIGTERM)
        return np.cumsum(y[::-1], axis=0)[::-1]

    operator = scipy.sparse.linalg.LinearOperator((300, 300), lambda x: np.cumsum(x, axis=0), transposed, dtype=float)
    data = inversion.Measurements(np.sin(np.arange(300.0) ** 2), 1e-3)
    problem = inversion.Problem(inversion.LinearModel(operator), data, inversion.Gaussian())
    result = resume(problem, folder, preconditioner="prior")
    assert "SIGTERM" in result.reason and result.iterations == 0 and next(products) < 8
    assert resume(problem, folder).converged
