"""The water tank, scaled to radius 1: its mesh, its electrodes and the pixels of an image of it."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.interpolate
import scipy.spatial
import ufl

import inversion

ELECTRODES = 32
WATER = 0.7366  # sheet conductance in mS, which does not change with the scale

_centres = (np.arange(256) + 0.5) / 128 - 1
PIXELS = _centres - 1j * _centres[:, None]  # x + iy; row 0 is the top


def make_mesh(rim, spacing):
    """Return triangles on rings of points: `rim` of them on the wall (a multiple of 64), `spacing` apart inside."""
    rings, radius, step = [], 1.0, 2 * np.pi / rim
    while radius > spacing / 2:
        count = round(2 * np.pi * radius / step)
        angles = np.pi / 2 + np.pi / 64 + 2 * np.pi * (np.arange(count) + len(rings) % 2 / 2) / count
        rings.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
        radius, step = radius - 0.866 * step, min(spacing, 1.25 * step)
    points = np.vstack([*rings, [0, 0]])
    cells = scipy.spatial.Delaunay(points).simplices.astype(np.int64)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells=cells, x=points, e=element)


def electrode_model(space, currents, **options):
    """Return the model of the tank. Electrode 1 is at the top, and the numbers run counter-clockwise."""
    wall = dolfinx.mesh.locate_entities_boundary(space.mesh, 1, lambda x: np.full(x.shape[1], True))
    x, y, _ = dolfinx.mesh.compute_midpoints(space.mesh, 1, wall).T
    sector = np.round(np.arctan2(-x, y) * ELECTRODES / np.pi) % (2 * ELECTRODES)  # the odd ones are gaps
    electrodes = [wall[sector == 2 * k] for k in range(ELECTRODES)]
    return inversion.CompleteElectrodeModel(
        space, electrodes=electrodes, currents=currents, contact_impedance=0, degree=1, **options
    )


def resistance_model(space, **options):
    """Return the function from a parameter to the matrix `R` for which the potentials are `currents @ R`."""
    model = electrode_model(space, np.eye(ELECTRODES) - 1 / ELECTRODES, **options)
    return lambda parameter: model.predict(parameter).reshape(ELECTRODES, ELECTRODES)


def image(function):
    """Return a function's values at the pixels, and zero outside the tank."""
    nodes = function.function_space.tabulate_dof_coordinates()[:, :2]
    return scipy.interpolate.griddata(nodes, function.x.array, (PIXELS.real, PIXELS.imag), fill_value=0)
