"""A small dense l1 problem under linear inequalities, solved by Mehrotra's interior-point method.

    minimise  gradient @ d + d @ hessian @ d / 2 + weights @ |x|  over  x = start + d,  subject to  rows @ d >= floors

It takes 10 to 30 factorisations however nearly dependent the columns are, where an active-set method can take
thousands. The inequalities are spread over the ranks. They give way by a rounding error's worth, so there is always a
solution; where they cannot be met, its multipliers are huge.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from inversion.interruption import allow_interruption
from inversion.linalg.layout import Array, Layout
from inversion.solvers.l1.interior_matrix import Hessian, interior_matrix

_GAP = 1e-13  # of the penalty: the complementarity at which it ends
_GIVE = 1e-13  # of the penalty: the violation of an inequality for a unit multiplier
_SHIFT_GIVE = 1e3  # the change of a multiplier up to which a shifted minimiser is on the same face
_HELD = 1e-6  # of the penalty: a variable that is less than this times its multiplier is on its way to zero
_TO_BOUNDARY = 0.995  # the share of the way there that a step may go
_CRAMPED = 0.1  # a start that allows a shorter first step moves away from the boundary, or it would crawl along it
_ITERATIONS = 200  # 20 are usual; a weak prior between tight bounds takes over 100


class Inequalities(NamedTuple):
    """This rank's share of `rows @ d >= floors`. `layout` is any on the ranks that share them."""

    rows: Any
    floors: Array
    layout: Layout


class InteriorSolution:
    """The minimiser, and the factorisation that tells how it moves with the gradient.

    Args:
        costs: Positive stand-ins for the weights, which scale the unknowns.
        world: The ranks that must agree on the result.

    Attributes:
        x: With exact zeros.
        multipliers: Those of this rank's inequalities.
    """

    def __init__(
        self,
        hessian: Hessian,
        gradient: Array,
        start: Array,
        weights: Array,
        inequalities: Inequalities,
        *,
        costs: Array,
        world: MPI.Comm,
    ) -> None:
        rows, floors, self._layout = inequalities
        self._costs, self._world, self._kinked = costs, world, weights > 0
        rows, self._norms = _normalised(rows, costs) if len(floors) else (rows, floors)
        self._matrix = interior_matrix(hessian, costs, rows, self._layout)
        self._rows, self._curvature = self._matrix.rows, self._matrix.curvature
        self._count = self._layout.sum(np.ones(len(floors)))
        gradient, start, floors = gradient / costs, start * costs, floors / self._norms
        cauchy = np.abs(gradient).sum() * (gradient @ gradient) / (gradient @ self._curvature(gradient) or np.inf)
        size = self._agreed(np.abs(start).sum() + cauchy + max(self._layout.max(floors), 0)) or 1.0
        self._give = _GIVE * size
        self._minimise(gradient, start, floors, size)

    def shifted(self, change: Array) -> Array | None:
        """Return the minimiser on the same face for a gradient that is changed so, if it meets the inequalities."""
        step = self.solve(-change)
        room = self._slacks + self._rows @ (step * self._costs)
        return None if self._layout.any(room < -_SHIFT_GIVE * self._give) else self.x + step

    def solve(self, b: Array) -> Array:
        """Apply the inverse of the Hessian on the face."""
        return self._free * self._solve(self._free * b / self._costs) / self._costs

    def _minimise(self, gradient: Array, start: Array, floors: Array, size: float) -> None:
        """Split `x = plus - minus`. The vectors `s` and `z` hold those two and the slacks, and their multipliers."""
        rows, kinked, layout, give = self._rows, self._kinked, self._layout, self._give
        transposed = rows.T
        k = int(kinked.sum())
        plus, minus, slack = slice(0, k), slice(k, 2 * k), slice(2 * k, None)
        count, d, barrier = max(2 * k + self._count, 1), np.zeros(len(start)), np.zeros(len(start))
        distance, share = size / max(k, 1), min(1.0, len(start) / max(self._count, 1))
        s = np.concatenate([np.maximum(start[kinked], 0), np.maximum(-start[kinked], 0), np.abs(floors)]) + distance
        z = np.concatenate([np.ones(2 * k), share * distance / s[slack]])

        def total(products: Array) -> float:
            return self._agreed(products[: 2 * k].sum() + layout.sum(products[slack]))

        def direction(target: Array) -> tuple[Array, Array, Array]:
            """Return the Newton step in `d`, `s` and `z` towards `s * z = target`."""
            aim = target / z - s
            excess = (aim[plus] - aim[minus]) / (ratio[plus] + ratio[minus])
            lack = self._stiffness * (aim[slack] + s[slack] + floors - rows @ d - give * z[slack])
            b = layout.reduce(transposed @ (z[slack] + lack)) - gradient - self._curvature(d)
            b[kinked] += excess - (z[minus] - z[plus]) / 2
            dd = self._solve(b)
            pull = dd[kinked] / (ratio[plus] + ratio[minus]) - excess
            dz = np.concatenate([-pull, pull, lack - self._stiffness * (rows @ dd)])
            return dd, aim - ratio * dz, dz

        def longest(ds: Array, dz: Array) -> float:
            return 1 / self._agreed(layout.max(np.maximum(np.maximum(-ds / s, -dz / z), 1e-300)))

        unmet = 1.0  # the share of the first infeasibility that is left
        for iteration in range(_ITERATIONS):
            allow_interruption()
            ratio, gap = s / z, total(s * z)
            barrier[kinked], self._stiffness = 1 / (ratio[plus] + ratio[minus]), 1 / (ratio[slack] + give)
            self._matrix.factorise(barrier, self._stiffness)
            if gap <= _GAP * size and unmet <= _GAP**0.5:
                break
            _, ds, dz = direction(np.zeros(len(s)))
            length = min(1.0, longest(ds, dz))
            if not iteration and self._count and length < _CRAMPED:
                s += distance / length
                continue
            centre = (total((s + length * ds) * (z + length * dz)) / (gap or 1.0)) ** 3 * gap / count
            dd, ds, dz = direction(max(centre, 0.1 * _GAP * size / count) - length * ds * dz)
            length = min(1.0, _TO_BOUNDARY * longest(ds, dz))
            d, s, z, unmet = d + length * dd, s + length * ds, z + length * dz, unmet * (1 - length)

        # Put the vanishing entries at zero, and mend what that does to the others by a Newton step on the face.
        x, self._free = start + d, ~kinked
        is_loose = (ratio[plus] + ratio[minus] > _HELD * size) & (np.abs(x[kinked]) > 10 * give)
        self._free[kinked] = self._agreed(is_loose)
        snap = np.where(self._free, 0.0, -x)
        force = layout.reduce(transposed @ z[slack]) - kinked * np.sign(x) - gradient - self._curvature(d + snap)
        step = self._solve(self._free * force)
        self.x, self._slacks = self._free * (x + step) / self._costs, s[slack]
        self.multipliers = np.maximum(z[slack] - self._stiffness * (rows @ step), 0) / self._norms

    def _solve(self, b: Array) -> Array:
        return self._agreed(self._matrix.solve(b))

    def _agreed(self, value: Any) -> Any:
        return value if self._world.size == 1 else self._world.bcast(value)


def _normalised(rows: Any, costs: Array) -> tuple[Any, Array]:
    """Return the rows for unknowns in units of their costs, each divided by its largest entry, and those entries."""
    rows = scipy.sparse.csr_array(rows.multiply(1 / costs))
    norms = np.maximum(abs(rows).max(axis=1).toarray().ravel(), 1e-300)
    return scipy.sparse.csr_array(rows.multiply(1 / norms[:, None])), norms
