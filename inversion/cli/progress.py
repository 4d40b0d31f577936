"""What a run prints while it works."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

from inversion.cli.job import say

_EVERY_ROW_UP_TO = 300  # after which cheap iterations are shown once a second
_HEADER = f"{'iteration':>9}  {'objective':>16}  {'misfit':>12}  {'optimality':>10}  {'inner':>6}  {'seconds':>8}"


@contextmanager
def progress(comm: MPI.Comm) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Yield the callback that prints a line for each iteration; on a terminal, above a spinner."""
    started = shown_at = time.perf_counter()
    stage: str | None = None

    def show(row: dict[str, Any]) -> None:
        nonlocal stage, shown_at
        now = time.perf_counter()
        if row.get("stage", "") != stage:
            heading = row.get("stage") or ("" if stage is None else "final level")
            say(f"\n{heading.capitalize()}\n{_HEADER}" if heading else f"\n{_HEADER}")
            stage = row.get("stage", "")
        elif row["iteration"] > _EVERY_ROW_UP_TO and now < shown_at + 1:
            return
        shown_at = now
        inner = f"{row['inner_iterations']:.0f}" if "inner_iterations" in row else ""
        say(
            f"{row['iteration']:>9}  {row['objective']:>16.10g}  {row['misfit']:>12.6g}  {row['optimality']:>10.2e}  "
            f"{inner:>6}  {now - started:>8.2f}"
        )

    with ExitStack() as stack:
        if comm.rank == 0 and sys.stdout.isatty():
            from rich.console import Console

            stack.enter_context(Console(highlight=False).status("Solving", refresh_per_second=5))
        yield show


def show_chains(step: int, steps: int) -> None:
    """Print a line at each twentieth of the Markov chains' steps."""
    if 20 * step // steps > 20 * (step - 1) // steps:
        say(f"  step {step} of {steps}")
