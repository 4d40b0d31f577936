"""The exact diagonal of a sparse matrix's inverse, without solving for every unit vector.

In a banded ordering the matrix is block tridiagonal. One sweep down forms the Schur complements, and one sweep up
the diagonal blocks of the inverse. With blocks of size `b` that costs `n * b**2`: little in 1D and 2D.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from inversion.linalg.layout import Array, Layout
from inversion.parallel import together

_MOST_UNKNOWNS = 200_000  # one rank holds the matrix
_MOST_WORK = 4e9  # the sum of the cubes of the blocks' sizes: a few seconds
_LEAST_BLOCK = 32


def inverse_diagonal(rows: scipy.sparse.csr_array, layout: Layout) -> Array | None:
    """Return this rank's part of the diagonal of a symmetric matrix's inverse, or None if that costs too much."""
    if layout.size > _MOST_UNKNOWNS:
        return None
    comm = layout.comm
    pieces, shares = comm.gather((rows, layout.keys)), [None] * comm.size
    with together(comm):
        if pieces:
            matrix = scipy.sparse.csr_array(scipy.sparse.vstack([piece for piece, _ in pieces]))
            order = np.argsort(np.concatenate([keys for _, keys in pieces]))  # so that no partition changes the cost
            order = order[reverse_cuthill_mckee(matrix[order][:, order].sorted_indices(), symmetric_mode=True)]
            diagonal = _sweep(matrix[order][:, order])
            if diagonal is not None:
                shares = np.split(diagonal[np.argsort(order)], layout.offsets[1:-1])
    return comm.scatter(shares)


def _sweep(matrix: scipy.sparse.csr_array) -> Array | None:
    size, ends = matrix.shape[0], [0]
    reach = np.maximum.accumulate(np.maximum.reduceat(matrix.indices, matrix.indptr[:-1]))
    while (end := ends[-1]) < size:
        ends.append(min(size, max(end + _LEAST_BLOCK, reach[end - 1] + 1 if end else 0)))
    if np.sum(np.diff(ends) ** 3.0) > _MOST_WORK:
        return None
    blocks = [slice(*pair) for pair in pairwise(ends)]
    couplings = [matrix[below, block] for block, below in pairwise(blocks)]
    inverses = [np.linalg.inv(matrix[blocks[0], blocks[0]].toarray())]
    for block, coupling in zip(blocks[1:], couplings, strict=True):
        inverses.append(np.linalg.inv(matrix[block, block].toarray() - coupling @ (coupling @ inverses[-1]).T))
    covariance = inverses.pop()
    diagonals = [covariance.diagonal().copy()]
    for inverse, coupling in zip(reversed(inverses), reversed(couplings), strict=True):
        gain = coupling @ inverse
        covariance = inverse + gain.T @ covariance @ gain
        diagonals.append(covariance.diagonal().copy())
    return np.concatenate(diagonals[::-1])
