"""Line integrals of a piecewise linear density on triangles, along fans of rays around the unit disc."""

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

import inversion


def build(setup, views=15, rays=100, distance=3.0):
    space, index_map = setup.space, setup.space.dofmap.index_map
    cells = space.dofmap.list[: setup.mesh.topology.index_map(2).size_local]
    if cells.shape[1] != 3:
        raise inversion.InputError("The fan beam needs triangles and parameter.element = 'P1'.")
    corners = (space.tabulate_dof_coordinates() @ [1, 1j, 0])[cells]  # points as complex numbers
    numbers = index_map.local_to_global(cells.ravel()).reshape(cells.shape)
    fan = np.arcsin(1 / distance) * (2 * np.arange(rays) + 1 - rays) / rays
    matrix = PETSc.Mat().create(setup.comm)
    matrix.setSizes(((None, views * rays), (index_map.size_local, None)))
    matrix.setType("aij")
    matrix.setUp()
    for row, (view, turn) in enumerate((2 * np.pi * v / views, turn) for v in range(views) for turn in fan):
        z = (corners - distance * np.exp(1j * view)) * np.exp(-1j * (view + turn))  # the ray is the real axis
        crosses = (z.imag > 0) != np.roll(z.imag > 0, -1, axis=1)
        cell, first = np.nonzero(crosses)  # two edges of each triangle that the ray meets
        a, b = z[cell, first], z[cell, (first + 1) % 3]
        share = a.imag / (a.imag - b.imag)
        half = np.abs(np.diff((a + share * (b - a)).real.reshape(-1, 2))).repeat(2) / 2  # the trapezoidal rule
        nodes = np.concatenate([numbers[cell, first], numbers[cell, (first + 1) % 3]]).astype(PETSc.IntType)
        matrix.setValues(row, nodes, np.concatenate([half * (1 - share), half * share]), addv=True)
    matrix.assemble()
    return inversion.LinearModel(matrix, parameter=space)
