"""Matrices that leave a level or a rigid motion free, as under pure Neumann conditions or in an enclosed flow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from inversion.errors import SolveError
from inversion.linalg.agreed import agreed
from inversion.linalg.layout import Array, Layout, by_row
from inversion.linalg.sparse import SparseMatrix

_CANCELLED = 1e-13  # a product that is so much smaller than its terms is rounding error
_TRACE = 1e-10  # a share of a mode or a load that rounding alone can explain
_IMBALANCE = 1e-3  # of the loads; up to this it is put down to quadrature, and spread over the body


@dataclass(frozen=True)
class Modes:
    """The states that an operator may fail to resist.

    Attributes:
        vectors: The level of each component, and the rigid rotations, as a block.
        mass: Each entry's weight in a mean.
        are_held: Whether Dirichlet conditions make it so unlikely that one look at the matrix will do.
    """

    vectors: Array
    mass: Array
    are_held: bool


def rough(layout: Layout) -> Array:
    """Return a fixed vector with entries between -1 and 1 that follow no pattern."""
    return np.sin(np.arange(layout.owned.start, layout.owned.stop) ** 2.0)


def balance(matrix: SparseMatrix) -> Array:
    """Return the scales `s` that make the entries of `s A s` of order one, whatever the units of the unknowns."""
    diagonal = np.abs(matrix.diagonal())
    missing = diagonal == 0
    if matrix.domain.any(missing):  # a multiplier's scale is that of the Schur complement
        rows = matrix.rows()
        squares = SparseMatrix.from_rows(rows * rows, matrix.domain, matrix.range)
        diagonal[missing] = (squares @ (~missing / np.where(missing, 1, diagonal)))[missing]
        squares.mat.destroy()
    return np.where(diagonal > 0, diagonal, 1) ** -0.5


def free_modes(matrix: SparseMatrix, modes: Modes) -> Array:
    """Return a basis of the combinations of `modes` that the matrix and its transpose both send to zero."""
    layout, vectors, scales = matrix.domain, modes.vectors, balance(matrix)
    terms = by_row(scales, matrix @ by_row(rough(layout), vectors))
    sizes = np.sqrt(layout.reduce(np.sum(terms**2, axis=0)))
    if not sizes.any():
        return layout.zeros(0)
    vectors = vectors[:, sizes > 0] / sizes[sizes > 0]
    images = np.vstack([by_row(scales, matrix @ vectors), by_row(scales, matrix.T @ vectors)])
    _, singular, directions = agreed(layout.comm, np.linalg.svd, layout.gather(np.linalg.qr(images, mode="r")))
    shares = directions[: len(singular)][singular < _CANCELLED].T
    return vectors @ np.where(np.abs(shares) > _TRACE, shares, 0)


class NullSpace:
    """Solves with a matrix whose null space is spanned by `basis`, for the solution that has no mean along it.

    One unknown for each free mode is held at zero to give a regular matrix, and the modes are then taken out. The
    load is treated by the transposed steps, so adjoints stay exact.
    """

    def __init__(self, matrix: SparseMatrix, basis: Array, mass: Array) -> None:
        self._layout = layout = matrix.domain
        gram = layout.dot(basis, by_row(mass, basis))
        self.basis = basis @ np.linalg.inv(np.linalg.cholesky(gram)).T
        self._means, self._scales, self._allowed = by_row(mass, self.basis), balance(matrix), 0.0
        own = _independent_rows(self.basis)
        numbers = layout.gather(layout.start + own)
        self._held = numbers[agreed(layout.comm, _independent_rows, layout.gather(self.basis[own]))]
        self._held = self._held[(layout.start <= self._held) & (self._held < layout.owned.stop)]
        self._regular = SparseMatrix(matrix.mat.copy(), layout, layout)

    def spans(self, basis: Array) -> bool:
        """Say whether another matrix has this null space."""
        rest = self.centred(basis)
        return basis.shape == self.basis.shape and self._layout.sum(rest**2) < 1e-20 * self._layout.sum(basis**2)

    def regular(self, matrix: SparseMatrix) -> SparseMatrix:
        """Return the matrix with the held unknowns' rows and columns cleared."""
        matrix.mat.copy(self._regular.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._regular.mat.zeroRowsColumns(self._held.astype(PETSc.IntType), self._layout.max(matrix.diagonal()))
        return self._regular

    def load(self, b: Array) -> Array:
        """Return the load for the regular matrix."""
        balanced = b - self._means @ self._layout.dot(self.basis, b)
        balanced[self._held - self._layout.start] = 0
        return balanced

    def centred(self, x: Array) -> Array:
        """Take the free modes out of a solution."""
        return x - self.basis @ self._layout.dot(self._means, x)

    def require_balance(self, b: Array, name: str) -> None:
        """Refuse a load that has no solution. The last loads of Newton's method are measured against its first."""
        layout, scales = self._layout, self._scales
        rounding = _TRACE * layout.max(np.abs(by_row(scales, b))) * layout.sum(np.abs(by_row(1 / scales, self.basis)))
        self._allowed = max(self._allowed, rounding, _IMBALANCE * np.max(layout.dot(np.abs(self.basis), np.abs(b))))
        if np.max(np.abs(layout.dot(self.basis, b))) > self._allowed:
            raise SolveError(
                f"The {name} matrix is singular: nothing fixes the level or the position of the state, and the "
                "sources do not add up to zero. Add a boundary condition, or balance the sources."
            )


def _independent_rows(block: Array) -> Array:
    return scipy.linalg.qr(block.T, mode="r", pivoting=True)[1][: block.shape[1]].astype(int)
