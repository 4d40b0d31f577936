"""The quadratic model of the smooth part, plus the l1 term and the bounds, as a dense problem on the working set."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from inversion.core.objective import Objective, Point
from inversion.core.penalty import Quadratic
from inversion.linalg.agreed import agreed
from inversion.linalg.cg import conjugate_gradients
from inversion.linalg.layout import Array, Layout, by_row
from inversion.linalg.operators import Operator, Sum
from inversion.solvers.l1.bounds import Bounds
from inversion.solvers.l1.dense_lasso import solve_dense_lasso
from inversion.solvers.l1.interior import InteriorSolution
from inversion.solvers.l1.interior_matrix import Hessian
from inversion.solvers.l1.subset import Subset
from inversion.solvers.optimality.l1 import slope_scale, steepest_slope

LARGEST_SET = 5000
"""Beyond this the dense matrices cost more than a matrix-free method."""

_NEAR_RELEASE = 0.7  # a zero stays in the set while its slope is this share of its weight
_PRUNED_FROM = 500  # a smaller set of a linear model keeps all its columns, which cost a solve each
_ON_BOUND = 1e-9  # of the l1 term: an entry that is nearer to its bound belongs on it
_LEAST_GROWTH = 10  # of the set in one round; else by half the non-zeros and all that are pressed
_CROWDED = 0.5  # of all unknowns in the set, and of the parameter's entries near a bound
_ROUNDS = 3  # of growth in one step; the next step goes on with it
_MOST_PRODUCTS = 30  # with the true Hessian, in one step
_LEAST_CURVATURE = 0.05  # of the model's, to which the true Hessian's may lower it (Powell, 1978)


class Step(NamedTuple):
    """A minimiser of the model.

    Attributes:
        decrease: What the model predicts, without its damping.
        length: In the damping's norm.
    """

    x: Array
    decrease: float
    length: float


class ReducedModel:
    """Keeps the working set from one step to the next.

    Attributes:
        is_exact: Whether the model is the objective itself, in a box.
        boost: A factor on the weights.
        products: The Hessian products made since the last move.
        has_grown: Whether the set has grown since then.
    """

    def __init__(self, objective: Objective, weights: Array, tolerance: float, *, stores_jacobian: bool) -> None:
        self._objective, self._weights, self._tolerance = objective, weights, tolerance
        self._smooth = [penalty for penalty in objective.penalties if penalty.is_smooth]
        self._costs, self._world = slope_scale(objective, weights), objective.model.world
        is_quadratic = objective.is_least_squares and all(isinstance(p, Quadratic) for p in self._smooth)
        self.is_exact = is_quadratic and not objective.bounds_are_indirect
        keeps_shapes = stores_jacobian or (objective.is_bounded and not self.is_exact)
        self.subset, self.products = Subset(objective, keeps_shapes=keeps_shapes), 0
        self.subset.inherit()
        self.bounds = Bounds(objective)
        self._slopes: Array | None = None
        self.boost, self.has_grown = 1.0, False

    def gradient(self, point: Point) -> Array:
        """Return the gradient of the smooth part, with the forces of the bounds that are no box."""
        return point.gradient - self.bounds.force() if self._objective.bounds_are_indirect else point.gradient

    def norm(self, point: Point) -> float:
        """Return the l1 term."""
        return float(self._objective.layout.dot(self._weights, np.abs(point.x)))

    def merit(self, point: Point) -> float:
        """Return the objective with the boosted weights."""
        return point.value + (self.boost - 1) * self.norm(point)

    def move_to(self, point: Point, *, refresh: bool) -> None:
        """Centre the model on a point. Drop the zeros that are far from being released, and take in all non-zeros."""
        subset, self._point, self.products = self.subset, point, 0
        self.has_grown, self._is_fresh = False, refresh
        needed = (point.x != 0) | (self._weights == 0)
        slopes = self._slopes
        if slopes is not None and not self._is_crowded(len(subset)):
            is_near = np.abs(slopes) > _NEAR_RELEASE * self._costs
            subset.keep(
                self._world.bcast(subset.gather(needed | is_near | self.bounds.press_on(self._costs, self.boost)) > 0)
            )
        if refresh and not self._objective.model.is_linear:
            subset.refresh(point)
        subset.add(subset.best_outside(1.0 * needed, LARGEST_SET, 0), point)
        # The gradient itself is dominated by the best-measured directions, which a step on the set would mend anyway.
        if self.is_exact or not len(subset):
            self._grow(point.x, self._boosted(self.gradient(point)), 0.0)
        elif slopes is not None:
            self._grow(point.x, slopes, 0.0)
        if self._objective.bounds_are_indirect:
            pull = self.bounds.pull_beyond(subset, point) / self._costs
            subset.add(subset.best_outside(pull, _LEAST_GROWTH, 0), point)
        self.bounds.move_to(point)
        self._curvatures = [penalty.hessian(point.x) for penalty in self._smooth]
        self._assemble()

    def cauchy_length(self) -> float:
        """Return the length of a steepest-descent step in the damping's norm."""
        direction = self._gradient / self.subset.heights**2
        slope, curvature = self._gradient @ direction, direction @ self._hessian @ direction
        return self._world.bcast(slope**1.5 / curvature if curvature > 0 else np.inf)

    def minimise(self, damping: float, misfit: Operator | None, forcing: float) -> Step:
        """Return the minimiser with this damping, after letting the set grow.

        Args:
            misfit: The misfit's Hessian, if it is not the one that the set's columns give.
        """
        self._damping = damping * self.subset.heights**2
        end, pricing = self._solve(), None if self._is_fresh else misfit
        for _ in range(0 if self.is_exact else _ROUNDS - 1):
            if not self._grow(self.subset.scatter(end), self._price(end, pricing), forcing**2 / 2):
                break
            self._assemble()
            self._damping = damping * self.subset.heights**2
            end = self._solve()
        if misfit:
            self._learn(end - self._start, misfit, forcing)
            end = self._solve()
        if not self.is_exact or len(self.subset) > _PRUNED_FROM:
            self._slopes = self._price(end, pricing)
        step = end - self._start
        l1 = self.boost * self.subset.gather(self._weights) @ (np.abs(end) - np.abs(self._start))
        decrease = -step @ (self._gradient + self._hessian @ step / 2) - l1
        return Step(
            self.subset.scatter(end), *self._world.bcast((decrease, np.linalg.norm(self.subset.heights * step)))
        )

    def corrected(self, miss: Array) -> Array:
        """Return the minimiser if the linearised residual is off by `miss`."""
        change = self._objective.misfit.layout.dot(self.subset.images, self._rows * miss)
        end = self._interior.shifted(change)
        if end is None or self.bounds.watch_broken(self.subset.scatter(end)):
            end = self._solve(change)
        return self._boxed(self.subset.scatter(end))

    def _assemble(self) -> None:
        subset, point, misfit = self.subset, self._point, self._objective.misfit
        self._start, self._gradient = subset.gather(point.x), subset.gather(point.gradient)
        self._rows = misfit.curvature(point.residual, gauss_newton=True)
        images = by_row(np.sqrt(self._rows), subset.images)
        self._hessian = misfit.layout.dot(images, images)
        self._terms = (images.T, np.ones(len(images))) if misfit.layout.comm.size == 1 else None
        if self._curvatures and len(subset):
            self._hessian += subset.restrict(Sum(point.objective.layout, point.objective.layout, self._curvatures))
            self._terms = None

    def _solve(self, change: Array | float = 0.0) -> Array:
        subset, objective, point = self.subset, self._objective, self._point
        weights, gradient = self.boost * subset.gather(self._weights), self._gradient + change
        if self.is_exact or not len(subset):
            box = (subset.gather(bound) for bound in objective.box)
            return agreed(self._world, solve_dense_lasso, self._hessian, gradient, self._start, weights, *box)
        while True:
            self._interior = InteriorSolution(
                Hessian(self._hessian, self._damping, self._terms),
                gradient,
                self._start,
                weights,
                self.bounds.inequalities(point, subset),
                costs=self.boost * subset.gather(self._costs),
                world=self._world,
            )
            if not self.bounds.watch_broken(x := subset.scatter(self._interior.x)):
                self.bounds.accept(self._interior.multipliers)
                return subset.gather(self._boxed(x))

    def _boxed(self, x: Array) -> Array:
        """Put on its bound in the box each entry that an interior method has left just beside it."""
        objective = self._objective
        near = _ON_BOUND * objective.layout.dot(self._costs, np.abs(x)) / self._costs
        return np.select([x < objective.box[0] + near, x > objective.box[1] - near], objective.box, x)

    def _price(self, end: Array, misfit: Operator | None) -> Array:
        """Return the model's gradient at `end`, for all unknowns."""
        point, step = self._point, end - self._start
        whole = self.subset.scatter(step)
        image = misfit @ whole if misfit else point.jacobian.T @ (self._rows * (self.subset.images @ step))
        return self._boosted(sum((curvature @ whole for curvature in self._curvatures), self.gradient(point) + image))

    def _boosted(self, gradient: Array) -> Array:
        """Return a gradient as it compares with the weights."""
        return gradient if self.boost == 1 else gradient / self.boost

    def _grow(self, x: Array, gradient: Array, above: float) -> bool:
        """Take in the zeros that break the optimality conditions most, and say whether there were any."""
        scores = np.abs(steepest_slope(x, gradient, self._weights, *self._objective.box)) / self._costs
        pressed = np.count_nonzero(self.bounds.press_on(self._costs, self.boost))
        count = max(_LEAST_GROWTH, int(self._objective.layout.reduce(np.count_nonzero(x) / 2 + pressed)))
        numbers = self.subset.best_outside(scores, count, max(above, self._tolerance / 10))
        if self._is_crowded(len(self.subset) + len(numbers)):
            numbers = self.subset.best_outside(1 + scores, LARGEST_SET, 0)
        self.subset.add(numbers, self._point)
        self.has_grown |= len(numbers) > 0
        return len(numbers) > 0

    def _is_crowded(self, count: int) -> bool:
        """Say whether bounds press on so many unknowns that one solve with all is cheaper than several with these."""
        objective = self._objective
        is_most = objective.layout.size <= min(count / _CROWDED, LARGEST_SET)
        return objective.bounds_are_indirect and is_most and self.bounds.watched_share >= _CROWDED

    def _learn(self, step: Array, misfit: Operator, forcing: float) -> None:
        """Make the dense Hessian agree with the true one where it matters for this step, by a block BFGS update.

        Those directions are the step and the ones that CG takes from it towards the true model's minimum on the face.
        """
        subset, layout = self.subset, self._objective.layout
        true, directions, images = Sum(layout, layout, [misfit, *self._curvatures]), [], []

        def apply(direction: Array) -> Array:
            directions.append(direction)
            images.append(subset.gather(true @ subset.scatter(direction)) + self._damping * direction)
            return images[-1]

        model = self._hessian + np.diag(self._damping)
        if not step @ model @ step > 0:
            return
        force = model @ step - apply(step)
        share = np.sqrt(abs(force @ self._interior.solve(force)) / (step @ model @ step))
        conjugate_gradients(
            apply,
            force,
            Layout.replicated(len(step)),
            precondition=self._interior.solve,
            tolerance=forcing / max(share, 1e-300),
            max_iterations=_MOST_PRODUCTS,
        )
        self.products += len(directions)
        columns, signs = agreed(self._world, _block_bfgs, model, np.column_stack(directions), np.column_stack(images))
        self._hessian = self._hessian + (columns * signs) @ columns.T
        self._terms = self._terms and (np.hstack([self._terms[0], columns]), np.concatenate([self._terms[1], signs]))


def _block_bfgs(matrix: Array, directions: Array, images: Array) -> tuple[Array, Array]:
    """Return the least change, as columns and their signs, after which `matrix` takes `directions` to `images`.

    Where they curve down it only nearly does, and stays definite.
    """
    modelled = matrix @ directions
    norms = np.sqrt(np.maximum(np.sum(directions * modelled, axis=0), 1e-300))
    sizes, basis = scipy.linalg.eigh((directions / norms).T @ (modelled / norms))
    basis = by_row(1 / norms, basis[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]))
    products = (directions @ basis).T @ (images @ basis)
    curvatures, rotation = scipy.linalg.eigh((products + products.T) / 2)
    old, new = modelled @ (basis @ rotation), images @ (basis @ rotation)
    share = (1 - _LEAST_CURVATURE) / np.maximum(1 - curvatures, 1 - _LEAST_CURVATURE)
    new = (share * new + (1 - share) * old) / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
    return np.hstack([old, new]), np.repeat([-1.0, 1.0], old.shape[1])
