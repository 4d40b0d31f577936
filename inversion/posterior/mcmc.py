"""Samples of the posterior itself, by Markov chain Monte Carlo."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import ceil, inf
from numbers import Real
from typing import Any, Literal

import numpy as np

from inversion.errors import InputError
from inversion.forward.experiments import RankGroups
from inversion.interruption import Interrupted
from inversion.linalg.counters import numerical_clock
from inversion.linalg.layout import Array, Layout
from inversion.posterior.base import require_result, warn
from inversion.posterior.chain import Kernel
from inversion.posterior.ensemble import Copies, Ensemble, Sampler
from inversion.posterior.goal import AIMED_ESS, BUDGET, LEAST_ESS, R_HAT, Goal, diagnose, worst
from inversion.posterior.limits import FEWEST_STEPS, require_counts, require_room
from inversion.posterior.nuts.sampler import NoUTurn, Tuning
from inversion.posterior.nuts.walls import require_room_between_bounds
from inversion.posterior.progress import ProgressBar
from inversion.posterior.record import Record
from inversion.posterior.samples import Samples
from inversion.posterior.target import Target, require_fixed_variances
from inversion.problem import Problem
from inversion.workflow.checkpointing import Checkpoints, Keeper
from inversion.workflow.fingerprint import fingerprint, sketch_data
from inversion.workflow.result import Result
from inversion.workflow.team import speaks

_METHODS = ("nuts", "hamiltonian", "laplace", "pcn")
_MOST_STORED = 2.5e7  # entries of the draws of all chains
_CHAINS = 4
_MOST_KEPT, _MOST_KEPT_BY_NUTS = 1000, 4000  # draws of a chain. Those of NUTS are nearly independent, and dear
_NUTS_BURN_IN = 200
_ACCEPTANCE = 0.9  # above the usual 0.8: precise data leave a curved ridge, on which longer leaps get stuck
_KEPT_FOR_EACH = 5  # draws for each effective one that is aimed for: thinning halves them, and estimates scatter


class _Default(int):
    """A default that can be told from the same number given by the user."""


_STEPS, _BURN_IN = _Default(300), _Default(100)


def mcmc(
    result: Result,
    *,
    method: Literal["nuts", "hamiltonian", "laplace", "pcn"] = "hamiltonian",
    steps: int | None = _STEPS,
    burn_in: int = _BURN_IN,
    step_size: float | None = None,
    chains: int | None = None,
    seed: int = 0,
    credibility: float = 0.95,
    rank: int | None = None,
    keep: int | None = None,
    groups: RankGroups | None = None,
    checkpoints: Checkpoints | None = None,
    callback: Callable[[int, int], object] | None = None,
    target_ess: int | None = None,
    target_r_hat: float = R_HAT,
    target_acceptance: float | None = None,
    budget: int | None = None,
    progress: bool | None = None,
) -> Samples:
    """Sample the density `exp(-objective)` within the bounds, starting around a result.

    Args:
        method: "nuts", the no-U-turn sampler, learns the posterior's shape and is the one for a nonlinear model.
            "hamiltonian" follows the gradient around the Laplace approximation, for up to 24 solves a step.
            "laplace" proposes from that approximation, and "pcn" from the prior, which suits weak data.
        steps: Those of each chain after its burn-in. A resumed run may ask for more. Without it, "nuts" runs until
            `target_ess` and `target_r_hat` are met or `budget` is spent, as does any method that is given None,
            `target_ess` or `budget`.
        burn_in: The steps that tune the sampler, and are left out of the statistics. "nuts" takes 200.
        step_size: Fixes the length of a leap of "nuts", or else the mean angle of a move. At most pi / 2.
        chains: The default is four, or the next multiple of the number of groups.
        seed: Fixes the random numbers, which are the same on any number of ranks.
        credibility: The probability between `lower` and `upper` at each point.
        rank: That of the Laplace approximation. By default it follows from the spectrum.
        keep: The most draws that a chain holds for the bands and diagnostics. The default is 1000, for "nuts" 4000,
            or fewer for a large mesh. The mean and the standard deviation use every step.
        groups: Shares out the chains. Each group builds and solves the whole problem on `groups.comm`.
        checkpoints: Where the chains are stored, and whether to resume them.
        callback: Gets the steps made and the steps expected, burn-in included, for each step and on every rank.
        target_ess: The least effective sample size of chains that have mixed: 400, or 100 for a given length.
        target_r_hat: The R-hat that they stay below.
        target_acceptance: What "nuts" tunes its leaps for. The default is 0.9; a higher one means fewer divergences.
        budget: The most evaluations of the model, by all chains. Without a length the default is a million.
        progress: Whether to show a progress bar. By default a run without a length does.
    """
    started = numerical_clock()
    require_result(result, "mcmc")
    require_counts("mcmc", {"burn_in": burn_in, "seed": seed})
    counts = {"steps": steps, "chains": chains, "rank": rank, "keep": keep, "target_ess": target_ess, "budget": budget}
    require_counts("mcmc", counts, optional=True)
    _require_settings(method, credibility, step_size, target_r_hat, target_acceptance)
    require_sampler_fits(result.problem, method)
    if steps is None or (steps is _STEPS and (method == "nuts" or target_ess or budget)):
        goal = Goal(None, target_ess or AIMED_ESS, target_r_hat, budget or BUDGET)
    else:
        goal = Goal(int(steps), target_ess or LEAST_ESS, target_r_hat, budget)
    burn_in = _NUTS_BURN_IN if burn_in is _BURN_IN and method == "nuts" else int(burn_in)
    copies = Copies(result.problem.model, groups)
    layout, count = copies.parameter.layout, copies.across.size
    chains = chains or count * ceil(_CHAINS / count)
    if chains % count:
        raise InputError(f"mcmc: {count} groups cannot share {chains} chains equally. Choose a multiple of {count}.")
    least_kept, keep = _kept(keep, chains, layout, goal, is_nuts=method == "nuts")
    settings = {"method": method, "burn_in": burn_in, "chains": int(chains), "seed": int(seed)}
    fixed = {"keep": least_kept, "step_size": step_size, "target_acceptance": target_acceptance}

    def prepare(saved: Mapping[str, Any] | None) -> Sampler:
        if method == "nuts":
            tuning = Tuning(chains, burn_in, keep, step_size, target_acceptance or _ACCEPTANCE)
            return NoUTurn(result, rank, tuning, saved)
        target = Target(result)
        centre, gaussian = target.prior() if method == "pcn" else target.laplace(rank)
        return Kernel(target, centre, gaussian, method == "hamiltonian", burn_in, keep, step_size)

    records: list[Record] = []
    reason: str | None
    with (
        Keeper(checkpoints, copies, "chains", lambda: _identify(result, settings | fixed)) as keeper,
        ProgressBar(shown=(not goal.steps if progress is None else progress) and speaks(copies)) as bar,
    ):
        saved = keeper.restore()
        try:
            with copies.apart(keeper):
                sampler = prepare(saved)
            ensemble = Ensemble(sampler, copies, chains, seed, saved, keeper)
        except Interrupted as interruption:
            done, reason = 0, f"{interruption}, while they were being prepared. Resume the run"
        else:
            reason = ensemble.run(goal, burn_in, bar, callback)
            done = int(max(ensemble.step - burn_in, 0))
            records = ensemble.records() if done >= FEWEST_STEPS else []

    summary: dict[str, Any] = {"kind": "mcmc", **settings, "steps": done, "finished": not reason, "mixed": False}
    summary["warnings"] = [f"The chains were {reason}."] if reason else []
    traces: dict[str, Array] = {}
    if records:
        diagnostics, traces = diagnose(records, layout)
        summary |= {"credibility": credibility, **_figures(records, done, diagnostics, is_nuts=method == "nuts")}
        summary |= {"target_ess": int(goal.ess), "target_r_hat": float(goal.r_hat), "mixed": goal.is_met(summary)}
        summary["warnings"] += goal.doubts(summary)
    warn(copies, summary["warnings"])
    return Samples(copies, records, traces, summary | {"seconds": numerical_clock() - started})


def require_sampler_fits(problem: Problem, method: str | None) -> None:
    """Refuse a problem that this method cannot sample."""
    require_fixed_variances(problem)
    if method == "nuts":
        require_room_between_bounds(problem.objective)


def _require_settings(method: str, credibility: Any, step_size: Any, r_hat: Any, acceptance: Any) -> None:
    if method not in _METHODS:
        raise InputError(f"mcmc: method must be one of {', '.join(_METHODS)}, not {method!r}.")
    if not (isinstance(credibility, Real) and 0 < float(credibility) < 1):
        raise InputError(f"mcmc: credibility must be between 0 and 1, not {credibility!r}.")
    if step_size is not None and not (isinstance(step_size, Real) and 0 < float(step_size) <= np.pi / 2):
        raise InputError(f"mcmc: step_size must be above 0 and at most pi / 2, not {step_size!r}.")
    if not (isinstance(r_hat, Real) and 1 < float(r_hat) < inf):
        raise InputError(f"mcmc: target_r_hat must be a number above 1, not {r_hat!r}.")
    if acceptance is not None and not (isinstance(acceptance, Real) and 0 < float(acceptance) < 1):
        raise InputError(f"mcmc: target_acceptance must be between 0 and 1, not {acceptance!r}.")
    if acceptance is not None and (method != "nuts" or step_size):
        raise InputError("mcmc: target_acceptance tunes the step size of 'nuts'. Leave it out, or let that be tuned.")


def _kept(keep: int | None, chains: int, layout: Layout, goal: Goal, *, is_nuts: bool) -> tuple[int, int]:
    """Return the most draws that a chain holds under any goal, and under this one. Both are even, for thinning."""
    least = keep or int(
        np.clip(_MOST_STORED / (chains * layout.size), 100, _MOST_KEPT_BY_NUTS if is_nuts else _MOST_KEPT)
    )
    if keep is None:
        needed = _KEPT_FOR_EACH * max(goal.ess, AIMED_ESS) // chains if is_nuts or not goal.steps else 0
        keep = max(least, needed)
    elif not goal.steps and chains * keep < 2 * goal.ess:
        raise InputError(
            f"mcmc: {chains} chains that keep {keep} draws cannot show an effective sample size of {goal.ess}. "
            f"Raise keep to {_KEPT_FOR_EACH * goal.ess // chains}, or lower target_ess."
        )
    require_room(chains, min(keep, goal.steps or keep), int(np.diff(layout.offsets).max()))
    return int(least) // 2 * 2, int(keep) // 2 * 2


def _identify(result: Result, settings: dict[str, Any]) -> dict[str, Any]:
    """Describe the run. A weight search ends differently each time, so its weights count to three digits."""
    problem = result.problem
    return fingerprint(problem) | {
        "the model": sketch_data(problem, problem.model.evaluate(problem.initial).prediction),
        "the weights": " ".join(f"{penalty.weight:.3g}" for penalty in result.point.objective.penalties),
        **{f"the sampler's {key}": value for key, value in settings.items()},
    }


def _figures(records: list[Record], steps: int, diagnostics: dict[str, float], *, is_nuts: bool) -> dict[str, Any]:
    """Return the summary's figures. Those of NUTS leave the misfit's diagnostics apart, as ArviZ does."""
    made = steps * len(records)
    figures: dict[str, Any] = {
        "acceptance": float(sum(record.accepted for record in records) / made),
        "impossible": float(sum(record.impossible for record in records) / made),
        "step_sizes": [float(record.angle if is_nuts else min(record.angle, np.pi / 2)) for record in records],
        "draws": sum(len(record.draws) for record in records),
        "evaluations": int(sum(record.evaluations for record in records)),
        **diagnostics,
    }
    if is_nuts:
        figures["divergences"] = int(sum(record.divergent for record in records))
        figures["deepest"] = float(sum(record.deepest for record in records) / made)
    else:
        figures["ess"], figures["r_hat"] = worst(figures)
    return figures
