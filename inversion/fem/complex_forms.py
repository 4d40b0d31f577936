"""The real and imaginary parts of UFL expressions that hold complex numbers, for a stack that has only real ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import ufl
from ufl import classes as nodes
from ufl.algorithms import extract_arguments
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from inversion.errors import InputError

Pair = tuple[Any, Any]
"""A real and an imaginary part, of one shape and with the same free indices."""

_LINEAR = (nodes.Indexed, nodes.ComponentTensor, nodes.IndexSum, nodes.Restricted)  # in their first operand


def form_parts(form: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """Return the real and the imaginary part of a form whose functions and arguments are real."""
    parts = [(integral, expression_parts(integral.integrand())) for integral in form.integrals()]
    real, imaginary = (
        ufl.Form([integral.reconstruct(integrand=pair[i]) for integral, pair in parts if not _is_zero(pair[i])])
        for i in (0, 1)
    )
    return real, imaginary


def expression_parts(expression: Any) -> Pair:
    """Return the real and the imaginary part of an expression."""
    expression = apply_derivatives(apply_algebra_lowering(ufl.as_ufl(expression)))
    known: dict[Any, Pair] = {}
    for node in unique_post_traversal(expression):
        known[node] = _parts(node, [known[operand] for operand in node.ufl_operands])
    return known[expression]


def require_real_form(form: ufl.Form, what: str) -> None:
    """Refuse a form with a complex number in it."""
    terminals = (node for one in form.integrals() for node in traverse_unique_terminals(one.integrand()))
    if any(isinstance(node, nodes.ComplexValue) or _has_complex_entries(node) for node in terminals):
        raise InputError(f"{what} holds a complex number, which only the forms of inversion.ComplexPDE may.")


def require_no_stray_conjugate(form: ufl.Form) -> None:
    """Refuse `inner(v, u)`, `inner(b, grad(u))` and `outer(u, n)`: right in a real equation, they conjugate `u`."""
    pairs = [(None, integral.integrand()) for integral in form.integrals()]
    pairs += [(node, one) for _, root in pairs for node in unique_post_traversal(root) for one in node.ufl_operands]
    for parent, node in pairs:
        operands = node.ufl_operands
        if isinstance(node, nodes.Inner):  # UFL sorts the operands, and undoes a swap by conjugating the result
            if _is_stray(*operands[:: 1 if isinstance(parent, nodes.Conj) else -1]):
                raise InputError(
                    "ufl.inner conjugates its second argument, and the residual has a complex one there. "
                    "Put the test function second, or else use ufl.dot."
                )
        elif isinstance(node, nodes.Outer) and _is_stray(*operands):
            raise InputError(
                "ufl.outer conjugates its first argument, and the residual has a complex one there. "
                "Undo that, as in ufl.outer(ufl.conj(u), n)."
            )
        is_factor = isinstance(node, nodes.Conj) and isinstance(parent, nodes.Product)  # as `inner` of scalars gives
        if is_factor and _is_tested(parent) and _is_stray(operands[0], parent):
            raise InputError(
                "The residual conjugates a factor of the test function, as ufl.inner(v, u) does. Put the test "
                "function second. If the conjugate is meant, write ufl.real(u) - 1j * ufl.imag(u)."
            )


def _is_stray(conjugated: Any, other: Any) -> bool:
    """A product of two complex things, such as `inner(u, u)`, is taken to mean its conjugate."""
    if isinstance(conjugated, nodes.Conj) or _is_tested(conjugated) or not _is_complex(conjugated):
        return False
    return _is_tested(other) or not _is_complex(other)


def _is_tested(expression: Any) -> bool:
    return any(one.number() == 0 for one in extract_arguments(expression))


def _is_complex(expression: Any) -> bool:
    return not _is_zero(expression_parts(expression)[1])


def _has_complex_entries(node: Any) -> bool:
    return np.issubdtype(getattr(node, "dtype", float), np.complexfloating)


def _parts(node: Any, operands: list[Pair]) -> Pair:
    if isinstance(node, nodes.MultiIndex | nodes.Label):
        return node, nodes.Zero()
    if isinstance(node, nodes.ComplexValue):
        return ufl.as_ufl(node.value().real), ufl.as_ufl(node.value().imag)
    if _has_complex_entries(node):
        raise InputError("A function or constant has complex entries. Write it with two real ones, as a + 1j * b.")
    if type(node) in _PROJECTIONS:
        return _PROJECTIONS[type(node)](operands[0])
    reals, imaginaries = [pair[0] for pair in operands], [pair[1] for pair in operands]
    if all(map(_is_zero, imaginaries)):
        if isinstance(node, nodes.Power) and isinstance(reals[0], nodes.Sqrt):  # abs(z)**2 is smooth, its root is not
            return _real(reals[0].ufl_operands[0] ** (reals[1] / 2))
        return _real(node._ufl_expr_reconstruct_(*reals) if operands else node)
    if isinstance(node, _LINEAR):
        return node._ufl_expr_reconstruct_(*reals), node._ufl_expr_reconstruct_(imaginaries[0], *reals[1:])
    if isinstance(node, nodes.Sum | nodes.ListTensor):
        return node._ufl_expr_reconstruct_(*reals), node._ufl_expr_reconstruct_(*imaginaries)
    if isinstance(node, nodes.Conditional):
        return ufl.conditional(*reals), ufl.conditional(reals[0], *imaginaries[1:])
    if type(node) not in _FUNCTIONS:
        raise InputError(
            f"UFL's {type(node).__name__} is not available for complex values. Apply it to ufl.real, ufl.imag or abs."
        )
    return _FUNCTIONS[type(node)](*operands)


def _is_zero(expression: Any) -> bool:
    return isinstance(expression, nodes.Zero)


def _real(expression: Any) -> Pair:
    if isinstance(expression, nodes.Condition):
        return expression, nodes.Zero()
    return expression, nodes.Zero(expression.ufl_shape, expression.ufl_free_indices, expression.ufl_index_dimensions)


def _times(z: Pair, w: Pair) -> Pair:
    product = nodes.Product  # `*` would sum over repeated indices, which the enclosing IndexSum does
    return product(z[0], w[0]) - product(z[1], w[1]), product(z[0], w[1]) + product(z[1], w[0])


def _over(z: Pair, w: Pair) -> Pair:
    if _is_zero(w[1]):
        return z[0] / w[0], z[1] / w[0]
    real, imaginary = _times(z, (w[0], -w[1]))
    return real / _squared_modulus(w), imaginary / _squared_modulus(w)


def _squared_modulus(z: Pair) -> Any:
    return nodes.Product(z[0], z[0]) + nodes.Product(z[1], z[1])


def _modulus(z: Pair) -> Any:
    """UFL takes `abs` of a tensor entry by entry."""
    if shape := z[0].ufl_shape:
        return ufl.as_tensor([_modulus((z[0][i, ...], z[1][i, ...])) for i in range(shape[0])])
    return ufl.sqrt(_squared_modulus(z))


def _exp(z: Pair) -> Pair:
    return ufl.exp(z[0]) * ufl.cos(z[1]), ufl.exp(z[0]) * ufl.sin(z[1])


def _ln(z: Pair) -> Pair:
    return ufl.ln(_squared_modulus(z)) / 2, ufl.atan2(z[1], z[0])


def _power(z: Pair, w: Pair) -> Pair:
    """Whole powers are products, which are smooth at zero."""
    if isinstance(w[0], nodes.RealValue) and _is_zero(w[1]) and float(w[0]).is_integer():
        product = reduce(_times, [z] * abs(int(w[0])))
        return product if float(w[0]) > 0 else _over(_real(ufl.as_ufl(1.0)), product)
    return _exp(_times(w, _ln(z)))


_PROJECTIONS: dict[type, Callable[[Pair], Pair]] = {
    nodes.Real: lambda z: _real(z[0]),
    nodes.Imag: lambda z: _real(z[1]),
    nodes.Conj: lambda z: (z[0], -z[1]),
    nodes.Variable: lambda z: z,
}
_FUNCTIONS: dict[type, Callable[..., Pair]] = {
    nodes.Product: _times,
    nodes.Division: _over,
    nodes.Power: _power,
    nodes.Abs: lambda z: _real(_modulus(z)),
    nodes.Sqrt: lambda z: _power(z, _real(ufl.as_ufl(0.5))),
    nodes.Exp: _exp,
    nodes.Ln: _ln,
    nodes.Sin: lambda z: (ufl.sin(z[0]) * ufl.cosh(z[1]), ufl.cos(z[0]) * ufl.sinh(z[1])),
    nodes.Cos: lambda z: (ufl.cos(z[0]) * ufl.cosh(z[1]), -ufl.sin(z[0]) * ufl.sinh(z[1])),
    nodes.Sinh: lambda z: (ufl.sinh(z[0]) * ufl.cos(z[1]), ufl.cosh(z[0]) * ufl.sin(z[1])),
    nodes.Cosh: lambda z: (ufl.cosh(z[0]) * ufl.cos(z[1]), ufl.sinh(z[0]) * ufl.sin(z[1])),
}
