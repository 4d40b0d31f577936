"""Data that are linear combinations, or smooth functions, of another model's."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from inversion.core.model import Evaluation, InPieces, Model, Sweep
from inversion.errors import InputError, SolveError
from inversion.forward.calibration import ProcessedEvaluation, Wrapper, checked_model
from inversion.forward.experiments import Experiments
from inversion.linalg.layout import Array, Layout
from inversion.linalg.operators import Action, Identity, Operator, matrix_operator
from inversion.linalg.rows import Rows
from inversion.linalg.traced import Expansion

_WORDS = dict.fromkeys(("log", "log2", "log10", "log1p"), "logarithm") | {
    "sqrt": "square root",
    "divide": "ratio",
    "hypot": "amplitude",
    "arctan2": "phase",
}


class Transformed(Wrapper):
    """Another model's data after some steps, each a matrix or a function. All derivatives stay exact.

    The measurements and their noise are those of the transformed data, which are real. Complex data enter the first
    step as real and imaginary parts in turn, so `lambda d: np.hypot(d[::2], d[1::2])` gives their amplitudes.

    Args:
        steps: Applied in their order. A matrix, dense or sparse, has a column for each datum. A function takes the
            vector of data and uses NumPy: indexing, arithmetic, `matrix @`, sums and the elementary functions.
            Where it has no value, as the logarithm of a negative datum, it raises `SolveError`.

    Example:
        `Transformed(potentials, differences, np.log)`, or `Transformed(model, lambda d: d[1:] / d[0])`
    """

    def __init__(self, model: Model, *steps: Any) -> None:
        if checked_model(model).data_layout.comm != MPI.COMM_SELF:
            raise InputError("Transformed takes a model that observes Points or Functionals, not a Region.")
        if not steps:
            raise InputError("Transformed needs a matrix or a function after the model.")
        super().__init__(model)
        self.parameter, self.is_linear, self.sensors = model.parameter, model.is_linear, model.sensors
        self.is_complex, self.labels = False, model.labels
        self._steps: list[Operator | Callable[[Any], Any]] = []
        size = model.data_layout.size
        for step in steps:
            if callable(step) and not hasattr(step, "shape"):
                trial = Expansion(step, np.random.default_rng(0).uniform(1, 2, size))
                trial.require_faithful()
                self.is_linear, pattern = self.is_linear and trial.is_affine, trial.jacobian
                self._steps.append(step)
            else:
                pattern = _checked_matrix(step, size)
                if isinstance(model, Experiments) and not self._steps:
                    self._steps += model._factors(pattern)
                else:
                    self._steps.append(matrix_operator(pattern))
            self.sensors, size = _in_common(pattern, self.sensors), pattern.shape[0]
            labels = {name: _in_common(pattern, column) for name, column in self.labels.items()}
            self.labels = {name: column for name, column in labels.items() if column is not None}
        self.data_layout = Layout.replicated(size)

    @property
    def dense_adjoint_cost(self) -> float:
        return min(self._cost_by_rows, self.data_layout.size / 2)

    @cached_property
    def _cost_by_rows(self) -> float:
        return self.model.dense_adjoint_cost * max(1, self.data_layout.size / self.model.data_layout.size)

    def up_to(self, frequency: float) -> Model:
        """A function may have no value for the zeros that stand in for the data that are left out."""
        return super().up_to(frequency) if all(isinstance(step, Operator) for step in self._steps) else self

    def _around(self, evaluate: Callable[[Array], Evaluation], m: Array) -> Evaluation:
        evaluation = evaluate(m)
        for step in self._steps:
            if isinstance(step, Operator):
                evaluation = ProcessedEvaluation(evaluation, step)
            else:
                evaluation = _Mapped(evaluation, step)
        if len(evaluation.prediction) != self.data_layout.size:
            raise InputError("The function of Transformed must always return the same number of data. Use np.where.")
        if self._cost_by_rows > self.data_layout.size:  # twice what an adjoint solve for each datum would cost
            return _FewData(evaluation, Identity(self.data_layout))
        return evaluation


class _FewData(ProcessedEvaluation):
    def adjoint_rows(self) -> Rows:
        return Rows.of(Evaluation.dense_adjoint(self))


class _Mapped(InPieces):
    """`g(f(m))`. The second-order term of `y @ g` is that of `(g'.T y) @ f`, plus `J.T (y @ g)'' J dm`."""

    def __init__(self, inner: Evaluation, function: Callable[[Any], Any]) -> None:
        self._inner, self._expansion = inner, Expansion(function, inner.prediction)
        self.prediction = self._expansion.value
        self._require_finite(self.prediction, "value")

    def jacobian(self, dm: Array) -> Array:
        return self._slope @ self._inner.jacobian(dm)

    def adjoint(self, y: Array) -> Array:
        return self._inner.adjoint(self._slope.T @ y)

    def adjoint_rows(self) -> Rows:
        return self._inner.adjoint_rows().combined(matrix_operator(self._slope))

    def sweep(self, y: Array | None, tolerance: float | None = None) -> Sweep:
        slope, back = self._slope, self._slope.T
        inner = self._inner.sweep(None if y is None else back @ y, tolerance)
        bend = None if y is None else self._expansion.hessian(y)

        def begin(dm: Array) -> tuple[Array, Action]:
            change, finish = inner(dm)
            return slope @ change, lambda z: finish(back @ z + (0 if bend is None else bend @ change))

        return begin

    @cached_property
    def _slope(self) -> scipy.sparse.csr_array:
        self._require_finite(self._expansion.jacobian.data, "derivative")
        return self._expansion.jacobian

    def _require_finite(self, numbers: Array, what: str) -> None:
        if np.isfinite(numbers).all():
            return
        if not np.isfinite(self._inner.prediction).all() or not (failure := self._expansion.first_failure()):
            raise SolveError("The model's prediction is not finite.")
        name, index, operands = failure
        raise SolveError(
            f"The {_WORDS.get(name, f'function {name}')} of datum {index + 1} has no {what}, since the model predicts "
            f"{' and '.join(f'{a:.6g}' for a in operands)} for it. Check the datum's sign and the initial parameter, "
            "or leave the datum out."
        )


def _checked_matrix(given: Any, size: int) -> Any:
    is_sparse = scipy.sparse.issparse(given)
    try:
        matrix = scipy.sparse.csr_array(given) if is_sparse else np.asarray(given)
    except ValueError:
        matrix = np.array(None)
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2:
        raise InputError(
            "A step of Transformed must be a real 2D matrix or a function, such as np.log, "
            f"not this {type(given).__name__}."
        )
    if matrix.shape[1] != size or not matrix.shape[0]:
        raise InputError(f"The matrix has the shape {matrix.shape}, but needs a column for each of the {size} data.")
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise InputError("The matrix has entries that are not finite.")
    mostly_zero = not is_sparse and np.count_nonzero(matrix) < matrix.size / 20  # BLAS is that much faster per entry
    return (scipy.sparse.csr_array(matrix) if mostly_zero else matrix).astype(float)


def _in_common(matrix: Any, marks: Array | None) -> Array | None:
    """Return the positions or labels of the new data, if each is made of data that have the same."""
    rows = scipy.sparse.csr_array(matrix)
    counts = np.diff(rows.indptr)
    if marks is None or not counts.all():
        return None
    first = marks[rows.indices[rows.indptr[:-1]]]
    return first if np.array_equal(np.repeat(first, counts, axis=0), marks[rows.indices]) else None
