"""Carry a field from its own mesh into a function space on the state's mesh, so that forms need only one mesh.

The field's mesh may be made of some of the state's cells or facets, or be another one altogether. The two are matched
by position alone, so they may be partitioned differently.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy.sparse
import ufl

from inversion.errors import InputError
from inversion.fem.compat import cell_nodes, coordinate_element
from inversion.fem.facets import facet_rules
from inversion.fem.field import MeshField, as_mesh_field, shared_space
from inversion.fem.geometry import owned_cells, push_forward
from inversion.fem.interpolation import interpolation
from inversion.fem.locating import locate
from inversion.linalg.layout import Array
from inversion.linalg.random import uniform
from inversion.linalg.sparse import SparseMatrix

_INTERIOR = basix.QuadratureType.gauss_jacobi  # it has no point on a cell's boundary, where the field may jump
_OFF_CENTRE = np.array([[0.21, 0.13, 0.37]])  # inside every reference cell, and no node of any element
_EXACT = 1e-7  # for a field of size one; rounding at map coordinates stays below it


@dataclass(frozen=True)
class Carrier:
    """A space on the state's mesh that stands in for a field on another.

    A continuous field is interpolated. A discontinuous one is projected cell by cell, or facet by facet. Both are
    exact where each cell of the state lies inside one of the field's.

    Attributes:
        lift: Turns the field's entries into the carrier's.
        missing: Marks the owned entries that lie off the field's mesh. They are zero.
        on_facets: Whether the field lives on facets of the state's mesh.
        shape: That of the field's values.
    """

    field: MeshField
    lift: SparseMatrix
    missing: Array
    on_facets: bool
    shape: tuple[int, ...]

    @property
    def is_by_facet(self) -> bool:
        """Whether each cell holds a set of components for each of its facets."""
        return self.on_facets and self.field.space.ufl_element().discontinuous

    def symbol(self, function: dolfinx.fem.Function) -> Any:
        """Return the field in UFL, given the function of the carrier's space that holds it."""
        if not self.is_by_facet:
            return function
        mesh = self.field.mesh
        normals, here = basix.cell.facet_outward_normals(mesh.basix_cell()), ufl.classes.ReferenceNormal(mesh)
        numbers = np.arange(self.field.components).reshape(len(normals), *self.shape)
        return sum(
            ufl.conditional(ufl.dot(here, ufl.as_vector(normal.tolist())) > 0.99, 1, 0) * _picked(function, own)
            for normal, own in zip(normals, numbers, strict=True)
        )


def carrier(source: MeshField, mesh: dolfinx.mesh.Mesh, what: str) -> Carrier:
    """Return the carrier of `source` on `mesh`. `what` names the field in an error."""
    _require_pairing(source, mesh, what)
    degree = source.space.ufl_element().embedded_superdegree
    build = _interpolated if source.is_continuous and degree > 0 else _projected
    plain = build(source, mesh, degree)
    if plain.field.layout.sum(~plain.missing) == 0:
        place = "on the facets of" if plain.on_facets else "on"
        raise InputError(f"The mesh of {what} does not lie {place} the state's mesh. Check their positions and units.")
    # A polynomial has a higher degree in cells that are curved, or that are not aligned with a quadrilateral's axes.
    is_simplex = len(basix.geometry(source.mesh.basix_cell())) == source.dimension + 1
    higher = degree * (1 if is_simplex else source.dimension) * coordinate_element(mesh).degree
    if higher == degree or plain.on_facets or _is_exact(plain, source):
        return plain
    richer = build(source, mesh, higher)
    return richer if _is_exact(richer, source) else plain


def _require_pairing(source: MeshField, mesh: dolfinx.mesh.Mesh, what: str) -> None:
    own, element = source.mesh, source.space.ufl_element()
    if own.comm.Compare(mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"The mesh of {what} is on other ranks than the state's. Create it with comm=state.mesh.comm.")
    if own.geometry.dim != mesh.geometry.dim:
        raise InputError(
            f"The mesh of {what} has {own.geometry.dim} coordinates, but the state's has {mesh.geometry.dim}. "
            "For a field on a boundary, make its mesh with dolfinx.mesh.create_submesh."
        )
    if source.dimension not in (mesh.topology.dim, mesh.topology.dim - 1) or source.dimension == 0:
        raise InputError(
            f"The mesh of {what} has dimension {source.dimension}, and the state's {mesh.topology.dim}. "
            "A field lives on cells or on facets. For the value at a point, use inversion.Scalar()."
        )
    if element.is_mixed or source.has_quadrature or source.components != np.prod(source.space.value_shape):
        raise InputError(
            f"On a mesh of its own, {what} must be in a Lagrange or DG space, not {element}. "
            "Give the parts of a mixed space as a dictionary of spaces."
        )


