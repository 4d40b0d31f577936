"""STIRNCG: subspace trust-region interior reflective Newton-CG, for a smooth function in a box.

Source: Bui-Thanh and Ghattas, "A scalable algorithm for MAP estimators in Bayesian inverse problems with Besov
priors" (2015). A Besov prior becomes such a problem by splitting the coefficients into their signs. Choose it when
the solution has too many non-zeros for the working-set method.

We depart from the print where that does not converge:
- CG, the forcing test and the trust region all use the scaled step `t = s / sqrt(d)`, and CG is preconditioned.
- The term `|g|` of the Hessian is added only where `d` is the distance to a bound.
- Projected steps compete with the truncated, reflected and gradient steps.
- The gradient never vanishes in the split problem, so the test is on the optimality residual, at the point whose
  small entries are set to exactly zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from inversion.core.objective import Objective, Point
from inversion.linalg.agreed import agreed
from inversion.linalg.cg import conjugate_gradients
from inversion.linalg.layout import Array, by_row
from inversion.linalg.operators import Action, Diagonal, Operator
from inversion.linalg.random import normal
from inversion.registry import register_solver
from inversion.solvers.base import Distributed, Memory, Solver, State, recall
from inversion.solvers.globalisation import HESSIANS, ROUNDING, Hessian, TrustRegion, wants_full_hessian
from inversion.solvers.optimality.l1 import optimality_residual, probed_diagonal
from inversion.solvers.optimality.sign_split import SignSplit, objection_to_split
from inversion.solvers.preconditioners.prior import PriorPreconditioner
from inversion.solvers.stopping import Reason

_MOST_REJECTIONS = 15  # of steps in one subspace
_REGION = TrustRegion(poor=0.25, good=0.75, shrink=0.5, grow=2)  # the paper's Algorithm 3


@register_solver("stirncg")
@dataclass(frozen=True, kw_only=True)
class STIRNCG(Solver):
    """The interior reflective Newton method.

    Args:
        tolerance: On the optimality residual relative to the l1 weights; for a smooth problem, on the square root
            of the predicted relative decrease.
        scaling: "modified" leaves unscaled the entries that look degenerate (Heinkenschloss, Ulbrich and Ulbrich).
            It depends on the units of the parameter.
        hessian: "auto" uses Gauss-Newton far from the minimum and the full Hessian near it.
        max_inner_iterations: The most Hessian products in one step.
    """

    max_iterations: int = 500
    tolerance: float = 1e-6
    scaling: Literal["coleman-li", "modified"] = "coleman-li"
    hessian: Hessian = "auto"
    max_inner_iterations: int = 500
    preference: ClassVar[int] = 40

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_one_of("scaling", "coleman-li", "modified")
        self.require_one_of("hessian", *HESSIANS)
        self.require_count("max_inner_iterations")

    def objection(self, objective: Objective) -> str | None:
        return objection_to_split(objective)

    def iterate(self, objective: Objective, x: Array, memory: Memory) -> Iterator[State]:
        split, prior = SignSplit(objective), PriorPreconditioner(objective)
        layout = split.layout
        z = recall(memory, "z", layout, split.represent(np.clip(x, *objective.box)))
        point = objective.at(split.merge @ z)
        radius, full = memory.get("radius", np.inf), bool(memory.get("full", self.hessian == "full"))
        first, products, diagonal = memory.get("first_objective", point.value), 0, None
        while True:
            value, curvatures = split.value(z, point), split.curvatures(point)
            hessian = split.hessian(point.misfit_hessian(gauss_newton=not full, tolerance=1e-5), curvatures)
            model = _ScaledModel(split, z, split.gradient(point), hessian, modified=self.scaling == "modified")
            if split.weights is None:
                precondition = model.prior_preconditioner(prior, curvatures)
            else:
                if diagonal is None or not objective.model.is_linear:
                    diagonal = _diagonal(split, point, curvatures)
                precondition = model.jacobi_preconditioner(diagonal)
            decrement = np.sqrt(
                abs(layout.dot(model.gradient, precondition(model.gradient))) / max(value, 1e-8 * first, 1e-300)
            )
            shown, optimality = (point, decrement) if diagonal is None else self._with_zeros(model, point, diagonal)
            state = State(
                shown.x,
                shown.value,
                shown.misfit,
                optimality,
                **self.verdict(optimality),
                memory={"z": Distributed(layout, z), "radius": radius, "full": full, "first_objective": first},
                details={"inner_iterations": products},
            )
            yield state

            products = model.find_subspace(precondition, min(0.1, max(decrement, 1e-6)), self.max_inner_iterations)
            for _ in range(_MOST_REJECTIONS):
                t, predicted = model.feasible_step(radius)
                step = model.root * t
                moved = np.clip(z + step, split.lower, split.upper)
                trial = objective.attempt(split.merge @ moved)
                actual = split.value(moved, trial) - value if trial else np.inf
                if trial and predicted < 0 and actual < ROUNDING * abs(value):
                    break
                radius = min(radius, layout.norm(t)) / (4 if trial else 16)
            else:
                yield replace(state, **Reason.NO_DESCENT.verdict())
                return
            ratio = (actual + layout.dot(t, model.shift * t) / 2 - ROUNDING * abs(value)) / predicted
            radius = _REGION(radius, layout.norm(t), ratio)
            full = wants_full_hessian(self.hessian, -actual if model.is_convex else np.inf, value, late=True)
            z, point = moved, trial

    def _with_zeros(self, model: _ScaledModel, point: Point, diagonal: Array) -> tuple[Point, float]:
        """Near the end, put on its bound each entry that a Newton step in that entry alone would take there."""
        split = model.split
        assert split.weights is not None
        target = np.clip(model.z - model.slope / diagonal, split.lower, split.upper)
        estimate = split.layout.max(diagonal * np.abs(target - model.z)) / split.layout.max(split.cost)
        if estimate > 10 * self.tolerance:
            return point, estimate
        snapped = np.where((target == split.lower) | (target == split.upper), target, model.z)
        point = point.objective.attempt(split.merge @ snapped) or point
        return point, optimality_residual(point, split.weights)


class _ScaledModel:
    """The model `gradient @ t + t @ M t / 2` with `M = root H root + shift`, in Coleman and Li's scaling."""

    def __init__(self, split: SignSplit, z: Array, slope: Array, hessian: Operator, *, modified: bool) -> None:
        self.split, self.layout, self.z, self.slope, self._hessian = split, split.layout, z, slope, hessian
        distance = np.where(slope >= 0, z - split.lower, split.upper - z)
        scaled = np.isfinite(distance)
        if modified:
            nearest = np.minimum(z - split.lower, split.upper - z)
            scaled &= (np.abs(slope) < nearest**2) | (nearest < slope**2) | (distance == 0)
        self.root, self.shift = np.sqrt(np.where(scaled, distance, 1.0)), np.where(scaled, np.abs(slope), 0.0)
        self.gradient = self.root * slope

    def apply(self, t: Array) -> Array:
        return by_row(self.root, self._hessian @ by_row(self.root, t)) + by_row(self.shift, t)

    def jacobi_preconditioner(self, diagonal: Array) -> Action:
        inverse = 1 / np.maximum(self.root**2 * diagonal + self.shift, 1e-300)
        return lambda r: inverse * r

    def prior_preconditioner(self, prior: PriorPreconditioner, curvatures: list[Operator]) -> Action:
        free = self.root > 1e-30
        inverse = free / np.where(free, self.root, 1.0)
        prior.update([*curvatures, Diagonal(self.layout, self.shift * inverse**2)], self._hessian)
        return lambda r: inverse * prior(inverse * r)

    def find_subspace(self, precondition: Action, forcing: float, max_iterations: int) -> int:
        """Span the gradient and CG's iterate, or its direction of non-positive curvature; return CG's count."""
        descent = conjugate_gradients(
            self.apply,
            -self.gradient,
            self.layout,
            precondition=precondition,
            tolerance=1e-3 * forcing,
            energy_tolerance=forcing,
            max_iterations=max_iterations,
        )
        self.is_convex = descent.reason != "negative curvature"
        along = self.gradient / self.layout.norm(self.gradient)
        other = descent.step if self.is_convex or descent.iterations > 1 else descent.direction
        size = self.layout.norm(other)
        for _ in range(2):
            other = other - along * self.layout.dot(along, other)
        rest = self.layout.norm(other)
        self._basis = np.column_stack([along, other / rest] if rest > 1e-10 * size else [along])
        self._images = self.apply(self._basis)
        return descent.iterations + self._basis.shape[1]

    def feasible_step(self, radius: float) -> tuple[Array, float]:
        """Return the best strictly feasible step that comes from the subspace's minimiser, and its model value."""
        layout, split = self.layout, self.split
        matrix, slope = layout.dot(self._basis, self._images), layout.dot(self._basis, self.gradient)
        weights = agreed(split.objective.model.world, _minimise_in_ball, matrix, slope, radius)
        t, image = self._basis @ weights, self._images @ weights
        limits = self._step_limits(self.z, t)
        hit, length = layout.min(limits), layout.norm(t)
        if hit > 1:
            return t, layout.dot(t, self.gradient + image / 2)
        theta = max(0.95, 1 - layout.norm(self.root * t) / max(layout.norm(self.z), 1e-300))
        reflected = np.where(limits <= hit, -t, t)
        low, high = (theta * (bound - self.z) / np.maximum(self.root, 1e-150) for bound in (split.lower, split.upper))
        projected = [np.clip(share * t, low, high) for share in (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64)]
        images = self.apply(np.column_stack([reflected, *projected]))
        origin = np.zeros_like(t)
        candidates = [
            (theta * hit * t, theta * hit * image),
            self._along(theta * hit * t, theta * hit * image, reflected, images[:, 0], 1 - hit, theta),
            self._along(origin, origin, -self._basis[:, 0], -self._images[:, 0], min(radius, 1e6 * length), theta),
            *zip(projected, images.T[1:], strict=True),
        ]
        values = layout.reduce(np.array([step @ (self.gradient + m / 2) for step, m in candidates]))
        return candidates[np.argmin(values)][0], values.min()

    def _along(
        self, start: Array, start_image: Array, ray: Array, image: Array, most: float, theta: float
    ) -> tuple[Array, Array]:
        """Minimise the model along a ray, staying inside the box."""
        most = min(most, theta * self.layout.min(self._step_limits(self.z + self.root * start, ray)))
        slope, curvature = self.layout.reduce(np.array([ray @ (self.gradient + start_image), ray @ image]))
        length = np.clip(-slope / curvature, 0, max(most, 0)) if curvature > 0 else most
        return start + length * ray, start_image + length * image

    def _step_limits(self, z: Array, t: Array) -> Array:
        """Return the multiple of `t` at which each entry meets a bound."""
        step = self.root * t
        room = np.where(step > 0, self.split.upper, self.split.lower) - z
        with np.errstate(over="ignore"):
            return np.divide(room, step, out=np.full(len(z), np.inf), where=step != 0)


