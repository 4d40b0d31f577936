"""A mesh together with the names of its boundaries and regions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NoReturn

import dolfinx
import numpy as np
import ufl

from inversion.errors import InputError
from inversion.fem.compat import cell_nodes, tabulate
from inversion.fem.geometry import bounding_box, cell_midpoints, geometry_basis, nodes_at, owned_cells
from inversion.fem.locating import locate
from inversion.io.formula import Formula, position_tolerance
from inversion.limits import MOST_QUADRATURE_DEGREE, require_count
from inversion.linalg.exchange import look_up
from inversion.linalg.layout import Array
from inversion.parallel import together

Descendants = Callable[[Array], Array]
"""Given the nodes of some facets, one facet to a row, return the local facets that refinement made of them."""

Group = str | int | Sequence[str | int]
Selector = str | int | Callable[[Array], Array] | Sequence["Selector"]


@dataclass(frozen=True)
class Tags:
    """The groups of facets or of cells, the same on every rank, and how to find a group's local entities."""

    numbers: Sequence[int] = ()
    names: Mapping[str, int] | None = None
    find: Callable[[int], Array] = lambda number: np.zeros(0, dtype=np.int32)


class Domain:
    """A DOLFINx mesh, in `mesh`, with its named boundaries and regions. All methods are collective.

    A selector is a group's name or number, "all", a condition such as "x == 0", a function from a (3, n) array of
    points to n booleans, or a list of these for their union.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        source: str,
        facets: Tags,
        cells: Tags,
        refine: Callable[[], tuple[Domain, Descendants | None]],
    ) -> None:
        self.mesh, self.source = mesh, source
        self._tags = {"boundary": facets, "region": cells}
        self._refine = refine
        self._inherit: Callable[[Any], Array] | None = None
        self._created_at = mesh.geometry.x.copy()

    @cached_property
    def facet_tags(self) -> dolfinx.mesh.MeshTags:
        """The number of each facet's group, for `ufl.Measure`. Where groups overlap, that of the smallest."""
        return self._mesh_tags("boundary")

    @cached_property
    def cell_tags(self) -> dolfinx.mesh.MeshTags:
        """The number of each cell's group, for `ufl.Measure`. Where groups overlap, that of the smallest."""
        return self._mesh_tags("region")

    def boundary(self, selector: Selector) -> Array:
        """Return the selected facets that this rank owns. A condition selects the outer facets that it covers."""
        return self._select("boundary", selector)

    def region(self, selector: Selector) -> Array:
        """Return the selected cells that this rank owns. A condition selects cells by their midpoints."""
        return self._select("region", selector)

    def ds(self, group: Group, *, degree: int | None = None) -> ufl.Measure:
        """Return the measure of a named or numbered boundary, or of a list of them, with this quadrature degree."""
        return self._measure("boundary", group, degree)

    def dx(self, group: Group, *, degree: int | None = None) -> ufl.Measure:
        """Return that of a region, or of a list of them."""
        return self._measure("region", group, degree)

    def __repr__(self) -> str:
        topology = self.mesh.topology
        cells = f"{topology.index_map(topology.dim).size_global:,} cells ({topology.cell_name()})"
        named = {"boundaries": self._listed("boundary"), "regions": self._listed("region")}
        return "; ".join([cells, *(f"{kind} {listed}" for kind, listed in named.items() if listed)])

    def refined(self) -> Domain:
        """Return the domain with every edge halved. It keeps the boundaries and regions, and follows moved nodes."""
        finer, descendants = self._refine()
        if descendants:  # new nodes lie off a curved boundary, so a condition may hold only on the coarse facets
            finer._inherit = lambda selector: descendants(self._nodes(self._locate("boundary", selector)))
        self._move_alike(finer.mesh)
        return finer

    def _move_alike(self, finer: dolfinx.mesh.Mesh) -> None:
        """Move the nodes of a refinement of the mesh as it was created, as this mesh's have been moved since."""
        mesh, shift = self.mesh, self.mesh.geometry.x - self._created_at
        if not mesh.comm.allreduce(shift.any()):
            return
        with nodes_at(mesh, self._created_at):
            where = locate(mesh, finer.geometry.x[:, : mesh.geometry.dim])
        weights = tabulate(geometry_basis(mesh), 0, where.reference)[0, :, :, 0]
        shifts = np.einsum("pn,png->pg", weights, shift[cell_nodes(mesh)[where.cells]])
        wanted = where.layout.start + np.arange(where.layout.local_size)
        finer.geometry.x[:] += look_up(mesh.comm, wanted, where.numbers, shifts)[0]

    def _outer_facets(self) -> tuple[Array, Array]:
        """Return the owned facets on the boundary, and their nodes with shape (3, facets, nodes)."""
        self._dimension("boundary")
        facets = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        return facets, self.mesh.geometry.x.T[:, self._nodes(facets)]

    def _nodes(self, facets: Array) -> Array:
        dim = self._dimension("boundary")
        self.mesh.topology.create_connectivity(dim + 1, dim)
        if len(facets) == 0:  # DOLFINx 0.9 would divide by zero
            return np.zeros((0, 1), dtype=np.int32)
        return dolfinx.mesh.entities_to_geometry(self.mesh, dim, facets)

    def _dimension(self, kind: str) -> int:
        """Return the dimension of facets or cells, and make sure that they exist."""
        topology = self.mesh.topology
        if kind == "region":
            return topology.dim
        topology.create_entities(topology.dim - 1)
        topology.create_connectivity(topology.dim - 1, topology.dim)
        return topology.dim - 1

    def _select(self, kind: str, selector: Any) -> Array:
        if isinstance(selector, list | tuple) and selector:
            return np.unique(np.concatenate([self._select(kind, one) for one in selector]))
        owned = self.mesh.topology.index_map(self._dimension(kind)).size_local
        number = self._number(kind, selector)
        found = self._locate(kind, selector) if number is None else self._tags[kind].find(number)
        found = np.unique(found[found < owned]).astype(np.int32)
        if self.mesh.comm.allreduce(len(found)) == 0:
            self._miss(kind, selector)
        return found

    def _number(self, kind: str, selector: Any) -> int | None:
        """Return the number of the group that a selector names, if it names one."""
        tags = self._tags[kind]
        if isinstance(selector, str):
            names, text = tags.names or {}, selector.strip()
            alike = [number for name, number in names.items() if name.strip().casefold() == text.casefold()]
            if selector in names or len(alike) == 1:
                return names.get(selector, alike[0])
            selector = int(text) if text.isdecimal() else None
        if isinstance(selector, Integral) and not isinstance(selector, bool) and selector in tags.numbers:
            return int(selector)
        return None

    def _locate(self, kind: str, selector: Any) -> Array:
        outer = kind == "boundary"
        entities, nodes = self._outer_facets() if outer else (np.arange(owned_cells(self.mesh)), None)
        if isinstance(selector, str):
            if selector.strip().lower() == "all":
                return entities
            if not set(selector) & set("<>=\u2264\u2265"):
                self._miss(kind, selector)
            selector = Formula(selector, key=kind)
        if not callable(selector):
            self._miss(kind, selector)
        padding = (0, 3 - self.mesh.geometry.dim)
        if nodes is None:
            nodes = np.pad(cell_midpoints(self.mesh).T, (padding, (0, 0)))[:, :, None]
        tolerance = np.pad(position_tolerance(*bounding_box(self.mesh)), padding)
        with together(self.mesh.comm):
            if isinstance(selector, Formula):
                inside = selector.covers(nodes, tolerance)
            else:
                inside = np.reshape(selector(nodes.reshape(3, -1)), nodes.shape[1:]).all(axis=1)
        return np.union1d(entities[inside], self._inherit(selector)) if outer and self._inherit else entities[inside]

    def _measure(self, kind: str, group: Group, degree: int | None) -> ufl.Measure:
        require_count("The measure's degree", degree or 0, -1, MOST_QUADRATURE_DEGREE)
        symbol, tags = ("ds", self.facet_tags) if kind == "boundary" else ("dx", self.cell_tags)
        members, entities = group if isinstance(group, list | tuple) else [group], self._select(kind, group)
        if any(self._number(kind, one) is None for one in members):
            raise InputError(
                f"{symbol} takes the names or numbers of {self.source}, not {group!r}. It has "
                f"{self._listed(kind) or 'none'}. For all of the mesh, or with ufl.conditional, use ufl.{symbol}."
            )
        # An entity carries one number. So the numbers on these ones must serve, and must be on no others.
        is_chosen = np.isin(tags.indices, entities)
        is_owned = tags.indices < self.mesh.topology.index_map(tags.dim).size_local
        gathered = self.mesh.comm.allgather([set(tags.values[w].tolist()) for w in (is_chosen, is_owned & ~is_chosen)])
        inside, outside = (set().union(*sets) for sets in zip(*gathered, strict=True))
        if inside & outside:
            raise InputError(f"{group!r} partly overlaps another group of {self.source}. Make the two disjoint.")
        measure = ufl.Measure(symbol, self.mesh, tuple(sorted(inside)), subdomain_data=tags)
        return measure if degree is None else measure(degree=degree)

    def _listed(self, kind: str) -> str:
        tags = self._tags[kind]
        names = {number: name for name, number in (tags.names or {}).items()}
        groups = [f"{names[number]!r} ({number})" if number in names else str(number) for number in tags.numbers]
        return ", ".join(groups[:100]) + (f" and {len(groups) - 100} more" if len(groups) > 100 else "")

    def _mesh_tags(self, kind: str) -> dolfinx.mesh.MeshTags:
        dim, tags = self._dimension(kind), self._tags[kind]
        index_map = self.mesh.topology.index_map(dim)
        members = [tags.find(number) for number in tags.numbers]
        sizes = self.mesh.comm.allreduce(np.array([np.sum(found < index_map.size_local) for found in members]))
        order = np.argsort(sizes, kind="stable")
        entities = np.concatenate([np.zeros(0, dtype=np.int32), *(members[i] for i in order)])
        numbers = np.repeat([tags.numbers[i] for i in order], [len(members[i]) for i in order] or 0)
        entities, first = np.unique(entities, return_index=True)
        return dolfinx.mesh.meshtags(self.mesh, dim, entities.astype(np.int32), numbers[first].astype(np.int32))

    def _miss(self, kind: str, selector: Any) -> NoReturn:
        listed = self._listed(kind)
        box = zip("xyz", *bounding_box(self.mesh), strict=False)
        extent = ", ".join(f"{low:z.12g} <= {axis} <= {high:z.12g}" for axis, low, high in box)
        raise InputError(
            f"{self.source} has no {kind} {selector.text if isinstance(selector, Formula) else selector!r}. "
            + (f"Choose from {listed}, or use" if listed else "It defines none, so use")
            + f" 'all' or a condition on the coordinates, which span {extent}."
        )
