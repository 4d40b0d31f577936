"""Penalties: what solvers see of priors.

Every penalty is `weight * f(z)` with `z = operator @ x + offset`. There are two main kinds: `Quadratic`, and
`GroupNorm` for all sparsity priors. A solver that is written against these serves every prior.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Action, BlockDiagonal, Diagonal, Operator, Scaled


@dataclass(frozen=True, eq=False)
class Basis:
    """Coefficients `x` that stand for the field `mean + synthesis @ x`, and that solvers work on instead.

    Attributes:
        analyse: Returns coefficients whose synthesis is, or is close to, a given field.
        levels: The level of each coefficient, -1 for the coarsest averages.
        is_coarse: Whether the grid is much coarser than many cells of the mesh, so that it may keep the data from
            being fitted.
        grid: Picks out the coefficients of the uniform grid, if it has been refined.
        is_complete: False if the grid has fewer cells than the field has unknowns.
    """

    synthesis: Operator
    mean: Array
    analyse: Action
    levels: Array
    is_coarse: bool = False
    grid: Operator | None = None
    is_complete: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Penalty(ABC):
    """`weight * f(operator @ x + offset)`, where `x` is a field, or its coefficients if there is a `basis`."""

    operator: Operator
    offset: Array | float = 0.0
    weight: float = 1.0
    basis: Basis | None = None

    @property
    def is_smooth(self) -> bool:
        """Whether `gradient` and `hessian` are meaningful everywhere."""
        return True

    @abstractmethod
    def value(self, x: Array) -> float:
        """Return the penalty."""

    @abstractmethod
    def gradient(self, x: Array) -> Array:
        """Return its derivative."""

    @abstractmethod
    def hessian(self, x: Array, dual: Array | None = None) -> Operator:
        """Return its second derivative, or with `dual` the primal-dual Newton method's stand-in for it."""

    def first_dual(self) -> Array | None:
        """Return the dual variable to start with, if the penalty has one."""
        return None

    def next_dual(self, x: Array, step: Array, dual: Array | None) -> Array | None:
        """Return the dual variable after a Newton step from `x`, if the penalty has one."""
        return None

    def argument(self, x: Array) -> Array:
        """Return `z`."""
        return self.operator @ x + self.offset

    def after(self, inner: Operator, shift: Array | None = None) -> Self:
        """Return this penalty of `inner @ x + shift`."""
        offset = self.offset if shift is None else self.argument(shift)
        return replace(self, operator=self.operator @ inner, offset=offset)


@dataclass(frozen=True, eq=False, kw_only=True)
class Quadratic(Penalty):
    """`weight / 2 * z @ precision @ z`.

    Attributes:
        root: Builds an operator `F` with `precision = F.T @ F`, which sampling needs.
    """

    precision: Operator
    root: Callable[[], Operator] | None = None

    def value(self, x: Array) -> float:
        z = self.argument(x)
        return self.weight / 2 * float(self.operator.range.dot(z, self.precision @ z))

    def gradient(self, x: Array) -> Array:
        return self.weight * (self.operator.T @ (self.precision @ self.argument(x)))

    def hessian(self, x: Array, dual: Array | None = None) -> Operator:
        return self.operator.gram(Scaled(self.weight, self.precision))


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupNorm(Penalty):
    """`weight * sum_g scales[g] * (|z_g|**2 + smoothing) ** (power / 2)` over groups of `group` entries of z.

    The groups are consecutive, and none is split between ranks.

    Attributes:
        unit: That of the field, if `smoothing` is a default that has been multiplied by its square.
    """

    scales: Array
    group: int = 1
    smoothing: float = 0.0
    power: float = 1.0
    unit: float = 1.0

    @property
    def is_smooth(self) -> bool:
        return self.smoothing > 0 or self.power == 2

    def groups(self, x: Array) -> Array:
        """Return z with one group to a row."""
        return self.argument(x).reshape(-1, self.group)

    def lengths(self, groups: Array) -> Array:
        """Return the smoothed length of each group."""
        return np.sqrt(np.einsum("gi,gi->g", groups, groups) + self.smoothing)

    def value(self, x: Array) -> float:
        return self.weight * float(self.operator.range.dot(self.scales, self.lengths(self.groups(x)) ** self.power))

    def diffusivity(self, lengths: Array) -> Array:
        """Return the factor of each group in the gradient with respect to z."""
        return self.weight * self.power * self.scales * np.maximum(lengths, 1e-150) ** (self.power - 2)

    def gradient(self, x: Array) -> Array:
        z = self.groups(x)
        return self.operator.T @ by_row(self.diffusivity(self.lengths(z)), z).ravel()

    def hessian(self, x: Array, dual: Array | None = None) -> Operator:
        """Follow Chan, Golub and Mulet (1999): `dual` stands in for one factor `z / length`.

        A zero dual gives lagged diffusivity, and `None` the exact Hessian.
        """
        z = self.groups(x)
        lengths = np.maximum(self.lengths(z), 1e-150)
        normal = by_row(1 / lengths, z)
        other = normal if dual is None else dual.reshape(z.shape)
        blocks = normal[:, :, None] * other[:, None, :]
        for i in range(self.group):
            for j in range(i):
                blocks[:, i, j] = blocks[:, j, i] = (blocks[:, i, j] + blocks[:, j, i]) / 2
        blocks *= self.power - 2
        blocks += np.eye(self.group)
        blocks *= self.diffusivity(lengths)[:, None, None]
        del z, lengths, normal, other  # the assembly below is where a large run needs most memory
        layout = self.operator.range
        return self.operator.gram(
            Diagonal(layout, blocks.ravel()) if self.group == 1 else BlockDiagonal(layout, blocks)
        )

    def first_dual(self) -> Array:
        return self.operator.range.zeros()

    def next_dual(self, x: Array, step: Array, dual: Array | None) -> Array:
        """Linearise `dual * length = z` along the step, and keep the result inside the unit balls.

        A dual that reached its sphere at once would leave almost no curvature along it, and invite wild steps.
        """
        z = self.groups(x)
        dz = (self.operator @ step).reshape(z.shape)
        lengths = np.maximum(self.lengths(z), 1e-150)
        previous = by_row(1 / lengths, z) if dual is None else dual.reshape(z.shape)
        new = by_row(1 / lengths, z + dz - by_row(np.einsum("gi,gi->g", z, dz) / lengths, previous))
        limit = 1 - 0.3 * (1 - np.linalg.norm(previous, axis=1))
        return by_row(limit / np.maximum(limit, np.linalg.norm(new, axis=1)), new).ravel()

    def shrink(self, z: Array, step: Array | float) -> Array:
        """Return the `u` that minimises `step * f(u) + |u - z|**2 / 2`, with `weight` included in `f`."""
        groups = z.reshape(-1, self.group)
        norms = np.linalg.norm(groups, axis=1)
        strength = step * self.weight * self.scales
        if self.power == 1 and self.smoothing == 0:
            shrunk = np.maximum(norms - strength, 0)
        else:
            low, high = np.zeros_like(norms), norms
            for _ in range(55):  # bisection on the monotone optimality condition
                shrunk = (low + high) / 2
                pull = self.power * shrunk * np.maximum(shrunk**2 + self.smoothing, 1e-300) ** (self.power / 2 - 1)
                above = shrunk + strength * pull > norms
                low, high = np.where(above, low, shrunk), np.where(above, shrunk, high)
        return by_row(shrunk / np.maximum(norms, 1e-300), groups).ravel()
