"""The priors' Hessian `R`, as the precision of a Gaussian that may be flat in a few directions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from inversion.core.penalty import GroupNorm, Penalty, Quadratic
from inversion.core.unknowns import Part, Unknowns
from inversion.errors import InputError, SolveError
from inversion.linalg.cg import conjugate_gradients
from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import BlockDiagonal, Embedded, Operator, Scaled, Sum, by_column
from inversion.linalg.random import normal
from inversion.linalg.seminorm import SeminormInverse
from inversion.linalg.sparse import add_up, is_explicit
from inversion.linalg.squared import lone_square

_MOST_FLAT = 500  # unknowns of a field without a prior


class PriorCurvature:
    """The Hessian of smooth penalties at `x`, with a generalised inverse `G`.

    Attributes:
        precision: `R`.
        flat: A basis of its null space: constants under a seminorm, and the unknowns that have no prior.
        is_sparse: Whether the entries of `R` are known.
    """

    def __init__(self, unknowns: Unknowns, penalties: Sequence[Penalty], x: Array) -> None:
        self.layout, self.mass, self._penalties, self._x = unknowns.layout, unknowns.mass, penalties, x
        hessians = [penalty.hessian(x) for penalty in penalties]
        self._fields: list[_Flat] = []
        for part in unknowns.parts:
            own = [h.inner for h in hessians if isinstance(h, Embedded) and h.selection is part.select]
            terms = own if len(unknowns.parts) > 1 else hessians
            self._fields.append(_block(part, terms))
        blocks = [field.select.T @ field.precision @ field.select for field in self._fields]
        self.precision = Sum(self.layout, self.layout, blocks)
        self.flat = np.hstack([field.select.T @ field.null() for field in self._fields])
        self.is_sparse = not any(isinstance(field, _MatrixFree) for field in self._fields)

    def solve(self, r: Array) -> Array:
        """Apply `G` to a vector or block."""
        return np.concatenate([field.solve(field.select @ r) for field in self._fields])

    def loads(self, seed: tuple[int, ...], columns: int) -> Array:
        """Draw Gaussian vectors whose covariance is `R`."""
        draws = (root.T @ normal(root.range, (*seed, i), columns) for i, root in enumerate(self._roots))
        return sum(draws, self.layout.zeros(columns))

    def diagonal(self) -> Array:
        """Return that of `R`, which must be sparse."""
        return np.concatenate([add_up(f.terms).diagonal() if f.terms else f.layout.zeros() for f in self._fields])

    def inverse_diagonal(self) -> Array | None:
        """Return that of `G`, if it is affordable."""
        parts = [field.inverse_diagonal() for field in self._fields]
        known = [part for part in parts if part is not None]
        return np.concatenate(known) if len(known) == len(parts) else None

    @cached_property
    def _roots(self) -> list[Operator]:
        return [_root(penalty, self._x) for penalty in self._penalties]


class _Flat:
    """The block of `R` for a field without a prior. The subclasses are for fields with one."""

    def __init__(self, part: Part, terms: Sequence[Operator]) -> None:
        self.part, self.select, self.layout, self.terms = part, part.select, part.select.range, terms
        self.precision: Operator = Sum(self.layout, self.layout, terms)

    def null(self) -> Array:
        layout = self.layout
        if self.terms:
            return layout.zeros(0)
        if layout.size > _MOST_FLAT:
            raise InputError(f"The {layout.size} values of {self.part.name!r} need a prior to have error bars.")
        return 1.0 * (layout.keys[:, None] == np.sort(layout.gather(layout.keys)))

    def solve(self, r: Array) -> Array:
        return np.zeros_like(r)

    def inverse_diagonal(self) -> Array | None:
        return None if self.terms else self.layout.zeros()


class _Sparse(_Flat):
    """Priors whose Hessians have known entries."""

    def __init__(self, part: Part, terms: Sequence[Operator]) -> None:
        self.precision = add_up(terms)  # a copy, since penalties assemble into storage that they use again
        super().__init__(part, [self.precision])
        self._inverse = SeminormInverse(1 if part.basis else getattr(part.field, "components", 1), part.field.dimension)
        self._inverse.update(terms)

    def null(self) -> Array:
        return self._inverse.null

    def solve(self, r: Array) -> Array:
        return self._inverse.solve(r)

    def inverse_diagonal(self) -> Array | None:
        return self._inverse.diagonal()


class _Factored(_Flat):
    """A Matern prior on its own."""

    def __init__(self, part: Part, terms: Sequence[Operator]) -> None:
        super().__init__(part, terms)
        square = lone_square(terms)
        assert square
        self._weight, self._square = square

    def solve(self, r: Array) -> Array:
        return self._square.solve(r) / self._weight

    def inverse_diagonal(self) -> Array | None:
        diagonal = self._square.inverse_diagonal()
        return None if diagonal is None else diagonal / self._weight


class _MatrixFree(_Flat):
    """A prior on wavelet coefficients together with one on the field."""

    def solve(self, r: Array) -> Array:
        return by_column(self._solve_one, r)

    @cached_property
    def _row_norms(self) -> Array:
        """Estimates from random signs, which stand in for the diagonal as a preconditioner."""
        return np.sqrt(np.mean((self.precision @ np.sign(normal(self.layout, 0, 16))) ** 2, axis=1))

    def _solve_one(self, r: Array) -> Array:
        descent = conjugate_gradients(
            self.precision.apply,
            r,
            self.layout,
            tolerance=1e-11,
            max_iterations=5000,
            precondition=lambda v: v / self._row_norms,
        )
        if descent.reason != "converged":
            raise SolveError(f"The Hessian of the priors on {self.part.name!r} cannot be inverted. Use one of them.")
        return descent.step


def _block(part: Part, terms: Sequence[Operator]) -> _Flat:
    """Return the block of `R` that is the sum of `terms`, with the quickest way to invert it."""
    if not terms:
        return _Flat(part, terms)
    if lone_square(terms):
        return _Factored(part, terms)
    return _Sparse(part, terms) if all(map(is_explicit, terms)) else _MatrixFree(part, terms)


def _root(penalty: Penalty, x: Array) -> Operator:
    """Return `F` such that `F.T @ F` is the penalty's Hessian."""
    if isinstance(penalty, Quadratic) and penalty.root:
        return Scaled(np.sqrt(penalty.weight), penalty.root()) @ penalty.operator
    if not isinstance(penalty, GroupNorm):
        raise InputError("Drawing samples needs each prior's penalty to be a GroupNorm, or a Quadratic with a root.")
    z = penalty.groups(x)
    lengths = np.maximum(penalty.lengths(z), 1e-150)
    normals, bend = by_row(1 / lengths, z), penalty.power - 2
    along = bend / (1 + np.sqrt(np.maximum(1 + bend * np.sum(normals**2, axis=1), 0)))
    blocks = np.eye(penalty.group) + np.einsum("g,gi,gj->gij", along, normals, normals)
    blocks *= np.sqrt(penalty.diffusivity(lengths))[:, None, None]
    return BlockDiagonal(penalty.operator.range, blocks) @ penalty.operator
