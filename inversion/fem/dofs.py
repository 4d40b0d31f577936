"""The degrees of freedom of a function space: where they are, and how they are numbered."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from inversion.core.parameter import Field
from inversion.fem.format_1 import former_entry_keys
from inversion.fem.geometry import bounding_box, cell_midpoints
from inversion.fem.naming import entry_keys, node_points
from inversion.linalg.layout import Array, Layout


class Dofs(Field):
    """The entries of a function space. `MeshField` adds what needs interpolation."""

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        self.space, self.mesh = space, space.mesh
        self.dimension = self.mesh.topology.dim
        self.components = space.dofmap.index_map_bs
        size = space.dofmap.index_map.size_local * self.components
        super().__init__(Layout(self.mesh.comm, size, partial(entry_keys, space), partial(former_entry_keys, space)))

    @property
    def is_cellwise(self) -> bool:
        """Whether the functions are constant on each cell."""
        return self.space.dofmap.list.shape[1] == 1

    @property
    def is_real(self) -> bool:
        """Whether they are constant on the whole mesh."""
        return getattr(self.space.ufl_element(), "is_real", False)

    @property
    def has_quadrature(self) -> bool:
        """Whether some component has values only at quadrature points."""
        return any(element.is_quadrature for element in _scalar_elements(self.space.ufl_element()))

    @property
    def is_continuous(self) -> bool:
        """Whether every component is, so that the gradient is all there is to its variation."""
        elements = _scalar_elements(self.space.ufl_element())
        return not self.has_quadrature and all(element in ufl.H1 and not element.discontinuous for element in elements)

    @property
    def points(self) -> Array:
        """The position of each owned node; a node holds `components` consecutive entries."""
        owned, element = self.space.dofmap.index_map.size_local, self.space.ufl_element()
        if self.is_real:
            return np.tile(np.mean(bounding_box(self.mesh), axis=0), (owned, 1))
        if element.is_mixed or self.has_quadrature or not element.basix_element.interpolation_is_identity:
            return node_points(self.space)
        if not self.is_cellwise:
            return self.space.tabulate_dof_coordinates()[:owned, : self.mesh.geometry.dim]
        points = np.empty((owned, self.mesh.geometry.dim))
        points[self.space.dofmap.list[:owned, 0]] = cell_midpoints(self.mesh)
        return points

    @cached_property
    def global_numbers(self) -> Array:
        """The position in the whole vector of each local entry, ghosts included."""
        index_map = self.space.dofmap.index_map
        nodes = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        return (nodes[:, None] * self.components + np.arange(self.components)).ravel()


def _scalar_elements(element: Any) -> list[Any]:
    return [leaf for part in element.sub_elements for leaf in _scalar_elements(part)] or [element]


def leaves(space: dolfinx.fem.FunctionSpace) -> list[dolfinx.fem.FunctionSpace]:
    """Return the subspaces that have none of their own, or else the space itself."""
    return [leaf for index in range(space.num_sub_spaces) for leaf in leaves(space.sub(index))] or [space]
