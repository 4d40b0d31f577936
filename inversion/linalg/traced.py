"""First and second derivatives of a function written in NumPy, from a record of its operations."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import csr_array, diags_array, eye_array, issparse, kron

from inversion.errors import InputError
from inversion.linalg.layout import Array

# The first and second derivative at `a`, where the value is `f`.
_UNARY: dict[str, Callable[[Array, Array], tuple[Any, Any]]] = {
    "positive": lambda a, f: (1.0, 0.0),
    "negative": lambda a, f: (-1.0, 0.0),
    "absolute": lambda a, f: (np.sign(a), 0.0),
    "square": lambda a, f: (2 * a, 2.0),
    "sqrt": lambda a, f: (0.5 / f, -0.25 / (a * f)),
    "reciprocal": lambda a, f: (-(f**2), 2 * f**3),
    "exp": lambda a, f: (f, f),
    "expm1": lambda a, f: (f + 1, f + 1),
    "log": lambda a, f: (1 / a, -1 / a**2),
    "log2": lambda a, f: (1 / (np.log(2) * a), -1 / (np.log(2) * a**2)),
    "log10": lambda a, f: (1 / (np.log(10) * a), -1 / (np.log(10) * a**2)),
    "log1p": lambda a, f: (1 / (1 + a), -1 / (1 + a) ** 2),
    "sin": lambda a, f: (np.cos(a), -f),
    "cos": lambda a, f: (-np.sin(a), -f),
    "tan": lambda a, f: (1 + f**2, 2 * f * (1 + f**2)),
    "sinh": lambda a, f: (np.cosh(a), f),
    "cosh": lambda a, f: (np.sinh(a), f),
    "tanh": lambda a, f: (1 - f**2, -2 * f * (1 - f**2)),
    "arctan": lambda a, f: (1 / (1 + a**2), -2 * a / (1 + a**2) ** 2),
    "arcsinh": lambda a, f: ((1 + a**2) ** -0.5, -a * (1 + a**2) ** -1.5),
}


def _power(a: Array, b: Array, f: Array) -> tuple[Any, ...]:
    lower, log = np.where(b == 0, 0, a ** (b - 1)), np.log(a)
    twice = np.where(b * (b - 1) == 0, 0, b * (b - 1) * a ** (b - 2))
    return b * lower, f * log, twice, lower * (1 + b * log), f * log**2


def _angle(a: Array, b: Array, f: Array) -> tuple[Any, ...]:
    p, q = a / (a**2 + b**2), b / (a**2 + b**2)
    return q, -p, -2 * p * q, p**2 - q**2, 2 * p * q


# The derivatives by a, by b, by a twice, by both, and by b twice.
_BINARY: dict[str, Callable[[Array, Array, Array], tuple[Any, ...]]] = {
    "add": lambda a, b, f: (1.0, 1.0, 0.0, 0.0, 0.0),
    "subtract": lambda a, b, f: (1.0, -1.0, 0.0, 0.0, 0.0),
    "multiply": lambda a, b, f: (b, a, 0.0, 1.0, 0.0),
    "divide": lambda a, b, f: (1 / b, -f / b, 0.0, -1 / b**2, 2 * f / b**2),
    "hypot": lambda a, b, f: (a / f, b / f, (b / f) ** 2 / f, -(a / f) * (b / f) / f, (a / f) ** 2 / f),
    "maximum": lambda a, b, f: (1.0 * (a >= b), 1.0 * (a < b), 0.0, 0.0, 0.0),
    "minimum": lambda a, b, f: (1.0 * (a <= b), 1.0 * (a > b), 0.0, 0.0, 0.0),
    "power": _power,
    "arctan2": _angle,
}
_COMPARING = ("less", "less_equal", "greater", "greater_equal", "sign")
_JOINING = ("concatenate", "stack", "hstack", "vstack", "column_stack")
_REARRANGING = ("reshape", "ravel", "transpose", "roll", "flip", "repeat", "tile", "take", "broadcast_to")
_SUMMING = ("sum", "mean", "diff")


class Traced(NDArrayOperatorsMixin):
    """Stands in for an array, and notes on a tape what is computed from it.

    Attributes:
        operation: The name of the entrywise function that made it, if any, of the values `operands`.
        links: Each array that it was made from, with the derivative by it: a matrix, or the diagonal of one.
        bends: Pairs of such arrays, with the entrywise second derivative by them.
    """

    def __init__(self, value: Array, tape: list[Traced]) -> None:
        self.value, self.tape = np.asarray(value, dtype=float), tape
        self.shape, self.ndim, self.size = self.value.shape, self.value.ndim, self.value.size
        self.operation, self.operands = "", list[Array]()
        self.links: list[tuple[Traced, Any]] = []
        self.bends: list[tuple[Traced, Traced, Array]] = []
        self.was_compared, self.position = False, len(tape)
        tape.append(self)

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Traced:
        return self._rearranged([self], lambda arrays: arrays[0][index])

    def __array__(self, *arguments: Any, **options: Any) -> Array:
        """Look like no array of numbers, so that SciPy leaves `matrix @ self` to us, and no derivative is lost."""
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        name, _ = function.__name__, options.pop("out", None)  # `a += b` makes a new array, which Python calls `a`
        if method != "__call__" or options or name not in (*_UNARY, *_BINARY, *_COMPARING, "matmul"):
            raise _unknown(name)
        if name in _COMPARING:
            self.was_compared = True
            return function(*map(_value, operands))
        if name == "matmul":
            return self._product(*operands)
        shape = np.broadcast_shapes(*map(np.shape, map(_value, operands)))
        operands = tuple(a if not isinstance(a, Traced) or a.shape == shape else a._spread(shape) for a in operands)
        values = [np.asarray(_value(a), dtype=float) for a in operands]
        result = Traced(function(*values), self.tape)
        result.operation, result.operands = name, values
        rule: Any = _UNARY.get(name) or _BINARY[name]
        derivatives = [np.broadcast_to(d, shape).ravel() for d in rule(*values, result.value)]
        for i, a in enumerate(operands):
            if isinstance(a, Traced):
                result.links.append((a, derivatives[i]))
                seconds = zip(operands, derivatives[len(operands) + i :], strict=False)
                result.bends += [(a, b, second) for b, second in seconds if isinstance(b, Traced) and second.any()]
        return result

    def __array_function__(self, function: Any, _: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Traced:
        name, (first, *rest) = function.__name__, arguments
        if name in _JOINING:
            return self._rearranged(first, lambda arrays: function(arrays, *rest, **options))
        if name in _REARRANGING:
            return self._rearranged([first], lambda arrays: function(arrays[0], *rest, **options))
        if name == "where":
            condition = abs(first) > 0 if isinstance(first, Traced) else first
            return self._rearranged(rest, lambda arrays: np.where(condition, *arrays))
        if name in _SUMMING:
            return getattr(first, name)(*rest, **options)
        raise _unknown(name)

    @property
    def T(self) -> Traced:
        """As NumPy's."""
        return self._rearranged([self], lambda arrays: arrays[0].T)

    def reshape(self, *shape: Any, **options: Any) -> Traced:
        """As NumPy's."""
        return self._rearranged([self], lambda arrays: arrays[0].reshape(*shape, **options))

    def ravel(self, order: Any = "C") -> Traced:
        """As NumPy's."""
        return self.reshape(-1, order=order)

    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Traced:
        """As NumPy's."""
        total = self.value.sum(axis, keepdims=True)
        rows = np.broadcast_to(np.arange(total.size).reshape(total.shape), self.shape).ravel()
        matrix = csr_array((np.ones(self.size), (rows, np.arange(self.size))), (total.size, self.size))
        return self._linear(total if keepdims else total.squeeze(axis), matrix)

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> Traced:
        """As NumPy's."""
        total = self.sum(axis, keepdims=keepdims)
        return total * (total.size / self.size)

    def diff(self, n: int = 1, axis: int = -1) -> Traced:
        """As NumPy's."""
        before = (slice(None),) * (axis % self.ndim)
        return (self[(*before, slice(1, None))] - self[(*before, slice(-1))]).diff(n - 1, axis) if n else self

    def _spread(self, shape: tuple[int, ...]) -> Traced:
        return self._rearranged([self], lambda arrays: np.broadcast_to(arrays[0], shape))

    def _linear(self, value: Array, matrix: Any) -> Traced:
        result = Traced(value, self.tape)
        result.links.append((self, matrix))
        return result

    def _product(self, left: Any, right: Any) -> Traced:
        if isinstance(left, Traced) and isinstance(right, Traced):
            raise _unknown("matmul of two arrays of data")
        matrix = right if left is self else left
        matrix = matrix if issparse(matrix) else np.asarray(matrix, dtype=float)
        if max(self.ndim, matrix.ndim) > 2:
            raise _unknown("matmul, with more than two axes,")
        if left is self:
            return self.T._product(matrix.T, None).T if self.ndim > 1 else self._product(matrix.T, None)
        columns = eye_array(self.size // len(self))
        return self._linear(matrix @ self.value, kron(csr_array(matrix.reshape(-1, len(self))), columns, "csr"))

    def _rearranged(self, sources: Sequence[Any], move: Callable[[list[Array]], Array]) -> Traced:
        """Follow a function that only moves entries, by giving it their numbers in their place."""
        values = [np.asarray(_value(source), dtype=float) for source in sources]
        starts = np.cumsum([0] + [value.size for value in values])
        moved = move([s + np.arange(v.size).reshape(v.shape) for s, v in zip(starts, values, strict=False)])
        result, origins = Traced(np.concatenate(values, axis=None)[moved], self.tape), np.ravel(moved)
        for source, start, end in zip(sources, starts, starts[1:], strict=False):
            if isinstance(source, Traced):
                rows = np.flatnonzero((start <= origins) & (origins < end))
                entries = np.ones(len(rows)), (rows, origins[rows] - start)
                result.links.append((source, csr_array(entries, (result.size, source.size))))
        return result


class Expansion:
    """A function of a vector, to second order about `x`. Its result is flattened to `value`."""

    def __init__(self, function: Callable[[Any], Any], x: Array) -> None:
        self._tape: list[Traced] = []
        self._function, result = function, _called(function, Traced(x, self._tape))
        if not isinstance(result, Traced):
            raise InputError(
                "The function must return an array that NumPy's functions have computed from the data. "
                "Join parts with np.concatenate or np.stack, not with np.array."
            )
        self._result, self.value = result, result.value.ravel()

    def require_faithful(self) -> None:
        """Refuse a function that means something else for a plain array. The record knows nothing of memory."""
        plain = np.ravel(_called(self._function, self._tape[0].value.copy()))
        rounding = 1e-8 * np.abs(plain[np.isfinite(plain)]).max(initial=1.0)
        if plain.shape != self.value.shape or not np.allclose(self.value, plain, atol=rounding, equal_nan=True):
            raise InputError(
                "The function cannot be differentiated, since its record differs from NumPy's result. "
                "Change no array in place, as `out=` and `+=` do, and use no order but 'C' or 'F'."
            )

    @property
    def is_affine(self) -> bool:
        """Whether the function is made of linear operations and constants alone."""
        linear = ("", "positive", "negative", "add", "subtract", "multiply", "divide")
        return all(node.operation in linear and not (node.bends or node.was_compared) for node in self._tape)

    @property
    def jacobian(self) -> csr_array:
        """The first derivative."""
        return self._jacobians[self._result.position]

    def hessian(self, y: Array) -> csr_array:
        """Return the second derivative of `y @ value`."""
        weights = {self._result.position: y}
        total = csr_array((self._tape[0].size,) * 2)
        for node in reversed(self._tape):
            if (weight := weights.pop(node.position, None)) is None:
                continue
            for source, link in node.links:
                share = _scaled(link, weight) if link.ndim == 1 else link.T @ weight
                weights[source.position] = weights.get(source.position, 0) + share
            for a, b, second in node.bends:
                middle = diags_array(_scaled(second, weight))
                total = total + self._jacobians[a.position].T @ middle @ self._jacobians[b.position]
        return total

    def first_failure(self) -> tuple[str, int, list[float]] | None:
        """Return the first operation that lacks a finite value or slope, its entry, and its operands there."""
        for node in self._tape:
            if node.operation:
                bad = ~np.isfinite([node.value.ravel(), *(slope for _, slope in node.links)]).all(axis=0)
                for i in np.flatnonzero(bad):
                    return node.operation, int(i), [np.broadcast_to(a, node.shape).flat[i] for a in node.operands]
        return None

    @cached_property
    def _jacobians(self) -> list[csr_array]:
        found = [eye_array(self._tape[0].size, format="csr")]
        for node in self._tape[1:]:
            links = [(diags_array(link) if link.ndim == 1 else link, source) for source, link in node.links]
            first, *others = (link @ found[source.position] for link, source in links)
            found.append(csr_array(sum(others, first)))
        return found


def _called(function: Callable[[Any], Any], x: Any) -> Any:
    with np.errstate(all="ignore"):
        result = function(x)
    return np.concatenate([np.ravel(part) for part in result]) if isinstance(result, list | tuple) else result


def _scaled(factor: Array, weight: Array) -> Array:
    """An entry that the result does not use may have no derivative."""
    return np.where(weight == 0, 0, factor) * weight


def _value(operand: Any) -> Any:
    if np.iscomplexobj(value := operand.value if isinstance(operand, Traced) else operand):
        raise InputError("A function of the data must be real. For an amplitude use np.hypot, for a phase np.arctan2.")
    return value


def _unknown(name: str) -> InputError:
    known = ", ".join([*_UNARY, *_BINARY, *_COMPARING, *_SUMMING, *_JOINING, *_REARRANGING, "where"])
    return InputError(f"This use of NumPy's {name} cannot be differentiated. Use indexing, `matrix @`, and: {known}.")
