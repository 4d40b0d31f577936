"""The base class of priors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from inversion.core.misfit import Misfit
from inversion.core.model import Model
from inversion.core.parameter import Field
from inversion.core.penalty import Penalty
from inversion.errors import InputError
from inversion.linalg.layout import Array


@dataclass(frozen=True, eq=False)
class Prior(ABC):
    """What is believed of a field before the data are seen. A prior holds settings only, and priors add.

    Args:
        space: The function space of the field. It may be left out: the model's is used.
        weight: Multiplies the penalty. "auto" chooses it by the discrepancy principle, and "lcurve" by the
            L-curve, for when the noise level is unknown.
        mean: The field that the penalty pulls towards. In Python: a number, a callable of the coordinates or a
            function.
    """

    space: Any = None
    _: KW_ONLY
    weight: float | Literal["auto", "lcurve"] = 1.0
    mean: Any = 0.0

    def __post_init__(self) -> None:
        if self.weight not in ("auto", "lcurve"):
            self.require("weight", lambda w: w > 0, "a positive number, 'auto' or 'lcurve'")

    @abstractmethod
    def penalty(self, field: Field) -> Penalty:
        """Return the penalty on `field` for a weight of one."""

    def fitted(self, penalty: Penalty, name: str, model: Model, misfit: Misfit, m: Array) -> Penalty:
        """Return the penalty on the field `name` with the scales that it takes from the data, if it takes any."""
        return penalty

    @property
    def _follows_units(self) -> bool:
        """Whether the penalty has a default smoothing, which is meant for a field of order one."""
        return False

    def require(self, name: str, holds: Any, wanted: str) -> None:
        """Refuse the setting `name` unless it is a finite number for which `holds` is true."""
        value = getattr(self, name)
        if isinstance(value, bool) or not (isinstance(value, Real) and np.isfinite(float(value)) and holds(value)):
            raise InputError(f"{type(self).__name__}: {name} must be {wanted}, not {value!r}.")

    def __add__(self, other: Prior | PriorSum) -> PriorSum:
        return PriorSum([self]) + other


class PriorSum(tuple[Prior, ...]):
    """Several priors on one field."""

    def __add__(self, other: Any) -> PriorSum:
        return PriorSum([*self, *([other] if isinstance(other, Prior) else other)])
