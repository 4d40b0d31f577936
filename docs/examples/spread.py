"""A prior: the field is near its mean, within a spread that varies from place to place."""

from dataclasses import dataclass
from typing import Any

import inversion
from inversion import extend


@extend.register_prior("spread")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spread(extend.Prior):
    """The penalty `weight / 2 * integral(((m - mean) / spread)**2)`."""

    spread: Any = 1.0

    def penalty(self, field):
        layout, spread = field.layout, field.values(self.spread, "prior's spread")
        if layout.any(~(spread > 0)):
            raise inversion.InputError("Spread: spread must be positive everywhere.")
        return extend.Quadratic(
            operator=extend.Identity(layout),
            offset=-field.values(self.mean, "prior's mean"),
            precision=extend.Diagonal(layout, field.mass / spread**2),
            root=lambda: extend.Diagonal(layout, field.mass**0.5 / spread),  # optional: for drawing samples
        )
