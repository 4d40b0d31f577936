"""The shapes of generalised gamma hyperpriors. Equation numbers are Calvetti and Somersalo's (2024)."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from inversion.errors import InputError


def matched_eta(r: float, gamma_eta: float, size: int) -> float:
    """Return the `eta` at which the baseline and the expected variance are those of a gamma hyperprior: (12), (13)."""
    from scipy.optimize import brentq  # slow to load, and few runs need it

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
