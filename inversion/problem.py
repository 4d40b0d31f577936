"""An inverse problem: model, data, priors and bounds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from inversion.core.continuation import data_up_to, stage_limits
from inversion.core.measurements import Measurements
from inversion.core.misfit import Misfit
from inversion.core.model import Model
from inversion.core.objective import Objective
from inversion.core.parameter import Field, Parameter
from inversion.core.penalty import Basis, Penalty
from inversion.core.prior import Prior
from inversion.core.unknowns import Unknowns
from inversion.errors import InputError
from inversion.linalg.counters import numerical_clock
from inversion.linalg.layout import Array
from inversion.priors.units import in_units

Priors = Prior | Sequence[Prior]


class Problem:
    """Find the parameter that minimises the misfit of `data` plus the penalties of the priors.

    Where the parameter has several named fields, `prior`, `lower`, `upper` and `initial` are dictionaries by name;
    a plain value applies to the first field. A field's value is a number, a callable of the coordinates, or a
    DOLFINx function; without a mesh, a number or an array.

    Args:
        model: Predicts the data from the parameter.
        data: The measurements and their noise.
        prior: A prior, or a sum of them.
        lower: The least value that the parameter may take.
        upper: The greatest.
        initial: Where the solver starts. The default is the first prior's mean.
        huber: Residuals beyond so many standard deviations count linearly, which tames outliers.
        coarse: The same problem on a coarser mesh or wavelet grid. It is solved first, to give a good start.
        frequency_continuation: Fit the data of waves in stages, from the lowest frequency up: True, or the highest
            frequency of each stage. The stages follow `coarse`.
    """

    def __init__(
        self,
        model: Model,
        data: Measurements,
        prior: Priors | Mapping[str, Priors] | None = None,
        *,
        lower: Any = None,
        upper: Any = None,
        initial: Any = None,
        huber: float | None = None,
        coarse: Problem | None = None,
        frequency_continuation: bool | Sequence[float] = False,
    ) -> None:
        started = numerical_clock()
        if not isinstance(model, Model) or not isinstance(data, Measurements):
            raise InputError("A Problem takes a model first, and then inversion.Measurements(values, sigma).")
        if not isinstance(coarse, Problem | None):
            raise InputError(f"coarse must be the same Problem on a coarser mesh or wavelet grid, not {coarse!r}.")
        self.model, self.data, self.coarse = model, data, coarse
        parameter = model.parameter
        self.priors: list[tuple[str, Prior]] = [
            (name, one)
            for name, given in parameter.by_name(prior, "prior").items()
            for one in (given if isinstance(given, list | tuple) else [given])
        ]
        means = {name: field.layout.zeros() for name, field in parameter.fields.items()}
        for name, one in reversed(self.priors):
            _require_suitable(one, parameter.fields[name])
            means[name] = _finite(parameter.fields[name].values(one.mean, "prior's mean"), parameter, "prior's mean")
        penalties = [_penalty(one, parameter.fields[name]) for name, one in self.priors]
        if not data.has_noise and not any(one.weight == "lcurve" for _, one in self.priors):
            raise InputError(
                f"{data.source}: the noise level is missing. Add a column sigma or give one sigma for all values; "
                "if it is unknown, set the prior's weight to 'lcurve'."
            )
        bounds = parameter.values(lower, "lower bound", -np.inf), parameter.values(upper, "upper bound", np.inf)
        if parameter.layout.any(~(bounds[0] <= bounds[1])):
            raise InputError("The lower bound exceeds the upper bound, or one is not a number. Check both.")
        start = parameter.values(initial, "initial value", np.concatenate(list(means.values())))
        self.initial = _finite(np.clip(start, *bounds), parameter, "initial value")
        misfit = Misfit(model, data, huber)
        for index, (name, one) in enumerate(self.priors):
            penalties[index] = one.fitted(penalties[index], name, model, misfit, self.initial)
            if one._follows_units:
                penalties[index] = in_units(penalties[index], name, model, misfit, self.initial, bounds)

        unknowns = Unknowns(parameter, self._bases(penalties))
        parts = {part.name: part for part in unknowns.parts}
        for index, (name, _) in enumerate(self.priors):
            basis, penalty = parts[name].basis, penalties[index]
            if basis and not penalty.basis:
                penalty = penalty.after(basis.synthesis, basis.mean)
            penalties[index] = penalty.after(parts[name].select)

        self.objective = Objective(model, misfit, unknowns, penalties, *bounds)
        self.highest_frequency: float | None = None  # if this is a stage of a continuation
        for limit in stage_limits(model, data, frequency_continuation):
            settings = {"lower": lower, "upper": upper, "initial": initial, "huber": huber, "coarse": self.coarse}
            self.coarse = Problem(model.up_to(limit), data_up_to(model, data, limit), prior, **settings)
            self.coarse.highest_frequency = limit
        self.setup_seconds = numerical_clock() - started

    def _bases(self, penalties: Sequence[Penalty]) -> dict[str, Basis]:
        bases = {}
        for (name, _), penalty in zip(self.priors, penalties, strict=True):
            if penalty.basis and name in bases:
                raise InputError(
                    "A field can have only one wavelet prior, or one exact l1 prior with a mean. "
                    "Add TV, Gaussian or smoothed l1 priors to it instead."
                )
            if penalty.basis:
                bases[name] = penalty.basis
        return bases


def _require_suitable(prior: Prior, field: Field) -> None:
    """Refuse what is no prior, or one that names another space, which would be ignored."""
    if not isinstance(prior, Prior):
        raise InputError(f"Expected a prior, such as inversion.TotalVariation(weight=1), not {prior!r}.")
    if (space := prior.space) is None:
        return
    if field.space is None:
        size = space.layout.size if isinstance(space, Field) else space
        matches = isinstance(size, Integral) and size == field.layout.size
    else:
        matches = space == field.space
    if not matches:
        raise InputError(
            f"The {type(prior).__name__} prior is on another function space than the model's parameter"
            f"{', which has no mesh' if field.space is None else ''}. "
            "Leave out its first argument, which is the space; the weight is given as weight=..."
        )


def _finite(values: Array, parameter: Parameter, what: str) -> Array:
    if parameter.layout.any(~np.isfinite(values)):
        raise InputError(f"The {what} must be finite everywhere.")
    return values


def _penalty(prior: Prior, field: Field) -> Penalty:
    """Return the prior's penalty with its weight, which is one until a search has chosen it."""
    return replace(prior.penalty(field), weight=1.0 if isinstance(prior.weight, str) else float(prior.weight))
