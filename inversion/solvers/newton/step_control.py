"""How far Newton-CG goes along the step that CG proposes.

- Its length is chosen with the penalties themselves, which need no PDE solve. So a kink that it crosses neither wastes
  a trial nor shrinks the trust region, which answers for the misfit alone.
- A step that spoils the fit by its curvature gets second-order corrections before it is judged.
- No entry moves much further than in earlier steps, since the norm of a TV prior hardly sees jumps grow.
- A rejected step is shortened rather than solved for again (Nocedal and Yuan, 1998), unless solving costs nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from inversion.core.objective import Point
from inversion.linalg.cg import Descent
from inversion.linalg.events import logged
from inversion.linalg.layout import Array
from inversion.solvers.globalisation import GOOD_ENOUGH, ROUNDING, LineSearch, Trial, TrustRegion, corrected
from inversion.solvers.newton.quadratic_model import QuadraticModel, StoredModel

_SEARCH, _REGION = LineSearch(), TrustRegion()
_RETRIES, _RETRY_SHRINK = 2, 0.4  # of a rejected step with a stored Jacobian, each in a smaller trust region
_FIRST_CHANGE, _CHANGE_GROWTH = 3.0, 2.0  # the limit on an entry's change, over the first step's and a good one's

_LENGTH_FACTOR, _LONGEST, _WORTH = 1.4, 5.5, 1.02  # lengths that are tried, and the gain for which to go on to the next
_MOST_CORRECTED = 1.5  # over the step: a correction that takes an entry further is not of second order
_STRAIGHT, _FREE_GROWTH = 0.02, 20.0  # a step that misses its residual by less than this share hardly limits the next


class StepControl:
    """The trust region, and the search along a step.

    Attributes:
        radius: In the prior's norm. It is infinite until a step fails, or the Hessian may be indefinite.
        largest_change: The furthest that one entry may move.
        expected_residual: What the linearised model predicted for the last step, if that has been worked out.
    """

    def __init__(self, model: QuadraticModel, radius: float, largest_change: float) -> None:
        self._model, self.radius, self.largest_change = model, radius, largest_change
        self.expected_residual: Array | None = None

    @logged("Step")
    def take(self, point: Point, minimise: Callable[[float], Descent]) -> tuple[Descent, Point | None]:
        """Find an acceptable point along the projected step that `minimise` gives for a radius, and learn from it."""
        layout, is_linear = point.objective.layout, point.objective.model.is_linear
        for retries in reversed(range(1 + _RETRIES * (isinstance(self._model, StoredModel) and not is_linear))):
            descent = minimise(self._model.restrain(self.radius, self.largest_change))
            path = _Path(self._model, point, descent)
            room = max(1.0, self.radius / max(descent.norm, 1e-300)) if descent.reason == "converged" else 1.0
            best = path.best_length(min(room, self.largest_change / max(layout.max(np.abs(descent.step)), 1e-300)))
            if not retries or ((first := path.attempt(best)) and first.rise < 0):
                break
            self.radius = _RETRY_SHRINK * best * descent.norm
        trial, length = _SEARCH(path.attempt, best)
        if trial is None:
            return descent, None
        self.expected_residual = None if is_linear or path.change is None else point.residual + length * path.change
        self.radius = _REGION(self.radius, best * descent.norm, path.ratio, length / best)
        if not is_linear:
            moved, limit = layout.max(np.abs(trial.x - point.x)), self.largest_change
            grown = moved * (_CHANGE_GROWTH if path.ratio > _REGION.good else 0.0)
            if path.is_straight:
                grown = _FREE_GROWTH * moved
            self.largest_change = max(limit, grown) if np.isfinite(limit) else max(_FIRST_CHANGE * moved, grown)
        return descent, trial


class _Path:
    """The points along a projected step, with their corrections.

    Attributes:
        ratio: Of the actual to the predicted decrease, for the latest attempt.
        is_straight: Whether the linearised model has predicted that attempt well, where that is free to find out.
        change: Of the linearised residual over the whole step. It takes a solve unless the Jacobian is stored, and is
            then None until a correction needs it. A step that needed none has missed its residual by little.
    """

    def __init__(self, model: QuadraticModel, point: Point, descent: Descent) -> None:
        self._model, self._point, self._descent = model, point, descent
        self.is_straight, self._fall = False, cache(model.fall_along(descent))
        self.change = None if point.stored_jacobian is None else point.jacobian @ descent.step
        self._latest: tuple[float, Trial | None] = 0.0, None

    def best_length(self, longest: float) -> float:
        """Return about the length, up to `longest`, at which the model falls most."""
        best = min(1.0, longest)
        for factor in (1 / _LENGTH_FACTOR, _LENGTH_FACTOR):
            while ROUNDING < (length := factor * best) <= min(longest, _LONGEST):
                if not self._fall(length) > max(self._fall(best), _WORTH * self._fall(best)):
                    break
                best = length
        return best

    def attempt(self, length: float) -> Trial | None:
        """Evaluate this share of the step."""
        if length != self._latest[0]:
            self._latest = length, self._evaluate(length)
        return self._latest[1]

    def _correct(self, limit: float, trial: Point, miss: Array) -> Array | None:
        objective = trial.objective
        x = self._model.second_order(trial, miss)
        return x if objective.model.world.bcast(objective.layout.max(np.abs(x - self._point.x)) <= limit) else None

    def _evaluate(self, length: float) -> Trial | None:
        point, step, objective = self._point, self._descent.step, self._point.objective
        x, noise = np.clip(point.x + length * step, *objective.box), ROUNDING * abs(point.value)
        slope, predicted = objective.layout.dot(point.gradient, x - point.x), self._fall(length)
        if not (slope < 0 and (trial := objective.attempt(x))):
            return None
        layout = objective.misfit.layout
        if point.stored_jacobian is not None and self.change is not None:
            miss = layout.norm(trial.residual - point.residual - length * self.change)
            self.is_straight = objective.model.world.bcast(miss < _STRAIGHT * length * layout.norm(self.change))
        good_enough = point.value - GOOD_ENOUGH * predicted + noise
        if trial.value > good_enough and not objective.model.is_linear:
            limit = _MOST_CORRECTED * objective.layout.max(np.abs(x - point.x))
            self.change = point.jacobian @ step if self.change is None else self.change
            trial = corrected(trial, point.residual + length * self.change, good_enough, partial(self._correct, limit))
        fall = point.value - trial.value + noise
        self.ratio = fall / (predicted + noise)
        return Trial(trial, -fall, slope)
