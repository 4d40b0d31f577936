"""`inversion run`: build a case, solve it, and write the results."""

from __future__ import annotations

import contextlib
import gc
import json
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import inversion
from inversion.cases.build import Builder
from inversion.cases.case import Case
from inversion.cases.survey import builder_for
from inversion.cli.job import CONVERGED, NOT_CONVERGED, Job, say
from inversion.cli.progress import iterating
from inversion.errors import InputError, SolveError
from inversion.interruption import Interrupted, interruptible
from inversion.io.files import make_folder, write_json
from inversion.io.folder_lock import locked
from inversion.linalg.counters import numerical_clock
from inversion.parallel import on_root, together
from inversion.posterior.base import Posterior
from inversion.problem import Problem
from inversion.solvers.base import Solver
from inversion.workflow.checkpointing import Checkpoints, Keeper
from inversion.workflow.result import Result
from inversion.workflow.solve import solve


def run(path: Path, out: Path, settings: Sequence[str], *, resume: bool, overwrite: bool, job: Job) -> int:
    """Solve the case at `path` into the folder `out`, and return the exit status."""
    case = Case(path, settings)
    table = case.tables.checkpoints
    remaining = None if table.wall_time is None else max(round(table.wall_time - job.elapsed, 1), 0.0)
    checkpoints = Checkpoints(out, table.interval, remaining, resume)
    builder = builder_for(case)
    builder.read_data()
    start = case.start()
    on_root(case.comm, lambda: _require_writable(out))
    with locked(out, case.comm):
        return _solve_and_save(builder, start, checkpoints, job, overwrite=overwrite)


def _solve_and_save(builder: Builder, start: Any, checkpoints: Checkpoints, job: Job, *, overwrite: bool) -> int:
    case, out = builder.case, Path(checkpoints.folder)
    problem, setup_seconds = _build(builder, job, coarse=start is None)
    solver = case.choose_solver(problem.objective)
    case.require_posterior_fits(problem)
    truth = builder.truth(problem.model) if _truth_applies(case) else None
    provenance: dict[str, Any] = {"case": case.resolved(), "inputs": case.hashes()}
    provenance |= {"remarks": builder.remarks} if builder.remarks else {}
    say("\n".join([*builder.remarks, describe(case, problem, solver)]))
    if overwrite and not checkpoints.resume:
        on_root(case.comm, lambda: _remove_checkpoints(out))

    group = case.chain_groups.index if case.chain_groups else 0
    own_checkpoints = replace(checkpoints, folder=out / f"group-{group}") if group else checkpoints
    before = job.elapsed - problem.setup_seconds
    with iterating(case.comm):
        result = solve(problem, solver, start=start, checkpoints=own_checkpoints, progress=group == 0)
    result.summary.update(provenance)
    seconds = result.summary["seconds"]
    seconds["solve"] += setup_seconds
    earlier_jobs = max(seconds["total"] + before - job.elapsed, 0.0)
    finished, posterior, refusal = all(case.comm.allgather(result.converged)), None, None
    if case.posterior and not finished:
        say("\nThe posterior is left out, because the solver has not converged.")
    elif case.posterior:
        saved = f"The most probable parameter is saved in {out}."
        try:
            posterior = _posterior(case, result, checkpoints)
            finished = posterior.summary.get("finished", True)
        except Interrupted as interruption:
            say(f"The posterior is left out, because it was {interruption}. Go on with --resume.")
            finished = False
        except MemoryError:
            remedy = "Lower its rank, samples, chains or keep, or use more nodes."
            refusal = case.source.error("posterior", f"out of memory. {remedy} {saved}")
        except (InputError, SolveError) as error:
            refusal = case.source.error("posterior", f"{error} {saved}")
    if result.converged and not finished:
        result.summary.update(converged=False, reason="the solver has converged, but the posterior is unfinished")

    seconds["total"] = earlier_jobs + job.elapsed
    with together(case.comm):
        if group == 0:
            result.save(out, posterior=posterior, truth=truth, overwrite=overwrite)
    on_root(case.comm, lambda: _record_total(out / "summary.json", earlier_jobs + job.elapsed))
    if refusal:
        raise refusal
    say(_closing_lines(result, out))
    return CONVERGED if finished else NOT_CONVERGED


