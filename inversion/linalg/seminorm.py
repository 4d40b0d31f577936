"""Solves with the matrix of a penalty that may not see constants."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Action, Diagonal, Operator
from inversion.linalg.pieces import pieces
from inversion.linalg.selected import inverse_diagonal
from inversion.linalg.solve import LinearSolver
from inversion.linalg.sparse import SparseMatrix, add_up, is_coupled

_ROUNDING = 1e-14
_MOST_PIECES = 64  # of a mesh, whose constants are each a dense column


class SeminormInverse:
    """A generalised inverse of a sum of explicit positive semidefinite operators.

    If a constant is in the null space, one entry is held at zero. For a right-hand side that is orthogonal to
    `null`, the answer is then that of the pseudoinverse plus a constant.

    Args:
        components: Entries at each node. Each component has a constant of its own, on each piece of the mesh.
        dimension: That of the mesh.

    Attributes:
        null: The constants in the null space, one to a column.
    """

    def __init__(self, components: int = 1, dimension: int = 2) -> None:
        self._components = components
        self._solver = LinearSolver("prior", dimension=dimension or 2, counted="prior_")
        self._matrix: SparseMatrix | None = None
        self._pieces: list[Array] | None = None

    @property
    def is_exact(self) -> bool:
        """False if `precondition` is a multigrid cycle."""
        return self._matrix is None or self._solver.is_direct

    def update(self, terms: Sequence[Operator], free: Array | None = None) -> None:
        """Set up for these terms, whose sparsity is the same at every call, on the entries that are `free`."""
        layout = terms[0].domain
        self._free = np.ones(layout.local_size, dtype=bool) if free is None else free.copy()
        self.null = layout.zeros(0)
        if not any(map(is_coupled, terms)):
            self._diagonal = sum(term @ np.ones(layout.local_size) for term in terms)
            return
        self._matrix = matrix = add_up(terms, self._matrix)
        diagonal, numbers = matrix.diagonal(), np.arange(layout.owned.start, layout.owned.stop)
        if self._pieces is None:
            count, labels = pieces(matrix)
            self._pieces = [labels == piece for piece in range(count)] if count <= _MOST_PIECES else [labels >= 0]
        for component in range(self._components):
            entries = numbers % self._components == component
            image = matrix @ (1.0 * entries)
            for own in (entries & piece for piece in self._pieces):
                is_unseen = layout.sum(image[own]) <= _ROUNDING * layout.sum(diagonal[own])
                if is_unseen and layout.any(own) and not layout.any(own & ~self._free):
                    self.null = np.column_stack([self.null, own])
                    self._free[numbers == layout.min(1.0 * numbers[own])] = False
        # The shift keeps a mesh of very many pieces solvable.
        shift = add_up([Diagonal(layout, _ROUNDING * diagonal)])
        matrix.mat.axpy(1.0, shift.mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._factor = 1e6 / layout.min(diagonal[diagonal > 0])  # PETSc's test for a zero pivot is absolute
        matrix.mat.zeroRowsColumns(numbers[~self._free].astype(PETSc.IntType), layout.max(diagonal))
        matrix.mat.scale(self._factor)
        self._solver.update(matrix)

    def solve(self, r: Array) -> Array:
        """Apply it to a vector or block."""
        return self._apply(self._solver.solve, r)

    def precondition(self, r: Array) -> Array:
        """Apply it, or one multigrid cycle if the matrix is too large to factorise."""
        return self._apply(self._solver.precondition, r)

    def diagonal(self) -> Array | None:
        """Return its diagonal, or None if that costs too much."""
        if self._matrix is None:
            return self._free / self._diagonal
        diagonal = inverse_diagonal(self._matrix.rows(), self._matrix.domain)
        return None if diagonal is None else diagonal * self._factor * self._free

    def _apply(self, solve: Action, r: Array) -> Array:
        if self._matrix is None:
            return by_row(self._free / self._diagonal, r)
        return by_row(self._factor * self._free, solve(by_row(self._free, r)))
