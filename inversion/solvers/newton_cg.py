"""Trust-region Newton-CG with bounds: the default for smooth priors.

Each step minimises the quadratic model by Steihaug's CG, on the entries that no bound holds, and is projected onto the
bounds, as in PETSc TAO's BNTR. The trust region is measured in the prior's norm, which does not change with the mesh.
Sparsity priors use the primal-dual Hessian of Chan, Golub and Mulet (1999).

Precise data confine the parameter to a narrow, curved valley. We keep to its floor like this:
- The forcing terms of Eisenstat and Walker (1996) apply to CG's error in the energy norm. The residual is dominated by
  the few best-measured directions, and would stop CG after one iteration.
- The second-order term is weighted by the residual that the last step expected, as in SQP methods.
- A step that leaves the valley's floor gets second-order corrections before it is judged.
- No entry moves much further than in earlier steps, since the norm of a TV prior hardly sees jumps grow.
- A rejected step is shortened rather than solved for again (Nocedal and Yuan, 1998). Only an error in the model of the
  misfit shrinks the trust region: that of a TV prior corrects itself through the dual variable.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from inversion.core.objective import Objective, Point
from inversion.linalg.cg import Descent
from inversion.linalg.layout import Array
from inversion.registry import register_solver
from inversion.solvers.base import NO_DESCENT, Distributed, Memory, Solver, State, objection_to_bounds, recall
from inversion.solvers.quadratic_model import QuadraticModel


@register_solver("newton-cg")
@dataclass(frozen=True, kw_only=True)
class NewtonCG(Solver):
    """Trust-region Newton-CG.

    Args:
        tolerance: Stop when the decrease that is still to be expected is this part of the objective.
        hessian: "auto" uses Gauss-Newton far from the minimum and the full Hessian near it.
        preconditioner: The priors' Hessian, alone ("prior") or with a recycled Jacobian where that pays ("auto").
        max_inner_iterations: The most Hessian products in one CG solve.
    """

    tolerance: float = 1e-10
    hessian: Literal["auto", "full", "gauss-newton"] = "auto"
    preconditioner: Literal["auto", "prior"] = "auto"
    max_inner_iterations: int = 300
    preference: ClassVar[int] = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_one_of("hessian", "auto", "full", "gauss-newton")
        self.require_one_of("preconditioner", "auto", "prior")
        self.require_count("max_inner_iterations")

    def objection(self, objective: Objective) -> str | None:
        if not all(penalty.is_smooth for penalty in objective.penalties):
            return "needs smooth priors"
        return objection_to_bounds(objective)

    def iterate(self, objective: Objective, x: Array, memory: Memory) -> Iterator[State]:
        penalties = objective.penalties
        model = QuadraticModel(objective, self.preconditioner == "auto", self.max_inner_iterations)
        point = objective.at(np.clip(x, *objective.box))
        duals = [recall(memory, f"dual{i}", p.operator.range, p.first_dual()) for i, p in enumerate(penalties)]
        radius, first = memory.get("radius", np.inf), memory.get("first_objective", point.value)
        full = bool(memory.get("full", self.hessian == "full"))
        gained, remaining, reach, expected_residual = np.inf, np.inf, np.inf, None
        while True:
            products = model.products
            scale = max(point.value, 1e-8 * first, 1e-300)
            digits_left = np.log10(1 + min(gained / scale, 1) / max(self.tolerance, 1e-16))
            curvatures = [p.hessian(point.x, dual) for p, dual in zip(penalties, duals, strict=True)]
            model.move_to(point, curvatures, steps_left=digits_left / (1 if any(d is not None for d in duals) else 2.5))
            optimality = min(model.decrement, np.inf if objective.is_bounded else remaining) / scale
            kept = {
                f"dual{i}": Distributed(penalties[i].operator.range, d) for i, d in enumerate(duals) if d is not None
            }
            state = State(
                point.x,
                point.value,
                point.misfit,
                optimality,
                **self.verdict(optimality),
                memory={"radius": radius, "first_objective": first, "full": full, **kept},
                details={"inner_iterations": products},
            )
            yield state

            forcing = np.clip(min(gained / scale, optimality) ** 0.25, 0.01, 0.1)
            misfit = point.misfit_hessian(gauss_newton=not full, tolerance=1e-3 * forcing, residual=expected_residual)
            if full and not np.isfinite(radius):
                radius = np.sqrt(2 * scale)
            enough = np.sqrt(self.tolerance * scale / model.decrement) / 2
            descent = model.minimise(misfit, point.gradient, forcing, enough, radius)
            # The preconditioned gradient can overstate what is left by orders of magnitude; a finished CG does not.
            remaining = descent.decrease if descent.reason == "converged" and optimality < 1e-4 else np.inf
            step = _search(point, model, descent, reach)
            if step is None:
                verdict = self.verdict(remaining / scale)
                verdict = verdict if verdict["status"] == "converged" else {"status": "stalled", "reason": NO_DESCENT}
                yield replace(state, optimality=min(optimality, remaining / scale), **verdict)
                return

            if step.length == 1 and np.isfinite(gained):  # the step has taken most of that
                remaining *= min(1, max(10 * forcing**2, 10 * (1 - step.ratio) ** 2, descent.decrease / gained))
            if step.trusted < 1 or step.ratio < 0.1:
                radius = min(step.trusted, 0.5) * descent.norm
            elif step.ratio > 0.5:
                radius = max(radius, 3 * descent.norm)
            if self.hessian == "auto":
                full = descent.decrease < 0.02 * step.point.value
                radius = 3 * descent.norm if full and not np.isfinite(radius) else radius
            if not objective.model.is_linear:
                moved = objective.layout.max(np.abs(step.point.x - point.x))
                reach = max(reach, 2 * moved * (step.ratio > 0.75)) if np.isfinite(reach) else 3 * moved
            duals = [p.next_dual(point.x, step.point.x - point.x, d) for p, d in zip(penalties, duals, strict=True)]
            slack = min(0.1, 0.3 * np.sqrt(abs(descent.decrease) / scale))  # as a barrier would, while much is to gain
            duals = [dual if dual is None else (1 - slack) * dual for dual in duals]
            point, gained, expected_residual = step.point, descent.decrease, step.expected_residual


class _Step(NamedTuple):
    point: Point
    length: float
    """The share of CG's step that was taken."""
    trusted: float
    """The share of it for which the model of the misfit held."""
    ratio: float
    """Of the actual to the predicted decrease, leaving out the error in the model of the penalties."""
    expected_residual: Array | None


