"""The penalty of a conditionally Gaussian prior whose variances have a generalised gamma distribution.

Source: Calvetti and Somersalo, "Distributed Tikhonov regularization for ill-posed inverse problems from a Bayesian
perspective" (2024). Their energy of a group `z` with variance `theta` is

    |z|**2 / (2 theta) + (theta / scale)**r - eta * log(theta / scale),        eta = r * beta - (size + 2) / 2.

Here the variances are minimised out, and are measured from their value at `z = 0`, the baseline. The scale then
drops out of the formulas, and nothing overflows for small `r`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from inversion.core.penalty import Penalty, Quadratic
from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Diagonal, Identity, Map, Operator


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionallyGaussian(Penalty):
    """`weight` times the least energy over the variances, less its value at `z = 0`. It is convex if `r >= 1`.

    Attributes:
        partition: Sums the entries of `z` in each group. The arrays here have one entry for each group.
        baselines: The variances at `z = 0`.
        eta: It has the sign of `r`.
        gamma_eta: That of the gamma hyperprior (`r = 1`) with the same baselines and expected variances.
    """

    partition: Operator
    baselines: Array
    r: float
    eta: Array
    gamma_eta: Array

    def variances(self, x: Array) -> Array:
        """Return the most probable variance of each group, given `x`."""
        return self.baselines * np.exp(self._growth(self.argument(x)))

    def conditional(self, x: Array) -> Quadratic:
        """Return the Gaussian prior that has the variances at `x`. Its gradient at `x` is that of this penalty."""
        return self.gaussian(self.variances(x))

    def gaussian(self, variances: Array) -> Quadratic:
        """Return the Gaussian prior that has these variances."""
        layout, precisions = self.operator.range, self.partition.T @ (1 / variances)
        return Quadratic(
            operator=self.operator,
            offset=self.offset,
            weight=self.weight,
            basis=self.basis,
            precision=Diagonal(layout, precisions),
            root=lambda: Diagonal(layout, np.sqrt(precisions)),
        )

    def convex(self) -> ConditionallyGaussian:
        """Return the penalty with the gamma hyperprior that a hybrid run starts with."""
        return replace(self, r=1.0, eta=self.gamma_eta)

    def value(self, x: Array) -> float:
        growth = self._growth(self.argument(x))
        energies = self.eta * ((1 + 1 / self.r) * np.expm1(self.r * growth) - growth)
        return self.weight * self.partition.range.sum(energies)

    def gradient(self, x: Array) -> Array:
        return self.conditional(x).gradient(x)

    def hessian(self, x: Array, dual: Array | None = None) -> Operator:
        """`dual` stands in for `z / variance`. A zero one gives the Hessian of `conditional`."""
        layout, z = self.operator.range, self.argument(x)
        variances, slopes = self._linearised(z)
        factors = self.weight / variances
        if isinstance(self.partition, Identity):
            softening = slopes * z / variances if dual is None else np.clip(slopes * dual, -1, 1 - 1e-8)
            return self.operator.gram(Diagonal(layout, factors * (1 - softening)))
        if dual is not None:
            return self.operator.gram(Diagonal(layout, factors))

        def apply(dz: Array) -> Array:
            change = self.partition.T @ (self.partition @ by_row(slopes, dz))
            return by_row(factors, dz - by_row(z / variances, change))

        return self.operator.gram(Map(layout, layout, apply))

    def next_dual(self, x: Array, step: Array, dual: Array | None) -> Array | None:
        """Linearise `dual * variance = z` along the step, and keep the result within what `z / variance` can be.

        Without convexity the dual stays zero, which keeps the Hessian definite.
        """
        z, dz = self.argument(x), self.operator @ step
        if self.r < 1:
            return np.zeros_like(z)
        if not isinstance(self.partition, Identity):
            return dual
        variances, slopes = self._linearised(z)
        new = (z + dz - (z / variances if dual is None else dual) * slopes * dz) / variances
        most = np.sqrt(2 * self.eta / self.baselines) if self.r == 1 else np.inf
        return np.clip(new, -most, most)

    def _growth(self, z: Array) -> Array:
        """Solve (10) for `u = log(variance / baseline)`: `eta * exp(u) * expm1(r * u) = |z|**2 / (2 * baseline)`.

        The logarithm of the left side is concave, so Newton's method rises to the root from the left.
        """
        right = np.maximum((self.partition @ z**2) / (2 * self.baselines * np.abs(self.eta)), 1e-200)
        u = np.log1p(right) / (1 + abs(self.r))
        for _ in range(50):
            power = np.expm1(self.r * u)
            change = (np.log(right / np.abs(power)) - u) / (1 + self.r + self.r / power)
            u = u + change
            if np.all(np.abs(change) <= 1e-9 * u):
                break
        return u

    def _linearised(self, z: Array) -> tuple[Array, Array]:
        """Return the variance of each entry, and its derivative by that entry."""
        growth = self._growth(z)
        rate = 1 / (self.eta * (self.r + (1 + self.r) * np.expm1(self.r * growth)))
        return self.partition.T @ (self.baselines * np.exp(growth)), z * (self.partition.T @ rate)
