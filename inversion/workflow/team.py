"""Which ranks write files, when groups of ranks each hold the whole problem."""

from __future__ import annotations

from collections.abc import Callable

from inversion.core.model import Model
from inversion.parallel import together


def speaks(model: Model) -> bool:
    """Say whether this is the one rank that prints and warns."""
    return model.writes and model.parameter.layout.comm.rank == 0


def by_writers(model: Model, action: Callable[[], object]) -> None:
    """Run a collective action on the group that writes. Every group waits for it, and gets its exception."""
    with together(model.world):
        if model.writes:
            action()
