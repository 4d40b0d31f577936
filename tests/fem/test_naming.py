"""Each entry has a name of its own, which is the same on any number of ranks."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
from awkward import crack, site

from inversion.fem.compat import cell_nodes
from inversion.fem.geometry import owned_cells
from inversion.fem.naming import entry_keys, point_keys

pytestmark = pytest.mark.parallel


def refined(comm):
    mesh = crack(comm)
    mesh.topology.create_entities(1)
    return dolfinx.mesh.refine(mesh)[0]


def part(comm):
    mesh = site(comm)
    return dolfinx.mesh.create_submesh(mesh, 2, dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 512_346.6))[0]


def faces(comm):
    mesh = crack(comm)
    return dolfinx.mesh.create_submesh(mesh, 1, dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] == 0.5))[
        0
    ]


def box(comm):
    corners = np.array([5e5, 7e6, 0]) + np.array([[0], [1.3]])
    return dolfinx.mesh.create_box(comm, corners, [3, 2, 2], dolfinx.mesh.CellType.hexahedron)


def elements(mesh):
    cell, element = mesh.basix_cell(), basix.ufl.element
    arrows = element("P", cell, 2, shape=(2,))
    yield from (element("P", cell, 1), element("P", cell, 4), element("DG", cell, 0), element("DG", cell, 1), arrows)
    yield basix.ufl.mixed_element([arrows, element("P", cell, 1), element("DG", cell, 0)])
    yield basix.ufl.quadrature_element(cell, degree=2)
    yield element("DG", cell, 1, shape=(1,))
    if hasattr(basix.ufl, "real_element") and hasattr(basix.ufl.real_element(cell, ()), "is_real"):
        yield basix.ufl.real_element(cell, (2,))
    if cell == basix.CellType.hexahedron:
        yield element("serendipity", cell, 2)


def cell_marks(mesh, by_number):
    """Something that tells the owned cells apart, even two in one place."""
    nodes = cell_nodes(mesh)[: owned_cells(mesh)]
    marks = np.asarray(mesh.geometry.input_global_indices) ** 2 if by_number else mesh.geometry.x % 7 @ [1, np.e, np.pi]
    return marks[nodes].sum(axis=1)


def described(space, by_number):
    """All keys in order, each with the sum of the marks of the cells that have its entry."""
    mesh, nodes, size = space.mesh, space.dofmap.index_map, space.dofmap.index_map_bs
    total = dolfinx.la.vector(nodes)
    np.add.at(total.array, space.dofmap.list[: owned_cells(mesh)], cell_marks(mesh, by_number)[:, None])
    total.scatter_reverse(dolfinx.la.InsertMode.add)
    return in_order(mesh.comm, entry_keys(space), total.array[: nodes.size_local].repeat(size))


def in_order(comm, keys, marks):
    keys, marks = (np.concatenate(comm.allgather(entries)) for entries in (keys, marks))
    assert len(np.unique(keys)) == len(keys)
    return np.sort(keys), marks[np.argsort(keys)]


@pytest.mark.parametrize("make", [site, crack, refined, part, faces, box])
def test_names_are_distinct_and_stay_with_their_entries_on_any_partition(make):
    meshes, by_number = (make(MPI.COMM_WORLD), make(MPI.COMM_SELF)), make is faces
    pairs = [[described(dolfinx.fem.functionspace(mesh, e), by_number) for mesh in meshes] for e in elements(meshes[0])]
    rule = basix.make_quadrature(meshes[0].basix_cell(), 2)[0]
    keys = [point_keys(mesh, rule, np.arange(owned_cells(mesh))) for mesh in meshes]
    marks = [cell_marks(mesh, by_number).repeat(len(rule)) for mesh in meshes]
    pairs.append([in_order(mesh.comm, *entries) for mesh, *entries in zip(meshes, keys, marks, strict=True)])
    for shared, alone in pairs:
        np.testing.assert_array_equal(shared[0], alone[0])
        np.testing.assert_allclose(shared[1], alone[1], rtol=1e-8)


def test_entries_whose_sign_follows_the_partition_are_never_taken_for_those_of_another():
    spaces = [dolfinx.fem.functionspace(site(comm), ("RT", 2)) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)]
    shared, alone = (described(space, by_number=True)[0] for space in spaces)
    assert np.array_equal(shared, alone) == (MPI.COMM_WORLD.size == 1)
