"""The derivative of a PDE's matrix by the parameter, `T[p, i, j] = dA[i, j] / dm[p]`, from element matrices.

With it, the products of any number of fields cost a few assemblies in all, and not one for each field. Assembly
keeps the element matrices apart when the test function is discontinuous. The direction in `m` is discontinuous too:
the same basis function in every cell, for each of them in turn.
"""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from inversion.core.parameter import Scalar
from inversion.fem.compile import compile_form, differentiate
from inversion.fem.field import MeshField, as_mesh_field
from inversion.forward.coefficients import Coefficients
from inversion.linalg import kernels
from inversion.linalg.counters import off_the_clock
from inversion.linalg.exchange import Halo, Route
from inversion.linalg.layout import Array
from inversion.linalg.rows import Rows
from inversion.linalg.sparse import SparseMatrix

_STRIP = 16  # as in the kernels


def has_element_tensor(matrix: ufl.Form, m: Coefficients) -> bool:
    """Say whether `Tensor` serves: for Lagrange elements, if the parameter stands in no integral between cells."""
    used = [function for function in m.functions if function in matrix.coefficients()]
    kinds = {i.integral_type() for function in used for i in differentiate(matrix, function).integrals()}
    elements = [one.ufl_element() for one in (*matrix.arguments(), *used)]
    return bool(used) and kinds <= {"cell", "exterior_facet"} and all(map(_broken_element, elements))


class Tensor:
    """This rank's rows `p` of the derivative of the bilinear form `matrix`. `c/tensor.c` describes their storage."""

    def __init__(self, matrix: ufl.Form, m: Coefficients) -> None:
        field, comm = as_mesh_field(matrix.arguments()[0].ufl_function_space()), m.parameter.layout.comm
        self._assemblers, terms, first, self._count = [], [], 0, 0
        for (name, own), function in zip(m.parameter.fields.items(), m.functions, strict=True):
            if function in matrix.coefficients():
                self._assemblers.append(assembler := _ElementRows(matrix, function, field))
                sources, numbers, weights = _lifted(assembler.entries, name, m)
                owners = np.searchsorted(own.layout.offsets, numbers, side="right") - 1
                rows = numbers - own.layout.offsets[owners] + np.array(comm.allgather(self._count))[owners]
                terms.append((owners, rows, weights, first + sources))
                first += len(assembler.entries)
            self._count += own.layout.local_size
        owners, rows, weights, sources = map(np.concatenate, zip(*terms, strict=True))
        dofs = np.concatenate([assembler.dofs for assembler in self._assemblers])
        self._route, self._halo, self._sent = None, None, sources
        if comm.size > 1:  # each term goes to the owner of its row, which fetches the states' entries that it needs
            self._route = route = Route(comm, owners)
            rows, weights, dofs = route.send(rows), route.send(weights), route.send(dofs[sources])
            wanted, places = np.unique(dofs, return_inverse=True)
            self._halo, dofs, sources = Halo(field.layout, wanted), places.reshape(dofs.shape), np.arange(len(rows))

        slots = rows * field.layout.size + dofs[sources, 0]
        order = np.argsort(slots, kind="stable")
        term_starts = np.flatnonzero(np.diff(slots[order], prepend=-1, append=-1))
        slot_owners, slot_rows = np.divmod(slots[order[term_starts[:-1]]], field.layout.size)
        slot_starts = np.searchsorted(slot_owners, np.arange(self._count + 1))
        columns = np.ascontiguousarray(dofs[:, 1:], dtype=np.intc)
        self._arrays = slot_starts, slot_rows, term_starts, sources[order], weights[order], columns
        self._packed = np.array([columns.shape[1], *(a.ctypes.data for a in self._arrays)], np.uint64)
        self._most_slots = np.diff(slot_starts).max(initial=0)

    def assemble(self) -> Array:
        """Return the values, for the present parameter."""
        sizes = np.cumsum([len(assembler.entries) for assembler in self._assemblers])
        values = np.empty((sizes[-1], int(self._packed[0])))
        for assembler, part in zip(self._assemblers, np.split(values, sizes[:-1]), strict=True):
            assembler.fill(part)
        return self._route.send(values[self._sent]) if self._route else values

    def all_pairs(self, values: Array, left: Array, right: Array) -> Rows:
        """Return `left[:, r] @ T[p] @ right[:, s]` in row `p`, with `r` running fastest."""
        left, right = self._local(left), self._local(right)
        lefts, rights = left.shape[1], right.shape[1]
        work = np.empty(self._most_slots * (lefts + rights) + _STRIP)

        def take(part: slice) -> Array:
            out = np.empty((part.stop - part.start, lefts * rights))
            kernels.call(
                "all_pairs", self._packed, values, part.start, part.stop, lefts, left, rights, right, out, work
            )
            return out

        return Rows(self._count, lefts * rights, take)

    def equal_pairs(self, values: Array, left: Array, right: Array) -> Array:
        """Return the sum over `s` of `left[:, s] @ T[p] @ right[:, s]`."""
        out, count = np.empty(self._count), left.shape[1]
        blocks = self._local(left), self._local(right)
        kernels.call("equal_pairs", self._packed, values, self._count, count, *blocks, out, np.empty(count + _STRIP))
        return out

    def _local(self, block: Array) -> Array:
        """Return the rows that the kernels need, one after another, with room behind the last."""
        rows = self._halo(block) if self._halo else block
        padded = np.zeros(rows.size + _STRIP)[: rows.size].reshape(rows.shape)
        padded[:] = rows
        return padded


