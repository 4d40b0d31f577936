"""Points in, on and near meshes, against closed forms and DOLFINx's own evaluation."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import meshio
import numpy as np
import pytest
import scipy.spatial
import ufl

import inversion
from inversion.fem import locating
from inversion.fem.field import as_mesh_field
from inversion.fem.interpolation import transfer
from inversion.linalg.random import uniform

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


def build(points, cells, kind="triangle", degree=1):
    element = basix.ufl.element("Lagrange", kind, degree, shape=(points.shape[1],))
    mine = slice(None if WORLD.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(WORLD, cells=cells[mine].astype(np.int64), x=points[mine], e=ufl.Mesh(element))


def ring(count, radius=1.0, turn=0.0):
    angles = turn + 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def sphere(count, seed):
    points = np.random.default_rng(seed).normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def disc(rings):
    nodes = np.vstack([[[0, 0]], *(ring(6 * i, i / rings) for i in range(1, rings + 1))])
    return nodes, scipy.spatial.Delaunay(nodes).simplices


def positions(mesh, sensors, degree=2):
    """Return where the sensors are taken to be, by observing the coordinates."""
    size = mesh.geometry.dim
    field = as_mesh_field(dolfinx.fem.functionspace(mesh, ("Lagrange", degree, (size,))))
    return (inversion.Points(sensors).operator(field) @ field.values(lambda x: x[:size])).reshape(-1, size)


@pytest.mark.parametrize("origin", [0.0, 5e6])
@pytest.mark.parametrize("rings", [1, 5])
def test_a_sensor_on_a_rim_moves_to_the_nearest_chord(rings, origin):
    nodes, cells = disc(rings)
    sensors, normals = ring(17, turn=0.1), ring(6 * rings, turn=np.pi / (6 * rings))
    normals = normals[np.argmax(sensors @ normals.T, axis=1)]
    heights = np.sum(sensors * normals, axis=1, keepdims=True) - np.cos(np.pi / (6 * rings))
    found = positions(build(nodes + origin, cells), sensors + origin) - origin
    assert found == pytest.approx(sensors - heights * normals, abs=1e-7)


def test_sensors_in_prisms():
    mesh = dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 2, dolfinx.mesh.CellType.prism)
    sensors = np.random.default_rng(0).uniform(size=(30, 3))
    found = locating.locate(mesh, sensors if WORLD.rank == 0 else sensors[:0])
    assert found.found.all() and (found.reference[:, :2].sum(axis=1) <= 1).all()
    assert positions(mesh, sensors, degree=1) == pytest.approx(sensors)  # DOLFINx 0.9 has no higher one on prisms
    with pytest.raises(inversion.InputError, match="outside"):
        positions(mesh, [[0.5, 0.5, 1.2]], degree=1)


def test_a_sensor_beyond_the_true_body_is_refused():
    square = inversion.generate_mesh([2, 2]).mesh
    for mesh, point in ((build(*disc(5)), [0.0, 1.03]), (square, [1.01, 0.9]), (square, [np.nan, 0.5])):
        with pytest.raises(inversion.InputError, match="outside"):
            positions(mesh, [point])


def test_sensors_on_the_side_of_a_cylinder_that_is_one_cell_high():
    nodes, _ = disc(2)
    cells = scipy.spatial.Delaunay(nodes).simplices
    cells, n = np.sort(cells), len(nodes)
    a, b, c = cells.T
    tets = np.vstack([np.c_[a, b, c, c + n], np.c_[a, b, b + n, c + n], np.c_[a, a + n, b + n, c + n]])
    mesh = build(np.vstack([np.c_[nodes, np.full(n, z)] for z in (0, 0.3)]), tets, "tetrahedron")
    sensors = np.c_[ring(7, turn=0.2), np.linspace(0, 0.3, 7)]
    found = positions(mesh, sensors)
    assert found[:, 2] == pytest.approx(sensors[:, 2], abs=1e-12)
    assert np.linalg.norm(found - sensors, axis=1).max() <= 1 - np.cos(np.pi / 12)


def test_on_a_surface_the_nearest_cell_is_meant():
    nodes, sensors = sphere(200, 0), sphere(50, 1)
    hull = scipy.spatial.ConvexHull(nodes)
    mesh = build(nodes, hull.simplices)
    found = positions(mesh, sensors)
    # The nearest point of a convex body is the one whose supporting plane separates it from the sensor.
    assert np.einsum("sg,sng->sn", sensors - found, nodes - found[:, None]).max() < 1e-12
    assert (found @ hull.equations[:, :3].T + hull.equations[:, 3]).max(axis=1) == pytest.approx(0, abs=1e-12)
    with pytest.raises(inversion.InputError, match="outside"):
        positions(mesh, [[0.3, 0.3, 0.3]])


def test_a_ball_on_a_tilted_surface_is_a_disc():
    nodes, cells = disc(4)
    mesh = build(nodes @ np.linalg.qr(sphere(2, 3).T)[0].T, cells)
    field = as_mesh_field(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    mean = inversion.Points([[0, 0, 0]], radius=0.5).operator(field) @ field.values(lambda x: np.sum(x**2, axis=0))
    assert mean == pytest.approx([0.5**2 / 2], rel=0.1)


def test_two_close_sheets_are_told_apart():
    sheet = np.array([[0, 0, 0], [1, 0, 1], [0, 1, 0.0]])
    mesh = build(np.vstack([sheet, sheet + np.array([0, 0, 0.01])]), np.arange(6).reshape(2, 3))
    sensors = np.array([[0.3, 0.3, 0.31], [0.3, 0.3, 0.3]])
    assert positions(mesh, sensors) == pytest.approx(sensors)


def test_a_curved_cell_holds_what_bulges_beyond_its_nodes():
    nodes = np.array([[0, 0], [1, 0.3], [0.3, 1], [0.65, 0.65], [0.15, 0.5], [0.5, -0.1]])
    point = [[0.3, -0.115]]  # the lower edge is y = x * x - 0.7 x
    assert positions(build(nodes, np.arange(6)[None], degree=2), point) == pytest.approx(np.array(point))


def test_second_order_geometry_costs_no_more_candidates(monkeypatch):
    n, tried, nearest = 120, [], locating._nearest
    x = np.linspace(0, 1, 2 * n + 1)[:, None]
    mesh = build(x, 2 * np.arange(n)[:, None] + [0, 2, 1], "interval", 2)
    monkeypatch.setattr(locating, "_nearest", lambda *a, **k: tried.append(len(a[1])) or nearest(*a, **k))
    assert positions(mesh, x[1::2]) == pytest.approx(x[1::2])
    assert WORLD.allreduce(sum(tried)) == n


def test_sensors_may_have_the_elevation_of_a_flat_mesh(folder):
    nodes, cells = disc(2)
    if WORLD.rank == 0:
        meshio.write(folder / "flat.vtu", meshio.Mesh(np.c_[nodes, np.full(len(nodes), 35.1)], [("triangle", cells)]))
    mesh = inversion.read_mesh(folder / "flat.vtu").refined().mesh
    assert positions(mesh, [[0.2, 0.5, 35.1], [0.2, 0.5, 0]]) == pytest.approx(np.tile([0.2, 0.5], (2, 1)))
    with pytest.raises(inversion.InputError, match="coordinates"):
        positions(mesh, [[0.2, 0.5, 30]])


LEGENDRE = {"lagrange_variant": basix.LagrangeVariant.legendre}


@pytest.mark.parametrize(
    ("kind", "family", "options", "exact"),
    [
        ("quadrilateral", "serendipity", LEGENDRE | {"dpc_variant": basix.DPCVariant.legendre}, lambda x: x[0] ** 3),
        ("triangle", "N1curl", LEGENDRE, lambda x: np.array([x[1] ** 2, x[0] * x[1] - 1])),
        ("triangle", "RT", LEGENDRE, lambda x: np.array([x[1] ** 2, x[0] * x[1] - 1])),
    ],
)
def test_elements_that_depend_on_a_cell_s_orientation(kind, family, options, exact):
    rng, nodes = np.random.default_rng(0), np.indices((4, 4)).reshape(2, -1).T / 3
    if kind == "triangle":
        cells = rng.permuted(scipy.spatial.Delaunay(nodes).simplices, axis=1)
    else:
        cells = np.array([0, 1, 2, 4, 5, 6, 8, 9, 10])[:, None] + [0, 1, 4, 5]
        cells[::2] = cells[::2][:, [1, 3, 0, 2]]
    mesh, sensors = build(nodes, cells, kind), rng.random((20, 2))
    element = basix.ufl.element(family, kind, 3, **options)
    mixed = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element([basix.ufl.element("DG", kind, 0), element]))
    function, field = dolfinx.fem.Function(mixed), as_mesh_field(mixed)
    function.sub(1).interpolate(exact)
    observed = inversion.Points(sensors, component=1).operator(field) @ field.values(function)
    assert observed == pytest.approx(exact(sensors.T).T.ravel(), abs=1e-11)


def test_a_field_moves_only_to_a_space_that_can_hold_it():
    square, far = inversion.generate_mesh([30, 30]).mesh, inversion.generate_mesh([2, 2], upper=[2, 1]).mesh
    source = as_mesh_field(dolfinx.fem.functionspace(square, ("Lagrange", 1)))
    for mesh, shape, message in ((far, (), "same domain"), (square, (2,), "components")):
        with pytest.raises(inversion.InputError, match=message):
            transfer(source, as_mesh_field(dolfinx.fem.functionspace(mesh, ("Lagrange", 1, shape))))


def test_jumps_survive_a_move_to_a_finer_mesh():
    spaces = [dolfinx.fem.functionspace(inversion.generate_mesh([n, n]).mesh, ("DG", 2, (2,))) for n in (2, 4)]
    coarse, fine = map(as_mesh_field, spaces)
    values, sensors = uniform(coarse.layout, 0), inversion.Points(np.random.default_rng(0).random((60, 2)))
    moved = transfer(coarse, fine) @ values
    assert sensors.operator(fine) @ moved == pytest.approx(sensors.operator(coarse) @ values, abs=1e-12)
