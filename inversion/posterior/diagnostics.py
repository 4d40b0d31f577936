"""Whether chains have mixed: split R-hat and the effective sample size.

Source: Gelman, Carlin, Stern, Dunson, Vehtari and Rubin, "Bayesian Data Analysis", third edition (2013), chapter 11.
The autocorrelations are summed by Geyer's initial monotone sequence. All entries of a field are treated at once.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from inversion.linalg.layout import Array

_MOST_R_HAT = 100.0  # for chains that never moved
_CHUNK = 256


def mixing(draws: Array) -> tuple[Array, Array]:
    """Return the R-hat and the effective sample size of each entry, from an array (chains, draws, entries)."""
    chunks = [_mixing(draws[:, :, first : first + _CHUNK]) for first in range(0, draws.shape[2], _CHUNK)]
    r_hat, ess = np.hstack([np.zeros((2, 0)), *chunks])
    return r_hat, ess


def _mixing(draws: Array) -> Array:
    n = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :n], draws[:, -n:]]) - draws[0, 0]
    means = halves.mean(axis=1, keepdims=True)
    power = np.mean(np.abs(scipy.fft.rfft(halves - means, 2 * n, axis=1)) ** 2, axis=0)
    autocovariance = scipy.fft.irfft(power, axis=0)[:n] / n
    within, pooled = autocovariance[0] * n / (n - 1), autocovariance[0] + means[:, 0].var(axis=0, ddof=1)
    moved = within > pooled / _MOST_R_HAT**2
    r_hat = np.sqrt(np.divide(pooled, within, out=np.full_like(pooled, _MOST_R_HAT**2), where=moved))
    correlation = 1 - np.divide(within - autocovariance, pooled, out=np.zeros_like(autocovariance), where=moved)
    correlation[0] = 1
    pairs = np.minimum.accumulate(correlation[: n - 1 : 2] + correlation[1::2], axis=0)
    return np.array([r_hat, len(halves) * n / np.maximum(2 * pairs.clip(0).sum(axis=0) - 1, 1)])
