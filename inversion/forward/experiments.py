"""Several experiments with one parameter, on all ranks or shared out among groups of ranks."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
import scipy.sparse
from scipy.linalg.blas import daxpy

from inversion.core.continuation import Skipped
from inversion.core.model import Evaluation, InPieces, Model, Sweep
from inversion.errors import InputError
from inversion.interruption import allow_interruption, interruptible
from inversion.linalg.layout import Array, Layout, hash_keys
from inversion.linalg.operators import Action, Operator, matrix_operator
from inversion.linalg.rows import Rows
from inversion.parallel import together

T = TypeVar("T")


class RankGroups:
    """Splits a job into equal groups of ranks, each of which builds its own copy of the mesh on `comm`.

    Attributes:
        comm: The ranks of this group.
        across: The ranks that have this rank's position in their groups.
        index: The number of this group, from 0 to `count - 1`.
    """

    def __init__(self, count: int, world: MPI.Comm = MPI.COMM_WORLD) -> None:
        if count < 1 or world.size % count:
            raise InputError(f"{world.size} ranks cannot form {count} equal groups. Choose a divisor of {world.size}.")
        self.count, self.world = count, world
        self.index, position = divmod(world.rank, world.size // count)
        self.comm, self.across = world.Split(self.index, position), world.Split(position, self.index)

    def share(self, items: Sequence[T]) -> Sequence[T]:
        """Return this group's consecutive share of the items."""
        if len(items) < self.count:
            raise InputError(f"{self.count} groups cannot share {len(items)} experiments. Use fewer groups.")
        return items[len(items) * self.index // self.count : len(items) * (self.index + 1) // self.count]


class Experiments(Model):
    """Models of one parameter, whose data follow one another.

    If they observe a `Region`, the measured values are a list with the field of each model.

    Experiments that differ only in sources or boundary values are cheaper as one `SteadyPDE`.

    Args:
        models: The models; with `groups`, those of this group's share.
        groups: Lets each group of ranks solve its own share. The data are in the order of the groups.
    """

    def __init__(self, models: Sequence[Model], *, groups: RankGroups | None = None) -> None:
        self._across, self._groups = groups.across if groups else MPI.COMM_SELF, groups
        with together(self._across):
            self._models = _compatible(models)
        self.parameter = self._models[0].parameter
        self.writes = self._across.rank == 0
        if groups:
            marks = self._across.allgather(zlib.crc32(self.parameter.layout.keys.tobytes()))
            if groups.world.allreduce(len(set(marks)) > 1):
                raise InputError("Every group must build the same mesh and parameter space, on groups.comm.")
        sizes = [model.data_layout.local_size for model in self._models]
        self._share, self._cuts = Layout(self._across, sum(sizes)), np.cumsum(sizes)[:-1]
        self._numbers = Layout(self._across, len(self._models)).owned
        kinds = {kind for share in self._across.allgather([*map(_observes_field, self._models)]) for kind in share}
        if len(kinds) > 1:
            raise InputError("Experiments cannot join a Region with Points or Functionals. Observe Points in both.")
        self.data_layout = Layout.replicated(self._share.size)
        if _observes_field(self._models[0]):
            keys = (hash_keys(m.data_layout.keys, i) for i, m in enumerate(self._models, self._numbers.start))
            self.data_layout = Layout(self.parameter.layout.comm, self._share.size, self._join(list(keys)).copy)
        self.is_linear = not self._share.any(not all(model.is_linear for model in self._models))
        self.is_complex = self._share.any(any(model.is_complex for model in self._models))
        if self._share.any(any(model.is_complex != self.is_complex for model in self._models)):
            raise InputError(
                "Experiments cannot join real and complex data. Transformed(model, lambda d: d) makes real data of a "
                "complex model's: real and imaginary parts in turn."
            )
        self._cost = self._share.max(np.array([model.dense_adjoint_cost for model in self._models]))
        sensors = [s for share in self._across.allgather([m.sensors for m in self._models]) for s in share]
        self.sensors = None if any(s is None for s in sensors) else np.concatenate(sensors)
        labels = [one for share in self._across.allgather([dict(m.labels) for m in self._models]) for one in share]
        self.labels = _joined_labels(labels, self._share.gather(np.array(sizes)))

    @property
    def world(self) -> MPI.Comm:
        return self._groups.world if self._groups else super().world

    @property
    def dense_adjoint_cost(self) -> float:
        return self._cost

    def refresh(self) -> None:
        self._each(lambda model: model.refresh(), self._models)

    def evaluate(self, m: Array) -> Evaluation:
        return _Joined(self, self._each(lambda model: model.evaluate(m), self._models))

    def evaluate_afresh(self, m: Array) -> Evaluation:
        return _Joined(self, self._each(lambda model: model.evaluate_afresh(m), self._models))

    def observe(self, state: Any) -> Array:
        """Return the data of a list with each model's state, or states; with groups, those of this group's share."""
        with together(self._across):
            if not isinstance(state, list | tuple) or len(state) != len(self._models):
                raise InputError(
                    f"Experiments has {len(self._models)} models. Give a list with the measured field of each, "
                    "which is itself a list if the model has several experiments or times."
                )
        return self._join(self._each(lambda model, one: model.observe(one), self._models, state))

    def up_to(self, frequency: float) -> Model:
        fewer = copy.copy(self)
        fewer._models = [
            Skipped(model) if np.min(model.labels.get("frequency", 0)) > frequency else model.up_to(frequency)
            for model in self._models
        ]
        return fewer

    def _factors(self, matrix: Any) -> list[Operator]:
        """Write a matrix as a weighted sum of the models and a smaller matrix, if it treats all models alike."""
        sizes = self._share.gather(np.array([model.data_layout.size for model in self._models]))
        if len(sizes) == 1 or np.ptp(sizes) > 0:
            return [matrix_operator(matrix)]
        blocks = [matrix[:, k * sizes[0] : (k + 1) * sizes[0]] for k in range(len(sizes))]
        common = max(blocks, key=lambda block: abs(block).max())
        largest = np.unravel_index(abs(common).argmax(), common.shape)
        weights = np.array([block[largest] for block in blocks]) / (common[largest] or 1)
        for weight, block in zip(weights, blocks, strict=True):
            if (abs(block - weight * common) - 1e-14 * abs(block)).max() > 0:
                return [matrix_operator(matrix)]
        diagonal = common[largest] * scipy.sparse.eye_array(sizes[0])
        if common.shape == diagonal.shape and not abs(common - diagonal).max():
            return [_WeightedSum(common[largest] * weights, sizes[0])]
        return [_WeightedSum(weights, sizes[0]), matrix_operator(common)]

    def _each(self, action: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
        """Act on this group's share. A solve that fails in one group fails in all."""
        with together(self._across):
            return [action(*row) for row in zip(*arguments, strict=True)]

    def _in_rounds(self, action: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Like `_each`, for work that can be interrupted.

        Asking whether to stop involves all groups, and their work differs. So they ask only between two models.
        """
        results: list[T] = []
        for index in range(self._across.allreduce(len(items), MPI.MAX)):
            allow_interruption()
            with interruptible(lambda: None) if self._across.size > 1 else nullcontext():
                results += self._each(action, items[index : index + 1])
        return results

    def _join(self, data: Sequence[Array]) -> Array:
        return self._share.gather(np.concatenate(data))

    def _split(self, data: Array) -> list[Array]:
        return np.split(data[self._share.owned], self._cuts)

    def _add(self, gradients: Sequence[Array]) -> Array:
        return self._share.reduce(np.sum(gradients, axis=0))


def _observes_field(model: Model) -> bool:
    return model.data_layout.comm != MPI.COMM_SELF


def _joined_labels(labels: Sequence[dict[str, Array]], sizes: Array) -> dict[str, Array]:
    """Keep the labels that all models have. Unless frequencies tell them apart, number the experiments on."""
    shared = [name for name in labels[0] if all(name in one for one in labels)]
    joined = {name: np.concatenate([one[name] for one in labels]) for name in shared}
    if "frequency" in joined or len(labels) == 1:
        return joined
    numbers, before = [], 0
    for one, size in zip(labels, sizes, strict=True):
        names, own = np.unique(one.get("experiment", np.zeros(size)), return_inverse=True)
        numbers.append(before + 1 + own)
        before += len(names)
    return joined | {"experiment": np.concatenate(numbers)}


def _compatible(models: Sequence[Model]) -> list[Model]:
    if not models:
        raise InputError("Experiments needs at least one model.")
    for model in models:
        first, other = (
            [(n, f.space, f.layout.size) for n, f in m.parameter.fields.items()] for m in (models[0], model)
        )
        if first != other:
            raise InputError("The models of Experiments must all have the same parameter spaces.")
    return list(models)


class _WeightedSum(Operator):
    """Adds up consecutive parts of one size, as over the wavenumbers of a transform."""

    def __init__(self, weights: Array, size: int) -> None:
        self.weights, self.domain, self.range = weights, Layout.replicated(len(weights) * size), Layout.replicated(size)

    def apply(self, x: Array) -> Array:
        return np.tensordot(self.weights, x.reshape(len(self.weights), self.range.size, *x.shape[1:]), 1)

    def transpose(self, y: Array) -> Array:
        return np.concatenate([weight * y for weight in self.weights])


@dataclass(frozen=True, kw_only=True)
class _JoinedRows(Rows):
    """Rows whose parts can be added as they are computed, which saves joining and transposing them."""

    add: Callable[[Array], Rows]

    def combined(self, operator: Operator) -> Rows:
        return self.add(operator.weights) if isinstance(operator, _WeightedSum) else super().combined(operator)


def _weighted_sum(terms: Sequence[tuple[float, Rows]], rows: slice) -> Array:
    (weight, part), *others = terms
    total = np.ascontiguousarray(weight * part.take(rows))
    for weight, part in others if total.size else ():
        daxpy(part.take(rows).ravel(), total.ravel(), a=weight)
    return total


class _Joined(InPieces):
    def __init__(self, model: Experiments, parts: list[Evaluation]) -> None:
        self._model, self._parts = model, parts
        self.prediction = model._join([part.prediction for part in parts])

    def jacobian(self, dm: Array) -> Array:
        return self._model._join(self._model._each(lambda part: part.jacobian(dm), self._parts))

    def adjoint(self, y: Array) -> Array:
        model = self._model
        return model._add(model._each(lambda part, z: part.adjoint(z), self._parts, model._split(y)))

    def adjoint_rows(self) -> Rows:
        model = self._model
        parts = model._in_rounds(lambda part: part.adjoint_rows(), self._parts)
        widest = int(model._share.max(np.array([part.widest for part in parts], dtype=float)))

        def take(rows: slice) -> Array:
            own = np.hstack([part.take(rows) for part in parts])
            return model._join([own.T]).T if model._groups else own

        def add(weights: Array) -> Rows:
            terms = list(zip(weights[model._numbers], parts, strict=True))
            return Rows(parts[0].count, widest, lambda rows: model._share.reduce(_weighted_sum(terms, rows)))

        return _JoinedRows(parts[0].count, max(widest, model.data_layout.size), take, add=add)

    def sweep(self, y: Array | None, tolerance: float | None = None) -> Sweep:
        model = self._model
        weights = [None] * len(self._parts) if y is None else model._split(y)
        sweeps = model._each(lambda part, z: part.sweep(z, tolerance), self._parts, weights)

        def begin(dm: Array) -> tuple[Array, Action]:
            changes, ends = zip(*model._each(lambda sweep: sweep(dm), sweeps), strict=True)
            return model._join(changes), lambda z: model._add(model._each(lambda end, w: end(w), ends, model._split(z)))

        return begin
