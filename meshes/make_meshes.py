"""Make the meshes in this folder: python meshes/make_meshes.py [FOLDER]

Nodes are placed on a closed outline and inside it, joined by Delaunay triangles, and smoothed.
"""

import sys
from pathlib import Path

import meshio
import numpy as np
from matplotlib.path import Path as Polygon
from scipy.spatial import Delaunay, KDTree


def space_outline(curve, size):
    """Return nodes along a finely sampled closed curve, about `size(point)` apart."""
    steps = np.linalg.norm(np.diff(curve, axis=0), axis=1) / size(curve[1:])
    length = np.concatenate([[0], np.cumsum(steps)])
    return curve[np.searchsorted(length, np.linspace(0, length[-1], round(length[-1]), endpoint=False))]


def scatter(outline, size):
    """Return the outline's nodes, followed by random nodes inside it that keep their distance."""
    candidates = np.random.default_rng(0).uniform(outline.min(axis=0), outline.max(axis=0), (40_000, 2))
    points = np.vstack([outline, candidates[Polygon(outline).contains_points(candidates)]])
    tree, free, kept = KDTree(points), np.ones(len(points), dtype=bool), []
    for index, radius in enumerate(0.8 * size(points)):
        if free[index] or index < len(outline):
            kept.append(index)
            free[tree.query_ball_point(points[index], radius)] = False
    return points[kept]


def triangulate(outline, size):
    """Move each inner node to the weighted centre of its triangles, again and again."""
    points = scatter(outline, size)
    for sweep in range(61):
        cells = Delaunay(points).simplices
        cells = cells[Polygon(outline).contains_points(points[cells].mean(axis=1))]
        if sweep < 60:
            centres = points[cells].mean(axis=1)
            weights = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / size(centres) ** 2
            sums = np.zeros((len(points), 3))
            np.add.at(sums, cells, np.column_stack([centres * weights[:, None], weights])[:, None])
            points[len(outline) :] = (sums[:, :2] / sums[:, 2:])[len(outline) :]
    return points, cells


def write(path, outline, size, boundaries, region):
    """Write a Gmsh file. Each edge of the outline joins the first of `boundaries` whose test its midpoint passes."""
    points, cells = triangulate(outline, size)
    edges = np.column_stack([np.arange(len(outline)), np.roll(np.arange(len(outline)), -1)])
    sides = 1 + np.argmax([test(points[edges].mean(axis=1)) for test in boundaries.values()], axis=0)
    tags = [sides, np.full(len(cells), len(boundaries) + 1)]
    names = {name: [number, 1] for number, name in enumerate(boundaries, 1)} | {region: [len(boundaries) + 1, 2]}
    mesh = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 1))),
        [("line", edges), ("triangle", cells)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=names,
    )
    meshio.gmsh.write(path, mesh, fmt_version="2.2", binary=False, float_fmt=".12g")
    print(f"{path}: {len(points)} nodes, {len(cells)} triangles")


def main(folder):
    angle = np.linspace(0, 2 * np.pi, 20_001)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])

    def everywhere(points):
        return np.ones(len(points), dtype=bool)

    def uniform(points):
        return np.full(len(points), 2 * np.pi / 112)

    write(folder / "disc.msh", space_outline(circle, uniform), uniform, {"rim": everywhere}, "disc")

    def finer_at_river(points):
        return 19 + 0.021 * points[:, 0]

    radius = 1 + 0.10 * np.sin(2 * angle + 0.6) + 0.07 * np.cos(3 * angle + 0.8) + 0.04 * np.sin(5 * angle)
    shore = radius[:, None] * circle
    shore = (shore - shore.min(axis=0)) / np.ptp(shore, axis=0) * [1000, 800]
    boundaries = {"river": lambda points: points[:, 0] < 200, "rock": everywhere}
    write(folder / "aquifer.msh", space_outline(shore, finer_at_river), finer_at_river, boundaries, "aquifer")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
