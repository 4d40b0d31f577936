"""Complex functions of a real function space, held in a space that is twice as large."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Complex
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from inversion.errors import InputError
from inversion.fem.complex_forms import form_parts, require_no_stray_conjugate
from inversion.fem.field import as_mesh_field
from inversion.linalg.layout import Array


class ComplexSpace:
    """The space of the pairs (real part, imaginary part) of functions in `space`.

    Attributes:
        part: The field of `space`, and `whole` that of the pairs.
        entries: For each local entry of `part`, where its real and its imaginary part are in `whole`, as two rows.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace) -> None:
        self.part, element = as_mesh_field(space), space.ufl_element()
        if element.reference_value_shape:
            doubled = basix.ufl.mixed_element([element, element])
        else:
            doubled = basix.ufl.blocked_element(element, shape=(2,))  # assembled and factorised faster
        self.whole = as_mesh_field(dolfinx.fem.functionspace(space.mesh, doubled))
        self.entries = np.empty((2, len(self.part.global_numbers)), dtype=np.int32)
        for i, row in enumerate(self.entries):
            row[_cell_entries(space)] = _cell_entries(self.whole.space.sub(i))
        self._real, self._imaginary = self.entries[:, : self.part.layout.local_size]

    def join(self, z: Array) -> Array:
        """Return the entries of `whole`, given a complex vector or block of those of `part`."""
        x = self.whole.layout.zeros(*z.shape[1:])
        x[self._real], x[self._imaginary] = z.real, z.imag
        return x

    def split(self, x: Array) -> Array:
        """Undo `join`."""
        return x[self._real] + 1j * x[self._imaginary]

    def values(self, given: Any, what: str) -> Array:
        """Return the entries of `whole` for a complex number or callable, a real function, or a function of pairs."""
        parts: list[Any] = [given, 0.0]
        if isinstance(given, dolfinx.fem.Function):
            if given.ufl_element() == self.whole.space.ufl_element():
                return self.whole.values(given, what)
        elif isinstance(given, Complex):
            parts = [given.real, given.imag]
        elif callable(given):
            parts = [lambda x: np.real(given(x)), lambda x: np.imag(given(x))]
        return self.join(self.part.values(parts[0], what) + 1j * self.part.values(parts[1], what))

    def symbol(self, pair: Any) -> Any:
        """Return a function or trial function of `whole` as a complex expression."""
        real, imaginary = ufl.split(pair)
        return real + 1j * imaginary

    def real_form(self, tested: Callable[[Any], ufl.Form], v: Any) -> ufl.Form:
        """Return the real equations of a complex one, which is given as a function of a real test function.

        The imaginary part is negated. Then a complex symmetric matrix, as waves have, gives a real symmetric one.
        """
        first, second = (tested(part) for part in ufl.split(v))
        if not isinstance(first, ufl.Form):
            raise InputError("The residual must return a UFL form: integrals, such as (...) * ufl.dx.")
        require_no_stray_conjugate(first)
        return form_parts(first)[0] - form_parts(second)[1]


def _cell_entries(space: dolfinx.fem.FunctionSpace) -> Array:
    """Return the local entries of all cells, in the order of the element's basis."""
    size = space.dofmap.bs
    return (size * space.dofmap.list[:, :, None] + np.arange(size)).ravel()
