"""Golub-Kahan (Lanczos) bidiagonalisation, and the two least-squares solvers that are built on it.

Sources: Golub and Kahan (1965); Paige and Saunders, "LSQR" (1982). Each space has its own inner product, so a
change of variables `xi = L @ x` needs only solves with `L.T @ L`, and neither `L` nor its QR factorisation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from inversion.linalg.layout import Array
from inversion.linalg.operators import Action

_BREAKDOWN = 1e-14


@dataclass(frozen=True)
class Space:
    """An inner-product space: `dot` pairs vectors with dual vectors, and `riesz` turns a dual one into a vector."""

    dot: Callable[[Array, Array], Any]
    riesz: Action = lambda dual: dual

    def normalise(self, dual: Array) -> tuple[float, Array, Array]:
        """Return the length of a dual vector, and the unit vector along it in dual and in primal form."""
        primal = self.riesz(dual)
        length = float(np.sqrt(max(self.dot(dual, primal), 0.0)))
        return length, dual / (length or 1.0), primal / (length or 1.0)


class Column(NamedTuple):
    """Column j of the bidiagonal matrix in `A v[j] = alpha u[j] + beta u[j + 1]`, with `image = A v[j]`."""

    alpha: float
    beta: float
    u: Array
    v: Array
    image: Array


def bidiagonalise(
    forward: Action, backward: Action, start: Array, spaces: tuple[Space, Space], kept: int = 0
) -> tuple[float, Iterator[Column]]:
    """Return the length of `start`, and the columns, which end when the Krylov space is exhausted.

    Args:
        forward: Applies `A`.
        backward: Applies its transpose.
        spaces: Those of `u`, where `start` lies, and of `v`.
        kept: So many of the first `u` are stored, and the later ones are orthogonalised against them.
    """
    near, far = spaces
    length, *first = near.normalise(start)

    def columns() -> Iterator[Column]:
        beta, (u_dual, u), v_dual = length, first, np.zeros(1)
        duals = np.empty((len(start), kept), order="F")
        primals = duals if near.riesz is Space.riesz else np.empty_like(duals)
        stored, largest = 0, 0.0
        while beta > _BREAKDOWN * largest:
            if stored < kept:
                duals[:, stored], primals[:, stored], stored = u_dual, u, stored + 1
            alpha, v_dual, v = far.normalise(backward(u) - beta * v_dual)
            image = forward(v)
            rest = image - alpha * u_dual
            if stored:
                rest = rest - duals[:, :stored] @ near.dot(primals[:, :stored], rest)
            beta, u_dual, following = near.normalise(rest)
            yield Column(alpha, beta, u, v, image)
            u, largest = following, max(largest, alpha, beta)
            if alpha <= _BREAKDOWN * largest:
                return

    return length, columns()


class Iterate(NamedTuple):
    """An LSQR iterate.

    Attributes:
        image: `A @ x`.
        slope: The norm of the gradient before this step, as a part of the first one.
        norm: An estimate of the norm of `A`, from below.
    """

    x: Array
    image: Array
    slope: float
    norm: float


def lsqr(forward: Action, backward: Action, b: Array, spaces: tuple[Space, Space]) -> Iterator[Iterate]:
    """Yield the minimisers of `|A x - b|` over growing Krylov spaces, from zero. Each costs two products."""
    remaining, columns = bidiagonalise(forward, backward, b, spaces)
    x = image = direction = its_image = np.zeros(1)
    cosine, sine, pivot, norm, first = -1.0, 0.0, 1.0, 0.0, 0.0
    for column in columns:
        diagonal, above = -cosine * column.alpha, sine * column.alpha
        slope = abs(remaining * diagonal)
        first, norm = first or slope, max(norm, float(np.hypot(column.alpha, column.beta)))
        if abs(diagonal) <= _BREAKDOWN * norm:
            return
        direction, its_image = column.v - above / pivot * direction, column.image - above / pivot * its_image
        pivot = float(np.hypot(diagonal, column.beta))
        cosine, sine = diagonal / pivot, column.beta / pivot
        length, remaining = cosine * remaining / pivot, sine * remaining
        x, image = x + length * direction, image + length * its_image
        yield Iterate(x, image, slope / first, norm)


def shifted_solutions(
    forward: Action, backward: Action, b: Array, spaces: tuple[Space, Space], kept: int = 0
) -> Iterator[tuple[Array, float, float]]:
    """Yield the Galerkin solutions of `(A A.T + I) y = b` over growing Krylov spaces.

    Each comes with the fall of the quadratic that it minimises, and with half the squared norm of its residual.
    """
    residual, columns = bidiagonalise(forward, backward, b, spaces, kept)
    y = direction = np.zeros(1)
    fall, factor, excess = 0.0, 0.0, 1.0
    for column in columns:  # an LDL factorisation of the tridiagonal matrix, arranged to have no subtraction
        pivot = column.alpha**2 + excess
        direction = column.u - factor * direction
        y, fall = y + residual / pivot * direction, fall + residual**2 / (2 * pivot)
        factor, excess = column.alpha * column.beta / pivot, 1 + column.beta**2 * excess / pivot
        residual *= -factor
        yield y, fall, residual**2 / 2
