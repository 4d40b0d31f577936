"""Which cell holds a point, and where in it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import dolfinx
import numpy as np

from inversion.fem.compat import cell_nodes, tabulate
from inversion.fem.geometry import CHUNK, geometry_basis, input_cell_numbers, owned_cells
from inversion.fem.margins import boundary_margins, bulges, rounding_margins
from inversion.linalg.exchange import Route
from inversion.linalg.layout import Array, Layout

_STEPS = 20  # of Newton's method for a cell's map; it needs about five where the point is in the cell
_SETTLED = 1e-13  # a step this short, in reference coordinates, is rounding error
_GROWTH = 4.0  # margins within this factor share a search tree, and a search widens by it
# The coordinates that add up to one on each slanted facet of a reference cell.
_SLANTED = {"triangle": [[0, 1]], "tetrahedron": [[0, 1, 2]], "prism": [[0, 1]], "pyramid": [[0, 2], [1, 2]]}


@dataclass(frozen=True)
class Located:
    """Where points lie. Each that was found is evaluated by one rank, which need not be the one that asked.

    Attributes:
        layout: That of the points, as the ranks asked for them.
        found: For each point that this rank asked for, whether it was found.
        numbers: For each point that this rank evaluates, its position in `layout`.
        cells: The owned cell of each of those.
        reference: Their coordinates in the reference cell.
    """

    layout: Layout
    found: Array
    numbers: Array
    cells: Array
    reference: Array

    def deliver(self, rows: Array) -> Array:
        """Given a row for each point that this rank asked for, return one for each that it evaluates."""
        route = Route(self.layout.comm, np.searchsorted(self.layout.offsets, self.numbers, side="right") - 1)
        return route.reply(rows[route.send(self.numbers) - self.layout.start])


def locate(mesh: dolfinx.mesh.Mesh, points: Array, *, reach: float = 0.0, snap: bool = True) -> Located:
    """Find this rank's `points` in any rank's cells. Of several cells, the first in the mesh's input is taken.

    Args:
        reach: A point up to this far from the mesh is moved to the mesh's nearest point.
        snap: So is one that may lie on the curved boundary or surface that the mesh approximates.
    """
    layout, found = Layout(mesh.comm, len(points)), np.zeros(len(points), dtype=bool)
    rounding, parts = rounding_margins(mesh), []
    mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim)
    for margins in _widening(mesh, reach, snap):
        missed = np.flatnonzero(~found)
        numbers, cells, reference, reached = _search(mesh, points[missed], layout.start + missed, rounding, margins)
        parts.append((numbers, cells, reference))
        found[missed[reached]] = True
        if not layout.any(~found):
            break
    return Located(layout, found, *(np.concatenate(part) for part in zip(*parts, strict=True)))


def jacobians(mesh: dolfinx.mesh.Mesh, cells: Array, reference: Array) -> Array:
    """Return the derivative of each cell's map at one reference point, with shape (cells, space, reference)."""
    nodes = mesh.geometry.x[:, : mesh.geometry.dim][cell_nodes(mesh)[cells]]
    return _map(geometry_basis(mesh), nodes - nodes[:, :1], reference)[1]


def _widening(mesh: dolfinx.mesh.Mesh, reach: float, snap: bool) -> Iterator[Array | None]:
    """Yield how far outside each cell to look. Wide searches are slow, so they get only the points that are left."""
    yield None
    if snap and mesh.basix_cell().name not in ("prism", "pyramid"):  # those have facets of two kinds
        yield boundary_margins(mesh)
    if reach:
        yield from (np.full(owned_cells(mesh), reach / _GROWTH**power) for power in (2, 1, 0))


