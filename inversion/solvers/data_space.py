"""A low-rank correction of the prior preconditioner, which keeps CG counts low when the prior is weak.

With the prior's Hessian `R` and a Jacobian `J` from an earlier Newton step or a coarser mesh, the preconditioner is
`R + J.T J`, inverted in the space of the data by the Woodbury formula. For a nonlinear model the strongest
directions of `J` are corrected only in part: an old Jacobian overstates the curvature along them once they have turned.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from inversion.core.objective import Objective, Point
from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Action
from inversion.linalg.random import normal

MOST_ENTRIES = 7e7
"""Of the stored Jacobian, over all ranks."""

_MOST_DATA = 3000
_SKETCH = 150


class DataSpaceCorrection:
    """Keeps a `factor` with `factor @ factor.T` close to the misfit's Hessian, and decides when to renew it.

    It is renewed when that should save more products in the steps still to come than it costs, and at the latest when
    CG has spent twice that cost since the last time.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, self._layout = objective, objective.layout
        data, affordable = objective.model.data_layout, int(MOST_ENTRIES / objective.layout.size)
        self._is_whole = data.comm.size == 1 and data.size <= min(_MOST_DATA, affordable)
        self._rank = min(_SKETCH, data.size, objective.layout.size)
        self._rank *= self._is_whole or self._rank <= affordable
        objective.recycled["wants_factor"] = self._is_whole
        self._cost = objective.model.dense_adjoint_cost if self._is_whole else 1.5 * self._rank
        self._spent = self._lately = 0.0
        self._corrected: Action | None = None

    @property
    def patience(self) -> int:
        """The CG iterations after which it is better to stop, and renew."""
        return max(100, int(self._cost - self._spent)) if self._rank else 10**9

    def record(self, products: int) -> None:
        """Note the products of one CG solve, but for those that it would take even after a renewal."""
        excess = max(0, products - (25 if "factor" in self._objective.recycled else 15))
        self._spent, self._lately = self._spent + excess, self._lately + excess

    def correct(self, prior: Action, point: Point, steps_left: float, *, prior_has_changed: bool) -> Action:
        """Return the corrected preconditioner, given the inverse of the prior's Hessian."""
        recycled, saving, self._lately = self._objective.recycled, self._lately * steps_left, 0.0
        if "factor" in recycled and not self._objective.model.is_linear:
            saving /= 2  # the new Jacobian will age too
        if max(saving, self._spent / 2) > self._cost and self._rank > 0:
            recycled["factor"], self._spent, self._corrected = self._factor(prior, point), 0.0, None
            self._cost *= 1 if self._is_whole else 2  # a sketch may be too small to help
        if "factor" not in recycled:
            return prior
        if self._corrected is None or prior_has_changed:
            self._corrected = self._invert(prior)
        return self._corrected

    def _invert(self, prior: Action) -> Action:
        recycled, layout = self._objective.recycled, self._layout
        smoothed = prior(recycled["factor"])
        strengths, directions = scipy.linalg.eigh(layout.dot(recycled["factor"], smoothed), driver="evd")
        informed = strengths > 1
        if not informed.any():
            del recycled["factor"]
            return prior
        strengths = np.maximum(strengths, 0)
        # Beyond 1e8 the subtraction below would leave only rounding error.
        share = 1 / (1 + strengths / 1e8) if self._objective.model.is_linear else (1 + strengths / 300) ** -0.6
        damping = share / (1 + share * strengths)
        inverse = directions * damping @ directions.T
        if informed.mean() < 0.85:  # the data say less than the prior in the other directions
            recycled["factor"], smoothed = ((directions[:, informed].T @ a.T).T for a in (recycled["factor"], smoothed))
            inverse = np.diag(damping[informed])
        return lambda r: prior(r) - smoothed @ (inverse @ layout.dot(smoothed, r))

    def _factor(self, prior: Action, point: Point) -> Array:
        """Return the transposed Jacobian, or if there are too many data its product with their leading directions."""
        misfit = self._objective.misfit
        trust = np.sqrt(misfit.curvature(point.residual, gauss_newton=True))
        if self._is_whole:
            return _whole_factor(point)
        jacobian, data = point.jacobian, misfit.layout
        sketch = by_row(trust, jacobian @ prior(jacobian.T @ by_row(trust, normal(data, 0, self._rank))))
        sizes, directions = scipy.linalg.eigh(data.dot(sketch, sketch))
        kept = sizes > 1e-14 * sizes[-1]
        return jacobian.T @ by_row(trust, sketch @ (directions[:, kept] / np.sqrt(sizes[kept])))


def factor_for(source: Objective, x: Array, size: int) -> Array | None:
    """Return a factor to pass on to a problem of `size` unknowns: a new one if that problem is much larger."""
    factor = source.recycled.pop("factor", None)
    is_cheap = source.recycled.get("wants_factor") and size > 3 * source.layout.size
    if is_cheap and size * source.model.data_layout.size <= MOST_ENTRIES:
        return _whole_factor(source.at(x))
    return factor if factor is not None and size * factor.shape[1] <= MOST_ENTRIES else None


def _whole_factor(point: Point) -> Array:
    return point.dense_adjoint() * np.sqrt(point.objective.misfit.curvature(point.residual, gauss_newton=True))
