"""The chains of a run: shared out among groups of ranks, stored, and resumed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from inversion.core.model import Evaluation, Model
from inversion.errors import InputError
from inversion.forward.experiments import RankGroups
from inversion.linalg.layout import Array
from inversion.parallel import together
from inversion.posterior.chain import Chain, Kernel, Record
from inversion.solvers.base import Distributed
from inversion.workflow.checkpointing import Keeper


class Copies(Model):
    """A model of which each group of ranks has its own copy. The first group writes and warns.

    Attributes:
        across: The ranks that hold this rank's entries in each copy.
    """

    def __init__(self, model: Model, groups: RankGroups | None) -> None:
        self._model, self.parameter, self.data_layout = model, model.parameter, model.data_layout
        if not isinstance(groups, RankGroups | None):
            raise InputError(f"mcmc: groups must be inversion.RankGroups(count), not {groups!r}.")
        self._world, self.across = (groups.world, groups.across) if groups else (model.world, MPI.COMM_SELF)
        self.writes = model.writes and self.across.rank == 0
        if groups:
            keys = self.parameter.layout.keys
            differs = not np.array_equal(self.across.bcast(keys), keys) or model.world.size != groups.comm.size
            if groups.world.allreduce(differs):
                raise InputError("mcmc: every group must build the same whole problem, on groups.comm.")

    @property
    def world(self) -> MPI.Comm:
        return self._world

    def evaluate(self, m: Array) -> Evaluation:
        return self._model.evaluate(m)


class Ensemble:
    """This group's share of the chains, which all make their steps together.

    Attributes:
        step: The steps that each has made, burn-in included.
    """

    def __init__(self, kernel: Kernel, copies: Copies, count: int, seed: int, saved: Mapping[str, Any] | None) -> None:
        self._across, self.step = copies.across, saved["step"] if saved else 0
        layout = copies.parameter.layout
        self._layouts = {"u": kernel.gaussian.layout, "mean": layout, "squares": layout, "draws": layout}
        share = count // self._across.size
        numbers = range(share * self._across.rank, share * (self._across.rank + 1))
        with together(self._across):
            self._chains = [
                Chain(kernel, (seed, i), self._read(saved["chains"][i]) if saved else None) for i in numbers
            ]

    def run(self, until: int, keeper: Keeper, callback: Callable[[int, int], object] | None) -> str | None:
        """Go on to the step `until`. Return the reason if the run has to stop before."""
        reason, first = None, self.step
        while self.step < until and not reason:
            for chain in self._chains:
                chain.advance(self.step)
            self.step += 1
            if callback:
                callback(self.step, until)
            reason = keeper.poll()
            if keeper.due:
                self._write(keeper)
        if keeper and self.step > first:
            self._write(keeper)
        return reason if self.step < until else None

    def records(self) -> list[Record]:
        """Return those of all groups."""
        own = [chain.record for chain in self._chains]
        return own if self._across.size == 1 else [record for share in self._across.allgather(own) for record in share]

    def _write(self, keeper: Keeper) -> None:
        chains = []
        for record in self.records():
            entries = vars(record) | {"draws": np.reshape(record.draws, (len(record.draws), len(record.mean))).T}
            chains.append(entries | {key: Distributed(layout, entries[key]) for key, layout in self._layouts.items()})
        keeper.write({"step": self.step, "chains": chains})

    def _read(self, stored: Mapping[str, Any]) -> Record:
        entries = {**stored, **{key: stored[key].read(layout) for key, layout in self._layouts.items()}}
        entries["draws"] = list(entries["draws"].T)
        return Record(**entries)
