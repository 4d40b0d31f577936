"""Names for the entries of a function space that are the same however the mesh is split among the ranks.

An entry is a weighted mean of the mesh's own nodes, and is named by that place, computed in integers so that every
cell around it gives the same bits. Entries in one place, as on the two faces of a crack, are told apart by the cells
around them, and then by the nodes' numbers. The numbers alone will not do: those that `dolfinx.mesh.refine` gives
depend on the partition, and a result must also load on a mesh that was written out and read again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from inversion.fem.compat import cell_nodes
from inversion.fem.geometry import bounding_box, geometry_basis, owned_cells
from inversion.linalg.exchange import is_repeated
from inversion.linalg.layout import Array, hash_keys

_BINS = 2.0**29  # places are rounded to so many steps across the mesh
_OFFSET = 0.318309886  # of a step: no node of a regular grid comes near the border of two
_WEIGHT_STEPS = 2.0**44  # coarse enough to remove the rounding by which a weight differs from cell to cell
_FINE_BITS = 31  # below those of a bin; a sum of a few terms still fits into 64 bits


class _Points(NamedTuple):
    """The point `reference[which[i]]` of the cell `cells[i]`, for each `i`."""

    reference: Array
    cells: Array
    which: Array


class _Part(NamedTuple):
    """The owned nodes of one element of a mixed space, or of the only one.

    Attributes:
        is_global: Whether they belong to no place, as in a Real space.
        is_broken: Whether neighbouring cells have nodes of their own in the same place.
        is_portable: Whether they mean the same on any partition.
    """

    path: tuple[int, ...]
    owned: Array
    points: _Points
    is_global: bool
    is_broken: bool
    is_portable: bool


def entry_keys(space: dolfinx.fem.FunctionSpace) -> Array:
    """Return a key for each owned entry of a function space."""
    mesh, nodes = space.mesh, space.dofmap.index_map
    keys, parts = np.zeros(nodes.size_local, dtype=np.uint64), list(_parts(space))
    for part in parts:
        places = [] if part.is_global else [_places(mesh, part.points)]
        places += [_midpoints(mesh, part.points.cells)] if part.is_broken else []
        numbers = [] if part.is_portable else [nodes.local_range[0] + part.owned]
        keys[part.owned] = hash_keys(*(axis for place in places for axis in place.T), *part.path, *numbers)

    def by_numbers() -> Array:
        numbers = np.zeros_like(keys)
        for part in parts:
            numbers[part.owned] = _node_numbers(mesh, part.points, with_cell=part.is_broken)
        return numbers

    keys = _told_apart(mesh.comm, keys, lambda: _surroundings(space), by_numbers)
    return hash_keys(keys[:, None], np.arange(space.dofmap.index_map_bs)).ravel()


def point_keys(mesh: dolfinx.mesh.Mesh, reference: Array, cells: Array) -> Array:
    """Return a key for each of the reference points in each of some owned cells."""
    points = _Points(reference, np.repeat(cells, len(reference)), np.tile(np.arange(len(reference)), len(cells)))
    keys = hash_keys(*_places(mesh, points).T)
    return _told_apart(mesh.comm, keys, lambda: _node_numbers(mesh, points, with_cell=True))


def node_places(space: dolfinx.fem.FunctionSpace) -> Array:
    """Return the rounded position of each owned node, as a row of integers."""
    places = np.zeros((space.dofmap.index_map.size_local, space.mesh.geometry.dim), dtype=np.int64)
    for part in _parts(space):
        if not part.is_global:
            places[part.owned] = _places(space.mesh, part.points)
    return places


def node_points(space: dolfinx.fem.FunctionSpace) -> Array:
    """Return the position itself, for spaces of which DOLFINx does not know it."""
    mesh = space.mesh
    points = np.zeros((space.dofmap.index_map.size_local, mesh.geometry.dim))
    for part in _parts(space):
        for nodes, weights in zip(cell_nodes(mesh).T, _weights(mesh, part.points.reference), strict=True):
            x = mesh.geometry.x[nodes[part.points.cells], : mesh.geometry.dim]
            points[part.owned] += weights[part.points.which, None] * x
    return points


def _parts(space: dolfinx.fem.FunctionSpace, *path: int) -> Iterator[_Part]:
    element, dofs = space.ufl_element(), space.dofmap.list
    is_single = element.sub_elements and not space.num_sub_spaces  # DOLFINx gives a vector of one component no subspace
    if is_single or (not path and space.dofmap.index_map_bs > 1):
        element = element.sub_elements[0]
    elif element.sub_elements:
        for index in range(space.num_sub_spaces):
            yield from _parts(space.sub(index), *path, index)
        return
    nodes = space.dofmap.index_map
    at = np.full(nodes.size_local + nodes.num_ghosts, -1)
    at[dofs.ravel()] = np.arange(dofs.size)
    owned = np.flatnonzero(at[: nodes.size_local] >= 0)
    is_global = getattr(element, "is_real", False)
    reference, is_portable = (_centre(space.mesh), True) if is_global else _reference_points(element)
    points = _Points(reference, *np.divmod(at[owned], dofs.shape[1]))
    yield _Part(path, owned, points, is_global, element.discontinuous and len(reference) > 1, is_portable)


def _reference_points(element: Any) -> tuple[Array, bool]:
    """Return where an element's entries are, and whether they mean the same on any partition.

    A moment lies at the midpoint of its edge, face or cell. Several on one, or one with a direction, depend on how
    DOLFINx orients it. Such entries get names that no other partition has, so that loading refuses rather than mixes.
    """
    if getattr(element, "is_quadrature", False):
        return element.custom_quadrature()[0], True
    basis = element.basix_element
    if basis.interpolation_is_identity:
        return basis.points, True
    corners = basix.geometry(basis.cell_type)
    points = np.zeros((basis.dim, corners.shape[1]))
    for entities, entries in zip(basix.topology(basis.cell_type), basis.entity_dofs, strict=True):
        for vertices, dofs in zip(entities, entries, strict=True):
            points[dofs] = corners[vertices].mean(axis=0)
    return points, len(np.unique(points, axis=0)) == len(points) and basis.dof_transformations_are_identity


def _centre(mesh: dolfinx.mesh.Mesh) -> Array:
    return basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)


def _weights(mesh: dolfinx.mesh.Mesh, reference: Array) -> Array:
    """Return the weight of each node of a cell, as a row, in each of the points."""
    weights = geometry_basis(mesh).tabulate(0, np.ascontiguousarray(reference))[0, :, :, 0]
    return np.rint(_WEIGHT_STEPS * weights.T) / _WEIGHT_STEPS


def _places(mesh: dolfinx.mesh.Mesh, points: _Points) -> Array:
    low, high = bounding_box(mesh)
    scaled = (mesh.geometry.x[:, : len(low)] - low) / (np.max(high - low) or 1.0) * (_BINS * 2.0**_FINE_BITS)
    total = np.full((len(points.cells), len(low)), int(_OFFSET * 2.0**_FINE_BITS))
    for nodes, weights in zip(cell_nodes(mesh).T, _weights(mesh, points.reference), strict=True):
        total += (weights[points.which, None] * scaled[nodes[points.cells]]).astype(np.int64)
    return total >> _FINE_BITS


def _midpoints(mesh: dolfinx.mesh.Mesh, cells: Array) -> Array:
    return _places(mesh, _Points(_centre(mesh), cells, np.zeros_like(cells)))


def _node_numbers(mesh: dolfinx.mesh.Mesh, points: _Points, *, with_cell: bool) -> Array:
    """Name points by the numbers and weights of the nodes whose means they are, or `with_cell` of all its nodes."""
    names = hash_keys(np.asarray(mesh.geometry.input_global_indices))
    total = np.zeros(len(points.cells), dtype=np.uint64)
    for nodes, weights in zip(cell_nodes(mesh).T, _weights(mesh, points.reference), strict=True):
        factors = (weights * _WEIGHT_STEPS).astype(np.int64) + with_cell
        total += factors.astype(np.uint64)[points.which] * names[nodes[points.cells]]
    return total


def _surroundings(space: dolfinx.fem.FunctionSpace) -> Array:
    """Name each owned node by the places of all the cells that have it, on any rank."""
    cells = np.arange(owned_cells(space.mesh))
    names = hash_keys(*_midpoints(space.mesh, cells).T) >> np.uint64(32)  # sums of these are exact as floats
    total = dolfinx.la.vector(space.dofmap.index_map)
    np.add.at(total.array, space.dofmap.list[cells], names[:, None].astype(float))
    total.scatter_reverse(dolfinx.la.InsertMode.add)
    return total.array[: space.dofmap.index_map.size_local]


def _told_apart(comm: MPI.Comm, keys: Array, *marks: Callable[[], Array]) -> Array:
    """Mix one mark after another into those keys that still occur more than once."""
    for mark in marks:
        repeated = is_repeated(comm, keys)
        if not comm.allreduce(bool(repeated.any()), MPI.LOR):
            break
        keys = np.where(repeated, hash_keys(keys, mark()), keys)
    return keys
