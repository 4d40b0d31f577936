"""Load MPI before anything that links to it, and say what to install if the stack is missing."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import re

_REMEDY = (
    "Install DOLFINx 0.9 to 0.11 with real-valued PETSc from conda, Spack or Debian (python3-dolfinx-real), or, "
    'on Linux x86-64 with Python 3.12 or later, install this package with its extra: "pde-inversion[stack]".'
)


def start_mpi() -> None:
    """Initialise MPI if it is installed; `require_stack` reports it if not."""
    try:
        from inversion.parallel import prepare_job
    except (ImportError, RuntimeError):
        return
    prepare_job()


@functools.cache
def require_stack() -> None:
    """Raise `ImportError` with the remedy unless DOLFINx and a real, double-precision PETSc can be loaded."""
    try:
        from mpi4py import MPI  # noqa: F401

        import dolfinx
        import numpy as np
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"Inversion needs DOLFINx, PETSc and MPI, but: {error}. {_REMEDY}") from None
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError(f"This PETSc computes in {np.dtype(PETSc.ScalarType)}, not in float64. {_REMEDY}")
    if [int(number) for number in re.findall(r"\d+", dolfinx.__version__)[:2]] < [0, 9]:
        raise ImportError(f"DOLFINx {dolfinx.__version__} is too old for Inversion. {_REMEDY}")
    # With Numba, dolfinx.fem.petsc makes PETSc's own HDF5 global, and an h5py that is loaded later would bind to that.
    if importlib.util.find_spec("numba"):
        with contextlib.suppress(ImportError, ValueError):  # too late already: only the readers that need it fail
            import h5py  # noqa: F401
