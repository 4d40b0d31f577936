"""The quadratic model of a smooth objective with its preconditioner, for Newton-CG."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from inversion.core.objective import Point
from inversion.core.penalty import Penalty
from inversion.linalg.cg import Descent, conjugate_gradients
from inversion.linalg.events import logged
from inversion.linalg.layout import Array
from inversion.linalg.operators import Action, Operator, Sum
from inversion.solvers.newton.projection import Projection
from inversion.solvers.optimality.duality import is_sum_of_squares
from inversion.solvers.preconditioners.data_space import DataSpaceCorrection
from inversion.solvers.preconditioners.gauss_newton import GaussNewtonInverse
from inversion.solvers.preconditioners.prior import PriorPreconditioner

_LEAST_LEFT = 0.03  # of the objective: no linearisation is good enough to explain more of it in one step
_DAMPINGS, _DAMPING_ACCURACY = 16.0, 0.3  # the range of the damping and its accuracy, in decades
_RESOLVED = 1e-9  # of the objective: a smaller fall is lost in the difference of two values
_CORRECTION = 0.2, 0.03  # CG's errors in energy and residual for a second-order correction, which is small itself


class QuadraticModel:
    """The model on the entries that are not on a bound which the gradient pushes against. It needs only products.

    Attributes:
        decrement: The decrease that the preconditioned gradient predicts.
        products: The Hessian products made since the last move.
        forecast: What `State` takes.
    """

    forecast: Callable[[float], Array] | None = None

    def __init__(self, point: Point, corrected: bool, max_iterations: int) -> None:
        objective = point.objective
        self._layout, self._max_iterations = objective.layout, max_iterations
        self._prior = PriorPreconditioner(objective)
        self._correction = DataSpaceCorrection(point) if corrected else None
        self._varies = objective.is_bounded or not all(map(is_sum_of_squares, objective.penalties))
        self._is_set, self.products = False, 0

    @logged("Precondition")
    def move_to(self, point: Point, curvatures: list[Operator]) -> None:
        """Centre the model on a point, given the penalties' Hessians there."""
        self._point, self._curvatures, self.products = point, curvatures, 0
        free = ~point.held if point.objective.is_bounded else None
        if self._varies or not self._is_set:
            self._prior.update(curvatures, point.misfit_hessian(gauss_newton=True), free)
            self._is_set = True
        self._precondition = self._corrected(free)
        self.decrement = self._layout.dot(point.gradient, self._precondition(point.gradient)) / 2
        if self.decrement < 0:  # rounding error has spoilt the correction
            self._precondition = self._prior
            self.decrement = abs(self._layout.dot(point.gradient, self._prior(point.gradient))) / 2

    def restrain(self, radius: float, largest_change: float) -> float:
        """Prepare for a step within these limits, and return the radius for CG."""
        return radius

    def second_order(self, trial: Point, miss: Array) -> Array:
        """Return an `x` within the bounds that takes `miss` off the residual of a trial point.

        The centre's Jacobian leads back to the linearised residual. The trial's own, which is all there is unless one
        is stored, tends to undo the step instead.
        """
        if not self._correction or (step := self._correction.step_for(-miss)) is None:
            misfit = trial.misfit_hessian(gauss_newton=True, tolerance=1e-3)
            step = self._minimise(misfit, trial.jacobian.T @ miss, *_CORRECTION).step
        return self._project(trial.x + step)

    def descend(self, misfit: Operator, is_gauss_newton: bool, forcing: float, radius: float) -> Descent:
        """Return the step for this Hessian of the misfit, projected onto the bounds unless the model then rises."""
        point, layout, world = self._point, self._layout, self._point.objective.model.world
        self._is_gauss_newton, descent = is_gauss_newton, self._minimise(misfit, point.gradient, forcing, 0.0, radius)
        self._project, x = Projection(point.objective, self._precondition), point.x + descent.step
        if not (point.objective.is_bounded and world.bcast(layout.any(x != np.clip(x, *point.objective.box)))):
            return descent
        step = self._project(x) - point.x
        decrease = -layout.dot(step, point.gradient + Sum(layout, layout, [misfit, *self._curvatures]) @ step / 2)
        if not world.bcast(decrease > 0 > layout.dot(step, point.gradient)):
            return descent
        norm = min(descent.norm, np.sqrt(abs(layout.dot(step, self._prior.metric(step)))))
        return replace(descent, step=step, decrease=decrease, norm=norm)

    def _minimise(
        self, misfit: Operator, gradient: Array, energy_error: float, residual: float, radius: float = np.inf
    ) -> Descent:
        """Run CG with this Hessian of the misfit, until either relative measure is as small as given."""
        descent = conjugate_gradients(
            Sum(self._layout, self._layout, [misfit, *self._curvatures]).apply,
            -gradient,
            self._layout,
            precondition=self._precondition,
            tolerance=residual,
            energy_tolerance=energy_error,
            max_iterations=self._max_iterations,
            radius=radius,
            metric=self._prior.metric,
        )
        self.products += descent.iterations
        if self._correction:
            self._correction.budget.record(descent.iterations)
        return descent

    def fall_along(self, descent: Descent) -> Callable[[float], float]:
        """Return the fall of the objective for a length along a step, as well as it is known without a PDE solve."""
        point, step = self._point, descent.step
        slope = self._layout.dot(point.gradient, step)
        errors = self._errors_along(step) if descent.decrease > _RESOLVED * point.value else []
        return lambda t: point.objective.model.world.bcast(
            t**2 * (slope + descent.decrease) - t * slope - sum(error(t) for error in errors)
        )

    def _errors_along(self, step: Array) -> list[Callable[[float], float]]:
        """Return by how much each term that is not quadratic lies above its parabola."""
        x, dot = self._point.x, self._layout.dot
        return [
            _above_parabola(partial(_value_along, p, x, step), dot(p.gradient(x), step), dot(step, curvature @ step))
            for p, curvature in zip(self._point.objective.penalties, self._curvatures, strict=True)
            if not is_sum_of_squares(p)
        ]

    def _corrected(self, free: Array | None) -> Action:
        if not self._correction:
            return self._prior
        return self._correction.correct(self._prior, self._point, prior_has_changed=self._varies)


