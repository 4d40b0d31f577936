"""The working set: a few chosen unknowns, with their columns of the Jacobian."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext

from mpi4py import MPI

import numpy as np
import scipy.sparse

from inversion.core.objective import Objective, Point
from inversion.linalg.counters import tally
from inversion.linalg.layout import Array
from inversion.linalg.operators import Operator
from inversion.linalg.solve import roughly
from inversion.solvers.preconditioners.jacobian_budget import is_far_finer

_ACCURACY = 1e-5  # of iterative solves for a nonlinear model's columns, which only shape a step
_BLOCK_ENTRIES = 100_000  # of the unit vectors that go through an operator at once


class Subset:
    """Every rank knows the whole set, and holds whole the small vectors that have an entry for each unknown in it.

    Args:
        keeps_shapes: Whether to keep `shapes`, which bounds need and which make a stored Jacobian's columns cheap.

    Attributes:
        numbers: The position of each in the whole vector `x`.
        heights: The largest change of the parameter for a unit change of each.
        images: Their columns of the Jacobian, which may be from earlier points.
        shapes: Their columns of the synthesis.
    """

    def __init__(self, objective: Objective, *, keeps_shapes: bool = False) -> None:
        self._objective, self._layout, self._keeps_shapes = objective, objective.layout, keeps_shapes
        self.numbers, self.heights = np.zeros(0, dtype=int), np.zeros(0)
        self.images = objective.misfit.layout.zeros(0)
        self.shapes = scipy.sparse.csc_array((objective.model.parameter.layout.local_size, 0))

    def __len__(self) -> int:
        return len(self.numbers)

    def gather(self, vector: Array) -> Array:
        """Return the set's rows of a vector or block."""
        mine, local = self._own(self.numbers)
        values = np.zeros((len(self), *vector.shape[1:]))
        values[mine] = vector[local]
        return self._layout.reduce(values)

    def scatter(self, values: Array) -> Array:
        """Return the vector that has these values in the set, and zeros elsewhere."""
        (mine, local), vector = self._own(self.numbers), self._layout.zeros()
        vector[local] = values[mine]
        return vector

    def restrict(self, operator: Operator) -> Array:
        """Return the set's rows and columns of a symmetric operator."""
        return np.column_stack([self.gather(operator @ units) for units in self._units(self.numbers)])

    def best_outside(self, scores: Array, count: int, above: float) -> Array:
        """Return the numbers of the `count` unknowns outside the set that have the highest scores."""
        scores = scores.copy()
        scores[self._own(self.numbers)[1]] = 0
        best = np.flatnonzero(scores > above)
        if len(best) > count:
            best = best[np.argpartition(-scores[best], count)[:count]]
        numbers, values = (self._layout.gather(a) for a in (self._layout.start + best, scores[best]))
        return self._objective.model.world.bcast(numbers[np.argsort(-values, kind="stable")[:count]])

    def keep(self, kept: Array) -> None:
        """Drop all others."""
        self.numbers, self.heights, self.images = self.numbers[kept], self.heights[kept], self.images[:, kept]
        self.shapes = self.shapes[:, kept] if self._keeps_shapes else self.shapes

    def add(self, numbers: Array, point: Point) -> None:
        """Take in more unknowns, with their columns of the Jacobian at `point`."""
        if len(numbers):
            first = len(self)
            self._describe(numbers)
            self.images = np.hstack([self.images, self._images(first, point)])

    def refresh(self, point: Point) -> None:
        """Compute all columns of the Jacobian anew."""
        if len(self):
            self.images = self._images(0, point)

    def leave(self) -> None:
        """Leave the set for the next solve, which may be on a finer mesh and wavelet grid."""
        self._objective.recycled["subset"] = self._layout, self.numbers, self.images, self._objective.misfit

    def inherit(self) -> None:
        """Take over the set of an earlier solve, if its columns can stand in for this one's."""
        former, theirs, images, misfit = self._objective.recycled.pop("subset", (None,) * 4)
        ours, layout = self._objective.misfit, self._layout
        is_similar = not self._objective.model.is_linear and misfit and misfit.layout.comm.size == 1
        if misfit is ours or (is_similar and np.array_equal(misfit.values, ours.values, equal_nan=True)):
            own = np.flatnonzero((theirs >= former.start) & (theirs < former.start + former.local_size))
            keys = np.empty(len(theirs), dtype=np.uint64)
            keys[former.gather(own)] = former.gather(former.keys[theirs[own] - former.start])
            local = np.flatnonzero(np.isin(layout.keys, keys))
            known = dict(zip(layout.gather(layout.keys[local]), layout.gather(layout.start + local), strict=True))
            numbers = np.array([known.get(key, -1) for key in keys], dtype=int)
            self._describe(numbers[numbers >= 0])
            self.images = images[:, numbers >= 0]

    def _describe(self, numbers: Array) -> None:
        self.numbers, heights, shapes = np.concatenate([self.numbers, numbers]), [self.heights], [self.shapes]
        if self._objective.model.is_linear and not self._keeps_shapes:
            self.heights = np.ones(len(self))
            return
        for units in self._units(numbers):
            fields = self._objective.unknowns.synthesis @ units
            heights.append(self._layout.reduce(np.abs(fields).max(axis=0, initial=1e-100), MPI.MAX))
            shapes += [scipy.sparse.csc_array(fields)] if self._keeps_shapes else []
        self.heights, self.shapes = np.concatenate(heights), scipy.sparse.csc_array(scipy.sparse.hstack(shapes))

    def _images(self, first: int, point: Point) -> Array:
        if point.stored_jacobian is not None and self._keeps_shapes:
            return self._layout.reduce((self.shapes[:, first:].T @ point.stored_jacobian).T)
        tally["hessian_products"] += len(self) - first  # each gives a column of the Hessian
        jacobian, blocks = point.jacobian, self._units(self.numbers[first:])
        with nullcontext() if self._objective.model.is_linear else roughly(_ACCURACY):
            return np.column_stack([jacobian @ (units if units.shape[1] > 1 else units[:, 0]) for units in blocks])

    def _units(self, numbers: Array) -> Iterator[Array]:
        """Yield the unit vectors of these unknowns, a few at a time."""
        width = max(1, min(64, _BLOCK_ENTRIES * self._layout.comm.size // self._layout.size))
        for first in range(0, len(numbers), width):
            mine, local = self._own(numbers[first : first + width])
            units = self._layout.zeros(len(mine))
            units[local, np.flatnonzero(mine)] = 1
            yield units

    def _own(self, numbers: Array) -> tuple[Array, Array]:
        local = numbers - self._layout.start
        mine = (local >= 0) & (local < self._layout.local_size)
        return mine, local[mine]


def pass_on_subset(source: Objective, x: Array, target: Objective) -> None:
    """Give `target` the working set of `source`: with new columns, if those are cheap beside its own."""
    if is_far_finer(target, source) and not (target.model.is_linear or target.has_cheap_jacobian):
        subset = Subset(source)
        subset.inherit()
        subset.refresh(source.at(x))
        subset.leave()
    target.recycled.update({name: source.recycled[name] for name in ("subset", "working-set")})
