"""A solver: steepest descent within the bounds, with a step length that halves and grows."""

from dataclasses import dataclass, replace

import numpy as np

from inversion import extend


@extend.register_solver("projected-gradient")
@dataclass(frozen=True, kw_only=True)
class ProjectedGradient(extend.Solver):
    """Stops when the slope within the bounds has fallen to `tolerance` times the first one."""

    max_iterations: int = 5000
    tolerance: float = 1e-6
    growth: float = 1.5

    def objection(self, objective):
        if not all(penalty.is_smooth for penalty in objective.penalties):
            return "needs smooth priors"
        return "cannot bound a field that has a wavelet prior" if objective.bounds_are_indirect else None

    def iterate(self, objective, x, memory):
        layout, (lower, upper) = objective.layout, objective.box
        point, length, first = objective.at(x), memory.get("length", 1.0), memory.get("first")
        while True:
            direction = np.where(point.held, 0, -point.gradient / objective.unknowns.mass)
            slope = float(np.sqrt(abs(layout.dot(point.gradient, direction))))
            first = first or slope or 1.0
            kept = {"length": length, "first": first}
            verdict = self.verdict(slope / first)
            state = extend.State(point.x, point.value, point.misfit, slope / first, memory=kept, **verdict)
            yield state

            for _ in range(60):
                trial = objective.attempt(np.clip(point.x + length * direction, lower, upper))
                if trial and trial.value < point.value + layout.dot(point.gradient, trial.x - point.x) / 4:
                    break
                length /= 2
            else:
                yield replace(state, status="stalled", reason="no step lowers the objective; loosen the tolerance")
                return
            point, length = trial, length * self.growth
