"""Integration from zero, by the rectangle rule at `j / n`."""

import numpy as np

import inversion


def build(setup, n=50):
    return inversion.LinearModel(np.tri(n) / n, comm=setup.comm)
