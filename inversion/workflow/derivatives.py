"""Check a problem's derivatives against its own values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from inversion.core.objective import Point
from inversion.errors import SolveError
from inversion.linalg.layout import Array
from inversion.linalg.operators import Operator, Sum
from inversion.linalg.random import uniform
from inversion.problem import Problem


@dataclass(frozen=True)
class DerivativeCheck:
    """The outcome of `check_derivatives`.

    Attributes:
        gradient_order: Of the Taylor remainder after the gradient term; 2 if the gradient is right.
        hessian_order: Of the remainder after the Hessian term too; 3 if that is right, and infinite if the
            remainder is only rounding error, as for a quadratic objective.
        symmetry_error: The relative difference of `u @ H v` and `v @ H u`.
        adjoint_error: The relative difference of `y @ J v` and `v @ J.T y`.
    """

    gradient_order: float
    hessian_order: float
    symmetry_error: float
    adjoint_error: float

    @property
    def passed(self) -> bool:
        """Whether all four are as they should be."""
        errors_are_small = max(self.symmetry_error, self.adjoint_error) < 1e-6
        return bool(self.gradient_order > 1.8 and self.hessian_order > 2.7 and errors_are_small)

    def __str__(self) -> str:
        hessian = f"{self.hessian_order:.2f}" if np.isfinite(self.hessian_order) else "exact"
        return (
            f"Derivatives {'pass' if self.passed else 'FAIL'}: Taylor order {self.gradient_order:.2f} with the "
            f"gradient (2 expected), {hessian} with the Hessian (3 expected); Hessian symmetry error "
            f"{self.symmetry_error:.1e}, adjoint error {self.adjoint_error:.1e}"
        )


def check_derivatives(problem: Problem, *, at: Any = None, seed: int = 0) -> DerivativeCheck:
    """Test the gradient and Hessian of the misfit and the smooth priors in a random direction.

    Args:
        problem: What to check.
        at: The parameter at which to check. Fields that it leaves out take their initial values.
        seed: Chooses the directions.
    """
    objective, layout = problem.objective, problem.objective.layout
    m = problem.model.parameter.values(at, "parameter", problem.initial)
    point = objective.at(objective.unknowns.represent(m))
    smooth = [penalty for penalty in objective.penalties if penalty.is_smooth]
    hessian = Sum(layout, layout, [point.misfit_hessian(), *(penalty.hessian(point.x) for penalty in smooth)])
    u, v = (_direction(point, (seed, index)) for index in range(2))
    y, data = uniform(objective.misfit.layout, seed), objective.misfit.layout
    along_v, along_u, change = hessian @ v, hessian @ u, point.jacobian @ v
    symmetry = (layout.dot(u, along_v) - layout.dot(v, along_u)) / (layout.sum(np.abs(u * along_v)) or 1.0)
    adjoint = (data.dot(y, change) - layout.dot(v, point.jacobian.T @ y)) / (data.sum(np.abs(y * change)) or 1.0)
    return DerivativeCheck(*_taylor_orders(point, v), abs(float(symmetry)), abs(float(adjoint)))


def _direction(point: Point, seed: tuple[int, int]) -> Array:
    """Return a random change of each field by about its own size, or by about one where it is zero."""
    objective = point.objective
    parameter = objective.model.parameter
    sizes = [
        np.full(len(values), parameter.layout.max(np.abs(values)) or 1.0)
        for values in parameter.split(point.m).values()
    ]
    change = np.concatenate(sizes) * uniform(parameter.layout, seed)
    return objective.unknowns.represent(point.m + change) - point.x


def _taylor_orders(point: Point, direction: Array) -> tuple[float, float]:
    """Return the worst orders of the misfit and of each smooth penalty, whose rounding errors differ widely."""
    objective, x = point.objective, point.x

    def misfit(z: Array) -> float:
        return trial.misfit if (trial := objective.attempt(z)) else np.nan

    terms: list[tuple[Callable[[Array], float], float, Array, Operator]]
    terms = [(misfit, point.misfit, point.misfit_gradient, point.misfit_hessian())]
    terms += [(p.value, p.value(x), p.gradient(x), p.hessian(x)) for p in objective.penalties if p.is_smooth]
    orders = []
    for value, base, gradient, hessian in terms:
        slope, curvature = (objective.layout.dot(direction, dual) for dual in (gradient, hessian @ direction))
        orders.append(_orders_along(lambda step, value=value: value(x + step * direction), base, slope, curvature))
    return min(first for first, _ in orders), min(second for _, second in orders)


def _orders_along(value: Callable[..., float], base: float, slope: float, curvature: float) -> list[float]:
    remainders: list[Array] = []
    for step in 0.25 ** np.arange(1, 16):
        if np.isnan(trial := value(step)):
            remainders.clear()
            continue
        first, noise = trial - base - step * slope, 1e-10 * max(abs(base), abs(trial))
        sizes = np.abs([first, first - step**2 * curvature / 2])
        remainders.append(np.where(sizes > noise, sizes, 0.0))
        orders = [_order(column) for column in np.transpose(remainders)]
        if len(remainders) > 2 and (
            remainders[-1][1] == 0 or (abs(orders[0] - 2) < 0.03 and abs(orders[1] - 3) < 0.05)
        ):
            break
    if len(remainders) < 2:
        raise SolveError("The forward solve fails at every point near the parameter. Check at another one.")
    return orders


def _order(remainders: Array) -> float:
    """Return the order between the two shortest steps whose remainders stand above rounding error."""
    clear = remainders[remainders > 0]
    return float(np.log(clear[-2] / clear[-1]) / np.log(4)) if len(clear) > 1 else np.inf
