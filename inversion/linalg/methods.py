"""Which PETSc method suits a matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from inversion.linalg.layout import Layout

Method = str | Mapping[str, Any]
"""One of "auto", "direct" and "multigrid", or a dictionary of PETSc options."""

_DIRECT_UP_TO = {2: 1_200_000, 3: 20_000}  # unknowns, by the mesh's dimension
_REPLICATE_UP_TO = 100_000  # each rank factorises a copy: MUMPS's distributed solves are slower at this size


def is_large(layout: Layout, dimension: int) -> bool:
    """Say whether a factorisation would cost more than multigrid."""
    return layout.size > _DIRECT_UP_TO.get(dimension, np.inf)


def multigrid_options(*, definite: bool) -> dict[str, Any]:
    """Return the options of smoothed-aggregation multigrid inside CG or GMRES."""
    return {
        "ksp_type": "cg" if definite else "gmres",
        "ksp_norm_type": "natural" if definite else "preconditioned",
        "ksp_max_it": 1000,
        "pc_type": "gamg",
        "pc_gamg_reuse_interpolation": True,
        "pc_gamg_threshold": 0.01,
        "pc_gamg_threshold_scale": 0.3,
        # Squaring the graph triples the peak memory. (The low-memory filter takes quadratic time in parallel.)
        "pc_gamg_aggressive_square_graph": False,
    }


def direct_options(layout: Layout, dimension: int, *, definite: bool) -> dict[str, Any]:
    """Return the options of a factorisation. PETSc's own Cholesky has the fastest solves, but needs one rank."""
    own = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 1e-300}
    if definite and layout.comm.size == 1 and dimension < 3:
        return {"ksp_type": "preonly", **own}
    options: dict[str, Any] = {"pc_type": "cholesky" if definite else "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        options |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}
    if layout.comm.size > 1 and layout.size <= _REPLICATE_UP_TO and dimension < 3:
        options = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in (own if definite else options).items()}
    return {"ksp_type": "preonly", **options}
