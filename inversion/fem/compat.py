"""Everything that differs between DOLFINx 0.9, 0.10 and 0.11."""

from __future__ import annotations

from typing import Any

import dolfinx
import numpy as np

from inversion.linalg.layout import Array


def coordinate_element(mesh: dolfinx.mesh.Mesh) -> Any:
    """Return the element that maps the reference cell to the mesh."""
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> Array:
    """Return the rows of `mesh.geometry.x` that belong to each cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def tabulate(element: Any, order: int, points: Array) -> Array:
    """Return an element's table at a rank's points. Basix 0.9 may abort if there are none."""
    return element.tabulate(order, points if len(points) else np.zeros((1, points.shape[1])))[:, : len(points)]


def acts_on(bc: dolfinx.fem.DirichletBC, space: dolfinx.fem.FunctionSpace) -> bool:
    """Say whether a condition was made for this space or one of its subspaces. Assembly ignores any other."""
    return space._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space))


def ghosting_partitioner() -> Any:
    """Return the partitioner that gives each rank the neighbours of its cells as ghosts."""
    mode = dolfinx.mesh.GhostMode.shared_facet
    try:
        return dolfinx.mesh.create_cell_partitioner(mode, 2)  # at most two cells at a facet
    except TypeError:
        return dolfinx.mesh.create_cell_partitioner(mode)


def takes_ready_topology() -> bool:
    """Return whether a mesh can be put together from index maps, as `fem.interval` does."""
    return tuple(map(int, dolfinx.__version__.split(".")[:2])) == (0, 11)
