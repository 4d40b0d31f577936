"""What a solver needs to know of a forward model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import numpy as np

from inversion.core.parameter import Parameter
from inversion.errors import InputError
from inversion.interruption import allow_interruption
from inversion.linalg.complex_numbers import from_pairs
from inversion.linalg.layout import Array, Layout
from inversion.linalg.operators import Action
from inversion.linalg.rows import Rows

Sweep = Callable[[Array], tuple[Array, Action]]
"""A Hessian product in two halves: `dm -> (J dm, finish)`, and `finish(z) = J.T z + second-order term`.

The caller weighs `J dm` in between, so a product costs one forward and one backward solve for any misfit.
"""


class Evaluation(ABC):
    """A model evaluated at one parameter. It stays valid whatever is evaluated after it.

    Its methods take one vector or a block of them.
    """

    prediction: Array

    @abstractmethod
    def jacobian(self, dm: Array) -> Array:
        """Return the change of the prediction in the direction `dm`."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Apply the transposed Jacobian."""

    def sweep(self, y: Array | None, tolerance: float | None = None) -> Sweep:
        """Prepare Hessian products whose second-order term is that of `y @ prediction`.

        With `y = None` the term is left out (Gauss-Newton). A model that does not override this has none.
        Iterative solves inside the product need only reach `tolerance`.
        """
        return lambda dm: (self.jacobian(dm), self.adjoint)

    def dense_adjoint(self) -> Array:
        """Return this rank's rows of the transposed Jacobian. The data must be replicated."""
        size, blocks = len(self.prediction), []
        for first in range(0, size, 32):
            allow_interruption()
            blocks.append(self.adjoint(np.eye(size, min(32, size - first), -first)))
        return np.hstack(blocks)

    def adjoint_rows(self) -> Rows:
        """Prepare `dense_adjoint` in pieces, so that a model which combines these data need not hold it whole."""
        return Rows.of(self.dense_adjoint())


class InPieces(Evaluation):
    """An evaluation whose dense Jacobian is put together from its `adjoint_rows`."""

    @abstractmethod
    def adjoint_rows(self) -> Rows: ...

    def dense_adjoint(self) -> Array:
        return self.adjoint_rows().whole()


class Model(ABC):
    """A map from the parameter to predicted data.

    Attributes:
        parameter: The fields it takes.
        data_layout: That of its predictions. Every rank holds all values of sensors; a field observed over a
            region is distributed.
        is_linear: Whether the prediction is affine in the parameter.
        is_complex: Whether the data are complex. Evaluations, `data_layout`, `sensors` and `labels` then have two
            entries for each: its real part, and then its imaginary part.
        sensors: The position of each datum, for pictures, if data have positions.
        labels: What else tells the data apart, such as `time` or `experiment`: an entry for each, for `fit.csv`.
        writes: Whether this rank's group writes the files, when several groups each hold the whole parameter.
    """

    parameter: Parameter
    data_layout: Layout
    is_linear = False
    is_complex = False
    sensors: Array | None = None
    labels: Mapping[str, Array] = MappingProxyType({})
    writes = True

    @property
    def world(self) -> MPI.Comm:
        """All ranks that work on the model: more than share the parameter if there are groups of ranks."""
        return self.parameter.layout.comm

    @abstractmethod
    def evaluate(self, m: Array) -> Evaluation:
        """Solve at `m`, this rank's entries of the parameter, or raise `SolveError` on every rank."""

    def evaluate_afresh(self, m: Array) -> Evaluation:
        """Evaluate without starting from an earlier state, which could choose among a nonlinear PDE's solutions."""
        return self.evaluate(m)

    def predict(self, parameter: Any) -> Array:
        """Return the predicted data for a number, callable or function, or a dictionary of them."""
        self.refresh()
        return self.wrap_data(self.evaluate_afresh(self.parameter.values(parameter, "parameter")).prediction)

    def wrap_data(self, prediction: Array) -> Array:
        """Return an evaluation's prediction as users get it: as complex numbers, if the data are."""
        return from_pairs(prediction) if self.is_complex else prediction

    def up_to(self, frequency: float) -> Model:
        """Return a model with the same data up to this frequency, which need not solve for the others."""
        return self

    def refresh(self) -> None:  # noqa: B027
        """Compute again what is kept from one evaluation to the next, in case the user has changed a constant."""

    def observe(self, state: Any) -> Array:
        """Return the data that a given state would produce."""
        raise InputError(f"{type(self).__name__} takes its measurements as an array of numbers.")

    @property
    def dense_adjoint_cost(self) -> float:
        """What `Evaluation.dense_adjoint` costs, in Hessian products."""
        return self.data_layout.size / 2
