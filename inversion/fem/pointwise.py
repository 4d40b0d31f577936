"""Evaluate UFL expressions at scattered points, with NumPy.

DOLFINx compiles an expression for the same reference points in every cell, whereas each sensor has its own. Here UFL
lowers the expression to the reference cell, and its graph is then evaluated for many points at once. The value of a
node has the axes (*shape, *free indices, point, test function, trial function); the last three broadcast.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any

import basix
import dolfinx
import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import cutoff_unique_post_traversal

from inversion.errors import InputError
from inversion.fem.compat import cell_nodes
from inversion.fem.dofs import leaves
from inversion.fem.geometry import geometry_basis
from inversion.linalg.layout import Array

_BATCH = 50_000  # points times pairs of basis functions: the values of all nodes for so many are held at once
_TABULATED = (classes.ReferenceGrad, classes.ReferenceValue, classes.Jacobian, classes.SpatialCoordinate)
_ENTRYWISE: dict[type, Callable[..., Array]] = {
    classes.Sum: np.add,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.BesselJ: scipy.special.jv,
    classes.BesselY: scipy.special.yv,
    classes.BesselI: scipy.special.iv,
    classes.BesselK: scipy.special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LE: np.less_equal,
    classes.GE: np.greater_equal,
    classes.LT: np.less,
    classes.GT: np.greater,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Variable: lambda value, label: value,
}
_INDEXING = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.ListTensor, classes.Product)
_GIVEN = (classes.Zero, classes.RealValue, classes.Identity, classes.Constant, classes.CellOrientation)
_NAMES = (classes.MultiIndex, classes.Label)


class Sites:
    """Points in this rank's cells, with the basis functions there."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, cells: Array, reference: Array) -> None:
        self.mesh, self.cells, self._reference = mesh, cells, reference
        self._kept: dict[tuple[int, int], Any] = {}

    def dofs(self, space: dolfinx.fem.FunctionSpace) -> Array:
        """Return the local entries of the basis functions in each point's cell."""
        return self._keep(space, -1, lambda: np.hstack([leaf.dofmap.list[self.cells] for leaf in leaves(space)]))

    def basis(self, space: dolfinx.fem.FunctionSpace, order: int) -> Array:
        """Return their derivatives in the reference cell, with the axes (component, *directions, point, function)."""
        return self._keep(space, order, lambda: self._tabulate(space, order))

    def coordinates(self, order: int) -> Array:
        """Return the same of the cell's map, with the axes (coordinate, *directions, point)."""

        def tabulate() -> Array:
            nodes = self.mesh.geometry.x[:, : self.mesh.geometry.dim][cell_nodes(self.mesh)[self.cells]]
            table = self._of_order(geometry_basis(self.mesh).tabulate(order, self._reference)[..., 0], order)
            return np.einsum("...pn,png->g...p", table, nodes - nodes[:, :1] if order else nodes)

        return self._keep(self.mesh, order, tabulate)

    def _keep(self, owner: Any, order: int, make: Callable[[], Array]) -> Array:
        if (id(owner), order) not in self._kept:
            self._kept[id(owner), order] = make(), owner
        return self._kept[id(owner), order][0]

    def _of_order(self, table: Array, order: int) -> Array:
        dimension = self.mesh.topology.dim
        directions = product(range(dimension), repeat=order)
        rows = [basix.index(*(path.count(axis) for axis in range(dimension))) for path in directions]
        return table[rows].reshape(*(dimension,) * order, *table.shape[1:])

    def _tabulate(self, space: dolfinx.fem.FunctionSpace, order: int) -> Array:
        blocks, first, total = [], 0, self.dofs(space).shape[1]
        for leaf in leaves(space):
            count = leaf.dofmap.list.shape[1]
            table = leaf.ufl_element().tabulate(order, self._reference)
            table = self._of_order(table.reshape(*table.shape[:2], -1, count), order)
            table = np.moveaxis(table, -2, 0)
            if leaf.element.needs_dof_transformations:  # the basis depends on how edges and faces are turned
                turned = np.moveaxis(table, (-2, -1), (0, 1)).copy()
                turns = self.mesh.topology.get_cell_permutation_info()[self.cells]
                leaf.element.T_apply(turned.reshape(-1), turns, turned[0, 0].size)
                table = np.moveaxis(turned, (0, 1), (-2, -1))
            blocks.append(np.pad(table, [(0, 0)] * (table.ndim - 1) + [(first, total - first - count)]))
            first += count
        is_stored = _stored(space.ufl_element())
        whole = np.zeros((len(is_stored), *blocks[0].shape[1:]))
        whole[is_stored] = np.concatenate(blocks)
        return whole


