"""How strongly the data respond to each entry that a penalty acts on, and how much signal there is to explain."""

from __future__ import annotations

import numpy as np

from inversion.core.parameter import Field
from inversion.core.penalty import Penalty
from inversion.linalg.layout import Array
from inversion.linalg.operators import Identity, Operator
from inversion.linalg.random import normal
from inversion.linalg.seminorm import SeminormInverse

_EXACT_UP_TO = 1024  # data; with more, the columns' norms are estimated from _PROBES random combinations of them
_PROBES = 256
_BLOCK = 32


def sensitivities(penalty: Penalty, field: Field, jacobian: Operator, residual: Array, x: Array) -> tuple[Array, float]:
    """Return the squared norms of the columns of `jacobian @ pinv(L)`, and that of the residual at `z = 0`.

    `L` is the penalty's operator, and the model is linearised at `x`. What a constant in the null space of `L`
    can explain is left out of both.
    """
    operator, data = penalty.operator, jacobian.range
    inverse = SeminormInverse(getattr(field, "components", 1), field.dimension)
    inverse.update([operator.gram(Identity(operator.range))])
    explained = jacobian @ inverse.null if inverse.null.shape[1] else data.zeros(0)
    fit = np.linalg.pinv(data.dot(explained, explained), hermitian=True)

    def unexplained(y: Array) -> Array:
        return y - explained @ (fit @ data.dot(explained, y))

    signal = unexplained(residual - jacobian @ inverse.solve(operator.T @ penalty.argument(x)))
    norms, is_exact = operator.range.zeros(), data.size <= _EXACT_UP_TO
    for first in range(0, data.size if is_exact else _PROBES, _BLOCK):
        if is_exact:
            probes = np.eye(data.local_size, min(_BLOCK, data.size - first), data.start - first)
        else:
            probes = np.sign(normal(data, first, _BLOCK)) / np.sqrt(_PROBES)
        norms += np.sum((operator @ inverse.solve(jacobian.T @ unexplained(probes))) ** 2, axis=1)
    return norms, float(data.dot(signal, signal))
