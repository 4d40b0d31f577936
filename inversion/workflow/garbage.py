"""Free the PETSc objects of problems that are gone.

In parallel, petsc4py only notes that an object is unused, on its communicator, until all ranks clean up there. Each
mesh has a communicator of its own, so nothing would ever clean up after the last solve on that mesh.
"""

from __future__ import annotations

import functools
import weakref

from mpi4py import MPI

from petsc4py import PETSc

from inversion.linalg.layout import Layout

_watched: list[tuple[weakref.ref[Layout], PETSc.Comm]] = []


@functools.cache
def _hold_world() -> PETSc.Comm:
    """Keep PETSc's copy of the world communicator. At exit, a rank that had dropped it would wait for a new one."""
    return PETSc.COMM_WORLD.duplicate()


def collect_and_watch(layout: Layout) -> None:
    """Clean up after earlier problems on the same ranks, and remember the communicator of this one."""
    if layout.comm.size == 1:
        return
    if layout.comm.size == MPI.COMM_WORLD.size:
        _hold_world()
    for entry in list(_watched):
        owner, comm = entry
        if comm.tompi4py().Compare(layout.comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(comm)
            if not layout.any(owner() is not None and owner() is not layout):
                _watched[:] = [other for other in _watched if other is not entry]
                comm.destroy()
    _watched.append((weakref.ref(layout), PETSc.Comm(layout.comm).duplicate()))
