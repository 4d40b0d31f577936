"""The table that a run prints, with a line for each iteration."""

from __future__ import annotations

import contextlib
import time
from typing import Any

_EVERY_ROW_UP_TO = 300  # after which cheap iterations are shown once a second
_HEADER = f"{'iteration':>9}  {'objective':>16}  {'misfit':>12}  {'optimality':>10}  {'inner':>6}  {'seconds':>8}"


class ProgressTable:
    """Prints the rows of a history, under a heading for each stage."""

    def __init__(self) -> None:
        self._started = self._shown_at = time.perf_counter()
        self._stage: str | None = None

    def show(self, row: dict[str, Any]) -> None:
        """Print one row."""
        now, heading = time.perf_counter(), ""
        if row["stage"] != self._stage:
            title = row["stage"] or ("" if self._stage is None else "final level")
            heading = f"\n{title.capitalize()}\n{_HEADER}\n" if title else f"\n{_HEADER}\n"
        elif row["iteration"] > _EVERY_ROW_UP_TO and now < self._shown_at + 1:
            return
        self._stage, self._shown_at = row["stage"], now
        inner = f"{row['inner_iterations']:.0f}" if "inner_iterations" in row else ""
        figures = f"{row['objective']:>16.10g}  {row['misfit']:>12.6g}  {row['optimality']:>10.2e}  {inner:>6}"
        with contextlib.suppress(BrokenPipeError):  # a reader that has left is no reason to lose the run
            print(f"{heading}{row['iteration']:>9}  {figures}  {now - self._started:>8.2f}", flush=True)
