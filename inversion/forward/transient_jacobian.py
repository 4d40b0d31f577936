"""The whole Jacobian of a time-dependent model, from one sweep backward with a block of adjoints.

A reading after step n has no adjoint later than that, so the block grows as the sweep goes back. As long as the steps
have the same matrices, the adjoints of a sensor's readings are one and the same, shifted in time. They are then solved
for the latest reading only, and for all experiments at once.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from inversion.forward.run import Run, Scheme
from inversion.interruption import allow_interruption
from inversion.linalg.layout import Array
from inversion.linalg.operators import Operator
from inversion.linalg.wide import transposed_by_rows

_BLOCK_ENTRIES = 2**24  # on each rank, for the adjoints of the sensors that are swept together: 130 MB
_COLUMNS = 8  # of a sparse product: with fewer, calling it costs more than it does
_SOLVE, _PRODUCT = 0.7, 0.07  # what a column of a block costs in a step, where a step of one vector costs 1


class DenseAdjoint:
    """Which adjoints are solved for and which are shifted, and what that costs.

    The *leader* is the last reading up to which all steps are alike. The readings before it shift its adjoints.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._step = scheme, scheme.step
        step, read, reader = scheme.step, scheme.step.timeline.read, scheme.reader
        self._copies = 1 if reader.shares_b and step.a.copies == step.e.copies == 1 else step.experiments
        alike = min(np.cumprod(kept.kinds[1:] == kept.kinds[1]).sum() for kept in (step.a, step.e))
        early = read[(read > 0) & (read <= alike)] if reader.shares_b else read[:0]
        if len(early) and step.room.states and np.ptp(early) > max(len(early), step.room.states):
            early = early[:0]  # the adjoints in between would take more room than was allowed for states
        self._leader, self._shifted = int(early.max(initial=0)), early[:-1]
        self._window = int(np.ptp(early)) + 1 if len(early) else 1
        per_sensor = step.field.layout.size / step.field.mesh.comm.size * (self._window + step.experiments * len(read))
        self._together = max(1, int(_BLOCK_ENTRIES / per_sensor))

    @property
    def cost(self) -> float:
        """The cost in Hessian products, each of which goes through all steps twice."""
        step, timeline, sensors = self._step, self._step.timeline, self._scheme.reader.layout.size
        solves = self._copies * (timeline.read.sum() - self._shifted.sum())
        products = step.experiments * (timeline.read.sum() if step.uses_parameter else len(timeline.read))
        columns = sensors * (_SOLVE * solves + _PRODUCT * products) / (2 * step.experiments * max(timeline.last, 1))
        return float(columns + np.ceil(sensors / self._together) / 2)

    def compute(self, run: Run) -> Array:
        """Return this rank's rows of the transposed Jacobian."""
        step, timeline, sensors = self._step, self._step.timeline, self._scheme.reader.layout.size
        rows, times = step.m.parameter.layout.local_size, len(timeline.data_times)
        whole = np.empty((rows, step.experiments, times, sensors))
        for first in range(0, sensors, self._together):
            units = np.eye(sensors, min(self._together, sensors - first), -first)
            by_time = timeline.interpolate(self._sweep(run, units))
            whole[..., first : first + units.shape[1]] = by_time.transpose(2, 1, 0, 3)
        return whole.reshape(rows, step.experiments * times * sensors)

    def _sweep(self, run: Run, units: Array) -> Array:
        """Return the gradients of some sensors, with the axes (readings, experiments, rows, sensors).

        `load` holds the readings whose adjoints are solved for, and `lagged` the leader's by how far back they lie.
        """
        step, read, size = self._step, self._step.timeline.read, self._step.field.layout.local_size
        sensors, initial, copies = units.shape[1], self._scheme.initial, self._copies
        gradients = np.zeros((len(read), step.experiments, step.m.parameter.layout.local_size, sensors))
        load, lagged = np.zeros((size, copies, 0, sensors)), dict[int, Array]()
        for frame in run.backward():
            allow_interruption()
            n, first = frame.n, np.searchsorted(read, frame.n)
            if step.timeline.is_read[n]:
                observed = run.observed(frame)
                if n not in self._shifted:
                    new = (observed.b.T @ np.tile(units, copies)).reshape(size, copies, 1, sensors)
                    load = np.concatenate([new, load], axis=2)
                if observed.d:
                    gradients[first] = np.hsplit(observed.d.T @ np.tile(units, step.experiments), step.experiments)
            if n == 0:
                break
            solved = _transposed(step.inverse(frame), -load)
            adjoints = _by_reading(solved)
            if n <= self._leader:
                lagged[(self._leader - n) % self._window] = adjoints[0].copy()
                adjoints[:0] = [lagged[(k - n) % self._window] for k in self._shifted[self._shifted >= n].tolist()]
            for e in range(step.c.copies if step.uses_parameter else 0):
                served = slice(e, None, step.c.copies)  # the experiments that have this matrix
                theirs = [adjoint[served] for adjoint in adjoints] if copies > 1 else adjoints
                _accumulate(gradients[first:, served], step.c.of(frame, e), theirs)
            if n == 1 and not initial.is_known:
                solved = np.stack(adjoints).transpose(2, 1, 0, 3)  # the initial state acts on the shifted ones too
            load = _transposed(step.e(frame), solved)
        if not initial.is_known:
            _accumulate(gradients, initial.unknown, _by_reading(load))
        return gradients


def _by_reading(block: Array) -> list[Array]:
    """Split the axes (rows, experiments, readings, sensors) into a list of (experiments, rows, sensors)."""
    return list(np.ascontiguousarray(block.transpose(2, 1, 0, 3)))


def _accumulate(gradients: Array, operator: Operator, adjoints: list[Array]) -> None:
    """Add `operator.T @ adjoint` to each reading's gradients, in pieces that stay in the processor's cache."""
    transposed, (experiments, _, sensors) = transposed_by_rows(operator), adjoints[0].shape
    together = -(-_COLUMNS // sensors)
    for first, e in itertools.product(range(0, len(adjoints), together), range(experiments)):
        some = [adjoint[e] for adjoint in adjoints[first : first + together]]
        image = transposed(some[0] if len(some) == 1 else np.hstack(some)).reshape(-1, 1, len(some), sensors)
        gradients[first : first + together, e::experiments] += image.transpose(2, 1, 0, 3)


def _transposed(operator: Operator, block: Array) -> Array:
    """Apply an operator's transpose to the first axis."""
    return (operator.T @ block.reshape(len(block), math.prod(block.shape[1:]))).reshape(block.shape)
