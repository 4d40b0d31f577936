"""A low-rank correction of the prior preconditioner, which keeps CG counts low when the prior is weak.

With the prior's Hessian `R` and a Jacobian `J` from an earlier Newton step or a coarser mesh, the preconditioner is
`R + J.T J`, inverted in the space of the data by the Woodbury formula. A step changes every direction of `J` by a
similar share, which matters only in the few where the data far outweigh the prior. So those few are computed again at
each step, by one adjoint solve each, and the others are kept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from inversion.core.objective import Objective, Point
from inversion.linalg.agreed import agreed
from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Action, Operator
from inversion.linalg.random import normal
from inversion.linalg.solve import roughly
from inversion.linalg.woodbury import Woodbury
from inversion.solvers.preconditioners.jacobian_budget import MOST_ENTRIES, JacobianBudget, fits_whole, is_far_finer

_BLOCK = 8  # columns that are solved for at once; each needs several states, which may be far larger than it
_WIDE_BLOCK, _SMALL = 32, 100_000  # the same for a parameter of at most that size
_STALE = 0.2  # the squared change of a column, in the preconditioner's norm, that would cost CG an iteration
_LEAK, _LEAST_STRENGTH = 0.02, 100.0  # the error that iterative solves may leave in a column, in the prior's norm
_ACCURACY = 1e-6  # of those solves, for columns whose strength is not yet known


class StoredJacobian(NamedTuple):
    """`factor = J.T @ directions` for orthonormal `directions`, which may be sorted from the strongest down."""

    factor: Array
    directions: Array
    is_sorted: bool = False


class DataSpaceCorrection:
    """Keeps a Jacobian in `objective.recycled`: a sketch of its strongest directions, or the whole."""

    def __init__(self, point: Point) -> None:
        objective = point.objective
        self._objective, self._layout, self._recycled = objective, objective.layout, objective.recycled
        stored = self._recycled.get("jacobian")
        self.budget = JacobianBudget(point, stored.factor.shape[1] if stored else 0)
        self._is_inherited = stored is not None  # perhaps from another mesh or noise level
        self._recycled["wants_jacobian"] = True
        self._row_weights: Array | float = 1.0
        self._inverse: Woodbury | None = None

    def correct(self, prior: Action, point: Point, *, prior_has_changed: bool) -> Action:
        """Return the corrected preconditioner, given the inverse of the prior's Hessian."""
        rank, self._row_weights = self.budget.wanted(), _row_weights(point)
        if not rank and "jacobian" in self._recycled:
            if self._inverse is None or prior_has_changed:
                self._invert(prior)
            has_aged = self._is_inherited or not self._objective.model.is_linear
            if self._inverse and has_aged and not self._refresh(self._inverse, point):
                rank = self._objective.model.data_layout.size
        if rank:
            self._renew(prior, point, rank)
        self._is_inherited = False
        return self._inverse or prior

    def step_for(self, change: Array) -> Array | None:
        """Return the cheapest step that changes the residual so, without a PDE solve; None without a Jacobian."""
        if self._inverse is None:
            return None
        directions = self._recycled["jacobian"].directions
        return self._inverse.fit(self._objective.misfit.layout.dot(directions, self._row_weights * change))

    def _renew(self, prior: Action, point: Point, rank: int) -> None:
        self._inverse = None
        self._recycled.pop("jacobian", None)  # first, so that there are never two
        self._recycled["jacobian"] = self._compute(prior, point, rank)
        self._invert(prior)

    def _invert(self, prior: Action) -> None:
        """Also sort the directions, and drop those where the data say less than the prior, if they are many."""
        self._inverse = None
        factor, directions, is_sorted = self._recycled.pop("jacobian")
        inverse = Woodbury(prior, factor, self._layout, self._objective.model.world)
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
            if not self.budget.may_refresh(done):
                return False
            block = slice(done, done + int(np.clip(done, 2, _BLOCK)))
            with roughly(_LEAK / np.sqrt(max(inverse.strengths[done], _LEAST_STRENGTH))):
                blocks.append(point.jacobian.T @ by_row(self._row_weights, directions[:, block]))
            change, done = blocks[-1] - inverse.factor[:, block], block.stop
            if self._layout.sum(change * inverse(change)) < _STALE * change.shape[1]:
                break
        inverse.replace_first(np.hstack(blocks))
        return True

    def _compute(self, prior: Action, point: Point, rank: int) -> StoredJacobian:
        """Find the leading directions of the data from random ones (Halko, Martinsson and Tropp, 2011), or take all."""
        if self.budget.spend(rank):
            return _whole(point)
        jacobian, data, rows = point.jacobian, self._objective.misfit.layout, self._row_weights
        world = self._objective.model.world
        probes = _in_blocks(jacobian.T, by_row(rows, normal(data, 0, rank)))
        steps = prior(probes)
        sketch = by_row(rows, _in_blocks(jacobian, steps))
        del probes, steps
        sizes, rotation = agreed(world, scipy.linalg.eigh, data.dot(sketch, sketch))
        kept = sizes > 1e-14 * sizes[-1]
        directions = sketch @ (rotation[:, kept] / np.sqrt(sizes[kept]))
        return StoredJacobian(_in_blocks(jacobian.T, by_row(rows, directions)), directions)


def pass_on_jacobian(source: Objective, x: Array, target: Objective, move: Operator) -> None:
    """Give `target` the Jacobian of `source`, whose fields `move` takes there: a new one if that is cheap beside it."""
    for name in ("gram", "linear", "newton-cg"):
        source.recycled.pop(name, None)
    stored, size = source.recycled.pop("jacobian", None), target.layout.size
    old, new = source.model.data_layout, target.model.data_layout
    if not (old.comm.size == new.comm.size == 1 and old.size == new.size):  # it could not be refreshed
        return
    if "wants_jacobian" in source.recycled and is_far_finer(target, source) and fits_whole(source, size):
        stored = _whole(source.at(x))
    if stored and size * stored.factor.shape[1] <= MOST_ENTRIES:
        factor = move @ by_row(1 / source.unknowns.mass, stored.factor)
        factor *= target.unknowns.mass[:, None]
        target.recycled["jacobian"] = stored._replace(factor=factor)


@roughly(_ACCURACY)
def _in_blocks(operator: Operator, columns: Array) -> Array:
    image = operator.range.zeros(columns.shape[1])
    width = _WIDE_BLOCK if max(operator.domain.size, operator.range.size) <= _SMALL else _BLOCK
    for first in range(0, columns.shape[1], width):
        image[:, first : first + width] = operator @ columns[:, first : first + width]
    return image


def _row_weights(point: Point) -> Array | float:
    """Return the weights of the Jacobian's rows in the Gauss-Newton Hessian, which are one but for Huber's outliers."""
    return np.sqrt(point.objective.misfit.curvature(point.residual, gauss_newton=True))


@roughly(_ACCURACY)
def _whole(point: Point) -> StoredJacobian:
    return StoredJacobian(point.dense_adjoint() * _row_weights(point), np.eye(len(point.residual)))