def _diagonal(split: SignSplit, point: Point, curvatures: list[Operator]) -> Array:
    """Estimate the diagonal of the Gauss-Newton Hessian from a few random probes."""
    objective = point.objective
    squares = probed_diagonal(point)
    for curvature in curvatures:
        probes = np.sign(normal(objective.layout, 1, 4))
        squares = squares + np.sqrt(np.mean((curvature @ probes) ** 2, axis=1))
    diagonal = (split.merge.T @ np.sqrt(squares)) ** 2
    return np.maximum(diagonal, 1e-14 * split.layout.max(diagonal) + 1e-300)


def _minimise_in_ball(matrix: Array, gradient: Array, radius: float) -> Array:
    """Solve the trust-region problem in one or two dimensions."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    slope = vectors.T @ gradient
    if values[0] > 0 and np.linalg.norm(slope / values) <= radius:
        return -vectors @ (slope / values)
    if not np.isfinite(radius):
        radius = np.linalg.norm(slope) / max(np.abs(values).max(), 1e-300)
    gaps, top = values - min(values[0], 0), np.log(np.linalg.norm(slope) / radius) + 1e-9

    def excess(log_shift: float) -> float:
        return float(np.linalg.norm(slope / (gaps + np.exp(log_shift))) - radius)

    from scipy.optimize import brentq  # slow to load, and few runs need it

    log_shift = brentq(excess, top - 70, top) if excess(top - 70) > 0 else top - 70
    return -vectors @ (slope / (gaps + np.exp(log_shift)))
