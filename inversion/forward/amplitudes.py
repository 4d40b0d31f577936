"""Unknown complex amplitudes of the sources, removed by variable projection (Golub and Pereyra, 1973).

For the data `d` of one source and their prediction `f`, the best amplitude is `a = <f, d> / <f, f>`, in the product
that weighs by `1 / sigma**2`. The model predicts `a f`, and its derivatives include those of `a`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from inversion.core.measurements import Measurements
from inversion.core.misfit import Misfit
from inversion.core.model import Evaluation, InPieces, Model, Sweep
from inversion.errors import InputError
from inversion.forward.calibration import Wrapper, checked_model
from inversion.linalg.complex_numbers import from_pairs, to_pairs
from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Action
from inversion.linalg.rows import Rows


class FittedAmplitudes(Wrapper):
    """A complex model's data, those of each source times the complex number that fits its measurements best.

    The amplitudes follow from the parameter, so they need no prior and no start. Where the prediction is zero, as a
    scattered field is in the background, there is no best one: fit the total field, or start from another parameter.

    Args:
        data: The measurements to fit, with their sigma.
        labels: One for each datum. Data with the same label share an amplitude. By default these are the data of
            one frequency and source, of one experiment, or else of one row of the values.
    """

    def __init__(self, model: Model, data: Measurements, *, labels: Any = None) -> None:
        if not (checked_model(model).is_complex and model.data_layout.comm == MPI.COMM_SELF):
            raise InputError("FittedAmplitudes takes a model of complex sensor data. For a real factor, use Gain.")
        if not isinstance(data, Measurements) or data.covariance is not None:
            raise InputError("FittedAmplitudes takes the Measurements after the model, with a sigma, not a covariance.")
        super().__init__(model)
        self.parameter, self.data_layout = model.parameter, model.data_layout
        self.sensors, self.labels = model.sensors, model.labels
        misfit = Misfit(model, data)
        weights = (misfit.whiten @ np.ones(self.data_layout.size))[::2] ** 2
        self._fit = _Groups(_numbers(model, data, labels), weights, from_pairs(np.nan_to_num(misfit.values)))

    def amplitudes(self, parameter: Any) -> Array:
        """Return the best amplitudes for a parameter, in the order of their labels; NaN for one without data."""
        plain = self.model.predict(parameter)
        with np.errstate(invalid="ignore"):
            return self._fit.sums(plain.conj() * self._fit.data) / self._fit.sums(self._fit.weights * abs(plain) ** 2)

    def _around(self, evaluate: Callable[[Array], Evaluation], m: Array) -> Evaluation:
        return _Projection(evaluate(m), self._fit)


def _numbers(model: Model, data: Measurements, labels: Any) -> Array:
    """Number the group of each datum."""
    if labels is None:
        columns = [model.labels[name][::2] for name in ("frequency", "source", "experiment") if name in model.labels]
        if not model.labels.keys() & {"source", "experiment"}:
            columns.append(np.arange(data.values.size) // data.values.shape[-1])
    elif np.size(labels) == data.values.size:
        columns = [np.ravel(labels)]
    else:
        raise InputError(f"FittedAmplitudes: labels must have an entry for each of the {data.values.size} data.")
    ranks = [np.unique(column, return_inverse=True)[1] for column in columns]
    return np.unique(np.column_stack(ranks), axis=0, return_inverse=True)[1].ravel()


class _Groups:
    """The data, times their weights, and sums over those that share an amplitude."""

    def __init__(self, numbers: Array, weights: Array, values: Array) -> None:
        self.weights, self.data, self._numbers = weights, weights * values, numbers
        self._members = scipy.sparse.csr_array((np.ones(len(numbers)), (numbers, np.arange(len(numbers)))))

    def sums(self, terms: Array) -> Array:
        """Return the sum over each group."""
        return self._members @ terms

    def totals(self, factors: Array, x: Array) -> Array:
        """Return for each datum the sum of `factors * x` over its group; `x` may be a block."""
        return self.sums(by_row(factors, x))[self._numbers]


class _Projection(InPieces):
    """`a f`. With `p = w d / <f, f>` and `q = w f / <f, f>`, and with sums over each group:

    da = sum(p conj(df)) - 2 a Re sum(conj(q) df)
    transpose(z) = conj(a) z + c p - 2 Re(c a) q,  where c = sum(f conj(z))
    """

    def __init__(self, inner: Evaluation, groups: _Groups) -> None:
        self._inner, self._totals = inner, groups.totals
        self._f = f = from_pairs(inner.prediction)
        size = groups.totals(groups.weights, np.abs(f) ** 2)
        scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
        self._w, self._p = scale * groups.weights, scale * groups.data
        self._q, self._a = self._w * f, np.where(size > 0, groups.totals(self._p, f.conj()), 1)
        self.prediction = to_pairs(self._a * f)

    def jacobian(self, dm: Array) -> Array:
        return self._change(self._inner.jacobian(dm))

    def adjoint(self, y: Array) -> Array:
        return self._inner.adjoint(self._transpose(y))

    def adjoint_rows(self) -> Rows:
        rows = self._inner.adjoint_rows()
        return Rows(rows.count, rows.widest, lambda part: self._change(rows.take(part).T).T)

    def sweep(self, y: Array | None, tolerance: float | None = None) -> Sweep:
        inner = self._inner.sweep(None if y is None else self._transpose(y), tolerance)

        def begin(dm: Array) -> tuple[Array, Action]:
            change, finish = inner(dm)
            bend = 0 if y is None else self._bend(from_pairs(y), from_pairs(change))
            return self._change(change), lambda z: finish(self._transpose(z) + bend)

        return begin

    def _slopes(self, df: Array) -> tuple[Array, Array]:
        """Return the change of `a`, and the relative one of `<f, f>`."""
        growth = 2 * self._totals(self._q.conj(), df).real
        return self._totals(self._p, df.conj()) - by_row(self._a, growth), growth

    def _change(self, pairs: Array) -> Array:
        df = from_pairs(pairs)
        return to_pairs(by_row(self._a, df) + by_row(self._f, self._slopes(df)[0]))

    def _transpose(self, pairs: Array) -> Array:
        z, a = from_pairs(pairs), self._a
        c = self._totals(self._f, z.conj())
        return to_pairs(by_row(a.conj(), z) + by_row(self._p, c) - 2 * by_row(self._q, by_row(a, c).real))

    def _bend(self, y: Array, df: Array) -> Array:
        """Return the derivative of `transpose(y)` in the direction `df`."""
        (da, growth), a, c = self._slopes(df), self._a, self._totals(self._f, y.conj())
        dc = self._totals(y.conj(), df) - by_row(c, growth)  # with the change of 1 / <f, f> in p and q
        along_q = by_row(self._q, (by_row(a, dc) + by_row(c, da)).real) + by_row(self._w * (c * a).real, df)
        return to_pairs(by_row(y, da.conj()) + by_row(self._p, dc) - 2 * along_q)
