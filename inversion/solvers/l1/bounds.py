"""The bounds on the parameter, as linear inequalities in the unknowns of the working set."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from inversion.core.objective import Objective, Point
from inversion.linalg.layout import Array
from inversion.solvers.l1.interior import Inequalities
from inversion.solvers.l1.subset import Subset

_NEAR = 0.02  # of the parameter's range: a bound that is further away is left out until a step breaks it
_PRESSED = 0.01  # of its weight: a smaller force of the bounds on an unknown is negligible


class Bounds:
    """Keeps the few bounds that matter, and their multipliers.

    Attributes:
        multipliers: As a gradient in `m`: positive at a lower bound, and negative at an upper one.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, self._layout = objective, objective.model.parameter.layout
        self.multipliers = self._layout.zeros()
        self._watched = np.zeros((2, self._layout.local_size), dtype=bool)

    def force(self) -> Array:
        """Return what the bounds that are no box in `x` take off its gradient."""
        return self._objective.unknowns.synthesis.T @ self.multipliers

    def press_on(self, costs: Array, boost: float) -> Array:
        """Say which unknowns they press on. Even if those are zero, the multipliers depend on them."""
        if not self._objective.bounds_are_indirect:
            return np.zeros(len(costs), dtype=bool)
        return np.abs(self.force()) > _PRESSED * boost * costs

    @property
    def watched_share(self) -> float:
        """The share of the parameter's entries that are near a bound."""
        return self._layout.sum(self._watched.any(axis=0)) / self._layout.size

    def pull_beyond(self, subset: Subset, point: Point) -> Array:
        """Return how hard each unknown is pulled by the broken bounds that nothing in the set can mend."""
        objective = self._objective
        excess = point.m - np.clip(point.m, objective.lower, objective.upper)
        excess[subset.shapes.indices] = 0
        return np.abs(objective.unknowns.synthesis.T @ excess)

    def move_to(self, point: Point) -> None:
        """Watch the bounds that are near this point."""
        if self._objective.is_bounded:
            self._watched = self._near(point.m)

    def watch_broken(self, x: Array) -> bool:
        """Watch also the bounds that `x` breaks or is near, and say whether it has broken any that were not watched."""
        objective = self._objective
        if not objective.is_bounded:
            return False
        m = objective.unknowns.parameter(x)
        is_broken = self._layout.any((self._room(m) < 0) & ~self._watched & self._is_seen)
        self._watched |= self._near(m) & is_broken
        return objective.model.world.bcast(is_broken)

    def inequalities(self, point: Point, subset: Subset) -> Inequalities:
        """Return the watched ones, for a step from `point`."""
        rows, floors = scipy.sparse.csr_array((0, len(subset))), np.zeros(0)
        self._posed = self._watched
        if self._objective.is_bounded:
            shapes = subset.shapes.tocsr()
            self._is_seen = np.diff(shapes.indptr) > 0
            self._posed = self._watched & self._is_seen
            rows = scipy.sparse.csr_array(scipy.sparse.vstack([shapes[self._posed[0]], -shapes[self._posed[1]]]))
            floors = -self._room(point.m)[self._posed]
        return Inequalities(rows, floors, self._layout)

    def accept(self, multipliers: Array) -> None:
        """Take those of the latest `inequalities`."""
        both = np.zeros(self._posed.shape)
        both[self._posed] = multipliers
        self.multipliers = both[0] - both[1]

    def _room(self, m: Array) -> Array:
        return np.array([m - self._objective.lower, self._objective.upper - m])

    def _near(self, m: Array) -> Array:
        return self._room(m) <= _NEAR * (self._layout.max(m) - self._layout.min(m))
