"""Values at quadrature points."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

from inversion.fem.field import as_mesh_field
from inversion.fem.quadrature import AtQuadrature


@pytest.mark.parallel
def test_edge_elements_are_evaluated_though_a_rank_has_no_cell():
    comm = MPI.COMM_WORLD
    count = int(comm.rank == 0)
    cells, x = np.array([[0, 1, 2, 3]], dtype=np.int64)[:count], np.eye(4, 3)[: 4 * count]
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    mesh = dolfinx.mesh.create_mesh(comm, cells, x=x, e=geometry)
    field = as_mesh_field(dolfinx.fem.functionspace(mesh, ("N1curl", 1)))
    values = AtQuadrature(field, lambda m: m, 2)
    ones = np.ones(field.layout.local_size)
    sampled = (values @ ones).reshape(-1, 3)
    function = field.wrap(ones)
    square = dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.inner(function, function) * ufl.dx))
    assert comm.allreduce(np.sum(values.weights @ sampled**2)) == pytest.approx(comm.allreduce(square))
