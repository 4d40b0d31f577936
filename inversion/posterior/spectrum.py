"""The directions in which the data say more than the prior: the leading solutions of `H v = eigenvalue * R v`.

With up to 3000 data, and at most four for each unknown, they come exactly from the whole Jacobian if it fits in memory.
Otherwise, and for an observed region, a nonlinear model's full Hessian or a small rank, they come from the block
Lanczos method.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count

import numpy as np

from inversion.core.objective import Point
from inversion.errors import InputError
from inversion.interruption import allow_interruption
from inversion.linalg.agreed import agreed
from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Diagonal
from inversion.linalg.random import normal
from inversion.posterior.curvature import PriorCurvature
from inversion.posterior.low_rank import LowRankGaussian
from inversion.solvers.preconditioners.jacobian_budget import MOST_ENTRIES

_BLOCK = 24  # vectors in a Lanczos step
_SOLVES = 128  # with the prior, between two looks for a signal
_MOST_DATA = 3000  # for which a dense eigenproblem in data space is affordable
_MOST_RANK = 1000  # when Lanczos's method chooses it
_MOST_SPARE = 300  # Lanczos vectors beyond the rank, which let the last eigenpairs converge
_NOISE = 1e-14  # of the largest eigenvalue


def approximate(
    point: Point,
    prior: PriorCurvature,
    *,
    cutoff: float,
    rank: int | None = None,
    gauss_newton: bool = True,
    slopes: Array | float = 1.0,
) -> LowRankGaussian:
    """Return the Gaussian at `point` with `rank` eigenpairs, or else with those larger than `cutoff`.

    `slopes` are the derivatives of the unknowns by the coordinates of `prior`.
    """
    objective = point.objective
    model, layout = objective.model, objective.layout
    stretch = Diagonal(layout, slopes)
    gaussian = LowRankGaussian(prior, stretch @ point.misfit_hessian(gauss_newton=gauss_newton) @ stretch, model.world)
    if rank == 0:
        return gaussian
    data, cutoff = model.data_layout, 0.0 if rank else cutoff
    fits = data.comm.size == 1 and data.size <= min(_MOST_DATA, MOST_ENTRIES / layout.size, 4 * layout.size)
    if fits and (gauss_newton or model.is_linear) and (not rank or model.dense_adjoint_cost <= 2 * (rank + _BLOCK)):
        trust = np.sqrt(objective.misfit.curvature(point.residual, gauss_newton=gauss_newton))
        values, vectors = _in_data_space(gaussian, by_row(slopes, point.dense_adjoint()) * trust)
        rank = rank or len(values)
    else:
        rank = rank or _MOST_RANK
        values, vectors = _by_lanczos(gaussian, cutoff, rank)
    if values.min(initial=0) <= -1:
        raise InputError(
            "The full Hessian is not positive definite, so this point is no minimum and has no Laplace approximation. "
            "Use the Gauss-Newton Hessian."
        )
    sizes = _effect(values)
    order = np.argsort(-sizes)
    number = min(rank, np.sum(sizes > max(cutoff, _NOISE * sizes.max(initial=0))))
    kept = order[:number][np.argsort(-values[order[:number]])]
    gaussian.eigenvalues, gaussian.directions = values[kept], vectors(kept)
    gaussian.neglected = float(sizes[order[number:]].max(initial=0))
    return gaussian


def _effect(values: Array) -> Array:
    """Return the relative change of the variance in each direction, from the smaller to the larger."""
    return np.abs(values) / np.clip(1 + values, 1e-12, 1)


def _in_data_space(gaussian: LowRankGaussian, factor: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Find all eigenpairs exactly from `H = factor @ factor.T`."""
    smoothed = np.empty_like(factor)
    for first in range(0, factor.shape[1], _SOLVES):
        allow_interruption()
        smoothed[:, first : first + _SOLVES] = gaussian.prior_covariance(factor[:, first : first + _SOLVES])
    values, mixes = gaussian.eigh(gaussian.layout.dot(factor, smoothed))
    return np.maximum(values, 0), lambda kept: smoothed @ (mixes[:, kept] / np.sqrt(values[kept]))


def _by_lanczos(gaussian: LowRankGaussian, cutoff: float, rank: int) -> tuple[Array, Callable[[Array], Array]]:
    """Run the block Lanczos method in the inner product of `R`, with full orthogonalisation.

    When a block holds nothing of note the method starts again at random, since an eigenvalue may be repeated more
    often than a block is wide. It ends when that finds nothing either.
    """
    layout, hessian = gaussian.layout, gaussian.hessian
    basis, projected = layout.zeros(0), np.zeros((0, 0))
    images = None
    for turn in count():
        allow_interruption()
        is_fresh = images is None
        if images is None:
            noise = by_row(np.sqrt(gaussian.prior.mass), normal(layout, turn, _BLOCK))
            start = gaussian.orthonormalise(gaussian.prior_covariance(noise), basis)
            if not start.shape[1]:
                break
            images = hessian @ start
        block, images = gaussian.orthonormalise(gaussian.prior_covariance(images), basis), None
        if width := block.shape[1]:
            products, basis = hessian @ block, np.hstack([basis, block])
            projected = np.pad(projected, (0, width))
            projected[:, -width:] = layout.dot(basis, products)
            projected[-width:] = projected[:, -width:].T
            if agreed(gaussian.world, _is_of_note, projected, width, cutoff, rank):
                images = products
        if (is_fresh and images is None) or basis.shape[1] >= rank + min(rank, _MOST_SPARE) + _BLOCK:
            break
    values, mixes = gaussian.eigh(projected)
    return values, lambda kept: basis @ mixes[:, kept]


def _is_of_note(projected: Array, width: int, cutoff: float, rank: int) -> bool:
    """Say whether the latest block, of this width, may still change the eigenpairs that will be kept."""
    values = np.sort(_effect(np.linalg.eigvalsh(projected)))[::-1]
    wanted = max(cutoff, _NOISE * values[0], values[rank] if len(values) > rank else 0)
    return bool(np.linalg.norm(projected[-width:, -width:], 2) > wanted / 3)
