"""Projection onto the bounds in the norm of the Hessian.

Clipping is the projection in a norm that knows nothing of the data. If those are precise, clipping even one entry
spoils the fit, and a run zigzags with short steps. Here the other entries make up for it.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from inversion.core.objective import Objective
from inversion.linalg.agreed import agreed
from inversion.linalg.layout import Array
from inversion.linalg.operators import Action

_MOST_ENTRIES = 200  # that are put back, each for a product with the inverse; more are clipped
_MOST_STORED = 2e7  # numbers in their columns
_ROUNDS = 5  # putting some back takes others out
_JITTER = 1e-10


class Projection:
    """It keeps the columns of the inverse that it has needed.

    Args:
        inverse: That of the Hessian, for a block. It is zero on the entries that must not move.
    """

    def __init__(self, objective: Objective, inverse: Action) -> None:
        self._objective, self._inverse = objective, inverse
        self._own = np.zeros(0, dtype=int)  # this rank's entries that have a column...
        self._places = np.zeros(0, dtype=int)  # ...and which that is
        self._columns = objective.layout.zeros(0)

    def __call__(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        if not self._objective.is_bounded:
            return x
        (lower, upper), moved = self._objective.box, x
        for attempt in range(_ROUNDS):
            outside = (moved < lower) | (moved > upper)
            if not (self._take_in(outside) or (attempt == 0 and self._columns.shape[1])):
                break
            moved = x + self._columns @ self._forces(x)
        return np.clip(moved, lower, upper)

    def _take_in(self, outside: Array) -> bool:
        """Add the columns of these entries, and say whether there were new ones and room for them."""
        layout, known = self._objective.layout, self._columns.shape[1]
        new = np.setdiff1d(np.flatnonzero(outside), self._own)
        counts = layout.comm.allgather(len(new))
        if not self._objective.model.world.bcast(
            0 < sum(counts) <= min(_MOST_ENTRIES, _MOST_STORED / layout.size) - known
        ):
            return False
        places, units = sum(counts[: layout.comm.rank]) + np.arange(len(new)), layout.zeros(sum(counts))
        units[new, places] = 1
        self._columns = np.hstack([self._columns, self._inverse(units)])
        self._own, self._places = np.concatenate([self._own, new]), np.concatenate([self._places, known + places])
        return True

    def _forces(self, x: Array) -> Array:
        count, (lower, upper) = self._columns.shape[1], self._objective.box
        rows = np.zeros((count, count + 2))
        rows[self._places] = np.column_stack([self._columns[self._own], (lower - x)[self._own], (upper - x)[self._own]])
        rows = self._objective.layout.reduce(rows)
        return agreed(self._objective.model.world, _multipliers, rows[:, :count], rows[:, -2], rows[:, -1])


def _multipliers(matrix: Array, low: Array, high: Array) -> Array:
    """Return the `f` with the least `f @ matrix @ f` for which `low <= matrix @ f <= high`, at the nearer bounds."""
    from scipy.optimize import nnls  # slow to load, and few runs need it

    signs = np.where(low + high > 0, 1.0, -1.0) / np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    scaled = signs[:, None] * (matrix + matrix.T) / 2 * signs + _JITTER * np.eye(len(signs))
    try:
        root = scipy.linalg.cholesky(scaled)
        lack = scipy.linalg.solve_triangular(root, signs * np.where(signs > 0, low, high), trans="T")
        return signs * nnls(root, lack)[0]
    except (np.linalg.LinAlgError, RuntimeError):  # rounding error has spoilt the inverse, so clip
        return np.zeros(len(signs))
