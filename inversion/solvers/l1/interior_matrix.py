"""The matrix of an interior-point iteration: `hessian + diag(barrier) + rows.T @ diag(stiffness) @ rows`.

It is dense as a rule. But bounds that hold over much of the domain bring nearly all wavelets into the working set,
far more than there are data. The matrix is then a sparse one plus the few columns of the data, and is factorised so.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from inversion.errors import SolveError
from inversion.linalg import kernels
from inversion.linalg.layout import Array, Layout, by_row
from inversion.linalg.multifrontal import Multifrontal
from inversion.linalg.sparse import SparseMatrix

_JITTERS = 1e-14 * 100.0 ** np.arange(8)  # of the diagonal: the first that keeps the matrix definite is taken
_DENSE, _OVERHEAD = 200, 2e5  # a sparse multiplication costs so many of BLAS, and a sparse product so many to start
_LEAST_SIZE, _LEAST_RATIO = 350, 2.5  # from which sparsity pays: the unknowns, and their ratio to the columns
_SHIFT = 1e-10  # of the Hessian's diagonal: the sparse part must not be much weaker, or Woodbury's formula leaves noise
_ROWS_AT_ONCE = 48  # few enough to touch few unknowns, and enough for BLAS


class Hessian(NamedTuple):
    """`matrix + diag(damping)`. The `terms`, if known, are such that `matrix = columns @ diag(signs) @ columns.T`."""

    matrix: Array
    damping: Array
    terms: tuple[Array, Array] | None


def interior_matrix(hessian: Hessian, costs: Array, rows: Any, layout: Layout) -> DenseMatrix | SparsePlusColumns:
    """Return the cheaper kind, for unknowns in units of their `costs`. The ranks of `layout` share the `rows`."""
    is_wide = hessian.terms is not None and len(costs) >= max(_LEAST_SIZE, _LEAST_RATIO * len(hessian.terms[1]))
    if is_wide and layout.any(rows.shape[0] > 0) and kernels.are_available(layout.comm):
        return SparsePlusColumns(hessian, costs, rows, layout)
    return DenseMatrix(hessian, costs, rows, layout)


class DenseMatrix:
    """Factorised by Cholesky's method.

    Attributes:
        rows: This rank's, in the form that is the quicker to multiply by.
    """

    def __init__(self, hessian: Hessian, costs: Array, rows: Any, layout: Layout) -> None:
        self._hessian = (hessian.matrix + np.diag(hessian.damping)) / np.outer(costs, costs)
        sparse_cost = _DENSE * (np.sum(np.diff(rows.indptr) ** 2.0) + _OVERHEAD)
        self.rows = rows.toarray() if rows.shape[0] * rows.shape[1] ** 2 < sparse_cost else rows
        self._layout, self._has_rows = layout, layout.any(rows.shape[0] > 0)

    def curvature(self, d: Array) -> Array:
        """Apply the Hessian alone."""
        return self._hessian @ d

    def factorise(self, barrier: Array, stiffness: Array) -> None:
        """Take these values."""
        rows = self.rows
        if not self._has_rows:
            matrix = self._hessian.copy()
        elif isinstance(rows, np.ndarray):
            scaled = by_row(np.sqrt(stiffness), rows)
            matrix = self._hessian + self._layout.reduce(scaled.T @ scaled)
        else:
            matrix = self._hessian + self._layout.reduce((rows.T @ rows.multiply(stiffness[:, None])).toarray())
        diagonal = matrix.diagonal() + barrier
        diagonal[diagonal == 0] = 1.0
        for jitter in _JITTERS:
            np.fill_diagonal(matrix, diagonal * (1 + jitter))
            self._factor, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, clean=False)
            if not failed:
                return

    def solve(self, b: Array) -> Array:
        """Apply the inverse."""
        return scipy.linalg.lapack.dpotrs(self._factor, b, lower=True)[0]


class SparsePlusColumns:
    """The same by a sparse factorisation, which every rank holds whole, and Woodbury's formula."""

    def __init__(self, hessian: Hessian, costs: Array, rows: Any, layout: Layout) -> None:
        assert hessian.terms
        self._columns, self._signs = np.ascontiguousarray(by_row(1 / costs, hessian.terms[0])), hessian.terms[1]
        self._damping, self._shift = hessian.damping / costs**2, _SHIFT * np.sum(self._columns**2, axis=1)
        self.rows, self._layout, self._whole = rows, layout, Layout.replicated(len(costs))
        self._gram = _WeightedGram(rows, layout)
        self._sparse = Multifrontal(3, definite=True)  # the order of a 3D mesh's graph suits that of wavelets

    def curvature(self, d: Array) -> Array:
        """Apply the Hessian alone."""
        return self._columns @ (self._signs * (d @ self._columns)) + self._damping * d

    def factorise(self, barrier: Array, stiffness: Array) -> None:
        """Take these values."""
        matrix, on_diagonal = self._gram(stiffness), self._gram.on_diagonal
        diagonal = matrix.data[on_diagonal] + barrier + self._damping + self._shift
        diagonal[diagonal == 0] = 1.0
        for jitter in _JITTERS:
            matrix.data[on_diagonal] = diagonal * (1 + jitter)
            try:
                self._sparse.update(SparseMatrix.from_rows(matrix, self._whole, self._whole))
                break
            except SolveError:
                continue
        self._solved = self._sparse.solve(self._columns)
        self._small = scipy.linalg.lu_factor(np.diag(self._signs) + self._columns.T @ self._solved, check_finite=False)

    def solve(self, b: Array) -> Array:
        """Apply the inverse."""
        explained = scipy.linalg.lu_solve(self._small, b @ self._solved, check_finite=False)
        return self._sparse.solve(b - self._columns @ explained)