class _ElementRows:
    """The rows of the element matrices of a derivative by one function, for each basis function of that in turn.

    Attributes:
        entries: For each row, the global number of the function's entry by which it is the derivative.
        dofs: For each row, the global numbers of its own unknown and of its columns.
    """

    def __init__(self, matrix: ufl.Form, function: dolfinx.fem.Function, field: MeshField) -> None:
        own, tests = as_mesh_field(function.function_space), _broken(field)
        self._direction = _broken(own).wrap(_broken(own).layout.zeros())
        with off_the_clock():
            form = expand_derivatives(ufl.derivative(matrix, function, self._direction))
            form = ufl.replace(form, {form.arguments()[0]: ufl.TestFunction(tests.space)})
        self._form = compile_form(form)
        self._matrix = _shared(dolfinx.fem.create_matrix(self._form), field)
        self._size, self._nodes = field.components, field.space.dofmap.list.shape[1]
        self._basis = _cell_entries(_broken(own)).T

        used = np.flatnonzero(np.diff(self._matrix.indptr))  # all nodes of the cells that are integrated over
        cells, local = np.divmod(np.argsort(tests.space.dofmap.list.ravel())[used], self._nodes)
        rows = _unrolled(field.space.dofmap.list[cells, local][:, None], self._size).reshape(-1, 1)
        columns = _unrolled(self._matrix.indices.reshape(-1, self._nodes), self._size).repeat(self._size, axis=0)
        self.dofs = np.tile(field.global_numbers[np.hstack([rows, columns])], (len(self._basis), 1))
        self.entries = own.global_numbers[_cell_entries(own)[cells.repeat(self._size)].T.ravel()]

    def fill(self, values: Array) -> None:
        """Assemble into the rows of `values`."""
        nodes, size = self._nodes, self._size
        for entries, part in zip(self._basis, np.split(values, len(self._basis)), strict=True):
            self._direction.x.array[:] = 0
            self._direction.x.array[entries] = 1
            self._matrix.data[:] = 0
            dolfinx.fem.assemble_matrix(self._matrix, self._form)
            part.reshape(-1, size, nodes, size)[:] = self._matrix.data.reshape(-1, nodes, size, size).swapaxes(1, 2)


def _shared(matrix: dolfinx.la.MatrixCSR, field: MeshField) -> dolfinx.la.MatrixCSR:
    """Return the space's first matrix with this pattern. Each takes MPI communicators, and models may be many."""
    own = hashlib.sha1(matrix.indptr.tobytes() + matrix.indices.tobytes()).digest()
    known = vars(field.space).setdefault("_inversion_element_matrices", {})
    return known.setdefault(tuple(field.layout.comm.allgather(own)), matrix)


class _Terms(NamedTuple):
    sources: Array
    numbers: Array
    weights: Array


def _lifted(entries: Array, name: str, m: Coefficients) -> _Terms:
    """Write entries of a field's function as sums of the field's own: each term's source, global number and weight."""
    if name not in m.carriers:
        numbers = np.zeros_like(entries) if isinstance(m.parameter.fields[name], Scalar) else entries
        return _Terms(np.arange(len(entries)), numbers, np.ones(len(entries)))
    lift = m.carriers[name].lift
    wanted, places = np.unique(entries, return_inverse=True)
    numbers, weights = map(Halo(lift.range, wanted), _padded(lift))
    sources, terms = np.nonzero((np.abs(weights) > 1e-14)[places])  # a lift's weights are of order one
    return _Terms(sources, numbers[places[sources], terms], weights[places[sources], terms])


def _padded(matrix: SparseMatrix) -> tuple[Array, Array]:
    """Return the columns and values of this rank's rows, filled up with zeros to one length."""
    rows = matrix.rows()
    lengths = np.diff(rows.indptr)
    present = np.arange(max(matrix.range.max(lengths * 1.0), 1)) < lengths[:, None]
    columns, values = np.zeros(present.shape, np.int64), np.zeros(present.shape)
    columns[present], values[present] = rows.indices, rows.data
    return columns, values


def _cell_entries(field: MeshField) -> Array:
    return _unrolled(field.space.dofmap.list, field.components)


def _unrolled(nodes: Array, size: int) -> Array:
    return (nodes[:, :, None] * size + np.arange(size)).reshape(len(nodes), nodes.shape[1] * size)


def _broken(field: MeshField) -> MeshField:
    """Return the space with the same basis in each cell, and no continuity."""
    element = field.space.ufl_element()
    if element.discontinuous:
        return field
    if not hasattr(field.space, "_inversion_broken"):
        field.space._inversion_broken = dolfinx.fem.functionspace(field.mesh, _broken_element(element))
    return as_mesh_field(field.space._inversion_broken)


def _broken_element(element: Any) -> Any:
    """Return None if there is no such element."""
    if element.is_mixed:
        parts = [_broken_element(part) for part in element.sub_elements]
        return basix.ufl.mixed_element(parts) if all(parts) else None
    if element.is_quadrature or element.is_symmetric or element.element_family != basix.ElementFamily.P:
        return None
    if len(element.basix_element.dof_ordering):  # as in a tensor-product element: the twin's basis has another order
        return None
    return basix.ufl.element(
        element.element_family,
        element.cell_type,
        element.degree,
        element.lagrange_variant,
        shape=element.reference_value_shape or None,
        discontinuous=True,
    )
