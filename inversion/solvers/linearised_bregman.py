"""Linearised Bregman: descent on `alpha / 2 |shrink(A.T y, 1)|**2 - f @ y`, whose gradient is `A u - f`.

This is the dual of `min |u|_1 + |u|**2 / (2 alpha)` subject to `A u = f`, with `u = alpha * shrink(A.T y, 1)`.
Source: Algorithm 4 and section 2.4 of Yang, Moeller and Osher, "A dual split Bregman method for fast l1
minimization" (2013). Choose it when only products with `A` are affordable: a step costs one with each of `A`, `A.T`.

Departures from the print: the line search is exact, which needs no further product; the plain form uses it for
"kicking". Alpha is kept at about ten times the largest entry, where the result is that of basis pursuit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from inversion.linalg.layout import Array
from inversion.registry import register_solver
from inversion.solvers.basis_pursuit import BasisPursuit, Iterate, System
from inversion.solvers.settings import require_positive

_PAIRS = 10  # of steps and gradient changes, and also the values that a Barzilai-Borwein step may not exceed


@register_solver("linearised-bregman")
@dataclass(frozen=True, kw_only=True)
class LinearisedBregman(BasisPursuit):
    """Linearised Bregman. It stops at the noise level (`discrepancy`) or at a relative residual (`tolerance`).

    Args:
        algorithm: Fixed steps, Barzilai-Borwein steps, or limited-memory BFGS.
        alpha: A fixed value, in the units of the parameter. A smaller one is faster, and gives a less sparse result.
    """

    algorithm: Literal["plain", "barzilai-borwein", "l-bfgs"] = "l-bfgs"
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_one_of("algorithm", "plain", "barzilai-borwein", "l-bfgs")
        require_positive(self, "alpha")

    def steps(self, system: System, start: Iterate) -> Iterator[Iterate]:
        A, f, layout, kept = system.A, system.f, system.layout, start.numbers
        alpha = kept.get("alpha") or self.alpha or 10 * system.height
        p, gradient, nothing = start.subgradient, start.residual, np.zeros((0, len(f)))  # p = A.T y
        moves, changes = kept.get("moves", nothing), kept.get("changes", nothing)
        excesses = kept.get("excesses", np.zeros(1))  # of the latest dual values over the present one
        while True:
            direction = -_inverse_hessian(gradient, moves, changes) if self.algorithm == "l-bfgs" else -gradient
            line = _Line(system, alpha, p, A.T @ direction, f @ direction)
            length = None
            if self.algorithm == "plain" and len(moves):
                length = 1.8 / (alpha * system.squared_norm)
                if np.linalg.norm(changes[-1]) < 1e-3 * np.linalg.norm(gradient):
                    length = None
            elif self.algorithm == "barzilai-borwein" and len(moves):
                length = moves[-1] @ moves[-1] / (moves[-1] @ changes[-1])
                if line.rise(length) > excesses.max() + 1e-4 * length * (gradient @ direction):
                    length = None
            length = length or line.minimum(-gradient @ direction)
            if not np.isfinite(length):
                return
            p, excesses = p + length * line.change, np.append(excesses - line.rise(length), 0)[-_PAIRS:]
            u = alpha * system.shrink(p, 1)
            previous, gradient = gradient, A @ u - f
            move, change = length * direction, gradient - previous
            if move @ change > 0:
                moves, changes = np.vstack([moves, move])[-_PAIRS:], np.vstack([changes, change])[-_PAIRS:]
            else:
                moves = changes = nothing
            if not self.alpha and layout.max(np.abs(u)) > alpha / 5:
                alpha, moves, changes, excesses = 2 * alpha, nothing, nothing, np.zeros(1)
                u, gradient = 2 * u, 2 * gradient + f
            yield Iterate(
                u, gradient, p, numbers={"alpha": alpha, "moves": moves, "changes": changes, "excesses": excesses}
            )


@dataclass(frozen=True, eq=False)
class _Line:
    """The dual function along a direction, whose image under `A.T` is `change` and whose product with `f` is `gain`."""

    system: System
    alpha: float
    p: Array
    change: Array
    gain: float

    def rise(self, length: float) -> float:
        old, new = self.system.shrink(self.p, 1), self.system.shrink(self.p + length * self.change, 1)
        return self.alpha / 2 * self.system.layout.dot(new - old, new + old) - length * self.gain

    def minimum(self, fall: float) -> float:
        """Find the zero of the piecewise linear slope, which starts at `-fall`, by Newton's method in a bracket."""
        layout, low, high = self.system.layout, 0.0, np.inf
        steepest = self.alpha * layout.dot(self.change, self.change)
        length = fall / steepest if steepest > 0 and fall > 0 else np.inf
        for _ in range(100 * bool(np.isfinite(length))):
            shrunk = self.system.shrink(self.p + length * self.change, 1)
            sums = self.alpha * layout.reduce(np.array([shrunk @ self.change, (shrunk != 0) @ self.change**2]))
            slope, curvature = sums[0] - self.gain, sums[1]
            if abs(slope) <= 1e-4 * fall:
                return length
            low, high = (length, high) if slope < 0 else (low, length)
            newton = length - slope / curvature if curvature > 0 else np.inf
            length = newton if low < newton < high else min(4 * length, (low + high) / 2)
        return length if np.isfinite(high) else np.inf


def _inverse_hessian(gradient: Array, moves: Array, changes: Array) -> Array:
    """Apply the two-loop recursion of Nocedal (1980)."""
    q, factors = gradient, []
    for s, y in zip(moves[::-1], changes[::-1], strict=True):
        factors.append(s @ q / (s @ y))
        q = q - factors[-1] * y
    if len(moves):
        q = q * (moves[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for s, y, factor in zip(moves, changes, factors[::-1], strict=True):
        q = q + (factor - y @ q / (s @ y)) * s
    return q
