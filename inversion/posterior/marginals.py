"""Coordinates in which a Besov or l1 prior is a standard Gaussian.

Such a prior makes its coefficients independent, with the densities `exp(-rate * |x|**p)`. Each is then a fixed
increasing function of a standard normal `u`: Chen, Dunlop, Papaspiliopoulos and Stuart, "Dimension-robust MCMC in
Bayesian inverse problems" (2018). The energy `rate * |x|**p` has the gamma distribution of shape `1 / p`, and the map
gives it the tail probability of `|u|`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from inversion.linalg.layout import Array

_FAR = 600.0  # an energy a little short of that whose tail probability underflows
_SWEEPS = 6  # of a fixed-point iteration that gains three digits in each


@dataclass(frozen=True)
class Marginals:
    """The map from `u` to `x` on some `entries` of the unknowns."""

    entries: Array
    rates: Array
    p: float

    def unknowns(self, u: Array) -> tuple[Array, Array]:
        """Return `x` and its derivative."""
        p, log_tail = self.p, np.minimum(special.log_ndtr(-np.abs(u)) + np.log(2), 0)
        energy = -log_tail if p == 1 else _energy(1 / p, log_tail)
        unit = self.rates ** (-1 / p)
        slope = unit * special.gamma(1 + 1 / p) * np.sqrt(2 / np.pi) * np.exp(energy - u**2 / 2)
        return np.sign(u) * unit * energy ** (1 / p), slope

    def coordinates(self, x: Array) -> Array:
        """Return `u`."""
        energy = self.rates * np.abs(x) ** self.p
        log_tail = -energy if self.p == 1 else _log_tail(1 / self.p, energy)
        return -np.sign(x) * special.ndtri_exp(log_tail - np.log(2))


def _log_tail(shape: float, energy: Array) -> Array:
    """Return the logarithm of `gammaincc`, also where that underflows."""
    log_tail, far = np.log(special.gammaincc(shape, np.minimum(energy, _FAR))), energy > _FAR
    log_tail[far] = np.log(special.hyperu(1 - shape, 1 - shape, energy[far])) - special.gammaln(shape) - energy[far]
    return log_tail


def _energy(shape: float, log_tail: Array) -> Array:
    """Invert `_log_tail`, whose slope is nearly -1 far out."""
    energy, far = special.gammainccinv(shape, np.exp(np.maximum(log_tail, -_FAR))), log_tail < -_FAR
    for _ in range(_SWEEPS if far.any() else 0):
        energy[far] += _log_tail(shape, energy[far]) - log_tail[far]
    return energy
