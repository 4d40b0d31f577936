"""The function that solvers minimise: misfit plus penalties, of the unknowns `x`."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from inversion.core.misfit import Misfit
from inversion.core.model import Model
from inversion.core.penalty import Penalty
from inversion.core.unknowns import Unknowns
from inversion.errors import SolveError
from inversion.interruption import allow_interruption
from inversion.linalg.counters import tally
from inversion.linalg.events import logged
from inversion.linalg.layout import Array, Layout, by_row
from inversion.linalg.operators import Action, Diagonal, Map, Operator

USUAL_STEP = 30
"""The Hessian products that a matrix-free Newton step takes as a rule."""

SOLVE_FLOPS = 1000
"""A sparse solve takes as long as so many dense multiplications for each unknown."""

_LONGEST_STEP = 300  # the products that a step takes with many precise data
_MOST_STORED = 2.5e8  # entries of a Jacobian over all ranks: 2 GB


@dataclass(frozen=True, eq=False)
class Objective:
    """A problem as solvers see it. Vary it with `dataclasses.replace`.

    Attributes:
        unknowns: How `x` stands for the parameter: directly, or by wavelet coefficients.
        penalties: Each a function of the whole of `x`.
        lower: The bound on the parameter `m`, minus infinity where there is none. It is a bound on `x` as well
            unless `bounds_are_indirect`. Likewise `upper`.
        recycled: What one solve leaves behind to speed up the next, such as a Jacobian. No result depends on it.
    """

    model: Model
    misfit: Misfit
    unknowns: Unknowns
    penalties: Sequence[Penalty]
    lower: Array
    upper: Array
    recycled: dict[str, Any] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        """That of `x`."""
        return self.unknowns.layout

    @cached_property
    def is_bounded(self) -> bool:
        """Whether there is any bound."""
        return self.layout.any(np.isfinite(self.lower) | np.isfinite(self.upper))

    @cached_property
    def bounds_are_indirect(self) -> bool:
        """Whether a field is bounded whose unknowns are coefficients, so that the bounds are no box in `x`."""
        bounded = self.model.parameter.split(np.isfinite(self.lower) | np.isfinite(self.upper))
        return self.layout.any(any(bounded[part.name].any() for part in self.unknowns.parts if part.has_wavelets))

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lower and upper bounds on `x`, leaving out indirect ones."""
        return self.unknowns.direct(self.lower, -np.inf), self.unknowns.direct(self.upper, np.inf)

    @property
    def is_least_squares(self) -> bool:
        """Whether the misfit is a quadratic function of `x`."""
        return self.model.is_linear and self.misfit.huber is None

    @property
    def has_cheap_jacobian(self) -> bool:
        """Whether the whole Jacobian fits in memory, and costs no more than one matrix-free step."""
        model, data = self.model, self.model.data_layout
        fits = data.comm.size == 1 and data.size * model.parameter.layout.size <= _MOST_STORED
        return fits and model.dense_adjoint_cost <= USUAL_STEP

    def at(self, x: Array) -> Point:
        """Evaluate at `x`, or raise `SolveError`."""
        return Point(self, x)

    def attempt(self, x: Array) -> Point | None:
        """Evaluate at a trial point, or return None if the forward solve fails there."""
        allow_interruption()
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return Point(self, x)
        except SolveError:
            tally["failed_evaluations"] += 1
            return None


