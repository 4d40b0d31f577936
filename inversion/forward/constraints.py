"""Dirichlet conditions, and degrees of freedom that share one unknown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from inversion.errors import InputError
from inversion.fem.compat import acts_on
from inversion.fem.field import MeshField
from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Diagonal, Operator
from inversion.linalg.sparse import SparseMatrix, as_sparse


def checked_bcs(bcs: Any, space: dolfinx.fem.FunctionSpace) -> list[dolfinx.fem.DirichletBC]:
    """Return a user's Dirichlet conditions as a list, or say what is wrong with them."""
    conditions = [] if bcs is None else list(bcs) if isinstance(bcs, Sequence) else [bcs]
    for bc in conditions:
        if not isinstance(bc, dolfinx.fem.DirichletBC):
            raise InputError(f"bcs must be a list of dolfinx.fem.dirichletbc(...), but it has a {type(bc).__name__}.")
        if not acts_on(bc, space):
            raise InputError(
                "A Dirichlet condition is on another function space than the state. "
                "Make it with the very space that is given as `state`, or with a subspace of it."
            )
    return conditions


class Constraints:
    """Writes every admissible state as `lift(bcs) + extend @ x`.

    `x` has the layout of the state. Its fixed entries, and all but one of each tied set, are unused: they are
    zero, and their rows of a reduced matrix are those of the identity.

    Args:
        ties: Arrays of local degrees of freedom. Each, together with its parts on other ranks, shares one unknown.
    """

    def __init__(self, field: MeshField, bcs: Sequence[dolfinx.fem.DirichletBC], ties: Sequence[Array] = ()) -> None:
        self._field, layout = field, field.layout
        self.fixed = ~np.isnan(self._apply(bcs, np.nan))
        self._fixed_rows = np.flatnonzero(self.fixed)
        self.extend: Operator = Diagonal(layout, 1.0 * ~self.fixed)
        self._reduced: SparseMatrix | None = None
        self.is_tied = len(ties) > 0
        if self.is_tied:
            own = np.arange(layout.owned.start, layout.owned.stop)
            leader = own.copy()
            members = [dofs[dofs < layout.local_size] for dofs in (np.asarray(tie, dtype=int) for tie in ties)]
            firsts = layout.reduce(np.array([own[d].min(initial=layout.size) for d in members]), MPI.MIN)
            for dofs, first in zip(members, firsts, strict=True):
                leader[dofs] = first
            self.extend = SparseMatrix.from_entries(own, leader, 1.0 * ~self.fixed, layout, layout)
            self._unused = as_sparse(Diagonal(layout, 1.0 * (self.fixed | (leader != own))))

    def lift(self, bcs: Sequence[dolfinx.fem.DirichletBC]) -> Array:
        """Return the state that has the boundary values of `bcs`, and is zero elsewhere."""
        return self._apply(bcs, 0.0)

    def fixes_the_same(self, bcs: Sequence[dolfinx.fem.DirichletBC]) -> bool:
        """Say whether `bcs` fix the same degrees of freedom."""
        return not self._field.layout.any(self.fixed == np.isnan(self._apply(bcs, np.nan)))

    def reduce(self, matrix: SparseMatrix) -> SparseMatrix:
        """Return the matrix that acts on `x`, given the one assembled with the Dirichlet conditions."""
        if not self.is_tied:
            return matrix
        assert isinstance(self.extend, SparseMatrix) and self._unused
        reduced = matrix.mat.ptap(self.extend.mat)
        reduced.axpy(1.0, self._unused.mat)
        if self._reduced is None:
            self._reduced = SparseMatrix(reduced, matrix.domain, matrix.range)
        else:  # the solver keeps its symbolic factorisation if it sees the same matrix again
            reduced.copy(self._reduced.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            reduced.destroy()
        return self._reduced

    def clear(self, x: Array) -> Array:
        """Set the fixed entries of a vector or block to zero, in place, and return it."""
        x[self._fixed_rows] = 0
        return x

    def with_values(self, state: Array, lift: Array) -> Array:
        """Return `state` with the boundary values of `lift`."""
        return by_row(~self.fixed, state) + lift

    def _apply(self, bcs: Sequence[dolfinx.fem.DirichletBC], elsewhere: float) -> Array:
        values = np.full(len(self._field.global_numbers), elsewhere)
        for bc in bcs:
            bc.set(values)
        return values[: self._field.layout.local_size]
