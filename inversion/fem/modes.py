"""The levels and rigid motions of a function space."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from inversion.fem.dofs import leaves
from inversion.fem.field import MeshField
from inversion.fem.geometry import bounding_box
from inversion.linalg.layout import Array, by_row
from inversion.linalg.null_space import Modes
from inversion.linalg.operators import Operator


def modes_of(field: MeshField, extend: Operator) -> Modes:
    """Return the modes in terms of the unknowns that `extend` turns into a state. Tied ones get their mean."""
    shares = extend.T @ np.ones(field.layout.local_size)
    vectors = by_row(1 / np.where(shares == 0, np.inf, shares), extend.T @ _levels_and_rotations(field))
    are_held = field.layout.any(extend @ np.ones(len(shares)) == 0)
    return Modes(vectors, extend.T @ field.mass, are_held)


def _levels_and_rotations(field: MeshField) -> Array:
    """Return a block with a constant for each component, and the rotations if the field is a displacement."""
    size, count = field.layout.local_size, field.components
    if count == 1:
        levels = [np.isin(np.arange(size), leaf.dofmap.list) for leaf in leaves(field.space)]
        return np.column_stack(levels).astype(float)
    modes = [np.tile(unit, size // count) for unit in np.eye(count)]
    if count == field.mesh.geometry.dim and field.space.ufl_element().basix_element.interpolation_is_identity:
        low, high = bounding_box(field.mesh)
        points = (field.points - (low + high) / 2) / np.max(high - low)
        for i, j in combinations(range(count), 2):
            turn = np.zeros_like(points)
            turn[:, i], turn[:, j] = -points[:, j], points[:, i]
            modes.append(turn.ravel())
    return np.column_stack(modes)
