"""PETSc TAO's optimisers, on our derivatives. An l1 prior is split into its two signs, with bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from inversion.core.objective import Objective, Point
from inversion.errors import InputError
from inversion.linalg.layout import Array
from inversion.linalg.operators import Action
from inversion.linalg.solve import petsc_options, reason_name
from inversion.registry import register_solver
from inversion.solvers.base import Memory, Solver, State
from inversion.solvers.l1 import optimality_residual, steepest_slope
from inversion.solvers.preconditioner import PriorPreconditioner
from inversion.solvers.split import Split, objection_to_split

_NEWTON = ("bntr", "bnls", "bntl", "tron", "ntr", "nls", "ntl")
_QUASI_NEWTON = ("bqnls", "bqnktr", "bqnkls", "bqnktl", "blmvm", "bncg", "lmvm", "cg")
_UNBOUNDED = ("ntr", "nls", "ntl", "lmvm", "cg")


@register_solver("tao")
@dataclass(frozen=True, kw_only=True)
class TAO(Solver):
    """One of TAO's solvers; in a case file, `method = "tao:bntr"`. TAO's command-line options apply.

    Args:
        algorithm: TAO's name for it.
        tolerance: On the optimality residual relative to the l1 weights; for a smooth problem, on the square root
            of the relative decrease that the prior-preconditioned gradient predicts.
        options: Further PETSc options, such as `{"tao_bnk_ksp_max_it": 50}`.
    """

    algorithm: str = "bntr"
    max_iterations: int = 2000
    tolerance: float = 1e-4
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_one_of("algorithm", *_NEWTON, *_QUASI_NEWTON)

    @property
    def name(self) -> str:
        return f"tao:{self.algorithm}"

    def objection(self, objective: Objective) -> str | None:
        has_box = objective.is_bounded or not all(penalty.is_smooth for penalty in objective.penalties)
        if has_box and self.algorithm in _UNBOUNDED:
            return "takes neither bounds nor l1 priors"
        return objection_to_split(objective)

    def iterate(self, objective: Objective, x: Array, memory: Memory) -> Iterator[State]:
        raise NotImplementedError("TAO owns its loop: use `run`.")

    def run(self, objective: Objective, x: Array, memory: Memory, proceed: Callable[[State], bool]) -> None:
        callbacks = _Callbacks(Split(objective), np.clip(x, *objective.box))
        split, layout = callbacks.split, callbacks.split.layout
        sizes = (layout.local_size, layout.size)
        hessian = PETSc.Mat().createPython((sizes, sizes), callbacks, comm=layout.comm).setUp()
        hessian.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        z, gradient, lower, upper = (hessian.createVecLeft() for _ in range(4))
        z.array_w[:] = callbacks.z
        lower.array_w[:], upper.array_w[:] = (
            np.clip(b, PETSc.NINFINITY, PETSc.INFINITY) for b in (split.lower, split.upper)
        )
        has_box = objective.is_bounded or split.weights is not None
        states: list[State] = []
        stopped = False

        def monitor(tao: PETSc.TAO) -> None:
            nonlocal stopped
            point = callbacks.point_at(tao.getSolution())
            if point and not stopped:
                optimality = callbacks.optimality(point)
                states[:] = [State(point.x, point.value, point.misfit, optimality, **self.verdict(optimality))]
                stopped = not proceed(states[0])
            if stopped:
                tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

        tao = PETSc.TAO().create(layout.comm)
        tao.setType(self.algorithm)
        tao.setSolution(z)
        tao.setObjectiveGradient(callbacks.evaluate, gradient)
        tao.setHessian(callbacks.linearise, hessian)
        if has_box:
            tao.setVariableBounds(lower, upper)
        elif self.algorithm in _NEWTON and self.algorithm != "tron":
            tao.getKSP().getPC().setType("python")
            tao.getKSP().getPC().setPythonContext(callbacks)
        tao.setTolerances(0.0, 0.0, 0.0)
        tao.setMaximumIterations(self.max_iterations + 1)
        tao.setMaximumFunctionEvaluations(10**9)
        tao.setMonitor(monitor)
        try:
            with petsc_options(self.options) as unused:
                tao.setFromOptions()
                if unused():
                    raise InputError(f"{self.name} does not know the options {unused()}. Check their spelling.")
            tao.solve()
            reason = reason_name(PETSc.TAO.Reason, tao.getConvergedReason())
        finally:
            for item in (tao, hessian, z, gradient, lower, upper):
                item.destroy()
        if not stopped:
            proceed(replace(states[0], status="stalled", reason=f"TAO stopped with {reason}; try the default solver"))


class _Callbacks:
    """The function, its Hessian as a shell matrix, and the prior as a shell preconditioner."""

    def __init__(self, split: Split, x: Array) -> None:
        self.split, self.z = split, split.represent(x)
        self._point: Point | None = split.objective.at(x)
        self._ceiling = 2 * self._point.value + 1
        self._prior = PriorPreconditioner(split.objective)
        self._prior_at: Point | None = None
        self._hessian: Action = lambda v: v

    def point_at(self, vector: PETSc.Vec) -> Point | None:
        if self.split.layout.any(vector.array_r != self.z):
            self.z = vector.array_r.copy()
            self._point = self.split.objective.attempt(self.split.merge @ self.z)
        return self._point

    def evaluate(self, _: PETSc.TAO, z: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """TAO cannot be told of a failed forward solve, so that point gets a value that it will reject."""
        point = self.point_at(z)
        gradient.array_w[:] = self.split.gradient(point) if point else 1.0
        return self.split.value(self.z, point) if point else self._ceiling

    def linearise(self, _: PETSc.TAO, z: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if point := self.point_at(z):
            self._hessian = self.split.hessian(point.misfit_hessian(), self.split.curvatures(point)).apply
            if self.split.weights is None:
                self._update_prior(point)

    def mult(self, _: PETSc.Mat, v: PETSc.Vec, image: PETSc.Vec) -> None:
        image.array_w[:] = self._hessian(v.array_r)

    def apply(self, _: PETSc.PC, r: PETSc.Vec, step: PETSc.Vec) -> None:
        step.array_w[:] = self._prior(r.array_r)

    def optimality(self, point: Point) -> float:
        if self.split.weights is not None:
            return optimality_residual(point, self.split.weights)
        self._update_prior(point)
        slope = steepest_slope(point.x, point.gradient, self.split.cost, *point.objective.box)
        return float(
            np.sqrt(abs(self.split.layout.dot(slope, self._prior(slope))) / max(point.value, 1e-12 * self._ceiling))
        )

    def _update_prior(self, point: Point) -> None:
        if self._prior_at is not point:
            self._prior.update(self.split.curvatures(point), point.misfit_hessian(gauss_newton=True))
            self._prior_at = point
