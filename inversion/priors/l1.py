"""The plain l1 prior."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from inversion.core.parameter import Field
from inversion.core.penalty import Basis, GroupNorm
from inversion.core.prior import Prior
from inversion.errors import InputError
from inversion.linalg.operators import Identity
from inversion.registry import register_prior


@register_prior("l1")
@dataclass(frozen=True, eq=False)
class L1(Prior):
    """The penalty `weight * integral(scale * |m - mean|)`, a sum without a mesh: `m` is mostly exactly the mean.

    Args:
        scale: A positive factor for each entry, such as its sensitivity. In Python: a number, array, callable or
            function.
        smoothing: Replaces `|m|` by `sqrt(m**2 + smoothing)`.
    """

    _: KW_ONLY
    scale: Any = 1.0
    smoothing: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("smoothing", lambda smoothing: smoothing >= 0, "zero or positive")

    def penalty(self, field: Field) -> GroupNorm:
        identity, mean = Identity(field.layout), field.values(self.mean, "prior's mean")
        scales = field.mass * field.values(self.scale, "prior's scale")
        if field.layout.any(~(np.isfinite(scales) & (scales > 0))):
            raise InputError("L1: scale must be positive and finite everywhere.")
        if self.smoothing == 0 and field.layout.any(mean != 0):  # l1 solvers expect the kink at x = 0
            basis = Basis(identity, mean, identity.apply, np.zeros(len(mean), dtype=int))
            return GroupNorm(operator=identity, scales=scales, basis=basis)
        return GroupNorm(operator=identity, offset=-mean, scales=scales, smoothing=self.smoothing)
