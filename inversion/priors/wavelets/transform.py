"""The fast wavelet transform on a dyadic grid that is cut into slabs along its first axis.

Source: Mallat, "A theory for multiresolution signal decomposition: the wavelet representation" (1989). Along
one axis a level turns averages `a` and details `d` into `x[i] = sum_k low[i - 2k] a[k] + high[i - 2k] d[k]`.

A periodic transform wraps the indices, and is an orthonormal basis. Otherwise there is a coefficient for every
`k`, negative ones included, that reaches the grid. That is a tight frame, and for Haar the same basis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import prod

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from inversion.linalg.layout import Array, Layout, hash_keys
from inversion.linalg.operators import Action, Operator, by_column
from inversion.priors.wavelets.filters import high_pass
from inversion.priors.wavelets.halo import HaloMatrix

_TINY = 128  # rank 0 holds the whole of a level with fewer averages than this
_LONG = 8192  # Haar is faster column by column, which stays in the cache, from this many entries a rank


@dataclass(frozen=True)
class _Averages:
    """The translates of the scaling function at one level.

    Attributes:
        depths: How often each axis has been halved.
        spans: The positions along each axis.
        cuts: Where each rank's slab starts, counted from the first position, and where the last one ends.
    """

    depths: tuple[int, ...]
    spans: tuple[range, ...]
    cuts: Array

    def owned(self, rank: int) -> tuple[range, ...]:
        """Return the positions in a rank's slab."""
        return (self.spans[0][self.cuts[rank] : self.cuts[rank + 1]], *self.spans[1:])

    def coarser(self, taps: int, periodic: bool) -> _Averages:
        """Return the level below. Its slabs lie under this one's, so that halos are thin, and empty for Haar."""
        spans = tuple(
            span if depth == 0 else range(0 if periodic else (span[0] - taps + 2) // 2, span[-1] // 2 + 1)
            for span, depth in zip(self.spans, self.depths, strict=True)
        )
        count = len(spans[0])
        cuts = -(-self.cuts * count // len(self.spans[0]))
        if prod(map(len, spans)) < _TINY:
            cuts[1:] = count
        return _Averages(tuple(max(depth - 1, 0) for depth in self.depths), spans, cuts)


class _Pairs:
    """The Haar step where no pair of cells is split between ranks. It stores nothing, and is the fastest."""

    def __init__(self, low: Array) -> None:
        self._matrix = np.array([low, high_pass(low)])

    def apply(self, bands: Array) -> Array:
        pairs = len(bands) // 2
        if bands.size == len(bands):
            return np.dot(bands.reshape(2, pairs).T, self._matrix).reshape(bands.shape)
        return (self._matrix.T @ bands.reshape(2, pairs, bands.shape[1]).swapaxes(0, 1)).reshape(bands.shape)

    def transpose(self, x: Array) -> Array:
        pairs = len(x) // 2
        if x.size == len(x):
            return np.dot(self._matrix, x.reshape(pairs, 2).T).reshape(x.shape)
        bands = np.empty((2, pairs, x.shape[1]))
        np.matmul(self._matrix, x.reshape(pairs, 2, x.shape[1]), out=bands.swapaxes(0, 1))
        return bands.reshape(x.shape)


class _Level:
    """One step between averages and details, of shape (bands..., positions..., columns), and finer averages."""

    def __init__(self, comm: MPI.Comm, coarse: _Averages, fine: _Averages, low: Array, periodic: bool) -> None:
        self.comm, self.coarse, self.fine, self.low, self.periodic = comm, coarse, fine, low, periodic
        self.axes = sum(depth > 0 for depth in fine.depths)  # those that are halved come first
        self.coarse_shape = tuple(map(len, coarse.owned(comm.rank)))
        self.fine_shape = tuple(map(len, fine.owned(comm.rank)))
        self.averages = prod(self.coarse_shape)
        self.details = (2**self.axes - 1) * self.averages
        self.filters = [self._synthesis(axis) for axis in range(self.axes)]

    def refine(self, bands: Array) -> Array:
        """Return the finer averages, given this level's averages followed by its details."""
        if len(self.fine_shape) == 1:
            return self.filters[0].apply(bands)
        columns = bands.shape[1:]
        x = bands.reshape((2,) * self.axes + self.coarse_shape + columns)
        for axis in reversed(range(self.axes)):
            x = np.moveaxis(x, (axis, 2 * axis + 1), (0, 1))
            x = np.moveaxis(_multiply(self.filters[axis].apply, x, 2, self.fine_shape[axis]), 0, 2 * axis)
        return x.reshape(prod(self.fine_shape), *columns)

    def split(self, x: Array, filters: Sequence[Action]) -> Array:
        """Return averages followed by details, given the finer averages and what splits each axis."""
        if len(self.fine_shape) == 1:
            return filters[0](x)
        columns = x.shape[1:]
        x = x.reshape(self.fine_shape + columns)
        for axis, action in enumerate(filters):
            x = _multiply(action, np.moveaxis(x, 2 * axis, 0), 1, 2, self.coarse_shape[axis])
            x = np.moveaxis(x, (0, 1), (axis, 2 * axis + 1))
        return x.reshape(self.averages + self.details, *columns)

    @cached_property
    def transposes(self) -> list[Action]:
        """The splits that take the data to be zero outside the grid."""
        return [matrix.transpose for matrix in self.filters]

    def continued(self) -> list[Action]:
        """Return splits that repeat the edge values outside the grid. `refine` undoes these too."""
        if self.periodic or len(self.low) == 2:
            return self.transposes
        return [self._analysis(axis).apply for axis in range(self.axes)]

    def _synthesis(self, axis: int) -> HaloMatrix | _Pairs:
        if len(self.low) == 2 and (axis > 0 or np.array_equal(2 * self.coarse.cuts, self.fine.cuts)):
            return _Pairs(self.low)
        half, span, rows = len(self.low) // 2, self.coarse.spans[axis], self.fine.owned(self.comm.rank)[axis]
        comm, cuts = self._ranks(axis, self.coarse)
        i = np.arange(rows.start, rows.stop, dtype=np.int32) + (half - 1 if self.periodic else 0)  # as PyWavelets
        k = (i >> 1)[:, None] - np.arange(span.start, span.start + half, dtype=np.int32)
        if self.periodic:
            k %= len(span)
        if comm.size == 1:
            columns = np.hstack([k, k + len(span)])
        else:  # each rank has its averages and then its details
            owner = np.searchsorted(cuts, k, side="right") - 1
            columns = np.hstack([k + cuts[owner], k + cuts[owner + 1]])
        by_parity = np.hstack([f.reshape(half, 2).T for f in (self.low, high_pass(self.low))])
        return _banded(comm, columns, by_parity.take(i & 1, axis=0), 2 * cuts)

    def _analysis(self, axis: int) -> HaloMatrix:
        span, rows = self.fine.spans[axis], self.coarse.owned(self.comm.rank)[axis]
        comm, cuts = self._ranks(axis, self.fine)
        i = 2 * np.arange(rows.start, rows.stop)[:, None] + np.arange(len(self.low)) - span.start
        values = np.repeat([self.low, high_pass(self.low)], len(rows), axis=0)
        return _banded(comm, np.tile(np.clip(i, 0, len(span) - 1), (2, 1)), values, cuts)

    def _ranks(self, axis: int, averages: _Averages) -> tuple[MPI.Comm, Array]:
        return (self.comm, averages.cuts) if axis == 0 else (MPI.COMM_SELF, np.array([0, len(averages.spans[axis])]))


class WaveletTransform(Operator):
    """From L2-orthonormal wavelet coefficients on the unit cube to the values on a grid, in C order.

    A rank's coefficients run from coarse to fine; within a level, by orientation and then by position.

    Args:
        comm: The ranks that share the grid.
        depths: The grid has `2**depth` cells along each axis. The depths must not increase. An axis of lesser
            depth sits out the coarsest levels, so that all wavelets have the proportions of a cell.
        low: The low-pass filter.
        periodic: Whether the wavelets wrap around.
    """

    def __init__(self, comm: MPI.Comm, depths: Sequence[int], low: Array, periodic: bool) -> None:
        # The first translate is the one whose centre of mass is in the first cell, on a grid of any depth.
        first = 0 if periodic else -int(np.arange(len(low)) @ low / low.sum() // 1)
        spans = tuple(range(first, first + 2**depth) if depth else range(1) for depth in depths)
        pyramid = [_Averages(tuple(depths), spans, _slabs(len(spans[0]), comm.size))]
        for _ in range(depths[0]):
            pyramid.insert(0, pyramid[0].coarser(len(low), periodic))
        self._coarsest = pyramid[0].owned(comm.rank)
        self._steps = [_Level(comm, coarse, fine, low, periodic) for coarse, fine in pairwise(pyramid)]
        self._counts = [prod(map(len, self._coarsest)), *(step.details for step in self._steps)]
        ends = np.cumsum(self._counts).tolist()
        self._parts = [slice(end - count, end) for end, count in zip(ends, self._counts, strict=True)]
        self._scale = 2 ** (sum(depths) / 2)
        self._singly = len(low) == 2 and 2 ** sum(depths) >= _LONG * comm.size
        self.domain = Layout(comm, ends[-1], self._keys)
        self.range = Layout(comm, prod(map(len, pyramid[-1].owned(comm.rank))))

    @property
    def levels(self) -> Array:
        """The level of each coefficient, -1 for the coarsest averages."""
        return np.repeat(np.arange(-1, len(self._steps)), self._counts)

    def apply(self, x: Array) -> Array:
        if self._singly and x.ndim == 2 and x.shape[1]:
            return by_column(self.apply, x)
        w = np.multiply(x, self._scale, order="C")
        averages = w[self._parts[0]]
        for step, part in zip(self._steps, self._parts[1:], strict=True):
            averages = step.refine(np.concatenate([averages, w[part]]))
        return averages

    def transpose(self, y: Array) -> Array:
        if self._singly and y.ndim == 2 and y.shape[1]:
            return by_column(self.transpose, y)
        return self._decompose(y, [step.transposes for step in self._steps], self._scale)

    def analyse(self, values: Array) -> Array:
        """Return coefficients that give back `values`, and that see no jump at the edge of the grid."""
        return self._decompose(values, [step.continued() for step in self._steps], 1 / self._scale)

    def _decompose(self, averages: Array, filters: list[list[Action]], scale: float) -> Array:
        w = np.empty((self.domain.local_size, *averages.shape[1:]))
        for j, step in reversed(list(enumerate(self._steps))):
            bands = step.split(averages, filters[j])
            averages, w[self._parts[j + 1]] = bands[: step.averages], bands[step.averages :]
        w[self._parts[0]] = averages
        w *= scale
        return w

    def _keys(self) -> Array:
        """Name each coefficient by its orientation, and by its depth and position along each axis."""
        bands = [(range(1), (0,) * len(self._coarsest), self._coarsest)]
        bands += [(range(1, 2**s.axes), s.fine.depths, s.coarse.owned(s.comm.rank)) for s in self._steps]
        return np.concatenate(
            [
                hash_keys(*depths, *np.ix_(*(np.arange(r.start, r.stop) for r in (orientations, *spans)))).ravel()
                for orientations, depths, spans in bands
            ]
        )


def _slabs(rows: int, ranks: int) -> Array:
    """Cut `rows` almost evenly, at multiples of a large power of two."""
    grain = 2 ** max((rows // (32 * ranks)).bit_length() - 1, 0)
    return -(-np.arange(ranks + 1) * (rows // grain) // ranks) * grain


def _banded(comm: MPI.Comm, columns: Array, values: Array, offsets: Array) -> HaloMatrix:
    """Return the matrix with the same number of entries in each row. Repeated columns add up."""
    index = np.int32 if max(columns.size, offsets[-1]) < 2**31 else np.int64
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=index)
    rows = csr_array((values.ravel(), columns.ravel().astype(index, copy=False), starts), (len(columns), offsets[-1]))
    return HaloMatrix(comm, rows, offsets)


def _multiply(action: Action, x: Array, leading: int, *shape: int) -> Array:
    """Apply a matrix to the `leading` axes of `x`, which become axes of `shape`."""
    rest = x.shape[leading:]
    return action(x.reshape(prod(x.shape[:leading]), prod(rest))).reshape(shape + rest)
