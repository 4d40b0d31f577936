"""A low-rank correction of the prior preconditioner, which keeps CG counts low when the prior is weak.

With the prior's Hessian `R` and a Jacobian `J` from an earlier Newton step or a coarser mesh, the preconditioner is
`R + J.T J`, inverted in the space of the data by the Woodbury formula. A step changes every direction of `J` by a
similar share, which matters only in the few where the data far outweigh the prior. So those few are computed again at
each step, by one adjoint solve each, and the hundreds of others are kept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from inversion.core.objective import Objective, Point
from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Action, Operator
from inversion.linalg.random import normal
from inversion.linalg.woodbury import Woodbury

MOST_ENTRIES = 7e7
"""Of a stored Jacobian, over all ranks."""

_MOST_DATA = 3000  # for which the whole Jacobian is computed
_SKETCH = 150  # directions, if there are more data
_STALE = 0.2  # the squared change of a column, in the preconditioner's norm, that would cost CG an iteration


class StoredJacobian(NamedTuple):
    """`factor = J.T @ directions` for orthonormal `directions`, which may be sorted from the strongest down."""

    factor: Array
    directions: Array
    is_sorted: bool = False


class DataSpaceCorrection:
    """Keeps a Jacobian in `objective.recycled`, and decides when to compute a whole new one.

    That is when it should save more products in the steps still to come than it costs, and at the latest when CG has
    spent twice that cost since the last time.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, self._layout, self._recycled = objective, objective.layout, objective.recycled
        data = objective.model.data_layout
        self._is_whole = _is_small(objective, objective.layout.size)
        self._rank = min(_SKETCH, data.size, objective.layout.size)
        if not self._is_whole and self._rank * max(data.size, objective.layout.size) > MOST_ENTRIES:
            self._rank = 0
        self._is_inherited = "jacobian" in self._recycled  # perhaps from another mesh or noise level
        self._row_weights: Array | float = 1.0
        self._recycled["wants_jacobian"] = True
        self._cost = objective.model.dense_adjoint_cost if self._is_whole else 1.5 * self._rank
        self._spent = self._lately = 0.0
        self._worth = 1.0  # the products that a renewal would save in all, for each that it saves in one step
        self._inverse: Woodbury | None = None

    @property
    def patience(self) -> int:
        """The CG iterations after which it is better to stop, and renew."""
        if not self._rank:
            return 10**9
        return max(100, self._unavoidable + 1 + int(min(self._cost / self._worth, 2 * self._cost - self._spent)))

    def record(self, products: int) -> None:
        """Note the products of one CG solve."""
        excess = max(0, products - self._unavoidable)
        self._spent, self._lately = self._spent + excess, self._lately + excess

    def correct(self, prior: Action, point: Point, steps_left: float, *, prior_has_changed: bool) -> Action:
        """Return the corrected preconditioner, given the inverse of the prior's Hessian."""
        is_nonlinear = not self._objective.model.is_linear
        # Much of what a Jacobian leaves to CG is the second-order term, which a new one would not remove.
        self._worth = max(steps_left, 1e-3) / (2 if is_nonlinear and "jacobian" in self._recycled else 1)
        is_due = self._rank > 0 and max(self._lately * self._worth, self._spent / 2) > self._cost
        self._lately, self._row_weights = 0.0, _row_weights(point)
        if not is_due and "jacobian" in self._recycled:
            if self._inverse is None or prior_has_changed:
                self._invert(prior)
            if self._inverse and (is_nonlinear or self._is_inherited):
                is_due = not self._refresh(self._inverse, point)
        if is_due:
            self._renew(prior, point)
        self._is_inherited = False
        return self._inverse or prior

    def step_for(self, change: Array) -> Array | None:
        """Return the cheapest step that changes the residual so, without a PDE solve; None without a Jacobian."""
        if self._inverse is None:
            return None
        directions = self._recycled["jacobian"].directions
        return self._inverse.fit(self._objective.misfit.layout.dot(directions, self._row_weights * change))

    @property
    def _unavoidable(self) -> int:
        """The products that a CG solve takes even after a renewal."""
        return 25 if "jacobian" in self._recycled else 15

    def _renew(self, prior: Action, point: Point) -> None:
        self._inverse, self._spent = None, 0.0
        self._recycled.pop("jacobian", None)  # first, so that there are never two
        self._recycled["jacobian"] = _whole(point) if self._is_whole else self._sketch(prior, point)
        self._cost *= 1 if self._is_whole else 2  # a sketch may be too small to help
        self._invert(prior)

    def _invert(self, prior: Action) -> None:
        """Also sort the directions, and drop those where the data say less than the prior, if they are many."""
        self._inverse = None
        factor, directions, is_sorted = self._recycled.pop("jacobian")
        inverse = Woodbury(prior, factor, self._layout)
        informed, count = int(np.sum(inverse.strengths > 1)), factor.shape[1]
        del factor
        if not informed:
            return
        if informed < 0.85 * count or not is_sorted:
            directions = directions @ inverse.keep_strongest(informed if informed < 0.85 * count else count)
        self._inverse, self._recycled["jacobian"] = inverse, StoredJacobian(inverse.factor, directions, is_sorted=True)

    def _refresh(self, inverse: Woodbury, point: Point) -> bool:
        """Compute the strongest columns again, in growing blocks, until a block has hardly changed.

        Give up, and return False, once that has cost as much as a whole Jacobian, as it can with many experiments.
        """
        directions, blocks, done = self._recycled["jacobian"].directions, [], 0
        while done < directions.shape[1]:
            if self._is_whole and done > 2 * self._cost:
                return False
            block = slice(done, done + int(np.clip(done, 2, 8)))
            blocks.append(point.jacobian.T @ by_row(self._row_weights, directions[:, block]))
            change, done = blocks[-1] - inverse.factor[:, block], block.stop
            if self._layout.sum(change * inverse(change)) < _STALE * change.shape[1]:
                break
        inverse.replace_first(np.hstack(blocks))
        return True

    def _sketch(self, prior: Action, point: Point) -> StoredJacobian:
        """Find the leading directions of the data from random ones."""
        jacobian, data, rows = point.jacobian, self._objective.misfit.layout, self._row_weights
        sketch = by_row(rows, jacobian @ prior(jacobian.T @ by_row(rows, normal(data, 0, self._rank))))
        sizes, rotation = scipy.linalg.eigh(data.dot(sketch, sketch))
        kept = sizes > 1e-14 * sizes[-1]
        directions = sketch @ (rotation[:, kept] / np.sqrt(sizes[kept]))
        return StoredJacobian(jacobian.T @ by_row(rows, directions), directions)


