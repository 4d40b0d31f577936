"""The exact inverse of the Gauss-Newton Hessian `R + J.T J`, for a Jacobian that is cheap enough to store at each step.

With many sources the whole Jacobian costs a few Hessian products, by reciprocity. A Gauss-Newton step then needs no
PDE solve at all. The dense matrix that is factorised has the size of the data or of the unknowns, whichever is less.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from inversion.core.objective import Point
from inversion.interruption import allow_interruption
from inversion.linalg.exchange import Route
from inversion.linalg.layout import Array, Layout, by_row
from inversion.solvers.preconditioners.prior import PriorPreconditioner

_BLOCK = 128  # columns at a time: wide enough for BLAS, and it halves the work on a symmetric product
_STRONGEST = 1e10  # the most by which the data may outweigh the prior, or Woodbury's subtraction would leave noise
_JITTER = 1e-15  # of the trace, which keeps a matrix positive in spite of rounding


class GaussNewtonInverse:
    """The inverse at one point, on the entries that are `free`."""

    def __init__(self, prior: PriorPreconditioner, point: Point, free: Array | None) -> None:
        objective = point.objective
        self._prior, self._layout, self._free = prior, objective.layout, 1.0 if free is None else free
        curvature = objective.misfit.curvature(point.residual, gauss_newton=True)
        self._used = slice(None) if objective.misfit.present.all() else objective.misfit.present
        self._rows = np.broadcast_to(np.sqrt(curvature), point.residual.shape)[self._used]
        self._factor = objective.unknowns.synthesis.T @ point.store_jacobian()[:, self._used]
        self._in_data_space = len(self._rows) <= objective.layout.size
        self._gram = self._rescaled(point, free)
        if self._gram is None:
            self._gram = self._data_gram() if self._in_data_space else self._parameter_gram(free)
        objective.recycled["gram"] = point.x, [penalty.weight for penalty in objective.penalties], self._gram
        self._dense_prior = None if self._in_data_space else self._prior_matrix()
        self._damping = 0.0
        self.damp(1.0)

    def damp(self, factor: float) -> None:
        """Invert `factor * R + J.T J` from now on, as Levenberg and Marquardt do."""
        if factor == self._damping:
            return
        allow_interruption()
        self._damping = factor
        matrix = self._gram.copy(order="F") if self._dense_prior is None else self._gram + factor * self._dense_prior
        diagonal = np.diag_indices_from(matrix)
        if self._in_data_space:
            matrix[diagonal] += factor + _JITTER * np.trace(matrix)
        matrix[diagonal] *= 1 + _JITTER * len(matrix)
        self._cholesky = scipy.linalg.cho_factor(matrix, lower=True, overwrite_a=True, check_finite=False)

    def __call__(self, r: Array) -> Array:
        """Apply the inverse to a vector or block."""
        if self._in_data_space:
            explained = self._factor @ by_row(self._rows, self._solve(self._image(self._prior(r))))
            return self._prior(r - explained) / self._damping
        return by_row(self._free, self._solve(self._layout.gather(by_row(self._free, r)))[self._layout.owned])

    def step_for(self, change: Array) -> Array:
        """Return the cheapest step that changes the residual so."""
        change = change[self._used]
        if self._in_data_space:
            return self._prior(self._factor @ (self._rows * self._solve(self._rows * change)))
        return self(self._factor @ (self._rows**2 * change))

    def _rescaled(self, point: Point, free: Array | None) -> Any:
        """Return the dense matrix from that of the last solve, if only the weights have changed, all by one factor."""
        x, weights, gram = point.objective.recycled.pop("gram", (None, None, None))
        if x is not point.x or free is not None or not weights:
            return None
        if self._in_data_space and len(point.objective.unknowns.parts) > 1:  # one without a prior follows no weight
            return None
        ratios = np.array([penalty.weight for penalty in point.objective.penalties]) / weights
        if np.ptp(ratios) > 1e-12 * ratios[0] or (self._in_data_space and ratios[0] == 1):
            return None
        return gram / ratios[0] if self._in_data_space else gram

    def _image(self, step: Array) -> Array:
        return by_row(self._rows, self._layout.dot(self._factor, step))

    def _solve(self, b: Array) -> Array:
        return scipy.linalg.cho_solve(self._cholesky, b, check_finite=False)

    def _data_gram(self) -> Array:
        """Return the lower triangle of `J R^-1 J.T`."""
        factor, size = self._factor, len(self._rows)
        matrix = np.zeros((size, size), order="F")
        for first in range(0, size, _BLOCK):
            allow_interruption()
            block = slice(first, first + _BLOCK)
            matrix[first:, block] = factor[:, first:].T @ self._prior(factor[:, block])
        matrix = self._layout.reduce(matrix)
        matrix *= (1 + 1 / _STRONGEST) * self._rows
        matrix *= self._rows[:, None]
        return matrix

    def _parameter_gram(self, free: Array | None) -> Array:
        """Return the lower triangle of `J.T J`. Each rank adds the products of a share of the data."""
        layout, width = self._layout, 16 * _BLOCK
        matrix = np.zeros((layout.size, layout.size), order="F")
        for first in range(0, len(self._rows), width):
            allow_interruption()
            block = self._factor[:, first : first + width] * self._rows[first : first + width]
            whole = _whole_columns(layout, block if free is None else by_row(free, block))
            if whole.size:
                matrix = scipy.linalg.blas.dsyrk(1.0, whole, beta=1.0, c=matrix, lower=True, overwrite_c=True)
        return layout.reduce(matrix)

    def _prior_matrix(self) -> Array:
        layout = self._layout
        matrix = np.zeros((layout.size, layout.size), order="F")
        for first in range(0, layout.size, _BLOCK):
            units = np.eye(layout.local_size, min(_BLOCK, layout.size - first), layout.start - first, order="F")
            matrix[layout.owned, first : first + _BLOCK] = self._prior.metric(units)
        return layout.reduce(matrix)


def _whole_columns(layout: Layout, block: Array) -> Array:
    """Turn this rank's rows of all columns into all rows of this rank's share of the columns."""
    ranks = layout.comm.size
    if ranks == 1:
        return block
    share = -(-block.shape[1] // ranks)
    padded = np.pad(block, ((0, 0), (0, share * ranks - block.shape[1])))
    route = Route(layout.comm, np.repeat(np.arange(ranks), layout.local_size))
    return route.send(np.vstack(np.hsplit(padded, ranks)))
