"""The `inversion` command. Nothing heavy is imported until a subcommand needs it."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Sequence

from inversion.cli.job import Job, split_petsc_options

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its status: 0 converged, 2 bad input, 3 stopped without converging."""
    started, owns_process = time.perf_counter(), arguments is None
    if arguments is None:
        arguments = sys.argv[1:]
        started -= time.process_time()  # Python's own start
        if not os.environ.keys() & _THREAD_SETTINGS:
            os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))

    from inversion.cli.app import app

    own, petsc_options = split_petsc_options(arguments)
    job = Job(started, petsc_options, owns_process)
    try:
        with job.muted_off_root():
            app(own, prog_name="inversion", obj=job)
    except SystemExit as end:
        if end.code or job.command is None:
            return int(end.code or 0)
    return job.execute()