def _search(
    mesh: dolfinx.mesh.Mesh, points: Array, numbers: Array, rounding: Array, margins: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Return the numbers, cells and reference points that this rank evaluates, and which of `points` were found."""
    comm, x = mesh.comm, mesh.geometry.x[:, : mesh.geometry.dim]
    searched = np.arange(len(rounding)) if margins is None else np.flatnonzero(margins)
    allowed = rounding if margins is None else rounding + margins
    paddings = allowed + bulges(mesh)
    widest = paddings.max(initial=0)
    boxes = comm.allgather((x.min(0, initial=np.inf) - widest, x.max(0, initial=-np.inf) + widest))
    asked = [np.flatnonzero(np.all((points >= low) & (points <= high), axis=1)) for low, high in boxes]
    route = Route(comm, np.repeat(np.arange(comm.size), [len(some) for some in asked]))
    index = np.concatenate(asked)
    received, order = route.send(points[index]), input_cell_numbers(mesh)

    cells, distance = np.zeros(len(received), dtype=np.int32), np.full(len(received), np.inf)
    reference, first = np.zeros((len(received), mesh.topology.dim)), np.zeros(len(received), dtype=np.int64)
    for which, tried in _candidates(mesh, received, searched, paddings[searched]):
        if margins is None and mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            nearest, gap = _in_simplices(mesh, received[which], tried)
        else:
            nearest, gap = _nearest(mesh, received[which], tried, outside=margins is not None)
        near = np.flatnonzero(gap <= allowed[tried])
        gap[gap <= rounding[tried]] = 0
        best = near[_first_of_each(which[near], gap[near], order[tried[near]])]
        at = which[best]
        cells[at], reference[at], distance[at], first[at] = tried[best], nearest[best], gap[best], order[tried[best]]

    distance = route.reply(distance)
    best = _first_of_each(index, distance, route.reply(first))
    best = best[np.isfinite(distance[best])]
    chosen = np.full(len(index), -1)
    chosen[best] = numbers[index[best]]
    chosen = route.send(chosen)
    mine = chosen >= 0
    return chosen[mine], cells[mine], reference[mine], index[best]


def _candidates(mesh: dolfinx.mesh.Mesh, points: Array, cells: Array, paddings: Array) -> Iterator[tuple[Array, Array]]:
    """Yield pairs of a point and a cell whose padded box holds it. A tree has one padding, so there are several."""
    if not (len(points) and len(cells)):
        return
    levels = np.ceil(np.log(paddings) / np.log(_GROWTH))
    groups = [(cells[levels == level].astype(np.int32), paddings[levels == level].max()) for level in np.unique(levels)]
    # DOLFINx reads beyond a tree of one leaf if the point is outside it, so a lone cell goes in twice.
    groups = [(np.resize(some, max(len(some), 2)), pad) for some, pad in groups]
    trees = [dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=pad, entities=some) for some, pad in groups]
    for start in range(0, len(points), CHUNK // 4):
        chunk = np.pad(points[start : start + CHUNK // 4], ((0, 0), (0, 3 - points.shape[1])))
        hits = [dolfinx.geometry.compute_collisions_points(tree, chunk) for tree in trees]
        which = np.concatenate([np.repeat(start + np.arange(len(chunk)), np.diff(hit.offsets)) for hit in hits])
        if len(which):
            yield which, np.concatenate([hit.array for hit in hits])


def _in_simplices(mesh: dolfinx.mesh.Mesh, points: Array, cells: Array) -> tuple[Array, Array]:
    """Do what `_nearest` does for points inside cells, faster: an affine map is inverted once for all its points."""
    used = np.zeros(owned_cells(mesh), dtype=bool)
    used[cells] = True
    nodes, rows = (
        mesh.geometry.x[:, : mesh.geometry.dim][cell_nodes(mesh)[: len(used)][used]],
        np.cumsum(used)[cells] - 1,
    )
    edges = (nodes[:, 1:] - nodes[:, :1]).transpose(0, 2, 1)
    inverses = _least_squares(edges, np.broadcast_to(np.eye(edges.shape[1]), (len(edges), *2 * edges.shape[1:2])))
    offsets = points - nodes[:, 0].take(rows, axis=0)
    reference = np.maximum(np.einsum("ptg,pg->pt", inverses.take(rows, axis=0), offsets), 0)
    reference /= np.maximum(np.einsum("pt->p", reference), 1)[:, None]
    offsets -= np.einsum("pgt,pt->pg", edges.take(rows, axis=0), reference)
    return reference, np.sqrt(np.einsum("pg,pg->p", offsets, offsets))


def _nearest(mesh: dolfinx.mesh.Mesh, points: Array, cells: Array, *, outside: bool) -> tuple[Array, Array]:
    """Return a reference point in each cell, and the distance of its image from the point.

    It is the nearest one if the point is in the cell or, with `outside`, in any case: faces, edges and vertices are
    then tried too.
    """
    basis, cell = geometry_basis(mesh), mesh.basix_cell()
    corners, topology = basix.geometry(cell), basix.topology(cell)
    nodes = mesh.geometry.x[:, : mesh.geometry.dim][cell_nodes(mesh)[cells]]
    points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]  # keeps digits at map coordinates
    steps = 1 if basis.dim == mesh.topology.dim + 1 else _STEPS
    nearest, distance = np.zeros((len(cells), mesh.topology.dim)), np.full(len(cells), np.inf)
    for dimension in range(mesh.topology.dim + 1) if outside else [mesh.topology.dim]:
        for entity in topology[dimension]:
            axes = corners[entity[1 : dimension + 1]] - corners[entity[0]] if dimension < 3 else np.eye(3)
            reference = _inside(cell, _gauss_newton(basis, nodes, points, corners[entity].mean(axis=0), axes, steps))
            image = np.einsum("cn,cng->cg", basis.tabulate(0, reference)[0, :, :, 0], nodes)
            gap = np.linalg.norm(points - image, axis=1)
            nearer = gap < distance
            nearest[nearer], distance[nearer] = reference[nearer], gap[nearer]
    return nearest, distance


def _inside(cell: basix.CellType, reference: Array) -> Array:
    """Move the points that are outside the reference cell onto its boundary."""
    reference = np.clip(reference, 0, 1)
    for axes in _SLANTED.get(cell.name, ()):
        reference[:, axes] /= np.maximum(reference[:, axes].sum(axis=1, keepdims=True), 1)
    return reference


def _gauss_newton(
    basis: basix.finite_element.FiniteElement, nodes: Array, points: Array, start: Array, axes: Array, steps: int
) -> Array:
    """Move from the reference point `start` along `axes`, until the image is as near to the point as it gets."""
    reference, moving = np.tile(start, (len(points), 1)), np.arange(len(points))
    for _ in range(steps if len(axes) else 0):
        image, jacobian = _map(basis, nodes[moving], reference[moving])
        step = _least_squares(jacobian @ axes.T, (points[moving] - image)[..., None])[..., 0]
        moved = np.clip(reference[moving] + step @ axes, -2, 3)
        unsettled = np.abs(moved - reference[moving]).max(axis=1) > _SETTLED
        reference[moving] = moved
        if not len(moving := moving[unsettled]):
            break
    return reference


def _map(basis: basix.finite_element.FiniteElement, nodes: Array, reference: Array) -> tuple[Array, Array]:
    table = tabulate(basis, 1, reference)[..., 0].transpose(1, 0, 2) @ nodes
    return table[:, 0], table[:, 1:].transpose(0, 2, 1)


def _least_squares(left: Array, right: Array) -> Array:
    if left.shape[1] > left.shape[2]:
        left, right = left.transpose(0, 2, 1) @ left, left.transpose(0, 2, 1) @ right
    try:
        return np.linalg.solve(left, right)
    except np.linalg.LinAlgError:  # a map may fold outside its cell
        return np.linalg.pinv(left) @ right


def _first_of_each(index: Array, distance: Array, tie_break: Array) -> Array:
    """For each value in `index`, return the position of its nearest candidate."""
    order = np.lexsort((tie_break, distance, index))
    return order[np.diff(index[order], prepend=-1) != 0]