def _interpolated(source: MeshField, mesh: dolfinx.mesh.Mesh, degree: int) -> Carrier:
    shape = tuple(map(int, source.space.value_shape))
    field = as_mesh_field(shared_space(mesh, ("Lagrange", degree, shape)))
    on_facets = source.dimension < mesh.topology.dim
    matrix, found = interpolation(source, field.points, snap=not on_facets)
    lift = SparseMatrix(matrix.mat, source.layout, field.layout)
    return Carrier(field, lift, np.repeat(~found, field.components), on_facets, shape)


def _projected(source: MeshField, mesh: dolfinx.mesh.Mesh, degree: int) -> Carrier:
    """Fit a polynomial to the samples in each cell, or on each facet of each cell, by least squares."""
    shape, width = tuple(map(int, source.space.value_shape)), source.components
    on_facets = source.dimension < mesh.topology.dim
    parts = _facet_rules(source, mesh, degree) if on_facets else [_cell_rule(mesh, degree)]
    space = shared_space(mesh, ("DG", degree, (len(parts) * width,) if on_facets else shape))
    field, basis = as_mesh_field(space), space.ufl_element().basix_element
    places = [push_forward(mesh, reference, cells).reshape(-1, mesh.geometry.dim) for cells, reference, _ in parts]
    samples, found = interpolation(source, np.concatenate(places), snap=not on_facets)
    missing, entries, first = np.ones(field.layout.local_size, dtype=bool), [], 0
    for part, (cells, reference, weights) in enumerate(parts):
        root = np.sqrt(weights)
        fit = np.linalg.pinv(root[:, None] * basis.tabulate(0, reference)[0, :, :, 0], 1e-10) * root
        points = first + np.arange(len(cells) * len(reference)).reshape(len(cells), len(reference))
        first, covered = first + points.size, found[points].all(axis=1)
        rows = space.dofmap.list[cells[covered], :, None, None] * field.components + part * width + np.arange(width)
        columns = samples.range.start + points[covered, None, :, None] * width + np.arange(width)
        entries.append([a.ravel() for a in np.broadcast_arrays(rows, columns, fit[:, :, None])])
        missing[rows] = False
    rows, columns, values = (np.concatenate(column) for column in zip(*entries, strict=True))
    fits = scipy.sparse.coo_array((values, (rows, columns)), (field.layout.local_size, samples.range.size))
    product = SparseMatrix.from_rows(fits, samples.range, field.layout).mat.matMult(samples.mat)
    lift = SparseMatrix(product.copy(), source.layout, field.layout)
    product.destroy()  # it holds on to both factors
    return Carrier(field, lift, missing, on_facets, shape)


def _cell_rule(mesh: dolfinx.mesh.Mesh, degree: int) -> tuple[Array, Array, Array]:
    """Return the owned cells, and the reference points and weights at which they are sampled."""
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * max(degree, 1), rule=_INTERIOR)
    return np.arange(owned_cells(mesh)), points, weights


def _facet_rules(source: MeshField, mesh: dolfinx.mesh.Mesh, degree: int) -> list[tuple[Array, Array, Array]]:
    """Return the same for each facet of the reference cell, with the cells whose facet has its corners on `source`."""
    cell, nodes = mesh.basix_cell(), cell_nodes(mesh)[: owned_cells(mesh)]
    touches = locate(source.mesh, mesh.geometry.x[:, : mesh.geometry.dim], snap=False).found
    sides = zip(basix.topology(cell)[source.dimension], facet_rules(cell, 2 * max(degree, 1), _INTERIOR), strict=True)
    return [(np.flatnonzero(touches[nodes[:, vertices]].all(axis=1)), *rule[1:]) for vertices, rule in sides]


def _is_exact(carried: Carrier, source: MeshField) -> bool:
    """Compare a random field with what the carrier makes of it, at one point of each cell."""
    field, values = carried.field, uniform(source.layout, 0)
    mesh, reference = field.mesh, _OFF_CENTRE[:, : field.dimension]
    cells = slice(owned_cells(mesh))
    function = field.wrap(np.where(carried.missing, np.nan, carried.lift @ values))
    nodal = function.x.array.reshape(-1, field.components)[field.space.dofmap.list[cells]]
    lifted = field.space.ufl_element().basix_element.tabulate(0, reference)[0, 0, :, 0] @ nodal
    matrix, found = interpolation(source, push_forward(mesh, reference, cells)[:, 0], snap=False)
    error = lifted - (matrix @ values).reshape(lifted.shape)
    return not field.layout.any(np.abs(error[found]) > _EXACT)


def _picked(function: dolfinx.fem.Function, numbers: Array) -> Any:
    return ufl.as_tensor([_picked(function, row) for row in numbers]) if numbers.ndim else function[int(numbers)]
