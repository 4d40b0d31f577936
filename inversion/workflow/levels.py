"""Carry a solution from one problem to the same problem on another mesh or wavelet grid."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from inversion.core.objective import Objective
from inversion.core.unknowns import Part
from inversion.errors import InputError
from inversion.fem.field import MeshField
from inversion.fem.interpolation import transfer
from inversion.linalg.events import logged
from inversion.linalg.exchange import look_up
from inversion.linalg.layout import Array
from inversion.linalg.operators import Identity, Map, Operator, Sum
from inversion.solvers.l1.subset import pass_on_subset
from inversion.solvers.preconditioners.data_space import pass_on_jacobian


@logged("Transfer")
def carry(source: Objective, x: Array, target: Objective, *, recycle: bool = True) -> Array:
    """Return the unknowns of `target` that stand for the same fields as `x`, and pass on what can be recycled."""
    old, new = source.unknowns, target.unknowns
    if old is new:
        return x
    if [part.name for part in old.parts] != [part.name for part in new.parts]:
        raise InputError("The two problems have different fields, so one cannot start from the other.")
    pairs = list(zip(old.parts, new.parts, strict=True))
    if any(a.has_wavelets != b.has_wavelets or _is_shifted(a) or _is_shifted(b) for a, b in pairs):
        values = source.model.parameter.split(old.parameter(x))
        return new.represent(np.concatenate([_between_fields(a, b) @ values[a.name] for a, b in pairs]))
    terms = [b.select.T @ (_between_bases(a, b) if a.basis else _between_fields(a, b)) @ a.select for a, b in pairs]
    move = Sum(old.layout, new.layout, terms)
    if recycle:
        pass_on_jacobian(source, x, target, move)
    if recycle and "subset" in source.recycled and all(a.basis for a, _ in pairs):
        pass_on_subset(source, x, target)
    return move @ x


def _is_shifted(part: Part) -> bool:
    return part.basis is not None and not part.has_wavelets


def _between_bases(a: Part, b: Part) -> Operator:
    """A wavelet's key is the same on every grid that has it."""
    old, new = a.select.range, b.select.range
    return Map(old, new, lambda x: look_up(new.comm, new.keys, old.keys, x)[0])


def _between_fields(a: Part, b: Part) -> Operator:
    old, new = a.field, b.field
    if isinstance(old, MeshField) and isinstance(new, MeshField) and old is not new:
        return transfer(old, new)
    if old.layout.size != new.layout.size or old.layout.comm.Compare(new.layout.comm) == MPI.UNEQUAL:
        raise InputError(f"The field {a.name!r} has no mesh, so it must have the same size in both problems.")
    return Identity(new.layout)
