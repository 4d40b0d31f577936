"""Chains of the no-U-turn sampler, and their warm-up.

The chains tune together. Each adapts its step size as it goes; between windows of growing length they pool what
they have seen into one metric and one step size. After the warm-up the metric is fixed.

Precise data leave a curved ridge, whose far ends a warm-up seldom sees. They need shorter leaps than its middle, or the
chains stall there without diverging and cut the tails off. And they need longer paths than NUTS takes, since the many
quick directions turn long before the slow one. So the chains review both, ever more rarely. Every setting keeps the
posterior, and each changes in one direction only, so the changes die out.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from inversion.errors import SolveError
from inversion.linalg.layout import Array
from inversion.posterior.diagnostics import ranked_mixing
from inversion.posterior.nuts.density import Density, Site
from inversion.posterior.nuts.metric import Metric
from inversion.posterior.nuts.tree import Path
from inversion.posterior.nuts.walls import Walls
from inversion.posterior.record import Record
from inversion.solvers.base import Distributed
from inversion.workflow.result import Result

_FITS = (0.1, 0.2, 0.3, 0.5, 0.8)  # the shares of the warm-up after which the metric is fitted
_FEWEST_STEPS = 5  # of a window
_MOST_DEPTH = 10  # so that a step takes at most 1023 gradients
_EARLY_DEPTH, _EARLY = 6, 0.3  # in this first share of the warm-up the metric is poor, and long paths are wasted
_VISITS = 8  # places that a path gives to the fit of a dense metric; one is affordable for a large one
_MOST_VISITS = {True: 4000, False: 160}  # of all chains, for a dense metric and for another
_REVIEWS = [25 * 2**k for k in range(26)]  # in steps after the warm-up
_STALL = 5  # how many times the intended share of rejections makes a step a stall
_MOST_STALLS, _SHORTER = 0.01, 0.7  # the share of stalls that is borne, and else the factor on the step size
_SLOW, _MOST_SLOW = 0.15, 0.25  # the effective share of a slow value's draws, and the share of values that may be slow
_BATCH = 16  # momenta drawn at once
_HALVINGS = 12  # of the distance at which a chain starts


@dataclass(frozen=True)
class Tuning:
    """The user's settings.

    Attributes:
        step_size: Fixes it.
        acceptance: What it is tuned for otherwise.
    """

    chains: int
    burn_in: int
    keep: int
    step_size: float | None
    acceptance: float


class NoUTurn:
    """What the chains of a run share. With `saved`, it goes on from what `state` returned."""

    def __init__(self, result: Result, rank: int | None, tuning: Tuning, saved: Mapping[str, Any] | None) -> None:
        self.tuning, self.layout = tuning, result.point.objective.layout
        self.density = Density(result, rank, saved["mapped"].read(self.layout) if saved else None)
        self.metric = Metric(self.density.gaussian)
        if saved and len(saved["variances"]):
            self.metric.restore(saved["directions"].read(self.layout), saved["variances"])
        self.walls = Walls(self.density.objective, self.metric)
        self.least_depth: int = saved["least_depth"] if saved else 0
        self._fits: list[int] = []
        for share in _FITS:
            if (step := round(share * tuning.burn_in)) >= max(self._fits, default=0) + _FEWEST_STEPS:
                self._fits.append(step)
        self.last_fit = max(self._fits, default=0)
        self.meetings = (*self._fits, tuning.burn_in, *(tuning.burn_in + step for step in _REVIEWS))

    def chain(self, seed: tuple[int, int], record: Record | None) -> Chain:
        """Start or resume a chain."""
        return Chain(self, seed, record)

    def meet(self, step: int, records: list[Record]) -> None:
        """Pool the chains at the end of a window, and change their records."""
        if step in self._fits and sum(len(record.visited) for record in records) > 1:
            places = np.column_stack([u for record in records for u in record.visited])
            gradients = np.column_stack([g for record in records for g in record.gradients])
            self.metric.fit(places, gradients, bounded=self.density.objective.is_bounded)
        step_size = self.tuning.step_size or float(np.exp(np.mean(np.log([record.angle for record in records]))))
        if step > self.tuning.burn_in:
            made = len(records) * (step - self.meetings[self.meetings.index(step) - 1])
            if not self.tuning.step_size and sum(record.stalls for record in records) > 1 + _MOST_STALLS * made:
                step_size *= _SHORTER
            self._lengthen(records, max(len(records[0].draws) // 2, _REVIEWS[0]))
        for record in records:
            record.angle, record.turns, record.stalls, record.visited, record.gradients = step_size, 0, 0, [], []

    def _lengthen(self, records: list[Record], latest: int) -> None:
        """Double the paths if many values have mixed slowly in the latest draws."""
        layout = self.density.objective.model.parameter.layout
        draws = np.array([record.draws[-latest:] for record in records])
        _, ess = ranked_mixing(draws)
        if layout.sum(ess < _SLOW * draws.shape[0] * draws.shape[1]) > _MOST_SLOW * layout.size:
            depth = round(np.mean([record.statistics["tree_depth"][-latest:] for record in records]))
            self.least_depth = min(max(depth + 1, self.least_depth), _MOST_DEPTH - 1)

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint must hold beside the records."""
        return {
            "least_depth": self.least_depth,
            "mapped": Distributed(self.layout, self.density.mapped),
            "directions": Distributed(self.layout, self.metric.directions),
            "variances": self.metric.variances,
        }