def _search(point: Point, model: QuadraticModel, descent: Descent, reach: float) -> _Step | None:
    """Find an acceptable point along the projected step."""
    objective, layout = point.objective, point.objective.layout
    noise, length = 1e-13 * abs(point.value), min(1.0, reach / max(layout.max(np.abs(descent.step)), 1e-300))
    change = None if objective.model.is_linear else point.jacobian @ descent.step
    trusted, whole_slope = 0.0, layout.dot(point.gradient, descent.step)
    for _ in range(25):
        x = np.clip(point.x + length * descent.step, *objective.box)
        slope = layout.dot(point.gradient, x - point.x)
        predicted = -length * whole_slope + length**2 * (whole_slope + descent.decrease)
        trial = objective.attempt(x) if slope < 0 else None
        expected = None if change is None else point.residual + length * change
        if trial and expected is not None:
            trial = _corrected(trial, model, expected, point.value - 0.8 * predicted + noise)
        fall = point.value - trial.value + noise if trial else -np.inf
        ratio = (fall + (max(model.penalty_error(point, trial), 0) if trial else 0)) / (predicted + noise)
        trusted = max(trusted, length) if ratio > 0.25 else trusted
        if trial and fall >= -1e-4 * slope:
            return _Step(trial, length, max(trusted, length), ratio, expected)
        length *= np.clip(slope / (2 * (slope + fall)), 0.2, 0.5) if trial else 0.25
    return None


def _corrected(trial: Point, model: QuadraticModel, expected: Array, good_enough: float) -> Point:
    """Move towards the expected residual by Gauss-Newton steps, while missing it is what spoils the trial."""
    objective = trial.objective
    for _ in range(3):
        miss, shortfall = trial.residual - expected, trial.value - good_enough
        if not 0 < shortfall < 2 * objective.misfit.layout.dot(miss, miss):
            break
        misfit = trial.misfit_hessian(gauss_newton=True, tolerance=1e-3)
        back = model.minimise(misfit, trial.jacobian.T @ miss, 0.2, 0.03)
        corrected = objective.attempt(np.clip(trial.x + back.step, *objective.box))
        if corrected is None or corrected.value > trial.value:
            break
        gain, trial = trial.value - corrected.value, corrected
        if gain < 0.6 * shortfall:
            break
    return trial
