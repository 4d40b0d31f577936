"""The shapes and scales of generalised gamma hyperpriors. Equation numbers are Calvetti and Somersalo's (2024)."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln

from inversion.core.parameter import Field
from inversion.core.penalty import Penalty
from inversion.errors import InputError
from inversion.linalg.layout import Array
from inversion.linalg.operators import Identity, Operator
from inversion.linalg.random import normal
from inversion.linalg.seminorm import SeminormInverse

_EXACT_UP_TO = 1024  # data; with more, the columns' norms are estimated from _PROBES random combinations of them
_PROBES = 256
_BLOCK = 32


def matched_eta(r: float, gamma_eta: float, size: int) -> float:
    """Return the `eta` at which the baseline and the expected variance are those of a gamma hyperprior: (12), (13)."""
    wanted = np.log(gamma_eta / (gamma_eta + size / 2 + 1))
    least = 0.0 if r > 0 else size / 2 + 2  # the size of eta at which the expected variance ceases to exist
    try:
        excess = brentq(lambda u: _log_ratio(r, np.exp(u), size) - wanted, -300, 20, xtol=1e-13)
    except ValueError:
        raise InputError(f"Hierarchical: no hyperprior with r = {r} matches eta = {gamma_eta}. Give beta.") from None
    return float(np.sign(r) * (least + np.exp(excess)))


def matched_gamma_eta(r: float, eta: float, size: int) -> float | None:
    """Return the inverse of `matched_eta`, or None if the expected variance is infinite."""
    excess = eta if r > 0 else -eta - size / 2 - 2
    return float((size / 2 + 1) / np.expm1(-_log_ratio(r, excess, size))) if excess > 0 else None


def _log_ratio(r: float, excess: float, size: int) -> float:
    """Return the logarithm of the baseline over the expected variance, for `|eta|` so far above its least value."""
    if r > 0:
        eta, beta, moment = excess, (excess + size / 2 + 1) / r, (excess + size / 2 + 2) / r
    else:
        eta, beta, moment = -excess - size / 2 - 2, (excess + 1) / -r, excess / -r
    return np.log(eta / r) / r + gammaln(beta) - gammaln(moment)


def survey(penalty: Penalty, field: Field, jacobian: Operator, residual: Array, x: Array) -> tuple[Array, float]:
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
