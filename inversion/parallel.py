"""Keep the ranks of a job together when something goes wrong on one of them."""

from __future__ import annotations

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import NoReturn, TypeVar

from mpi4py import MPI

from inversion.errors import InputError

T = TypeVar("T")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block itself must not communicate."""
    try:
        yield
    except Exception as error:
        comm.allgather(_portable(error))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give every rank its result or its exception."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def abort(report: Callable[[], object], status: int) -> NoReturn:
    """End the whole job after one rank has called `report`, whether all ranks fail or only this one."""
    world = MPI.COMM_WORLD
    if world.rank > 0:
        time.sleep(2 + min(0.2 * world.rank, 3))  # a lower rank with the same failure speaks first
    report()
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.1)  # the launcher drops output that is still in its pipes
    world.Abort(status)
    raise SystemExit(status)


def prepare_job() -> None:
    """Under `mpirun`, make an uncaught exception end the job, and give each rank one BLAS thread."""
    if MPI.COMM_WORLD.size == 1:
        return
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        abort(lambda: previous(kind, error, trace), 2 if isinstance(error, InputError) else 1)

    sys.excepthook = hook
    if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys():
        from threadpoolctl import threadpool_limits

        os.environ["OMP_NUM_THREADS"] = "1"  # for libraries that are not loaded yet
        threadpool_limits(1)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