class _WeightedGram:
    """Computes `rows.T @ diag(weights) @ rows` over all ranks, always with one pattern, from small dense blocks.

    Attributes:
        on_diagonal: Where the diagonal is among the entries.
    """

    def __init__(self, rows: Any, layout: Layout) -> None:
        size, ones = rows.shape[1], scipy.sparse.csr_array(rows.astype(bool))
        self._pattern = scipy.sparse.csr_array(layout.comm.allreduce(ones.T @ ones) + scipy.sparse.eye_array(size))
        self._pattern.sort_indices()
        places = np.full((size, size), self._pattern.nnz, np.intc)
        places[self._pattern.nonzero()] = np.arange(self._pattern.nnz)
        self.on_diagonal, self._layout = places.diagonal().copy(), layout
        self._blocks = [(some, *_dense_part(rows[some])) for some in _neighbourhoods(ones, np.arange(rows.shape[0]))]
        targets = [places[np.ix_(touched, touched)].ravel() for _, touched, _ in self._blocks]
        self._targets = np.concatenate([np.zeros(0, int), *targets])

    def __call__(self, weights: Array) -> Any:
        products = [(block.T @ by_row(weights[some], block)).ravel() for some, _, block in self._blocks]
        values = np.bincount(self._targets, np.concatenate([[], *products]), self._pattern.nnz + 1)[:-1]
        self._pattern.data = self._layout.reduce(values.astype(float, copy=False))
        return self._pattern


def _neighbourhoods(ones: Any, numbers: Array) -> list[Array]:
    """Divide rows into small groups that touch few unknowns: again and again, by the unknown that halves them best."""
    if len(numbers) <= _ROWS_AT_ONCE:
        return [numbers] if len(numbers) else []
    part = ones[numbers]
    column = np.argmin(np.abs(np.bincount(part.indices, minlength=1) - len(numbers) / 2))
    touches = part @ np.eye(1, part.shape[1], int(column))[0] > 0
    if not len(numbers) / 8 < touches.sum() < len(numbers) * 7 / 8:
        touches = np.arange(len(numbers)) < len(numbers) / 2
    return _neighbourhoods(ones, numbers[touches]) + _neighbourhoods(ones, numbers[~touches])


def _dense_part(rows: Any) -> tuple[Array, Array]:
    touched = np.unique(rows.indices)
    return touched, rows[:, touched].toarray()
