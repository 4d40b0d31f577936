"""The levels and the score of the Kuopio Tomography Challenge 2023, and the scripts of models/ktc2023."""

import importlib
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "models" / "ktc2023"))
instrument, method, tank = map(importlib.import_module, ("instrument", "reconstruct", "tank"))

LEVELS = range(1, 8)

_offsets = np.subtract.outer(np.arange(256), np.arange(256))
_WINDOW = np.exp(-((_offsets / 80) ** 2) / 2) * (np.abs(_offsets) <= 160)
_WINDOW /= _WINDOW.sum(axis=1, keepdims=True)


def masked(voltages, currents, level):
    """Return the voltages with NaN for all that need one of the first `2 (level - 1)` electrodes."""
    removed, kept = 2 * (level - 1), voltages.copy()
    kept[currents[:, :removed].any(axis=1)] = kept[:, :removed] = np.nan
    return kept


def score(truth, result):
    """Return the structural similarity of two class images, averaged over the classes 1 and 2."""

    def similarity(t, r):
        a, b, both = (_WINDOW @ mask @ _WINDOW.T for mask in (t, r, t & r))
        means = (2 * a * b + 1e-4) / (a**2 + b**2 + 1e-4)
        return np.mean(means * (2 * (both - a * b) + 9e-4) / (a - a**2 + b - b**2 + 9e-4))

    return float(np.mean([similarity(truth == kind, result == kind) for kind in (1, 2)]))
