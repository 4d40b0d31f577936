"""The order in which a mesh's input listed its cells and vertices."""

from __future__ import annotations

import numpy as np

from inversion.core.parameter import Field
from inversion.errors import InputError
from inversion.fem.compat import cell_nodes
from inversion.fem.field import MeshField
from inversion.fem.geometry import input_cell_numbers
from inversion.linalg.layout import Array


def input_numbers(field: Field) -> Array | slice:
    """Return the position of each owned entry in a vector that is ordered like the mesh's cells or vertices."""
    if not isinstance(field, MeshField):
        return field.layout.owned
    mesh, nodes = field.mesh, field.space.dofmap.list
    numbers = np.empty(len(field.global_numbers), dtype=np.int64)
    if field.components == 1 and field.is_cellwise:
        numbers[nodes[:, 0]] = input_cell_numbers(mesh)
    elif field.components == 1 and field.layout.size == mesh.geometry.index_map().size_global:
        numbers[nodes] = mesh.geometry.input_global_indices[cell_nodes(mesh)]
    else:
        raise InputError("A matrix's columns stand for cells or vertices: use a scalar DG0 or P1 space.")
    return numbers[: field.layout.local_size]
