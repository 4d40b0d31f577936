"""What a command shows while it works, beside the solver's table."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

from inversion.cli.job import say
from inversion.workflow.signals import interrupting_in_order

_STOPPING = b"\nStopping after this step, with a checkpoint. Press Ctrl-C again to stop at once.\n"


@contextmanager
def iterating(comm: MPI.Comm) -> Iterator[None]:
    """Let Ctrl-C stop the block in order, and on a terminal show a spinner."""
    with ExitStack() as stack:
        # A signal handler must not use a buffered stream, which it may have interrupted.
        stack.enter_context(interrupting_in_order(lambda: comm.rank == 0 and os.write(2, _STOPPING)))
        if comm.rank == 0 and sys.stdout.isatty():
            from rich.console import Console

            stack.enter_context(Console(highlight=False).status("Solving", refresh_per_second=5))
        yield


def chain_progress() -> Callable[[int, int], None]:
    """Return the callback that prints a line at each twentieth of the Markov chains' steps."""
    first: list[tuple[int, float]] = []

    def show(step: int, steps: int) -> None:
        now = time.perf_counter()
        first[:] = first or [(step, now)]
        if 20 * step // steps > 20 * (step - 1) // steps:
            pace = (now - first[0][1]) / max(step - first[0][0], 1)
            left = f"; about {pace * (steps - step):,.0f} s to go" if pace and step < steps else ""
            say(f"  step {step} of {steps}, burn-in included{left}")

    return show
