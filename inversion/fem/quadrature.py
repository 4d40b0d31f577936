"""Values and gradients of a function at quadrature points, as operators that store no matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from inversion.fem.assembly import MatrixAssembler, VectorAssembler
from inversion.fem.compile import compile_expression
from inversion.fem.field import MeshField
from inversion.fem.format_1 import former_point_keys
from inversion.fem.geometry import CHUNK, owned_cells, positive_degree, quadrature_weights
from inversion.fem.naming import point_keys
from inversion.linalg.layout import Array, Layout, hash_keys
from inversion.linalg.operators import BlockDiagonal, Diagonal, Operator, by_column


class AtQuadrature(Operator):
    """Evaluates `quantity(function)`, which is linear, at the quadrature points of the owned cells.

    Attributes:
        group: The number of entries at each point.
        weights: The quadrature weight of each point.
    """

    def __init__(self, field: MeshField, quantity: Callable[[Any], Any], degree: int) -> None:
        mesh, degree = field.mesh, positive_degree(field.mesh, degree)
        self._field, self._degree = field, degree
        self._flat = lambda f: ufl.as_vector([quantity(f)[i] for i in np.ndindex(quantity(f).ufl_shape)])
        self._function = dolfinx.fem.Function(field.space)
        self._points, weights = quadrature_weights(mesh, degree)
        self.weights, self.group = weights.ravel(), self._flat(self._function).ufl_shape[0]
        former = partial(former_point_keys, mesh, self._points, self.group)
        self.domain, self.range = field.layout, Layout(mesh.comm, weights.size * self.group, self._keys, former)
        if field.space.element.needs_dof_transformations:
            mesh.topology.create_entity_permutations()  # collective, and `eval` would ask only on ranks with cells
        self._cells = np.arange(owned_cells(mesh), dtype=np.int32)
        self._expression = compile_expression(self._flat(self._function), self._points, mesh.comm)
        self._dx = ufl.dx(mesh, metadata={"quadrature_degree": degree})
        self._flux = self._coefficient(self.group)
        self._divergence = VectorAssembler(ufl.inner(self._flux, self._flat(ufl.TestFunction(field.space))) * self._dx)

    def apply(self, x: Array) -> Array:
        return by_column(self._evaluate, x)

    def transpose(self, y: Array) -> Array:
        return by_column(self._integrate, y)

    def gram(self, middle: Operator) -> Operator:
        """Assemble into storage that the next call overwrites."""
        if isinstance(middle, Diagonal):
            blocks = middle.entries.reshape(-1, self.group, 1) * np.eye(self.group)
        elif isinstance(middle, BlockDiagonal) and middle.blocks.shape[1] == self.group:
            blocks = middle.blocks
        else:
            return super().gram(middle)
        tensor, assemble = self._gram
        self._fill(tensor, blocks, self.group**2)
        return assemble()

    @cached_property
    def _gram(self) -> tuple[dolfinx.fem.Function, MatrixAssembler]:
        tensor, space = self._coefficient(self.group, self.group), self._field.space
        trial, test = self._flat(ufl.TrialFunction(space)), self._flat(ufl.TestFunction(space))
        return tensor, MatrixAssembler(ufl.inner(tensor * trial, test) * self._dx)

    def _evaluate(self, x: Array) -> Array:
        self._field.assign(self._function, x)
        return self._expression.eval(self._field.mesh, self._cells).ravel() if len(self._cells) else np.zeros(0)

    def _integrate(self, y: Array) -> Array:
        self._fill(self._flux, y, self.group)
        return self._divergence()

    def _fill(self, coefficient: dolfinx.fem.Function, values: Array, width: int) -> None:
        """Set a coefficient so that its integral is the plain sum of `values`."""
        nodes = coefficient.function_space.dofmap.list[: len(self._cells)].ravel()
        target, values = coefficient.x.array.reshape(-1, width), values.reshape(-1, width)
        for first in range(0, len(nodes), CHUNK):
            part = slice(first, first + CHUNK)
            target[nodes[part]] = values[part] / self.weights[part, None]

    def _coefficient(self, *shape: int) -> dolfinx.fem.Function:
        mesh = self._field.mesh
        element = basix.ufl.quadrature_element(mesh.basix_cell(), value_shape=shape, degree=self._degree)
        return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))

    def _keys(self) -> Array:
        points = point_keys(self._field.mesh, self._points, self._cells)
        return hash_keys(points[:, None], np.arange(self.group)).ravel()


def gradient(field: MeshField) -> AtQuadrature:
    """Return the gradient of a continuous field, at enough points to integrate its length."""
    element = field.space.ufl_element()
    is_flat = element.embedded_superdegree == 1 and field.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    return AtQuadrature(field, ufl.grad, 1 if is_flat else 2 * element.degree)
