"""A uniform mesh of an interval, in time proportional to its size.

DOLFINx reorders the cells of every new mesh, and on a chain of cells that takes quadratic time.
"""

from __future__ import annotations

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from inversion.fem.compat import takes_ready_topology
from inversion.linalg.layout import Array

LONG_CHAIN = 100_000
"""The cells on one rank from which the reordering is worth avoiding."""


def create_interval(comm: MPI.Comm, cells: int, lower: float, upper: float) -> dolfinx.mesh.Mesh:
    """Return the mesh of `dolfinx.mesh.create_interval`, with ghosts. A long one is dealt out from left to right."""
    if cells < LONG_CHAIN * comm.size or not takes_ready_topology():
        return dolfinx.mesh.create_interval(comm, cells, [lower, upper], ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
    starts = cells * np.arange(comm.size + 1) // comm.size
    first, last = starts[comm.rank : comm.rank + 2]

    def numbering(count: int, reach: int) -> tuple[dolfinx.common.IndexMap, Array]:
        """Own the entities from `first` on, and see one more on the left and `reach` more on the right."""
        end = count if last == cells else last
        ghosts = np.array([i for i in (first - 1, *range(end, end + reach)) if 0 <= i < count], dtype=np.int64)
        owners = (np.searchsorted(starts[:-1], ghosts, side="right") - 1).astype(np.int32)
        index_map = dolfinx.common.IndexMap(comm, int(end - first), ghosts, owners, 1)
        return index_map, np.concatenate([np.arange(first, end), ghosts])

    cell_map, cell_numbers = numbering(cells, 1)
    vertex_map, vertex_numbers = numbering(cells + 1, 2)
    order = np.argsort(vertex_numbers).astype(np.int32)
    ends = order[cell_numbers[:, None] + [0, 1] - vertex_numbers.min()]
    kind = dolfinx.mesh.CellType.interval
    topology = dolfinx.cpp.mesh.Topology(
        kind, vertex_map, cell_map, dolfinx.cpp.graph.AdjacencyList_int32(ends), cell_numbers
    )
    x = lower + (upper - lower) / cells * vertex_numbers[:, None]
    element = dolfinx.fem.coordinate_element(kind, 1)
    geometry = dolfinx.mesh.create_geometry(vertex_map, ends, element, x, vertex_numbers)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    return dolfinx.mesh.Mesh(dolfinx.cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), domain)
