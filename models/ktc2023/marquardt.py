"""The Levenberg-Marquardt method with dense matrices, for a few thousand unknowns on one rank.

The tank's conductivity saturates in the parameter. An undamped Gauss-Newton step lands far out on a plateau, where
the data no longer pull, and a run of twenty steps does not recover. Here each step solves

    (J.T J + penalties' Hessian + damping * Gaussian priors' Hessian) step = -gradient

and changes no entry of the parameter by more than one. The damping falls after a full step, and rises after a
shortened one.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from inversion import extend


@dataclass(frozen=True, kw_only=True)
class Marquardt(extend.Solver):
    """Stops when a barely damped step gains less than `tolerance` times the objective."""

    tolerance: float = 1e-3
    damping: float = 1.0

    def objection(self, objective):
        penalties = objective.penalties
        suitable = all(p.is_smooth for p in penalties) and any(isinstance(p, extend.Quadratic) for p in penalties)
        if objective.is_bounded or objective.layout.comm.size > 1 or not suitable:
            return "needs one rank, no bounds, and smooth priors with a Gaussian among them"
        return None

    def iterate(self, objective, x, memory):
        unit = np.eye(len(x), order="F")
        gaussian = sum(p.hessian(x) @ unit for p in objective.penalties if isinstance(p, extend.Quadratic))
        others = [p for p in objective.penalties if not isinstance(p, extend.Quadratic)]
        duals = [p.operator.range.zeros() for p in others]
        point, damping, gain = objective.at(x), self.damping, 1.0
        while True:
            state = extend.State(point.x, point.value, point.misfit, gain, **self.verdict(gain))
            yield state

            adjoint = point.dense_adjoint()
            matrix = adjoint @ adjoint.T + (1 + damping) * gaussian
            for penalty, dual in zip(others, duals, strict=True):
                matrix += penalty.hessian(point.x, dual) @ unit
            factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            step = -scipy.linalg.cho_solve(factor, point.gradient, check_finite=False)

            for length in 0.4 ** np.arange(12) / max(1, np.abs(objective.unknowns.synthesis @ step).max()):
                trial = objective.attempt(point.x + length * step)
                if trial and trial.value <= point.value:
                    break
            else:
                yield replace(state, status="stalled", reason="no step lowers the objective")
                return
            gain = (1 + damping) * (point.value - trial.value) / max(point.value, 1) / length
            damping *= 0.3 if length == 1 else 2 / np.sqrt(length)
            duals = [p.next_dual(point.x, length * step, dual) for p, dual in zip(others, duals, strict=True)]
            point = trial
