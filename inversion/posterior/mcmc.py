"""Samples of the posterior itself, by Markov chain Monte Carlo."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import ceil
from numbers import Real
from typing import Any, Literal

import numpy as np

from inversion.errors import InputError
from inversion.forward.experiments import RankGroups
from inversion.linalg.counters import numerical_clock
from inversion.linalg.layout import Array, Layout
from inversion.parallel import together
from inversion.posterior.base import Posterior, require_counts, require_result, warn
from inversion.posterior.chain import Kernel, Record
from inversion.posterior.diagnostics import mixing
from inversion.posterior.ensemble import Copies, Ensemble
from inversion.posterior.target import Target
from inversion.workflow.checkpointing import Checkpoints, Keeper
from inversion.workflow.fingerprint import fingerprint, sketch_data
from inversion.workflow.result import Result

_METHODS = ("hamiltonian", "laplace", "pcn")
_MOST_STORED = 2.5e7  # entries of the draws of all chains
_CHAINS = 4
_FEWEST_STEPS = 8  # from which the diagnostics can be computed
_MOST_R_HAT, _LEAST_ESS = 1.05, 100


def mcmc(
    result: Result,
    *,
    method: Literal["hamiltonian", "laplace", "pcn"] = "hamiltonian",
    steps: int = 300,
    burn_in: int = 100,
    step_size: float | None = None,
    chains: int | None = None,
    seed: int = 0,
    credibility: float = 0.95,
    rank: int | None = None,
    keep: int | None = None,
    groups: RankGroups | None = None,
    checkpoints: Checkpoints | None = None,
    callback: Callable[[int, int], object] | None = None,
) -> Samples:
    """Sample the density `exp(-objective)` within the bounds, starting around a result.

    Args:
        method: "pcn" proposes from the prior, which suits weak data. "laplace" proposes from the Laplace
            approximation. "hamiltonian" also follows the gradient: a step costs up to 24 solves, and goes far.
        steps: Those of each chain after its burn-in. A resumed run may ask for more.
        burn_in: The steps that tune the step size, and are left out of the statistics.
        step_size: Fixes the mean angle of a move, up to pi / 2. For small angles it is pCN's beta.
        chains: The default is four, or the next multiple of the number of groups.
        seed: Fixes the random numbers, which are the same on any number of ranks.
        credibility: The probability between `lower` and `upper` at each point.
        rank: That of the Laplace approximation. By default it follows from the spectrum.
        keep: The most draws that a chain holds for the bands and diagnostics. The default is 1000, or fewer for a
            large mesh. The mean and the standard deviation use every step.
        groups: Shares out the chains. Each group builds and solves the whole problem on `groups.comm`.
        checkpoints: Where the chains are stored, and whether to resume them.
        callback: Gets the steps made and the steps in all, burn-in included, after each step and on every rank.
    """
    started = numerical_clock()
    require_result(result, "mcmc")
    require_counts("mcmc", steps=(steps, _FEWEST_STEPS), burn_in=(burn_in, 0), seed=(seed, 0))
    require_counts("mcmc", optional=True, chains=(chains, 1), rank=(rank, 1), keep=(keep, 2 * _FEWEST_STEPS))
    if method not in _METHODS:
        raise InputError(f"mcmc: method must be one of {', '.join(_METHODS)}, not {method!r}.")
    if not (isinstance(credibility, Real) and 0 < credibility < 1):
        raise InputError(f"mcmc: credibility must be between 0 and 1, not {credibility!r}.")
    if step_size is not None and not (isinstance(step_size, Real) and 0 < step_size <= np.pi / 2):
        raise InputError(f"mcmc: step_size must be above 0 and at most pi / 2, not {step_size!r}.")
    copies = Copies(result.problem.model, groups)
    layout, count = copies.parameter.layout, copies.across.size
    chains = chains or count * ceil(_CHAINS / count)
    if chains % count:
        raise InputError(f"mcmc: {count} groups cannot share {chains} chains equally. Choose a multiple of {count}.")
    keep = int(keep or np.clip(_MOST_STORED / (chains * layout.size), 100, 1000)) // 2 * 2  # thinning halves it
    settings = {"method": method, "burn_in": int(burn_in), "chains": int(chains), "seed": int(seed)}
    fixed = {"keep": keep, "step_size": step_size}

    with Keeper(checkpoints, copies, "chains", lambda: _identify(result, settings | fixed)) as keeper:
        saved = keeper.restore()
        with together(copies.across):
            target = Target(result)
            centre, gaussian = target.prior() if method == "pcn" else target.laplace(rank)
        kernel = Kernel(target, centre, gaussian, method == "hamiltonian", burn_in, keep, step_size)
        ensemble = Ensemble(kernel, copies, chains, seed, saved)
        reason = ensemble.run(burn_in + steps, keeper, callback)

    done = int(max(ensemble.step - burn_in, 0))
    summary: dict[str, Any] = {"kind": "mcmc", **settings, "steps": done, "finished": not reason, "warnings": []}
    if reason:
        made = f"{ensemble.step} of {burn_in + steps} steps, burn-in included"
        summary["warnings"].append(f"The chains were {reason}, after {made}. Resume the run.")
    vectors = {}
    if done >= _FEWEST_STEPS:
        records = ensemble.records()
        draws = np.array([record.draws for record in records])
        vectors = _statistics(records, draws, done, credibility)
        summary |= {"credibility": credibility, **_diagnose(records, draws, done, layout)}
        summary["warnings"] += _doubts(summary)
    warn(copies, summary["warnings"])
    return Samples(copies, vectors, summary | {"seconds": numerical_clock() - started})


class Samples(Posterior):
    """What `mcmc` returns, on every group of ranks."""

    @cached_property
    def lower(self) -> Any:
        """The lower end of the credible interval at each point."""
        return self._wrap("lower")

    @cached_property
    def upper(self) -> Any:
        """Its upper end."""
        return self._wrap("upper")


def _identify(result: Result, settings: dict[str, Any]) -> dict[str, Any]:
    """Describe the run. A weight search ends differently each time, so its weights count to three digits."""
    problem = result.problem
    return fingerprint(problem) | {
        "the model": sketch_data(problem, problem.model.evaluate(problem.initial).prediction),
        "the weights": " ".join(f"{penalty.weight:.3g}" for penalty in result.point.objective.penalties),
        **{f"the sampler's {key}": value for key, value in settings.items()},
    }


def _statistics(records: list[Record], draws: Array, steps: int, credibility: float) -> dict[str, Array]:
    mean = np.mean([record.mean for record in records], axis=0)
    squares = sum(record.squares + steps * (record.mean - mean) ** 2 for record in records)
    pooled = draws.reshape(draws.shape[0] * draws.shape[1], -1 if draws.size else 0)
    lower, upper = np.quantile(pooled, [(1 - credibility) / 2, (1 + credibility) / 2], axis=0)
    return {"mean": mean, "std": np.sqrt(squares / (len(records) * steps - 1)), "lower": lower, "upper": upper}


def _diagnose(records: list[Record], draws: Array, steps: int, layout: Layout) -> dict[str, Any]:
    """Return the worst diagnostics over the misfit and all entries of the parameter."""
    r_hat, ess = mixing(draws)
    (misfit_r_hat,), (misfit_ess,) = mixing(np.array([record.misfits for record in records])[:, :, None])
    return {
        "acceptance": float(np.mean([record.accepted for record in records]) / steps),
        "impossible": float(np.mean([record.impossible for record in records]) / steps),
        "step_sizes": [float(min(record.angle, np.pi / 2)) for record in records],
        "draws": draws.shape[0] * draws.shape[1],
        "ess": min(layout.min(ess), float(misfit_ess)),
        "mean_ess": layout.sum(ess) / layout.size,
        "r_hat": max(layout.max(r_hat), float(misfit_r_hat)),
    }


def _doubts(summary: dict[str, Any]) -> list[str]:
    doubts = []
    if summary["r_hat"] > _MOST_R_HAT or summary["ess"] < _LEAST_ESS:
        other = "" if summary["method"] == "hamiltonian" else ", or use the method 'hamiltonian'"
        doubts.append(
            f"The chains have not mixed, so do not rely on the mean or the error bars. The largest R-hat is "
            f"{summary['r_hat']:.3f} and should be below {_MOST_R_HAT}; the least effective sample size is "
            f"{summary['ess']:.0f} and should be above {_LEAST_ESS}. Take more steps and a longer burn-in{other}."
        )
    if doubts and summary["impossible"] > 0.2:
        doubts.append(
            f"{summary['impossible']:.0%} of the proposals left the bounds, or the model had no solution there. "
            "A parameter without bounds, such as a logarithm, mixes better."
        )
    return doubts
