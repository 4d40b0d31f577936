"""The vector `x` that solvers work on, and the parameter `m` that it stands for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inversion.core.parameter import Field, Parameter
from inversion.core.penalty import Basis
from inversion.linalg.layout import Array, Layout
from inversion.linalg.operators import Identity, Operator, Sum, selections


@dataclass(frozen=True)
class Part:
    """The share of `x` that stands for one field; `select` picks it out."""

    name: str
    field: Field
    basis: Basis | None
    select: Operator

    @property
    def has_wavelets(self) -> bool:
        """False also for a basis that only shifts the field by its mean."""
        return self.basis is not None and not isinstance(self.basis.synthesis, Identity)


class Unknowns:
    """For each field, its values or its coefficients in a basis: `m = mean + synthesis @ x`."""

    def __init__(self, parameter: Parameter, bases: Mapping[str, Basis]) -> None:
        self._parameter = parameter
        fields = parameter.fields
        layouts = [bases[n].synthesis.domain if n in bases else f.layout for n, f in fields.items()]
        self.layout = Layout.joined(layouts) if bases else parameter.layout
        picks = selections(self.layout, layouts)
        self.parts = [Part(n, f, bases.get(n), pick) for (n, f), pick in zip(fields.items(), picks, strict=True)]
        self.synthesis: Operator = Identity(self.layout)
        self.mean: Array | float = 0.0
        if bases:
            maps = [p.basis.synthesis @ p.select if p.basis else p.select for p in self.parts]
            terms = [parameter.select[p.name].T @ m for p, m in zip(self.parts, maps, strict=True)]
            self.synthesis = maps[0] if len(maps) == 1 else Sum(self.layout, parameter.layout, terms)
            self.mean = np.concatenate([p.basis.mean if p.basis else p.field.layout.zeros() for p in self.parts])

    @cached_property
    def mass(self) -> Array:
        """Weights that make `sum(mass * x**2)` a norm that does not change with the mesh."""
        return np.concatenate(
            [np.ones(p.select.range.local_size) if p.has_wavelets else p.field.mass for p in self.parts]
        )

    def parameter(self, x: Array) -> Array:
        """Return the `m` that `x` stands for."""
        return self.synthesis @ x + self.mean

    def represent(self, m: Array) -> Array:
        """Return an `x` that stands for `m`, or for a field close to it."""
        values = self._parameter.split(m)
        return np.concatenate(
            [p.basis.analyse(values[p.name] - p.basis.mean) if p.basis else values[p.name] for p in self.parts]
        )

    def direct(self, m: Array, fill: float) -> Array:
        """Return the `x` that stands for `m` entry by entry, and `fill` for wavelet coefficients."""
        values = self._parameter.split(m)
        shifted = [values[p.name] - p.basis.mean if p.basis else values[p.name] for p in self.parts]
        pairs = zip(self.parts, shifted, strict=True)
        return np.concatenate([np.full(p.select.range.local_size, fill) if p.has_wavelets else x for p, x in pairs])