class Point:
    """The objective at one `x`. Derivatives are computed when first asked for.

    Gradients are dual vectors: they pair with steps by `layout.dot`, and only a preconditioner or
    `unknowns.mass` turns one into a step.

    Attributes:
        residual: The whitened residual.
        solves: The linear solves that the prediction took: about one for each source and time step.
        stored_jacobian: What `store_jacobian` has returned, or None.
    """

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective, self.x = objective, x
        self.stored_jacobian: Array | None = None
        self.m = objective.unknowns.parameter(x)
        before = tally["solves"]
        with logged("Forward"):
            self.evaluation = objective.model.evaluate(self.m)
        self.solves = tally["solves"] - before
        self.residual = objective.misfit.residual(self.evaluation.prediction)
        self.misfit = objective.misfit.value(self.residual)
        if (world := objective.model.world).size > 1:  # ranks with different processors round it differently
            self.misfit, self.solves = world.bcast((self.misfit, self.solves))
        if not np.isfinite(self.misfit):
            raise SolveError("The model's prediction is not finite.")

    def under(self, objective: Objective) -> Point:
        """Return this point of an objective that has other penalties, without solving again."""
        point = copy.copy(self)
        point.objective = objective
        for name in ("value", "gradient"):
            vars(point).pop(name, None)
        return point

    @cached_property
    def value(self) -> float:
        """The misfit plus all penalties."""
        return self.misfit + sum(penalty.value(self.x) for penalty in self.objective.penalties)

    @cached_property
    @logged("Gradient")
    def misfit_gradient(self) -> Array:
        """The gradient of the misfit alone."""
        return self.jacobian.T @ self.objective.misfit.slope(self.residual)

    @cached_property
    def gradient(self) -> Array:
        """The gradient of the misfit and of the smooth penalties."""
        return sum((p.gradient(self.x) for p in self.objective.penalties if p.is_smooth), self.misfit_gradient)

    @property
    def held(self) -> Array:
        """Which entries lie on a bound that the gradient pushes against."""
        lower, upper = self.objective.box
        return ((self.x <= lower) & (self.gradient > 0)) | ((self.x >= upper) & (self.gradient < 0))

    @property
    def jacobian(self) -> Operator:
        """The derivative of `residual`."""
        objective = self.objective
        model, stored = objective.model, self.stored_jacobian
        if stored is not None:
            layout = model.parameter.layout
            dense = Map(layout, model.data_layout, lambda dm: layout.dot(stored, dm), lambda y: stored @ y)
            return dense @ objective.unknowns.synthesis
        products = map(_interruptible, (self.evaluation.jacobian, self.evaluation.adjoint))
        plain = Map(model.parameter.layout, model.data_layout, *products)
        return objective.misfit.whiten @ plain @ objective.unknowns.synthesis

    def dense_adjoint(self) -> Array:
        """Return this rank's rows of `jacobian.T`. The data must be replicated."""
        return self.objective.unknowns.synthesis.T @ (
            self._whitened() if self.stored_jacobian is None else self.stored_jacobian
        )

    @property
    def jacobian_pays(self) -> bool:
        """Whether to store the whole Jacobian at each step, and work with dense matrices instead of PDE solves."""
        objective, sources = self.objective, self.solves
        if not (objective.has_cheap_jacobian and sources):  # a matrix has no solves to save
            return False
        data = objective.misfit.count
        algebra = data * (1 + min(data, objective.layout.size) / SOLVE_FLOPS)  # in sparse solves
        return data / sources <= 2 * sources * USUAL_STEP and algebra <= (2 * sources + 1) * _LONGEST_STEP

    def store_jacobian(self) -> Array:
        """Compute the whole Jacobian, so that `jacobian` and Gauss-Newton products need no more solves.

        Returns:
            This rank's rows of its transpose by the parameter `m`, not by `x`. The data must be replicated.
        """
        objective = self.objective
        if self.stored_jacobian is None:
            misfit, known = objective.recycled.get("linear", (None, None))
            self.stored_jacobian = known if misfit is objective.misfit else self._whitened()
            if objective.model.is_linear:
                objective.recycled["linear"] = objective.misfit, self.stored_jacobian
        return self.stored_jacobian

    def drop_jacobian(self) -> None:
        """Free the stored Jacobian, before that of the next point is computed."""
        self.stored_jacobian = None

    @logged("Jacobian")
    def _whitened(self) -> Array:
        return (self.objective.misfit.whiten @ self.evaluation.dense_adjoint().T).T

    def misfit_hessian(
        self, *, gauss_newton: bool = False, tolerance: float | None = None, residual: Array | None = None
    ) -> Operator:
        """Return the Hessian of the misfit. Iterative solves inside it need only reach `tolerance`.

        The second-order term is weighted by `residual`, if one is given, in place of the present one.
        """
        misfit, synthesis = self.objective.misfit, self.objective.unknowns.synthesis
        curvature = misfit.curvature(self.residual, gauss_newton=gauss_newton)
        is_first_order = gauss_newton or self.objective.model.is_linear
        if is_first_order and self.stored_jacobian is not None:
            return self.jacobian.gram(Diagonal(misfit.layout, curvature))
        weights = misfit.whiten.T @ misfit.slope(self.residual if residual is None else residual)
        sweep = self.evaluation.sweep(None if is_first_order else weights, tolerance)

        @logged("Hessian")
        def apply(v: Array) -> Array:
            allow_interruption()
            tally["hessian_products"] += 1 if v.ndim == 1 else v.shape[1]
            change, finish = sweep(synthesis @ v)
            return synthesis.T @ finish(misfit.whiten.T @ by_row(curvature, misfit.whiten @ change))

        return Map(self.objective.layout, self.objective.layout, apply)


def _interruptible(action: Action) -> Action:
    def apply(v: Array) -> Array:
        allow_interruption()
        return action(v)

    return apply
