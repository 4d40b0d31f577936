"""The priors' Hessian as a preconditioner, which makes CG counts independent of the mesh."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from inversion.core.objective import Objective
from inversion.core.unknowns import Part
from inversion.linalg.layout import Array, by_row
from inversion.linalg.methods import Method
from inversion.linalg.operators import Diagonal, Embedded, Operator
from inversion.linalg.random import normal
from inversion.linalg.solve import LinearSolver
from inversion.linalg.sparse import SparseMatrix, add_up, is_coupled, is_explicit
from inversion.linalg.squared import lone_square


class PriorPreconditioner:
    """An approximate inverse of a sum of penalty Hessians, field by field.

    Sparse Hessians are factorised, or given a multigrid cycle if they are large (PETSc options prefix `prior_`).
    """

    def __init__(self, objective: Objective, method: Method = "auto") -> None:
        self._objective = objective
        mass = objective.unknowns.mass
        self._fields = [_FieldInverse(part, part.select @ mass, method) for part in objective.unknowns.parts]

    def update(self, hessians: Sequence[Operator], misfit: Operator | None = None, free: Array | None = None) -> None:
        """Set up for these Hessians, whose sparsity must be the same at every call.

        Args:
            misfit: The misfit's Hessian. It sets the scale of a field that has no prior.
            free: Restricts the operator to these entries of `x`; the others come out as zero.
        """
        for field in self._fields:
            select = field.part.select
            own = [h.inner for h in hessians if isinstance(h, Embedded) and h.selection is select]
            own += [
                h if len(self._fields) == 1 else select @ h @ select.T for h in hessians if not isinstance(h, Embedded)
            ]
            field.update(own, misfit and select @ misfit @ select.T, None if free is None else select @ free)

    def __call__(self, r: Array) -> Array:
        """Apply it to a vector or block."""
        if len(self._fields) == 1:
            return self._fields[0].solve(r)
        return np.concatenate([field.solve(field.part.select @ r) for field in self._fields])

    def metric(self, step: Array) -> Array:
        """Apply the operator that this inverts."""
        return np.concatenate([field.apply(field.part.select @ step) for field in self._fields])


class _FieldInverse:
    def __init__(self, part: Part, mass: Array, method: Method) -> None:
        self.part, self._mass, self._layout = part, mass, part.select.range
        self._solver = LinearSolver("prior", method, dimension=part.field.dimension or 2, counted="prior_")
        self._matrix: SparseMatrix | None = None

    def update(self, terms: Sequence[Operator], misfit: Operator | None, free: Array | None) -> None:
        layout, self._free = self._layout, free
        self._square = lone_square(terms) if free is None else None
        if self._square:
            return
        self._diagonal = sum((self._row_sizes(term) for term in terms if not is_coupled(term)), layout.zeros())
        coupled = [term for term in terms if is_coupled(term)]
        if not coupled:
            if not layout.any(self._diagonal > 0):
                self._diagonal = self._mass * self._scale_of(misfit)
            self._diagonal = np.maximum(
                self._diagonal, 1e-14 * self._mass * layout.min((self._diagonal / self._mass)[self._diagonal > 0])
            )
            return
        self._matrix = matrix = add_up([*coupled, Diagonal(layout, self._diagonal)], self._matrix)
        self._lift_constants(matrix)
        if free is not None:
            fixed = (layout.start + np.flatnonzero(~free)).astype(PETSc.IntType)
            matrix.mat.zeroRowsColumns(fixed, layout.max(matrix.diagonal()))
        self._solver.update(matrix)

    def apply(self, step: Array) -> Array:
        if self._square:
            return self._square[0] * (self._square[1] @ step)
        return self._diagonal * step if self._matrix is None else self._matrix @ step

    def solve(self, r: Array) -> Array:
        if self._square:
            return self._square[1].solve(r) / self._square[0]
        r = r if self._free is None else by_row(self._free, r)
        z = by_row(1 / self._diagonal, r) if self._matrix is None else self._solver.precondition(r)
        return z if self._free is None else by_row(self._free, z)

    def _lift_constants(self, matrix: SparseMatrix) -> None:
        """A seminorm does not see constants. Give them a curvature well below that of the smoothest other field."""
        layout, diagonal = self._layout, matrix.diagonal()
        if layout.sum(matrix @ np.ones(layout.local_size)) < 1e-14 * layout.sum(diagonal):
            typical = layout.size / layout.sum(self._mass / np.maximum(diagonal, 1e-300))
            shift = matrix.mat.createVecLeft()
            shift.array_w[:] = 0.1 * typical * layout.size ** (-2 / (self.part.field.dimension or 1)) * self._mass
            matrix.mat.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
            shift.destroy()

    def _row_sizes(self, term: Operator) -> Array:
        """Return the diagonal of a diagonal operator, and for a matrix-free one an estimate of its rows' norms."""
        if is_explicit(term):
            return term @ np.ones(self._layout.local_size)
        return np.sqrt(np.mean((term @ np.sign(normal(self._layout, 0, 6))) ** 2, axis=1))

    def _scale_of(self, misfit: Operator | None) -> float:
        """Return a curvature per unit of mass well below the misfit's, as a weak prior would have."""
        ones = np.ones(self._layout.local_size)
        curvature = abs(self._layout.dot(ones, misfit @ ones)) if misfit else 0.0
        return 1e-6 * curvature / self._layout.sum(self._mass) or 1.0
