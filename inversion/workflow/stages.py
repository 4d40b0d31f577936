"""The order of a run's solves: from coarse to fine, on each level the weight's trials, and the accurate solve last."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from inversion.core.objective import Point
from inversion.problem import Problem
from inversion.solvers.driver import Run
from inversion.workflow.forecast import forecast_factor
from inversion.workflow.weight import (
    BAND,
    Choice,
    Trial,
    coarse_discrepancy,
    discrepancy,
    half_chi_squared,
    l_curve,
    method_of,
    open_penalty,
)

_ABOVE_CORNER = 30.0  # how far above the coarser level's corner the L-curve is taken up again
_UNCERTAINTY = 0.7  # of a trial's distance from the noise level; the bound that it is compared with is generous
_MOST_REMAINING = 0.1  # of the misfit: a quadratic model that promises more says little about the minimum
_SETTLED = 0.05  # a forecast that changes the weight by less needs an accurate solve to get any further
_MOST_FORECASTS = 16  # trials that follow the linearised problem, before the search waits for each to converge
_CHEAP_CHANGE = 0.01  # of the objective: the least that the next weight leaves to gain, for a change by a factor of e


@dataclass(frozen=True)
class Stage:
    """Which solve is under way, and what the earlier ones have found. A checkpoint stores it.

    Attributes:
        depth: The number of levels between this one and the finest.
        final: Whether the solve is to the full tolerance.
        weight: The weight on trial, or None if there is no search or it has not begun.
        first_trial: The index of the first trial at this depth and tolerance.
        trouble: Why the search on this level has missed its aim, if it has; see also `Choice.hopeless`.
        levels: The summary of each coarse level that is done.
        spent: The iterations and seconds of the earlier solves on this level.
        frequency: The highest that this level fits, if it belongs to a frequency continuation.
    """

    depth: int
    final: bool
    weight: float | None = None
    trials: list[Trial] = field(default_factory=list)
    first_trial: int = 0
    trouble: str = ""
    hopeless: bool = False
    levels: list[dict[str, Any]] = field(default_factory=list)
    spent: tuple[int, float] = (0, 0.0)
    frequency: float | None = None

    @classmethod
    def first(cls, problem: Problem, depth: int) -> Stage:
        """Begin at `depth`, where the problem is `problem`."""
        return cls(depth, final=depth == 0 and not method_of(problem), frequency=problem.highest_frequency)

    @property
    def label(self) -> str:
        """The name that callbacks see. That of the main solve is empty."""
        level = f"coarse level {len(self.levels) + 1}" if self.depth else ""
        level = f"frequencies up to {self.frequency:g}" if self.frequency else level
        trial = f"weight {self.weight:.3g}" if self.weight and not self.final else ""
        return ", ".join(part for part in (level, trial) if part)


def assess(problem: Problem, stage: Stage, run: Run, point: Point) -> tuple[dict[str, float], bool]:
    """Return what the discrepancy principle needs to know of a state, and whether the trial can end there."""
    state, misfit = run.state, problem.objective.misfit
    aim = misfit.count / 2
    hint = {"discrepancy": (level := half_chi_squared(misfit, point.residual))}
    if (stage.final and not run.converged) or not (run.iterations or run.converged):
        return hint, False
    # The residual's norm is within the root of twice the remaining decrease of its final value.
    distance = max(abs(np.sqrt(level) - np.sqrt(aim)), BAND * np.sqrt(aim))
    is_known = state.remaining <= min((_UNCERTAINTY * distance) ** 2, _MOST_REMAINING * state.misfit)
    forecast, is_open = state.forecast, all(isinstance(prior.weight, str) for _, prior in problem.priors)
    if forecast and is_open and len(stage.trials) - stage.first_trial < _MOST_FORECASTS and not stage.depth:
        factor = forecast_factor(lambda f: half_chi_squared(misfit, forecast(f)), level, aim)
        if factor := problem.model.world.bcast(factor):
            hint["forecast"] = factor * (stage.weight or 1.0)
            is_known |= state.remaining <= _CHEAP_CHANGE * np.log(factor) ** 2 * state.objective
    return hint, bool(is_known)


def after(stage: Stage, run: Run, chain: list[Problem], failure: str = "") -> tuple[Stage, bool]:
    """Return the stage that follows a solve, and whether the run is over. `chain` lists the problems by depth."""
    problem = chain[stage.depth]
    stage = replace(stage, spent=(stage.spent[0] + run.iterations, stage.spent[1] + run.history[-1]["seconds"]))
    method = method_of(problem)
    if method is None or (failure and stage.depth):
        return (finer(stage, chain, failure), False) if stage.depth else (stage, True)

    trial: Trial = {
        "weight": stage.weight,
        "misfit": float(run.state.misfit),
        "penalty": open_penalty(problem, run.state.x),
        "iterations": run.iterations,
        "converged": run.converged,
        "unknowns": problem.objective.layout.size,
        "data": (count := problem.objective.misfit.count),
        **run.hint,
    }
    stage = replace(stage, trials=[*stage.trials, trial])
    earlier, trials = stage.trials[: stage.first_trial], stage.trials[stage.first_trial :]
    if stage.final and (method == "lcurve" or not run.converged):
        return stage, True
    if method == "lcurve":
        choice = l_curve(trials)
    elif stage.depth:
        choice = coarse_discrepancy(trials, count, earlier)
    else:
        choice = discrepancy(trials, count, BAND if stage.final else 2 * BAND, earlier)
    if not stage.final and abs(np.log(trial.get("forecast", np.inf) / trial["weight"])) < _SETTLED:
        choice = replace(choice, done=True)
    if stage.final:
        return _settle(stage, choice)
    stage = replace(stage, weight=choice.weight, trouble=choice.trouble, hopeless=choice.hopeless)
    if not choice.done:
        return stage, False
    return finer(stage, chain) if stage.depth else replace(stage, final=True, first_trial=len(stage.trials)), False


def finer(stage: Stage, chain: list[Problem], failure: str = "") -> Stage:
    """Close a coarse level, which is skipped if it has a `failure`, and begin the next."""
    iterations, seconds = stage.spent
    level = {"unknowns": chain[stage.depth].objective.layout.size, "iterations": iterations, "seconds": seconds}
    level |= {"frequency": stage.frequency} if stage.frequency else {}
    problem = chain[stage.depth - 1]
    method, weight = method_of(problem), stage.weight
    if method is None or (stage.trouble and method == "lcurve"):
        weight = None
    elif method == "lcurve" and weight:
        weight *= _ABOVE_CORNER
    return replace(
        Stage.first(problem, stage.depth - 1),
        weight=weight,
        trials=stage.trials,
        first_trial=len(stage.trials),
        levels=[*stage.levels, level | ({"skipped": failure} if failure else {})],
    )


def _settle(stage: Stage, choice: Choice) -> tuple[Stage, bool]:
    """An accurate solve may show that the loose ones were misleading. The search then goes on, accurately."""
    if choice.done and not choice.trouble:
        return replace(stage, trouble=""), True
    if stage.hopeless:
        return stage, True
    if choice.done:  # one more solve, unless the best weight is the present one
        best = replace(stage, weight=choice.weight, trouble=choice.trouble, hopeless=True)
        return best, choice.weight == stage.weight
    return replace(stage, weight=choice.weight, trouble=""), False
