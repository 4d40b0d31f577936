"""SciPy matrices whose columns are spread over the ranks."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from scipy.sparse import csc_array, csr_array

from inversion.linalg.exchange import Route
from inversion.linalg.layout import Array


class HaloMatrix:
    """This rank's `rows` of a matrix, with global column numbers; rank r owns the columns from `offsets[r]` on.

    Unlike a PETSc matrix it multiplies a whole block in one pass and one exchange, and it does not communicate
    at all if no rank needs another's entries.
    """

    def __init__(self, comm: MPI.Comm, rows: csr_array, offsets: Array) -> None:
        self._route = None
        if comm.size > 1:
            start, self._owned = int(offsets[comm.rank]), int(offsets[comm.rank + 1] - offsets[comm.rank])
            columns = rows.indices - start
            foreign = (columns < 0) | (columns >= self._owned)
            halo, position = np.unique(rows.indices[foreign], return_inverse=True)
            columns[foreign] = self._owned + position
            rows = csr_array((rows.data, columns, rows.indptr), (rows.shape[0], self._owned + len(halo)))
            if comm.allreduce(len(halo)):
                self._route = Route(comm, np.searchsorted(offsets, halo, side="right") - 1)
                self._lent = self._route.send(halo) - start
                count = len(self._lent)
                self._add_back = csc_array((np.ones(count), self._lent, np.arange(count + 1)), (self._owned, count))
        self._rows, self._transposed = rows, rows.T

    def apply(self, x: Array) -> Array:
        """Multiply a vector or block."""
        if self._route:
            x = np.concatenate([x, self._route.reply(x[self._lent])])
        return self._rows @ x

    def transpose(self, y: Array) -> Array:
        """Multiply a vector or block by the transpose."""
        x = self._transposed @ y
        if self._route:
            return x[: self._owned] + self._add_back @ self._route.send(x[self._owned :])
        return x
