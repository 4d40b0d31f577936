"""Checks of a solver's settings."""

from __future__ import annotations

from numbers import Real

import numpy as np

from inversion.errors import InputError
from inversion.solvers.base import Solver


def require_positive(solver: Solver, *names: str) -> None:
    """Refuse each of these settings unless it is None or a finite number above zero."""
    for name in names:
        value = getattr(solver, name)
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"{solver.name}: {name} must be a positive number, not {value!r}.")