def pass_on_jacobian(source: Objective, x: Array, target: Objective, move: Operator) -> None:
    """Give `target` the Jacobian of `source`, whose fields `move` takes there: a new one if that is cheap beside it."""
    stored, size = source.recycled.pop("jacobian", None), target.layout.size
    old, new = source.model.data_layout, target.model.data_layout
    if not (old.comm.size == new.comm.size == 1 and old.size == new.size):  # it could not be refreshed
        return
    if "wants_jacobian" in source.recycled and size > 3 * source.layout.size and _is_small(source, size):
        stored = _whole(source.at(x))
    if stored and size * stored.factor.shape[1] <= MOST_ENTRIES:
        factor = move @ by_row(1 / source.unknowns.mass, stored.factor)
        factor *= target.unknowns.mass[:, None]
        target.recycled["jacobian"] = stored._replace(factor=factor)


def _is_small(objective: Objective, unknowns: int) -> bool:
    """Say whether the whole Jacobian of these data can be stored for so many unknowns."""
    data = objective.model.data_layout
    return data.comm.size == 1 and data.size <= min(_MOST_DATA, MOST_ENTRIES / unknowns)


def _row_weights(point: Point) -> Array | float:
    """Return the weights of the Jacobian's rows in the Gauss-Newton Hessian, which are one but for Huber's outliers."""
    return np.sqrt(point.objective.misfit.curvature(point.residual, gauss_newton=True))


def _whole(point: Point) -> StoredJacobian:
    return StoredJacobian(point.dense_adjoint() * _row_weights(point), np.eye(len(point.residual)))
