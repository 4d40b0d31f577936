"""Running totals of the work this process has done. A run reports the difference between two readings."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

tally: defaultdict[str, int] = defaultdict(int)
"""Factorisations, solves, Hessian products and global reductions, by name."""

_paused = [0.0]


def numerical_clock() -> float:
    """Return wall-clock seconds that stand still while forms are compiled and checkpoints written."""
    return time.perf_counter() - _paused[0]


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Stop `numerical_clock` for the length of the block."""
    stopped_at = numerical_clock()
    try:
        yield
    finally:
        _paused[0] = time.perf_counter() - stopped_at