class Pointwise:
    """A UFL expression, which may hold a test and a trial function, at some sites. Creating one is collective.

    Args:
        what: Names the expression in an error.
    """

    def __init__(self, expression: Any, sites: Sites, what: str) -> None:
        self._sites, self._shape = sites, expression.ufl_shape
        lowered = apply_function_pullbacks(apply_derivatives(apply_algebra_lowering(expression)))
        for _ in range(2):  # derivatives of the geometry bring up more geometry
            lowered = apply_derivatives(apply_geometry_lowering(lowered, (classes.Jacobian,)))
        cutoffs = [issubclass(kind, _TABULATED) for kind in classes.Expr._ufl_all_classes_]
        self._nodes = list(cutoff_unique_post_traversal(lowered, cutoffs))
        for node in self._nodes:
            _require_pointwise(node, sites.mesh, what)
        self._spaces = [argument.ufl_function_space() for argument in extract_arguments(expression)]

    def __call__(self, weights: Array | None = None) -> Array:
        """Return the values with the axes (point, component, *basis functions), or their sum over the components.

        Args:
            weights: Those of that sum, with the axes (point, component).
        """
        count, sizes = len(self._sites.cells), [self._sites.dofs(space).shape[1] for space in self._spaces]
        components, step = int(np.prod(self._shape)), max(_BATCH // int(np.prod(sizes)), 1)
        result = np.empty((count, components, *sizes) if weights is None else (count, *sizes))
        for first in range(0, count, step):
            part = slice(first, min(first + step, count))
            known: dict[Any, Any] = {}
            with np.errstate(all="ignore"):  # both branches of a conditional are evaluated
                for node in self._nodes:
                    known[node] = value = self._value(node, known, part)
                full = np.broadcast_to(value, (*self._shape, part.stop - first, *[*sizes, 1, 1][:2]))
                full = full.reshape(components, part.stop - first, *sizes).swapaxes(0, 1)
                result[part] = full if weights is None else np.einsum("pc,pc...->p...", weights[part], full)
        return result

    def _value(self, node: Any, known: dict[Any, Any], part: slice) -> Any:
        if isinstance(node, _TABULATED):
            return self._tabulated(node, part)
        operands = [known[operand] for operand in node.ufl_operands]
        if isinstance(node, _INDEXING):
            return _indexing(node, operands)
        if isinstance(node, _GIVEN):
            return _given(node)[..., None, None, None]
        return None if isinstance(node, _NAMES) else _ENTRYWISE[type(node)](*operands)

    def _tabulated(self, node: Any, part: slice) -> Array:
        (symbol, order), sites = _differentiated(node), self._sites
        if not isinstance(symbol, classes.FormArgument):
            return sites.coordinates(order)[..., part, None, None]
        space = symbol.ufl_function_space()
        table = sites.basis(space, order)[..., part, :]
        table = table.reshape(*node.ufl_shape, *table.shape[-2:])
        if isinstance(symbol, classes.Argument):
            return table[..., None, :] if symbol.number() else table[..., None]
        return np.einsum("...pn,pn->...p", table, symbol.x.array[sites.dofs(space)[part]])[..., None, None]


def _stored(element: Any) -> Array:
    """Mark the components of the reference value that are used. A symmetric tensor has its own first, then a gap."""
    if element.is_mixed:
        return np.concatenate([_stored(part) for part in element.sub_elements])
    size = int(np.prod(element.reference_value_shape))
    return np.arange(size) < (len(element.sub_elements) or size)


def _differentiated(node: Any) -> tuple[Any, int]:
    """Return the function, or the coordinates, of which a node is a derivative, and its order."""
    order = 0
    while node.ufl_operands:
        order, node = order + isinstance(node, classes.ReferenceGrad), node.ufl_operands[0]
    return node, order + isinstance(node, classes.Jacobian)


def _require_pointwise(node: Any, mesh: dolfinx.mesh.Mesh, what: str) -> None:
    symbol = _differentiated(node)[0] if isinstance(node, _TABULATED) else node
    if isinstance(symbol, classes.FormArgument):
        space = symbol.ufl_function_space()
        if space.ufl_domain() != mesh.ufl_domain():
            raise InputError(f"{what} holds a function on another mesh. Interpolate it onto the state's mesh.")
        if any(leaf.ufl_element().is_quadrature for leaf in leaves(space)):
            raise InputError(f"{what} holds a function in a quadrature space, which has no values between its points.")
        if space.element.needs_dof_transformations:
            mesh.topology.create_entity_permutations()
    elif type(symbol) not in _ENTRYWISE and not isinstance(symbol, _TABULATED + _INDEXING + _GIVEN + _NAMES):
        if isinstance(symbol, classes.GeometricFacetQuantity | classes.Restricted):
            raise InputError(
                f"{what} holds a normal or another property of a facet, which a point in a cell does not have. "
                "Write the direction with ufl.as_vector, or observe Functionals over ds."
            )
        raise InputError(f"{what} holds UFL's {type(symbol).__name__}, which cannot be evaluated at a point.")


def _given(node: Any) -> Array:
    if isinstance(node, classes.Zero):
        return np.zeros(node.ufl_shape + node.ufl_index_dimensions)
    if isinstance(node, classes.Identity):
        return np.eye(node.ufl_shape[0])
    if isinstance(node, classes.CellOrientation):  # DOLFINx takes that of the cell's own nodes
        return np.ones(())
    return np.asarray(node.value if isinstance(node, ufl.Constant) else node.value(), dtype=float)


def _indexing(node: Any, values: list[Any]) -> Array:
    """Evaluate a node that moves, adds up or combines axes. Those of free indices are in the order of their numbers."""
    if isinstance(node, classes.ListTensor):
        return np.stack(np.broadcast_arrays(*values))
    first, second = node.ufl_operands
    free, wanted = list(first.ufl_free_indices), list(node.ufl_free_indices)
    if isinstance(node, classes.IndexSum):
        return values[0].sum(axis=len(first.ufl_shape) + free.index(second[0].count()))
    if isinstance(node, classes.Product):
        absent = [[axis for axis, i in enumerate(wanted) if i not in one.ufl_free_indices] for one in (first, second)]
        return np.expand_dims(values[0], tuple(absent[0])) * np.expand_dims(values[1], tuple(absent[1]))
    value, indices = values[0], [index.count() for index in second if isinstance(index, classes.Index)]
    if isinstance(node, classes.Indexed):
        value = value[tuple(slice(None) if isinstance(index, classes.Index) else int(index) for index in second)]
        free = indices + free
    else:
        wanted = indices + wanted
    return np.einsum(value, [*(free.index(i) for i in free), ...], [*(free.index(i) for i in wanted), ...])
