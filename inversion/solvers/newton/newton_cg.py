"""Trust-region Newton-CG with bounds: the default for smooth priors.

Each step minimises the quadratic model by Steihaug's CG, on the entries that no bound holds, and is projected onto the
bounds in the preconditioner's norm. The trust region is measured in the prior's norm, which does not change with the
mesh. Sparsity priors use the primal-dual Hessian of Chan, Golub and Mulet (1999).

The forcing terms of Eisenstat and Walker (1996) apply to CG's error in the energy norm: with precise data the residual
is dominated by the few best-measured directions, and would stop CG after one iteration. `step_control` says how far
each step goes. As in SQP methods, the Hessian's second-order term is weighted by the residual that the last step
expected: with a weak prior, what it missed by would swamp the prior's curvature.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from inversion.core.objective import Objective
from inversion.core.penalty import Penalty
from inversion.linalg.layout import Array
from inversion.linalg.operators import Operator
from inversion.registry import register_solver
from inversion.solvers.base import Distributed, Memory, Solver, State, objection_to_bounds, recall
from inversion.solvers.globalisation import HESSIANS, Hessian, wants_full_hessian
from inversion.solvers.newton.quadratic_model import QuadraticModel, StoredModel
from inversion.solvers.newton.step_control import StepControl
from inversion.solvers.stopping import Reason

_FORCING = 0.01, 0.1  # the least and greatest error of CG; between them, the fourth root of the relative decrease
_INNER_ACCURACY = 1e-3  # of iterative PDE solves inside a product, over the forcing term
_LEAST_SCALE = 1e-8  # of the first objective: decreases are relative to this if the minimum is about zero
_DUAL_MARGIN = 0.1, 0.3  # the duals stay inside their balls by at most this, and by this times the root of the gain


@register_solver("newton-cg")
@dataclass(frozen=True, kw_only=True)
class NewtonCG(Solver):
    """Trust-region Newton-CG.

    Args:
        tolerance: Stop when the decrease that is still to be expected is this part of the objective.
        hessian: "auto" uses Gauss-Newton far from the minimum and the full Hessian near it.
        preconditioner: The priors' Hessian, alone ("prior") or with a stored Jacobian where that pays ("auto").
        max_inner_iterations: The most Hessian products in one CG solve.
    """

    tolerance: float = 1e-10
    hessian: Hessian = "auto"
    preconditioner: Literal["auto", "prior"] = "auto"
    max_inner_iterations: int = 300

    preference: ClassVar[int] = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_one_of("hessian", *HESSIANS)
        self.require_one_of("preconditioner", "auto", "prior")
        self.require_count("max_inner_iterations")

    def objection(self, objective: Objective) -> str | None:
        if not all(penalty.is_smooth for penalty in objective.penalties):
            return "needs smooth priors"
        return objection_to_bounds(objective)

    def iterate(self, objective: Objective, x: Array, memory: Memory) -> Iterator[State]:
        point = objective.at(np.clip(x, *objective.box))
        may_store, limit = self.preconditioner == "auto", self.max_inner_iterations
        is_stored = may_store and point.jacobian_pays
        model = StoredModel(point, limit) if is_stored else QuadraticModel(point, may_store, limit)
        last_x, earlier = objective.recycled.pop("newton-cg", (None, {}))
        warm = memory or (earlier if last_x is point.x else {})  # the next trial of a weight search
        control = StepControl(model, memory.get("radius", np.inf), warm.get("reach", np.inf))
        duals = _Duals(objective.penalties, warm)
        first, full = memory.get("first_objective", point.value), bool(memory.get("full", self.hessian == "full"))
        gain = np.inf  # what the last step was to gain, relative to the objective
        while True:
            products, scale = model.products, max(point.value, min(_LEAST_SCALE * first, 1.0), 1e-300)
            model.move_to(point, duals.hessians(point.x))
            optimality = model.decrement / scale
            kept = {"radius": control.radius, "reach": control.largest_change, "first_objective": first, "full": full}
            state = State(
                point.x,
                point.value,
                point.misfit,
                optimality,
                **self.verdict(optimality),
                memory=kept | duals.stored(),
                details={"inner_iterations": products},
                remaining=model.decrement,
                forecast=model.forecast,
            )
            objective.recycled["newton-cg"] = point.x, state.memory
            yield state

            forcing = float(np.clip(min(gain, optimality) ** 0.25, *_FORCING))
            if full and np.isinf(control.radius):  # the prior's norm is no larger than this at a lower objective
                control.radius = np.sqrt(2 * scale)
            misfit = point.misfit_hessian(
                gauss_newton=not full, tolerance=_INNER_ACCURACY * forcing, residual=control.expected_residual
            )
            descent, trial = control.take(point, partial(model.descend, misfit, not full, forcing))
            gain = abs(descent.decrease) / scale
            if trial is None:  # the preconditioned gradient can overstate what is left; a finished CG does not
                optimality = min(optimality, gain) if descent.reason == "converged" else optimality
                verdict = self.verdict(optimality) if optimality <= self.tolerance else Reason.NO_DESCENT.verdict()
                yield replace(state, optimality=optimality, **verdict)
                return

            full = wants_full_hessian(self.hessian, descent.decrease, trial.value, late=is_stored)
            duals.follow(point.x, np.clip(point.x + descent.step, *objective.box) - point.x, gain)
            point.drop_jacobian()
            point = trial
            del misfit  # which holds the stored Jacobian


class _Duals:
    """The dual variable of each penalty that has one."""

    def __init__(self, penalties: Sequence[Penalty], memory: Memory) -> None:
        self._pairs = [
            (p, recall(memory, f"dual{i}", p.operator.range, p.first_dual())) for i, p in enumerate(penalties)
        ]

    def hessians(self, x: Array) -> list[Operator]:
        return [penalty.hessian(x, dual) for penalty, dual in self._pairs]

    def stored(self) -> dict[str, Distributed]:
        return {f"dual{i}": Distributed(p.operator.range, d) for i, (p, d) in enumerate(self._pairs) if d is not None}

    def follow(self, x: Array, step: Array, relative_gain: float) -> None:
        """Follow the whole step, so as to learn of the kinks that have cut it short.

        They stay off their spheres while much is to gain, as they would with a barrier.
        """
        shrunk = 1 - min(_DUAL_MARGIN[0], _DUAL_MARGIN[1] * np.sqrt(relative_gain))
        moved = [(penalty, penalty.next_dual(x, step, dual)) for penalty, dual in self._pairs]
        self._pairs = [(penalty, dual if dual is None else shrunk * dual) for penalty, dual in moved]
