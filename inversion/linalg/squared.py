"""The square of an elliptic operator, which is applied and inverted through its factors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Diagonal, Operator, Scaled
from inversion.linalg.selected import inverse_diagonal
from inversion.linalg.solve import LinearSolver
from inversion.linalg.sparse import SparseMatrix, add_up


class Squared(SparseMatrix):
    """The sparse matrix `D A M^-1 A D`, for a definite `A` and diagonal `M` and `D`.

    Going through `A` loses half as many digits, and multigrid suits `A` far better than its square.

    Args:
        solver: One that is set up for `A`.
        mass: The entries of `M`.
        scale: Those of `D`.

    Attributes:
        root: `M^-1/2 A D`.
    """

    def __init__(self, solver: LinearSolver, mass: Array, scale: Array) -> None:
        self._solver, self._mass, self._scale = solver, mass, scale
        layout = solver.matrix.domain
        self.root = Diagonal(layout, mass**-0.5) @ solver.matrix @ Diagonal(layout, scale)
        square = add_up([Diagonal(layout, scale)]).gram(solver.matrix.gram(Diagonal(layout, 1 / mass)))
        assert isinstance(square, SparseMatrix)
        super().__init__(square.mat, layout, layout)

    def apply(self, x: Array) -> Array:
        return self.root.transpose(self.root @ x)

    def transpose(self, y: Array) -> Array:
        return self.apply(y)

    def solve(self, b: Array) -> Array:
        """Apply the inverse, by two solves with `A`."""
        solve = self._solver.solve
        return by_row(1 / self._scale, solve(by_row(self._mass, solve(by_row(1 / self._scale, b)))))

    def inverse_diagonal(self) -> Array | None:
        """Return the diagonal of the inverse, if that is affordable."""
        diagonal = sandwich_diagonal(self._solver.matrix, self._mass)
        return None if diagonal is None else diagonal / self._scale**2


def sandwich_diagonal(matrix: SparseMatrix, mass: Array) -> Array | None:
    """Return the diagonal of `A^-1 M A^-1`, if affordable: the derivative of `(A - t M)^-1`, by a complex step."""
    layout = matrix.domain
    step = 1e-30 * layout.min(matrix.diagonal() / mass)
    diagonal = inverse_diagonal(matrix.rows() - 1j * step * add_up([Diagonal(layout, mass)]).rows(), layout)
    return None if diagonal is None else np.imag(diagonal) / step


def lone_square(terms: Sequence[Operator]) -> tuple[float, Squared] | None:
    """Return the weight and the matrix if a sum of operators is just a multiple of a `Squared`."""
    if len(terms) == 1 and isinstance(terms[0], Scaled) and isinstance(terms[0].inner, Squared):
        return terms[0].factor, terms[0].inner
    return None
