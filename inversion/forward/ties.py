"""Sets of degrees of freedom that share one unknown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from inversion.errors import InputError
from inversion.fem.dofs import leaves
from inversion.fem.field import MeshField
from inversion.linalg.layout import Array
from inversion.parallel import together


def tied_entries(ties: Sequence[Any], field: MeshField) -> list[Array]:
    """Return the local entries that each of a user's ties joins. One of whole nodes gives a set for each component.

    A tie is what `dirichletbc` takes: the numbers that were located in the state's space, which for a vector stand
    for nodes, or in a subspace, which stand for entries. A pair `(numbers, space)` says which. Only bare entries
    may join different components, so a vector within a mixed space is tied as one on its own is.
    """
    comm, width, size = field.mesh.comm, field.components, len(field.global_numbers)
    with together(comm):
        given = [_numbers(tie, field, index) for index, tie in enumerate(ties)]
    if len(counts := set(comm.allgather(len(given)))) > 1:
        raise InputError(
            f"The ranks give from {min(counts)} to {max(counts)} ties. Every rank must list all of them in the same "
            "order, each with the degrees of freedom that the rank has, which may be none."
        )
    unsaid = [numbers for numbers, are_nodes, _ in given if are_nodes is None]
    usually = width > 1 and comm.allreduce(len(unsaid)) > 0 and _are_nodes(unsaid, field)
    parts, component, sets = leaves(field.space) if given else [], np.zeros(size + 1, dtype=int), []
    for i, part in enumerate(parts):
        component[part.dofmap.list] = i
    for numbers, are_nodes, by_component in given:
        if width > 1 and (usually if are_nodes is None else are_nodes):
            sets += [numbers * width + i for i in range(width)]
        elif by_component:
            sets += [numbers[component[np.minimum(numbers, size)] == i] for i in range(len(parts))]
        else:
            sets.append(numbers)
    if field.layout.any(any(entries.max(initial=-1) >= size for entries in sets)):
        raise InputError("A tie holds a number beyond the state's degrees of freedom. Give local numbers, not global.")
    return sets


def leaders(sets: Sequence[Array], field: MeshField) -> Array:
    """Return for each owned entry the global number of the first that it is tied to, through any chain of sets."""
    layout, local = field.layout, field.global_numbers[np.concatenate(sets)]
    pairs = layout.gather(np.column_stack([np.repeat(np.arange(len(sets)), [len(one) for one in sets]), local]))
    members, positions = np.unique(pairs[:, 1], return_inverse=True)
    vertices = len(members) + len(sets)
    graph = scipy.sparse.coo_matrix((np.ones(len(pairs)), (positions, len(members) + pairs[:, 0])), (vertices,) * 2)
    groups = connected_components(graph, directed=False)[1][: len(members)]
    first = np.full(vertices, layout.size)
    np.minimum.at(first, groups, members)
    leader = np.arange(layout.owned.start, layout.owned.stop)
    owned = (members >= layout.owned.start) & (members < layout.owned.stop)
    leader[members[owned] - layout.start] = first[groups[owned]]
    return leader


def _numbers(tie: Any, field: MeshField, index: int) -> tuple[Array, bool | None, bool]:
    """Return a tie's numbers, whether it says that they stand for nodes, and whether its space may have components."""
    are_nodes, by_component = None, False
    if isinstance(tie, list | tuple) and len(tie) == 2 and isinstance(tie[1], dolfinx.fem.FunctionSpace):
        if not field.space._cpp_object.contains(tie[1]._cpp_object):
            raise InputError(f"Tie {index + 1} names a space that is neither the state's nor a subspace of it.")
        tie, are_nodes, by_component = tie[0], not len(tie[1].component()), tie[1].num_sub_spaces > 0
    try:
        numbers = np.asarray(tie)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.ndim == 2 and len(numbers) == 2:  # located in a subspace and in its collapsed twin
        numbers, are_nodes, by_component = numbers[0], False, True
    is_whole = numbers.dtype.kind in "iuf" and np.all((numbers >= 0) & (numbers % 1 == 0))
    if numbers.ndim != 1 or not is_whole:
        raise InputError(
            f"Tie {index + 1} must be an array of degrees of freedom, as from dolfinx.fem.locate_dofs_topological. "
            "For a single tie, write ties=[dofs]."
        )
    return numbers.astype(np.int64), are_nodes, by_component


def _are_nodes(ties: Sequence[Array], field: MeshField) -> bool:
    """Tell the two numberings of a vector apart.

    Entries reach further than nodes, and those of one tie have one component. Failing that, the reading is taken
    that puts all ties on the boundary.
    """
    layout, width, topology = field.layout, field.components, field.mesh.topology
    numbers = np.concatenate([np.zeros(0, dtype=np.int64), *ties])
    if layout.any(numbers >= len(field.global_numbers) // width) or not layout.any(len(numbers) > 0):
        return False
    if layout.any(any(len(set(tie % width)) > 1 for tie in ties)):
        return True
    topology.create_connectivity(topology.dim - 1, topology.dim)
    rim = dolfinx.fem.locate_dofs_topological(
        field.space, topology.dim - 1, dolfinx.mesh.exterior_facet_indices(topology)
    )
    as_nodes, as_entries = (not layout.any(~np.isin(nodes, rim)) for nodes in (numbers, numbers // width))
    if as_nodes == as_entries:
        raise InputError(
            "The numbers in ties may stand for whole nodes of the vector state, or for one component. "
            "Say which by a pair for each tie: (dofs, V), or (dofs, V.sub(0))."
        )
    return as_nodes
