"""Finite-element functions as vectors of unknowns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Integral, Real
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from inversion.core.parameter import Field, Parameter, Scalar
from inversion.errors import InputError
from inversion.fem.geometry import bounding_box, cell_midpoints, cell_volumes, owned_cells
from inversion.linalg.layout import Array, Layout, hash_keys
from inversion.parallel import together


class MeshField(Field):
    """The degrees of freedom of a function space. Get it from `as_field`."""

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        self.space, self.mesh = space, space.mesh
        self.dimension = self.mesh.topology.dim
        self.components = space.dofmap.index_map_bs
        super().__init__(Layout(self.mesh.comm, space.dofmap.index_map.size_local * self.components, self._keys))

    @property
    def is_cellwise(self) -> bool:
        """Whether the functions are constant on each cell."""
        return self.space.dofmap.list.shape[1] == 1

    @property
    def points(self) -> Array:
        """The position of each owned node; a node holds `components` consecutive entries."""
        owned = self.space.dofmap.index_map.size_local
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

    @cached_property
    def mass(self) -> Array:
        nodes = self.space.dofmap.list[: owned_cells(self.mesh)]
        shares = np.repeat(cell_volumes(self.mesh) / nodes.shape[1], nodes.shape[1])
        total = np.bincount(nodes.ravel(), shares, minlength=len(self.global_numbers) // self.components)
        return self.collect(np.repeat(total, self.components))

    def collect(self, local: Array) -> Array:
        """Add contributions to local entries, ghosts included, on the ranks that own them."""
        vector = dolfinx.la.vector(self.space.dofmap.index_map, self.components)
        vector.array[:] = local
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector.array[: self.layout.local_size].copy()

    def assign(self, function: dolfinx.fem.Function, values: Array) -> None:
        """Set a function of this space, with its ghosts."""
        function.x.array[: self.layout.local_size] = values
        function.x.scatter_forward()

    def values(self, given: Any, what: str = "value") -> Array:
        """Return the entries of a number, a callable of the coordinates, or a function on any mesh."""
        size = self.layout.local_size
        if isinstance(given, Real):
            return np.full(size, float(given))
        if isinstance(given, dolfinx.fem.Function) and given.function_space == self.space:
            return given.x.array[:size].copy()
        if isinstance(given, dolfinx.fem.Function) and given.function_space.mesh is not self.mesh:
            from inversion.fem.interpolation import transfer

            source = as_mesh_field(given.function_space)
            return transfer(source, self) @ source.values(given)
        is_function = isinstance(given, dolfinx.fem.Function)
        if not callable(given) or (isinstance(given, ufl.core.expr.Expr) and not is_function):
            raise InputError(
                f"The {what} must be a number, a callable of the coordinates or a DOLFINx function, "
                f"not {type(given).__name__}."
            )
        function = dolfinx.fem.Function(self.space)
        with together(self.mesh.comm):
            function.interpolate(given if is_function else lambda x: evaluate(given, x))
        return function.x.array[:size].copy()

    def wrap(self, values: Array, name: str = "parameter") -> dolfinx.fem.Function:
        function = self._blank.copy()
        function.name = name
        self.assign(function, values)
        return function

    @cached_property
    def _blank(self) -> dolfinx.fem.Function:
        """Copies share its MPI communicators. A new function takes two, and MPICH has about 2000 in all."""
        return dolfinx.fem.Function(self.space)

    def _keys(self) -> Array:
        """Name each entry by where it is, which no partition or renumbering changes."""
        points = self.points
        if self.space.ufl_element().discontinuous and not self.is_cellwise:
            midpoints = np.empty_like(points)
            midpoints[self.space.dofmap.list[: owned_cells(self.mesh)]] = cell_midpoints(self.mesh)[:, None]
            points = np.hstack([points, midpoints])
        nodes = position_keys(self.mesh, points)
        return hash_keys(nodes[:, None], np.arange(self.components)).ravel()


def evaluate(given: Callable[[Array], Any], x: Array) -> Any:
    """Call a user's function of the coordinates, which may return one number for all points."""
    values = given(x)
    return np.full(x.shape[1], float(values)) if np.ndim(values) == 0 else values


def position_keys(mesh: dolfinx.mesh.Mesh, points: Array) -> Array:
    """Hash each row of `rounded_positions`."""
    return hash_keys(*rounded_positions(mesh, points).T)


def rounded_positions(mesh: dolfinx.mesh.Mesh, points: Array) -> Array:
    """Turn rows of coordinates (of one point, or of several side by side) into integers, well above rounding error."""
    low, high = bounding_box(mesh)
    repeats = points.shape[1] // len(low)
    scaled = (points - np.tile(low, repeats)) / np.max(high - low)
    return np.floor(scaled * 2.0**29 + 0.318309886).astype(np.int64)


def as_mesh_field(space: dolfinx.fem.FunctionSpace) -> MeshField:
    """Return the one `MeshField` of a function space."""
    if not isinstance(space, dolfinx.fem.FunctionSpace):
        raise InputError(f"Expected a DOLFINx function space, not {type(space).__name__}.")
    if not hasattr(space, "_inversion_field"):
        space._inversion_field = MeshField(space)
    return space._inversion_field


def as_field(space: Any, comm: MPI.Comm = MPI.COMM_WORLD) -> Field:
    """Return the field of a function space, or of a number of plain unknowns spread over `comm`."""
    if isinstance(space, Scalar):
        return Scalar(comm)
    if isinstance(space, Field):
        return space
    return Field(Layout.even(comm, int(space))) if isinstance(space, Integral) else as_mesh_field(space)


def as_parameter(spaces: Any, comm: MPI.Comm = MPI.COMM_WORLD) -> Parameter:
    """Return the parameter of one space, or of a dictionary of spaces."""
    if isinstance(spaces, Mapping):
        return Parameter({name: as_field(space, comm) for name, space in spaces.items()})
    return Parameter(as_field(spaces, comm))
