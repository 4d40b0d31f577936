"""The posterior as NUTS sees it, and a Gaussian that has roughly its spread.

Nothing is smoothed: a kink has no volume, and the choice among a path's states corrects the error of crossing one.
That error grows with the number of kinks, though. So the Besov and l1 coefficients of which the data say little,
which on a fine mesh are nearly all, are taken in the coordinates of `Marginals`, where their prior is a Gaussian.
The others stay as they are, since that map would bend the narrow ridges which the data cut out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from inversion.core.objective import Objective, Point
from inversion.core.penalty import GroupNorm, Penalty, Quadratic
from inversion.core.unknowns import Part
from inversion.errors import SolveError
from inversion.linalg.layout import Array
from inversion.linalg.operators import Diagonal
from inversion.posterior.curvature import PriorCurvature
from inversion.posterior.low_rank import LowRankGaussian
from inversion.posterior.marginals import Marginals
from inversion.posterior.spectrum import approximate
from inversion.posterior.target import is_separable
from inversion.workflow.result import Result

_CUTOFF = 0.1  # an eigenvalue below this changes a spread by 5% at most, which NUTS does not feel
_PROBES = 64  # momenta, whose squares give the diagonal of the precision to a fifth
_INFORMED = 2.0  # that diagonal over the prior's, where the data say as much of a coefficient as the prior does


@dataclass(frozen=True, eq=False)
class Site:
    """The posterior at the coordinates `u`. Its density there is `exp(-energy)`, up to a factor."""

    u: Array
    m: Array
    misfit: float
    energy: float
    gradient: Array


class Density:
    """The posterior of a result's problem, without its bounds.

    Args:
        rank: That of the Gaussian's update by the data.
        mapped: What an earlier run has chosen for the attribute of that name.

    Attributes:
        gaussian: The Laplace approximation, but with the priors' typical curvature in place of that at the peak.
        mapped: One for each entry of `u` that is not the unknown itself, and zero for the others.
        start: The coordinates of the result.
    """

    def __init__(self, result: Result, rank: int | None, mapped: Array | None = None) -> None:
        point = result.point
        self.objective = objective = point.objective
        parts = {part.name: part for part in objective.unknowns.parts}
        owners = [parts[name] for name, _ in result.problem.priors]
        self._penalties = list(objective.penalties)
        typical = [_typical(penalty, part, point.x) for penalty, part in zip(self._penalties, owners, strict=True)]
        confining = [_confining(part, point, has_prior=any(part is o for o in owners)) for part in parts.values()]
        curvature = PriorCurvature(objective.unknowns, typical + [p for p in confining if p], point.x)
        self.gaussian: LowRankGaussian = approximate(point, curvature, cutoff=_CUTOFF, rank=rank)

        self.start, self.mapped = point.x.copy(), np.zeros_like(point.x)
        self._maps: list[tuple[Marginals, Array]] = []
        free = {name for name, part in parts.items() if not _is_bounded(objective, part)}
        for index, (penalty, stand_in, part) in enumerate(zip(objective.penalties, typical, owners, strict=True)):
            if part.name in free and isinstance(penalty, GroupNorm) and is_separable(penalty, part):
                assert isinstance(stand_in, GroupNorm)
                free.remove(part.name)  # a second map would replace the first, and so drop its prior
                self._penalties[index] = self._map(penalty, 2 * stand_in.scales, part, mapped)

    def at(self, u: Array) -> Site | None:
        """Evaluate at `u`, or return None where the forward or the adjoint solve fails."""
        x, slopes, white = u.copy(), np.ones_like(u), np.zeros_like(u)
        for marginals, unit in self._maps:
            normal = u[marginals.entries] / unit
            x[marginals.entries], slope = marginals.unknowns(normal)
            slopes[marginals.entries], white[marginals.entries] = slope / unit, normal / unit
        if (point := self.objective.attempt(x)) is None:
            return None
        try:
            gradient = sum((penalty.gradient(x) for penalty in self._penalties), point.misfit_gradient)
        except SolveError:
            return None
        energy = point.misfit + sum(penalty.value(x) for penalty in self._penalties)
        if self._maps:
            energy, gradient = energy + self.objective.layout.dot(u, white) / 2, slopes * gradient + white
        return Site(u, point.m, point.misfit, float(energy), gradient)

    def _map(self, penalty: GroupNorm, curvature: Array, part: Part, mapped: Array | None) -> GroupNorm:
        """Map the coefficients that are left to the prior, and return the penalty on the others.

        The coordinates are scaled to have the prior's typical `curvature`, so that `gaussian` suits them too.
        """
        if mapped is None:
            chosen = np.mean((part.select @ self.gaussian.loads((0,), _PROBES)) ** 2, axis=1) < _INFORMED * curvature
        else:
            chosen = part.select @ mapped > 0
        entries = (part.select @ np.arange(len(self.start)))[chosen]
        marginals = Marginals(entries, penalty.weight * penalty.scales[chosen], penalty.power)
        unit = curvature[chosen] ** -0.5
        self.start[entries], self.mapped[entries] = unit * marginals.coordinates(self.start[entries]), 1.0
        self._maps.append((marginals, unit))
        return replace(penalty, scales=np.where(chosen, 0.0, penalty.scales))


def _typical(penalty: Penalty, part: Part, x: Array) -> Penalty:
    """Return a quadratic penalty that pulls as hard as this one does on a typical draw.

    At the peak most groups sit in the kink, whose curvature says nothing of their spread. In a draw from a prior of
    the power `p` each unknown holds `1 / p` of energy on average, and shared among the groups that gives their length.
    """
    if not isinstance(penalty, GroupNorm) or penalty.power == 2:
        return penalty
    share = min(part.select.range.size / max(penalty.operator.range.size / penalty.group, 1), penalty.group)
    rates = np.maximum(penalty.power * penalty.weight * penalty.scales, 1e-150)
    lengths = np.hypot(penalty.lengths(penalty.groups(x)), (share / rates) ** (1 / penalty.power))
    return replace(penalty, weight=1.0, power=2.0, smoothing=0.0, scales=penalty.diffusivity(lengths) / 2)


def _confining(part: Part, point: Point, *, has_prior: bool) -> Quadratic | None:
    """Return the curvature that stands in for a field's bounds, where they and not the priors set its spread.

    An entry that a slope `g` presses against a bound has the variance `1 / g**2`. One without a prior is at most
    uniform between its bounds.
    """
    layout, (lower, upper) = part.select.range, point.objective.box
    curvature = part.select @ np.where(point.held, point.gradient**2, 0.0)
    if not has_prior:
        curvature = curvature + part.select @ (12 / (upper - lower) ** 2)
    if not layout.any(curvature > 0) or (not has_prior and layout.any(curvature == 0)):
        return None
    root = Diagonal(layout, np.sqrt(curvature))
    return Quadratic(operator=part.select, precision=Diagonal(layout, curvature), root=lambda: root)


def _is_bounded(objective: Objective, part: Part) -> bool:
    bounded = objective.model.parameter.select[part.name] @ (
        np.isfinite(objective.lower) | np.isfinite(objective.upper)
    )
    return part.field.layout.any(bounded)
