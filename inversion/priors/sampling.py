"""What the priors that can be sampled have in common."""

from __future__ import annotations

from numbers import Integral

from inversion.core.parameter import Field
from inversion.core.prior import Prior
from inversion.errors import InputError


def field_and_weight(prior: Prior, seed: int) -> tuple[Field, float]:
    """Return the field to draw and the prior's weight, or refuse what a sample cannot be drawn from."""
    from inversion.fem.field import as_field

    name = type(prior).__name__
    if prior.space is None:
        raise InputError(f"{name}: a sample needs a function space. Write {name}(space, ...).sample().")
    if isinstance(prior.weight, str):
        raise InputError(f"{name}: a sample needs a number for the weight, not {prior.weight!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"{name}: seed must be a whole number of at least 0, not {seed!r}.")
    return as_field(prior.space), prior.weight
