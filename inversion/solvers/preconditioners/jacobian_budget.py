"""When a stored Jacobian pays for itself, and how large it may be. Costs are in matrix-free Hessian products."""

from __future__ import annotations

import numpy as np

from inversion.core.objective import SOLVE_FLOPS, USUAL_STEP, Objective, Point

MOST_ENTRIES = 7e7
"""Of a Jacobian that only preconditions, over all ranks. It is held twice."""

_LARGEST_SKETCH = 150  # beyond which its dense algebra costs as much as the CG iterations that it saves
_SKETCH_COST = 1.5  # for each direction: three half products
_MOST_DISCOUNT = 0.1  # on that, for solving in blocks
_FAR_FINER = 3  # times the unknowns
_UNAVOIDABLE = 15  # the iterations that CG takes even with a new Jacobian


def fits_whole(objective: Objective, unknowns: int) -> bool:
    """Say whether the whole Jacobian of these data can precondition so many unknowns."""
    data = objective.model.data_layout
    return data.comm.size == 1 and data.size * max(unknowns, data.size) <= MOST_ENTRIES


def is_far_finer(fine: Objective, coarse: Objective) -> bool:
    """Say whether a Jacobian on the coarse level costs little beside the steps on the fine one."""
    return fine.model.parameter.layout.size > _FAR_FINER * coarse.model.parameter.layout.size


class JacobianBudget:
    """Decides when a new Jacobian pays as a preconditioner, and how large it should be.

    It pays once CG has spent half its cost since the last one, since about two such steps are still to come. CG takes
    one iteration for each strong direction that is missing.

    Attributes:
        rank: The directions of the present Jacobian, before any were dropped.
    """

    def __init__(self, point: Point, rank: int) -> None:
        objective = point.objective
        data, unknowns = objective.model.data_layout.size, objective.layout.size
        self.rank, self._data = rank, data
        eigenvalues = data**3 / (SOLVE_FLOPS * max(unknowns, SOLVE_FLOPS) * USUAL_STEP)
        self._whole_cost = (
            objective.model.dense_adjoint_cost + eigenvalues if fits_whole(objective, unknowns) else np.inf
        )
        # A solve in a block is cheaper than a lone one, for a sketch as for the whole.
        discount = 2 * objective.model.dense_adjoint_cost * max(point.solves, 1) ** 2 / data
        self._discount = float(np.clip(discount, _MOST_DISCOUNT, 1))
        self._price = _SKETCH_COST * self._discount
        self._largest = int(min(_LARGEST_SKETCH, data, unknowns, MOST_ENTRIES / max(data, unknowns)))
        self._longest, self._spent = 0, 0

    def may_refresh(self, columns: int) -> bool:
        """Say whether so many columns, at half a product each, cost no more than the whole Jacobian."""
        return self._discount * columns / 2 <= self._whole_cost

    def record(self, products: int) -> None:
        """Note the products of one CG solve."""
        self._spent, self._longest = self._spent + max(0, products - _UNAVOIDABLE), max(self._longest, products)

    def wanted(self) -> int:
        """Return the rank of the Jacobian to compute before the next step, or zero."""
        rank = self.rank + self._longest
        if 2 * self._price * rank > self._whole_cost or (rank > self._largest and np.isfinite(self._whole_cost)):
            rank, cost = self._data, self._whole_cost  # it costs under twice as much, or no sketch would do
        else:
            rank, cost = min(rank, self._largest), self._price * min(rank, self._largest)
        return rank if 2 * self._spent > cost else 0

    def spend(self, rank: int) -> bool:
        """Note a new Jacobian of this rank, and say whether it is to be the whole one."""
        self.rank, self._longest, self._spent = rank, 0, 0
        self._price *= 2 if rank == self._largest else 1  # even the largest sketch may be too small to help
        return rank == self._data and np.isfinite(self._whole_cost)
