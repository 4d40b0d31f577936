"""Solve a problem: coarse levels, the weight search if one is asked for, and the summary."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from inversion.errors import NotConvergedWarning, SolveError
from inversion.linalg.counters import numerical_clock, tally
from inversion.linalg.layout import Array
from inversion.problem import Problem
from inversion.solvers.base import Solver
from inversion.solvers.choice import choose_solver
from inversion.solvers.driver import Run, Watcher, drive
from inversion.solvers.l1 import certificate
from inversion.workflow.levels import carry
from inversion.workflow.result import Result

FORMAT_VERSION = 1


def solve(
    problem: Problem,
    solver: Solver | str | None = None,
    *,
    start: Any = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    **settings: Any,
) -> Result:
    """Find the most probable parameter.

    Args:
        problem: What to solve.
        solver: A solver, or its name. The default follows from the priors.
        start: An earlier result, also from another mesh, to start from in place of `problem.initial`.
        callback: Called on every rank with each new row of the history. Returning True stops the run.
        settings: Those of the named or default solver, such as `tolerance` and `max_iterations`.
    """
    wall, clock, before = time.perf_counter(), numerical_clock(), dict(tally)
    solver = choose_solver(problem.objective, solver, **settings)
    watchers = [_notify(callback)] if callback else []
    levels: list[Run] = []
    if start is None:
        x = _coarse_start(problem, solver, watchers, levels)
    else:
        x = carry(start.point.objective, start.point.x, problem.objective)
    try:
        run = drive(Run(problem.objective, solver), x, watchers=watchers)
    except SolveError:
        raise
    point = run.objective.at(run.state.x)
    summary = {
        "format_version": FORMAT_VERSION,
        "converged": run.converged,
        "reason": run.state.reason,
        "solver": run.solver.name,
        "settings": asdict(run.solver),
        "objective": float(run.state.objective),
        "misfit": point.misfit,
        "iterations": run.iterations,
        "optimality": float(run.state.optimality),
        **certificate(point),
        **run.state.summary,
        "weights": [penalty.weight for penalty in run.objective.penalties],
        "unknowns": run.objective.layout.size,
        "data": {
            "used": run.objective.misfit.count,
            "missing": run.objective.misfit.layout.size - run.objective.misfit.count,
        },
        "levels": [
            {
                "unknowns": level.objective.layout.size,
                "iterations": level.iterations,
                "seconds": level.history[-1]["seconds"],
            }
            for level in levels
        ],
        "counts": dict.fromkeys(("factorisations", "solves", "hessian_products"), 0)
        | {name: count - before.get(name, 0) for name, count in tally.items()},
        "seconds": {
            "solve": numerical_clock() - clock + problem.setup_seconds,
            "total": time.perf_counter() - wall + problem.setup_seconds,
        },
    }
    if not run.converged and problem.objective.layout.comm.rank == 0:
        warnings.warn(f"The inversion did not converge: {run.state.reason}.", NotConvergedWarning, stacklevel=2)
    return Result(problem, point, summary, run.history, run.state.extras)


def _coarse_start(problem: Problem, solver: Solver, watchers: list[Watcher], levels: list[Run]) -> Array:
    if problem.coarse is None:
        return problem.objective.unknowns.represent(problem.initial)
    x = _coarse_start(problem.coarse, solver, watchers, levels)
    loose = replace(solver, tolerance=max(solver.tolerance, np.sqrt(solver.tolerance)))
    levels.append(drive(Run(problem.coarse.objective, loose, f"coarse level {len(levels) + 1}"), x, watchers=watchers))
    return carry(problem.coarse.objective, levels[-1].state.x, problem.objective)


def _notify(callback: Callable[[dict[str, Any]], object]) -> Watcher:
    def watch(run: Run) -> str | None:
        stop = callback(run.history[-1] | {"stage": run.stage}) is True
        return "stopped by the callback" if run.objective.layout.any(stop) else None

    return watch
