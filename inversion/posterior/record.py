"""What a Markov chain has seen, and all that it needs to go on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from inversion.linalg.layout import Array, Layout
from inversion.solvers.base import Distributed

_ON_UNKNOWNS, _ON_PARAMETER = ("u", "visited", "gradients"), ("mean", "squares", "draws")
_LISTS = ("visited", "gradients", "draws")


@dataclass
class Record:
    """Its arrays are replaced and never changed, so that a copy is cheap. The statistics leave out the burn-in.

    Attributes:
        u: Where the chain is, in the sampler's coordinates.
        mean: That of the parameter over all steps.
        squares: The sum of its squared deviations.
        angle: The step size.
        draws: The parameter at equally spaced steps.
        misfits: The misfit at those steps.
        statistics: Whatever else the sampler says of those steps, by name.
        accepted: The sum of the steps' acceptance rates.
        impossible: The steps that ended outside the bounds, or where the forward solve failed.
        divergent: The steps of NUTS that ended so, or lost their accuracy.
        deepest: Those that were cut off before they had turned.
        evaluations: Those of the model, burn-in included.
        turns: How often the tuning of the step size has changed direction, with the sign of the last change.
        stalls: The steps of NUTS since the chains last met whose leaps were far too long.
        visited: Places from which NUTS will fit its next metric.
        gradients: Those of the energy there.
    """

    u: Array
    mean: Array
    squares: Array
    angle: float
    draws: list[Array] = field(default_factory=list)
    misfits: list[float] = field(default_factory=list)
    statistics: dict[str, list[float]] = field(default_factory=dict)
    accepted: float = 0
    impossible: int = 0
    divergent: int = 0
    deepest: int = 0
    evaluations: int = 0
    turns: int = 0
    stalls: int = 0
    visited: list[Array] = field(default_factory=list)
    gradients: list[Array] = field(default_factory=list)

    def note(self, index: int, keep: int, m: Array, misfit: float, **statistics: float) -> None:
        """Update the moments. When `keep` draws are held, drop every other one and go on at twice the spacing.

        The spacing is a power of two that follows from the draws held, so a resumed run may change `keep`.
        """
        deviation = m - self.mean
        self.mean = self.mean + deviation / (index + 1)
        self.squares = self.squares + deviation * (m - self.mean)
        held = len(self.draws)
        if held and index != held * 2 ** ((index - 1) // held).bit_length():
            return
        columns: list[list[Any]] = [self.draws, self.misfits, *(self.statistics.setdefault(n, []) for n in statistics)]
        for column, value in zip(columns, (m, misfit, *statistics.values()), strict=True):
            if held >= keep and held % 2 == 0:
                del column[1::2]
            column.append(value)

    def copy(self) -> Record:
        """Return one that later steps leave alone."""
        lists: dict[str, Any] = {name: value.copy() for name, value in vars(self).items() if isinstance(value, list)}
        return replace(self, statistics={name: column.copy() for name, column in self.statistics.items()}, **lists)

    def pack(self, unknowns: Layout, parameter: Layout) -> dict[str, Any]:
        """Return it as a checkpoint takes it."""
        entries = dict(vars(self))
        for name, layout in _layouts(unknowns, parameter).items():
            values = entries[name]
            block = np.reshape(values, (len(values), layout.local_size)).T if name in _LISTS else values
            entries[name] = Distributed(layout, block)
        return entries

    @classmethod
    def unpack(cls, stored: Mapping[str, Any], unknowns: Layout, parameter: Layout) -> Record:
        """Undo `pack`. What an earlier release did not store takes its default."""
        entries = dict(stored)
        for name, layout in _layouts(unknowns, parameter).items():
            if name in stored:
                values = stored[name].read(layout)
                entries[name] = list(values.T) if name in _LISTS else values
        return cls(**entries)


def _layouts(unknowns: Layout, parameter: Layout) -> dict[str, Layout]:
    return dict.fromkeys(_ON_UNKNOWNS, unknowns) | dict.fromkeys(_ON_PARAMETER, parameter)
