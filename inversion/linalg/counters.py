"""Running totals of the work this process has done. A run reports the difference between two readings."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

tally: defaultdict[str, int] = defaultdict(int)
"""Factorisations, solves, Hessian products and global reductions, by name."""

_compiling = [0.0]


def numerical_clock() -> float:
    """Return wall-clock seconds that stand still while forms are compiled."""
    return time.perf_counter() - _compiling[0]


@contextmanager
def compiling() -> Iterator[None]:
    """Stop `numerical_clock` for the length of the block."""
    stopped_at = numerical_clock()
    try:
        yield
    finally:
        _compiling[0] = time.perf_counter() - stopped_at