def _build(builder: Builder, job: Job, *, coarse: bool) -> tuple[Problem, float]:
    """Return the problem, and the seconds of numerical work in it that `solve` will not know of."""
    domain = builder.domain()
    if job.owns_process:
        gc.freeze()  # or each full collection would go through all that the libraries have loaded
    clock = numerical_clock()
    problem = builder.problem(domain)
    if coarse:
        builder.add_coarse_levels(problem)
    return problem, numerical_clock() - clock - problem.setup_seconds


def _posterior(case: Case, result: Result, checkpoints: Checkpoints) -> Posterior:
    """Return the posterior that the case asks for, and add its time to the summary."""
    say(f"\nComputing the posterior ({case.posterior})")
    clock = numerical_clock()
    options = case.posterior_options
    if case.posterior == "mcmc":
        options = {"progress": True, **options, "checkpoints": checkpoints, "groups": case.chain_groups}
        with iterating(case.comm, spinner=False):
            posterior: Posterior = inversion.mcmc(result, **options)
    else:
        keeper = Keeper(checkpoints, result.problem.model, "laplace", dict)  # it stores nothing, and only watches
        keeper.poll()
        with iterating(case.comm), interruptible(keeper.interruption):
            posterior = inversion.laplace(result, **options)
        say(f"{posterior.summary['meaning']}")
    seconds = result.summary["seconds"]
    seconds["posterior"] = numerical_clock() - clock
    seconds["solve"] += seconds["posterior"]
    return posterior


def describe(case: Case, problem: Problem, solver: Solver) -> str:
    """Return a line with the sizes of a problem."""
    ranks = f"{case.comm.size} ranks" if case.comm.size > 1 else "1 rank"
    objective = problem.objective
    return (
        f"{case.source.path}: {objective.layout.size:,} unknowns, {objective.misfit.count:,} measurements, "
        f"solver {solver.name}, {ranks}"
    )


def _truth_applies(case: Case) -> bool:
    """The truth in a case file is that of its own data."""
    changed = case.source.changed
    return "data.file" not in changed or "parameter.truth" in changed


def _require_writable(folder: Path) -> None:
    make_folder(folder)
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"?")
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder with --out.") from None


def _remove_checkpoints(folder: Path) -> None:
    for pattern in ("checkpoint.npz", "chains.npz", "group-*/checkpoint.npz"):
        for file in folder.glob(pattern):
            file.unlink()


def _record_total(file: Path, seconds: float) -> None:
    """Make the total time cover the writing of the results too."""
    summary: dict[str, Any] = json.loads(file.read_bytes())
    summary["seconds"]["total"] = seconds
    with contextlib.suppress(OSError):  # on a full disk the summary stays as it is
        write_json(file, summary)


def _closing_lines(result: Result, out: Path) -> str:
    summary = result.summary
    figures = [f"Objective {result.objective:.10g}", f"misfit {result.misfit:.6g}"]
    figures += [f"{summary['nonzeros']:,} non-zeros"] if summary.get("nonzeros") is not None else []
    figures += [f"weight {summary['weight_search']['weight']:.6g}"] if "weight_search" in summary else []
    steps = f"{result.iterations} iteration{'s' * (result.iterations != 1)}"
    if (trials := len(summary.get("weight_search", {}).get("trials", []))) > 1:
        steps = f"{trials} trials of the weight, the last of {steps}"
    shown = [str(out / name) for name in ("result.png", "report.html") if (out / name).exists()]
    return (
        f"\n{'Converged' if result.converged else 'NOT converged'} after {steps}: "
        f"{result.reason}.\n{', '.join(figures)}; solved in {summary['seconds']['solve']:.3g} s.\n"
        f"The results are in {out}." + (f" Look at {' or '.join(shown)}." if shown else "")
    )