class StoredModel(QuadraticModel):
    """The same model with the whole Jacobian at hand, whose Gauss-Newton Hessian is inverted exactly.

    CG then takes one iteration for a Gauss-Newton step, and would no longer keep it short by stopping early. So the
    inverse is damped until its step fits the trust region, as in the Levenberg-Marquardt method.
    """

    def __init__(self, point: Point, max_iterations: int) -> None:
        super().__init__(point, False, max_iterations)

    def move_to(self, point: Point, curvatures: list[Operator]) -> None:
        self._inverse: GaussNewtonInverse | None = None
        # So that there are never two Jacobians:
        self._precondition, self._project = self._prior, Projection(point.objective, self._prior)
        point.store_jacobian()
        super().move_to(point, curvatures)

    def forecast(self, factor: float) -> Array:
        assert self._inverse
        point = self._point
        self._inverse.damp(factor)
        step = self._inverse(point.misfit_gradient + factor * (point.gradient - point.misfit_gradient))
        return point.residual - point.jacobian @ step

    def restrain(self, radius: float, largest_change: float) -> float:
        if self._length(1.0, radius, largest_change) is not None or self._point.objective.model.is_linear:
            return radius
        low, high = 0.0, _DAMPINGS
        while high - low > _DAMPING_ACCURACY:
            middle = (low + high) / 2 if high < _DAMPINGS else min(2 * low + 1, (low + high) / 2)
            low, high = (middle, high) if self._length(10**middle, radius, largest_change) is None else (low, middle)
        return self._length(10**high, radius, largest_change) or radius

    def second_order(self, trial: Point, miss: Array) -> Array:
        assert self._inverse
        return self._project(trial.x + self._inverse.step_for(-miss))

    def _errors_along(self, step: Array) -> list[Callable[[float], float]]:
        """Huber's misfit counts too: its Gauss-Newton parabolas lie above it, so that their steps fall short."""
        errors, misfit, residual = super()._errors_along(step), self._point.objective.misfit, self._point.residual
        if misfit.huber is None:
            return errors
        change = self._point.jacobian @ step
        slope = misfit.layout.dot(misfit.slope(residual), change)
        curvature = misfit.layout.dot(change, misfit.curvature(residual, gauss_newton=self._is_gauss_newton) * change)
        return [*errors, _above_parabola(lambda t: misfit.value(residual + t * change), slope, curvature)]

    def _corrected(self, free: Array | None) -> Action:
        self._inverse = GaussNewtonInverse(self._prior, self._point, free)
        return self._inverse

    def _length(self, damping: float, radius: float, largest_change: float) -> float | None:
        """Damp the inverse, and return the length of its step, or None if that is too bold."""
        assert self._inverse
        point, layout = self._point, self._layout
        self._inverse.damp(damping)
        step = -self._inverse(point.gradient)
        length = np.sqrt(abs(layout.dot(step, self._prior.metric(step))))
        left = point.value - point.misfit + point.objective.misfit.value(point.residual + point.jacobian @ step)
        is_tame = layout.max(np.abs(step)) <= largest_change and length <= radius and left >= _LEAST_LEFT * point.value
        return point.objective.model.world.bcast(length if is_tame else None)


def _value_along(penalty: Penalty, x: Array, step: Array, length: float) -> float:
    return penalty.value(x + length * step)


def _above_parabola(value: Callable[[float], float], slope: float, curvature: float) -> Callable[[float], float]:
    start = value(0.0)
    return lambda t: value(t) - start - t * slope - t**2 * curvature / 2