class Chain:
    """Its random numbers depend only on `seed` and the step, so it is the same after a restart and in any group."""

    def __init__(self, sampler: NoUTurn, seed: tuple[int, int], record: Record | None) -> None:
        self._sampler, self._seed, self._batch = sampler, seed, -1
        with np.errstate(all="ignore"):
            here = sampler.density.at(record.u) if record else self._scatter()
        if here is None:
            raise SolveError("The forward solve fails where the chain starts.")
        self._here, zeros = here, np.zeros_like(here.m)
        self.record = record or Record(here.u, zeros, zeros, sampler.tuning.step_size or sampler.layout.size**-0.25)

    def advance(self, step: int) -> None:
        """Make the step with this number."""
        sampler, tuning, record = self._sampler, self._sampler.tuning, self.record
        visits = _VISITS if step < sampler.last_fit and sampler.metric.is_dense else 0
        luck = np.random.default_rng([*self._seed, step])
        path = Path(sampler.density, sampler.metric, sampler.walls, record.angle, luck, visits)
        with np.errstate(all="ignore"):
            depth = _EARLY_DEPTH if step < _EARLY * tuning.burn_in else _MOST_DEPTH
            state = path.follow(self._here, self._momentum(step), sampler.least_depth, depth)
        self._here = here = state.site
        record.u, record.evaluations = here.u, record.evaluations + path.leaps
        if step < tuning.burn_in:
            self._tune(path, step)
            return
        is_divergent = path.ending in ("diverged", "failed")
        record.accepted += path.acceptance
        record.stalls += path.ending != "failed" and 1 - path.acceptance > _STALL * (1 - tuning.acceptance)
        record.divergent += is_divergent
        record.impossible += path.ending == "failed"
        record.deepest += path.ending == "deepest"
        statistics = {  # by ArviZ's names
            "lp": -here.energy,
            "energy": state.energy,
            "diverging": is_divergent,
            "tree_depth": path.depth,
            "reached_max_treedepth": path.ending == "deepest",
            "n_steps": path.leaps,
            "step_size": record.angle,
            "acceptance_rate": path.acceptance,
        }
        record.note(step - tuning.burn_in, tuning.keep, here.m, here.misfit, **statistics)

    def _tune(self, path: Path, step: int) -> None:
        """Note the places for the next fit, and adapt the step size by Robbins and Monro's method.

        The gain falls only when the change reverses (Kesten's rule), so a size that is far off is soon left behind.
        """
        sampler, tuning, record = self._sampler, self._sampler.tuning, self.record
        if step < sampler.last_fit:
            most, sites = max(_MOST_VISITS[sampler.metric.is_dense] // tuning.chains, 1), [*path.visits, self._here]
            record.visited = (record.visited + [site.u for site in sites])[-most:]
            record.gradients = (record.gradients + [site.gradient for site in sites])[-most:]
        if tuning.step_size is None:
            excess = path.acceptance - tuning.acceptance
            turns = abs(record.turns) + (excess * record.turns <= 0)
            record.angle *= float(np.exp(2 * excess / (1 + turns)))
            record.turns = turns if excess > 0 else -turns

    def _momentum(self, step: int) -> Array:
        batch, column = divmod(step, _BATCH)
        if batch != self._batch:
            self._batch, self._loads = batch, self._sampler.density.gaussian.loads((*self._seed, batch + 1), _BATCH)
        return self._sampler.metric.momentum(self._loads[:, column])

    def _scatter(self) -> Site | None:
        """Start away from the other chains, or they could agree without having mixed, but where the mass is."""
        density, walls = self._sampler.density, self._sampler.walls
        if (peak := density.at(density.start)) is None:
            return None
        draw = density.gaussian.draw((*self._seed, 0), 1)[:, 0]
        most = peak.energy + 2 * self._sampler.layout.size + 10  # twice what an l1 prior adds to a draw, on average
        trials = (density.at(walls.fold(peak.u + draw / 2**k)) for k in range(_HALVINGS))
        return next((trial for trial in trials if trial and trial.energy < most), peak)
