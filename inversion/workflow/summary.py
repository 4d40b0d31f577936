"""The figures that describe a run, as `summary.json` holds them."""

from __future__ import annotations

import platform

import mpi4py
from mpi4py import MPI

import dolfinx
import numpy as np
import scipy
from petsc4py import PETSc

import inversion


def versions() -> dict[str, str]:
    """Return the versions of the libraries that the numbers depend on."""
    vendor, release = MPI.get_vendor()
    return {
        "inversion": inversion.__version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "mpi4py": mpi4py.__version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
