"""Run the `inversion` command inside the test process, on any number of ranks."""

import contextlib
import io
import json
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from mpi4py import MPI

from inversion.cli import main
from inversion.parallel import on_root

WORLD = MPI.COMM_WORLD


def write(path, text):
    on_root(WORLD, lambda: path.write_text(text))
    return path


def command(*arguments, settings=(), status=0, report=False):
    """Check the exit status, and return what rank 0 printed. The report is slow, and left out unless asked for."""
    printed = io.StringIO()
    with contextlib.ExitStack() as stack:
        if not report:
            stack.enter_context(mock.patch("inversion.workflow.storage._write_report"))
        stack.enter_context(contextlib.redirect_stdout(printed))
        stack.enter_context(contextlib.redirect_stderr(printed))
        found = main([*map(str, arguments), *(f"--set={setting}" for setting in settings)])
    assert found == status, printed.getvalue()
    return WORLD.bcast(printed.getvalue())


@dataclass
class Outcome:
    printed: str
    out: Path

    def __getitem__(self, key):
        return on_root(WORLD, lambda: json.loads((self.out / "summary.json").read_text()))[key]


def run(case, out, *settings, flags=(), **options):
    return Outcome(command("run", case, "--out", out, *flags, settings=settings, **options), out)


def refusal(case, out, *settings):
    """Return the one line with which a run is refused."""
    (line,) = [line for line in run(case, out, *settings, status=2).printed.splitlines() if line.startswith("Error")]
    return line
