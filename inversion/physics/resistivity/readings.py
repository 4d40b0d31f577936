"""Apparent resistivities and their errors, from whichever columns a survey has."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from inversion.core.measurements import Measurements
from inversion.errors import InputError
from inversion.io.surveys.survey import ROLES, Survey
from inversion.linalg.layout import Array

RELATIVE_ERROR, VOLTAGE_ERROR = 0.02, 1e-4
"""The error of a reading that states none is their sum, as is usual for a modern instrument. The second is in volts."""

_USUAL_CURRENT = 0.1  # amperes, where a file gives neither current nor voltage
_LEAST = 1e-6  # ohm metres, less than any rock has


def logarithm(resistivities: Array) -> Array:
    """Continue the logarithm by its tangent, so that an unused row may have a negative prediction."""
    return np.log(np.maximum(resistivities, _LEAST)) + np.minimum(resistivities - _LEAST, 0.0) / _LEAST


def resistivity(logarithms: Array) -> Array:
    """Undo `logarithm`."""
    return np.where(logarithms < np.log(_LEAST), _LEAST * (1 + logarithms - np.log(_LEAST)), np.exp(logarithms))


class Readings:
    """A survey's apparent resistivities, given the geometric factors, which are NaN for rows that have none.

    Attributes:
        observed: In ohm metres, and NaN where a row has no reading.
        errors: Relative.
        reasons: Why each row is left out, or "used".
    """

    def __init__(self, survey: Survey, k: Array, relative_error: float, voltage_error: float) -> None:
        self._survey, self._k, self._default = survey, k, (relative_error, voltage_error)
        r, rhoa = survey.resistances, survey.column("rhoa")
        stated = np.isfinite(rhoa) & (np.isfinite(survey.column("k")) | np.isnan(r))
        # Instruments may drop the signs of r and k, and keep that of their product.
        self.observed = np.where(stated, rhoa, np.where(np.isfinite(rhoa), np.copysign(k * r, rhoa), k * r))
        err = np.abs(survey.column("err"))
        if np.isfinite(err).any() and np.nanmedian(err) >= 1:
            raise InputError(
                f"{survey.source}: most of err is 1 or more, but it is relative. For percent, name it err/%."
            )
        self._lacks_error = np.isnan(err)
        voltages = survey.column("u")
        currents = np.nan_to_num(survey.column("i"), nan=_USUAL_CURRENT)
        voltages = np.abs(np.where(np.isnan(voltages), currents * self.observed / k, voltages))
        self.errors = np.where(self._lacks_error, relative_error + voltage_error / voltages, err)
        causes = {
            "marked as not valid": ~survey.valid,
            "electrodes that give no geometric factor": np.isnan(k),
            "zero or missing reading": np.isnan(self.observed),
            "negative apparent resistivity": self.observed < 0,
        }
        self.reasons = np.select(list(causes.values()), list(causes), "used")
        self.used = self.reasons == "used"

    def remarks(self) -> list[str]:
        """Say which rows are left out, and which have the default error."""
        lines = []
        for reason in np.unique(self.reasons[~self.used]):
            rows = np.flatnonzero(self.reasons == reason)
            first = self._survey.where(rows[0])
            lines.append(f"Left out {len(rows):,} of {len(self.used):,} readings: {reason} (first: {first}).")
        if count := np.count_nonzero(self._lacks_error & self.used):
            relative, voltage = self._default
            lines.append(f"{count:,} readings state no error, and get {100 * relative:g}% plus {1e3 * voltage:g} mV.")
        return lines

    def measurements(self) -> Measurements:
        """Return the logarithms, which `fit.csv` shows as resistivities again."""
        survey = self._survey
        if not self.used.any():
            raise InputError(f"{survey.source}: no reading can be used. Give r, rhoa, or u and i. {self.remarks()[0]}")
        return Measurements(
            np.log(np.where(self.observed > 0, self.observed, np.nan)),
            self.errors,
            columns=dict(zip(ROLES, survey.quadrupoles.T, strict=True)),
            source=survey.source,
            rows=survey.rows,
            used=self.used,
            notes={"k": self._k, "status": self.reasons},
            display=self._display,
        )

    def _display(self, fit: Mapping[str, Array]) -> dict[str, Array]:
        return {
            "observed": self.observed,
            "predicted": np.where(np.isnan(self._k), np.nan, resistivity(fit["predicted"])),
            "sigma": fit["sigma"] * np.abs(self.observed),
        }
