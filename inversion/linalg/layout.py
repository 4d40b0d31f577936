"""How a vector is spread over the ranks.

A vector is a NumPy array of the entries that this rank owns, and a block of vectors is a 2D array with one
vector to a column. Entrywise work is then plain NumPy; whatever needs the other ranks goes through a `Layout`.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from inversion.linalg.counters import tally

Array = NDArray[Any]

# Before Python 3.12 the garbage collector may run while mpi4py 4.1 holds a lock. If it then frees a mesh, and so a
# communicator, that waits for the lock for ever. So those of layouts that are gone stay here until the next is made.
_discarded: list[MPI.Comm] = []


class Former(NamedTuple):
    """The keys under which files of format 1 hold some entries, and the signs that they have there."""

    keys: Array
    signs: Array


class Layout:
    """The share of a vector that this rank owns. Creating one, and every method but `zeros`, is collective.

    A vector that every rank holds whole has a layout on `MPI.COMM_SELF`.

    Args:
        comm: The ranks that share the vector.
        local_size: The number of entries on this rank.
        keys: Computes `keys` when they are first needed. The default is the position in the whole vector.
        former: Computes `former`, if that may differ from `keys`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        local_size: int,
        keys: Callable[[], Array] | None = None,
        former: Callable[[int], Former] | None = None,
    ) -> None:
        if sys.version_info < (3, 12):
            _discarded.clear()
            weakref.finalize(self, _discarded.append, comm)
        self.comm = comm
        self.local_size = int(local_size)
        self.offsets = np.concatenate([[0], np.cumsum(comm.allgather(self.local_size))])
        self.size = int(self.offsets[-1])
        self.start = int(self.offsets[comm.rank])
        self.owned = slice(self.start, self.start + self.local_size)
        self._keys, self._former = keys, former
        self._serial = comm.size == 1

    @classmethod
    def even(cls, comm: MPI.Comm, size: int) -> Layout:
        """Split `size` entries evenly, as PETSc does."""
        return cls(comm, size // comm.size + (comm.rank < size % comm.size))

    @classmethod
    def replicated(cls, size: int) -> Layout:
        """Every rank holds all `size` entries."""
        return cls(MPI.COMM_SELF, size)

    @classmethod
    def joined(cls, parts: Sequence[Layout]) -> Layout:
        """Each rank's shares of `parts`, one after another."""
        if len(parts) == 1:
            return parts[0]

        def join(keys: Sequence[Array]) -> Array:
            return np.concatenate([hash_keys(part, i) for i, part in enumerate(keys)])

        def former(attempt: int) -> Former:
            keys, signs = zip(*(part.former(attempt) for part in parts), strict=True)
            return Former(join(keys), np.concatenate(signs))

        size = sum(part.local_size for part in parts)
        return cls(parts[0].comm, size, lambda: join([part.keys for part in parts]), former)

    @cached_property
    def keys(self) -> Array:
        """A distinct `uint64` for each owned entry, the same on any number of ranks."""
        keys = self._keys() if self._keys else np.arange(self.owned.start, self.owned.stop)
        return np.asarray(keys).astype(np.uint64)

    def former(self, attempt: int = 0) -> Former:
        """Return the names of format 1. They hung on rounding, so each later `attempt` makes another guess."""
        return self._former(attempt) if self._former else Former(self.keys, np.ones(self.local_size))

    def zeros(self, *columns: int) -> Array:
        """Return a zero vector, or a zero block of so many columns."""
        return np.zeros((self.local_size, *columns), order="F")

    def reduce(self, local: Any, op: MPI.Op = MPI.SUM) -> Any:
        """Combine a number or an array, entry by entry, over the ranks."""
        if self._serial:
            return local
        tally["reductions"] += 1
        total = np.array(local, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total, op=op)
        return total if total.ndim else float(total)

    def dot(self, a: Array, b: Array) -> Any:
        """Return `a.T @ b` for vectors or blocks."""
        return self.reduce(a.T @ b)

    def norm(self, a: Array) -> float:
        """Return the Euclidean norm."""
        return float(np.sqrt(self.dot(a, a)))

    def sum(self, a: Array) -> float:
        """Return the sum of the entries, or of any selection of them."""
        return float(self.reduce(np.sum(a)))

    def max(self, a: Array) -> float:
        """Return the largest entry, or minus infinity if there is none."""
        return float(self.reduce(np.max(a, initial=-np.inf), MPI.MAX))

    def min(self, a: Array) -> float:
        """Return the smallest entry, or infinity if there is none."""
        return -self.max(-a)

    def any(self, a: Array | bool) -> bool:
        """Say whether any entry is true, on any rank."""
        return bool(self.reduce(float(np.any(a)), MPI.MAX))

    def gather(self, a: Array) -> Array:
        """Return the whole vector on every rank. Only for vectors that are known to be small."""
        return a if self._serial else np.concatenate(self.comm.allgather(a))


def hash_keys(*parts: Array | int) -> Array:
    """Mix integer arrays into one array of well-spread 64-bit keys, by the SplitMix64 finaliser."""
    state = np.zeros(1, dtype=np.uint64)
    for part in parts:
        state = state + np.asarray(part).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state = state ^ (state >> np.uint64(31))
    return state


def by_row(factors: Array | float, x: Array) -> Array:
    """Multiply each row of a vector or block by its factor."""
    return (factors * x.T).T
