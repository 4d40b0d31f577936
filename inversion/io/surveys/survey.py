"""A resistivity survey as its file gives it, and the names and units of its columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from inversion.errors import InputError
from inversion.io.tables.columns import split_heading
from inversion.linalg.layout import Array

ROLES = ("a", "b", "m", "n")
HEIGHTS = ("elevation", "elev", "height", "altitude")
"""Other names of z."""
READINGS = ("r", "rhoa", "u", "i", "k", "err", "valid")

_SYNONYMS = {
    "a": ("c1",),
    "b": ("c2",),
    "m": ("p1",),
    "n": ("p2",),
    "r": ("rho", "z", "resistance"),
    "rhoa": ("rho_a", "ra"),
    "u": ("v", "voltage"),
    "i": ("current",),
    "err": ("error", "std"),
}
_NAMES = {other: name for name, others in _SYNONYMS.items() for other in others} | {n: n for n in ROLES + READINGS}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "\u03bc": 1e-6}
_UNITS = {
    "length": {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048},
    "r": {prefix + "ohm": factor for prefix, factor in _PREFIXES.items()},
    "rhoa": {"ohmm": 1.0, "ohmmeter": 1.0, "ohmmetre": 1.0, "kohmm": 1e3},
    "u": {prefix + "v": factor for prefix, factor in _PREFIXES.items()},
    "i": {prefix + "a": factor for prefix, factor in _PREFIXES.items()},
    "k": {"m": 1.0},
    "err": {"%": 0.01, "ohm": 1.0},
}


@dataclass(frozen=True, eq=False)
class Survey:
    """Electrodes, and the readings that were taken with them. Every rank holds it whole.

    Args:
        electrodes: Positions in metres, one to a row: x z, or x y z. Heights count upwards.
        quadrupoles: The electrodes a, b, m, n of each reading, counted from 1; 0 is one at infinity. Current flows
            from a to b, and the voltage is that of m less that of n.
        readings: Any of the columns `r` (ohms), `rhoa` (ohm metres), `u` (volts), `i` (amperes), `k` (metres),
            `err` (relative) and `valid`.
        topography: Further points of the ground's surface, like `electrodes`.
        along_ground: Whether x was measured with a tape on the ground of a profile, and not horizontally.
        source: The file, for messages.
        rows: The row of each reading in that file, for messages.
    """

    electrodes: Array
    quadrupoles: Array
    readings: Mapping[str, Array] = field(default_factory=dict)
    _: KW_ONLY
    topography: Array = field(default_factory=lambda: np.zeros((0, 3)))
    along_ground: bool = False
    source: str = "the survey"
    rows: Array | None = None

    def __post_init__(self) -> None:
        for name in ("electrodes", "topography"):
            points = np.asarray(getattr(self, name), dtype=float)
            if points.ndim != 2 or points.shape[1] not in (2, 3) or not np.isfinite(points).all():
                raise InputError(f"{self.source}: the {name} must be rows of finite numbers, x z or x y z.")
            object.__setattr__(self, name, points if points.shape[1] == 3 else np.insert(points, 1, 0.0, axis=1))
        object.__setattr__(self, "quadrupoles", self._checked_quadrupoles())
        readings = {name: np.asarray(values, dtype=float) for name, values in self.readings.items()}
        for name, values in readings.items():
            if name not in READINGS:
                raise InputError(f"{self.source}: {name!r} is not one of the readings {', '.join(READINGS)}.")
            if values.shape != (len(self.quadrupoles),):
                raise InputError(f"{self.source}: {name} needs one value for each of {len(self.quadrupoles)} rows.")
        object.__setattr__(self, "readings", readings)

    def where(self, index: int) -> str:
        """Name the file and row of a reading."""
        return f"{self.source}, row {index + 1 if self.rows is None else self.rows[index]}"

    def column(self, name: str) -> Array:
        """Return a column of readings, with NaN where it has no value. pyGIMLi writes zeros for none."""
        values = self.readings.get(name, np.zeros(len(self.quadrupoles)))
        return np.where(np.isfinite(values) & (values != 0), values, np.nan)

    @property
    def resistances(self) -> Array:
        """`r`, or else `u / i`."""
        r = self.column("r")
        return np.where(np.isnan(r), self.column("u") / self.column("i"), r)

    @property
    def valid(self) -> Array:
        """Whether the file lets each row be used."""
        return self.readings.get("valid", np.ones(len(self.quadrupoles))) != 0

    def _checked_quadrupoles(self) -> Array:
        numbers, count = np.asarray(self.quadrupoles, dtype=float), len(self.electrodes)
        if numbers.ndim != 2 or numbers.shape[1] != 4 or not len(numbers):
            raise InputError(f"{self.source}: each reading needs a row of four electrode numbers, a b m n.")
        for row, role in np.argwhere(~np.isin(numbers, np.arange(count + 1))):
            raise InputError(
                f"{self.where(row)}: {ROLES[role]} is electrode {numbers[row, role]:g}, but the electrodes are "
                f"numbered 1 to {count}, and 0 is one at infinity. Correct the row, or remove it."
            )
        return numbers.astype(np.int64)


def known_columns(source: str, headings: Sequence[str], renamed: Mapping[str, str]) -> dict[str, int]:
    """Return the position of each column of electrode numbers or readings. `renamed` has the file's own names."""
    positions: dict[str, int] = {}
    own = {heading.casefold(): name for name, heading in renamed.items() if heading}
    plains = [split_heading(heading)[0] for heading in headings]
    usual = {other: name for other, name in _NAMES.items() if other == name or name not in plains}
    for position, (heading, plain) in enumerate(zip(headings, plains, strict=True)):
        name = own.get(heading.casefold()) or own.get(plain) or usual.get(plain)
        if name not in _NAMES or (name in renamed and not own.keys() & {plain, heading.casefold()}):
            continue
        if name in positions:
            raise InputError(
                f"{source}: {headings[positions[name]]!r} and {heading!r} could each be the column {name!r}. "
                "Rename one, or choose with `columns`."
            )
        positions[name] = position
    for name, heading in renamed.items():
        if heading and name not in positions:
            raise InputError(f"{source} has no column {heading!r} to read as {name}, only {', '.join(headings)}.")
    return positions


def in_si(source: str, quantity: str, values: Array, unit: str) -> Array:
    """Convert a column of a quantity, which is "length" or the name of a reading, from the unit of its heading."""
    known = _UNITS.get(quantity)
    if known is None or (spelt := _spelt(unit)) in ("", "1"):
        return values
    if spelt not in known:
        raise InputError(f"{source}: {unit!r} is no known unit of {quantity}. Use one of {', '.join(known)}.")
    return values * known[spelt]


def converted_readings(source: str, columns: Mapping[str, Array], units: Mapping[str, str]) -> dict[str, Array]:
    """Return the readings among a file's columns, in the units of a `Survey`."""
    readings = {name: in_si(source, name, columns[name], units[name]) for name in READINGS if name in columns}
    if _spelt(units.get("err", "")) == "ohm":
        absent = np.zeros_like(readings["err"])
        r, u, i, rhoa, k = (readings.get(name, absent) for name in ("r", "u", "i", "rhoa", "k"))
        if not (r.any() or (u.any() and i.any()) or (rhoa.any() and k.any())):
            raise InputError(f"{source}: err is in ohms, but there are no resistances. Give it in %, as err/%.")
        with np.errstate(all="ignore"):
            readings["err"] = readings["err"] / np.abs(r if r.any() else u / i if u.any() and i.any() else rhoa / k)
    return readings


def _spelt(unit: str) -> str:
    return re.sub("[-*. \u00b7]", "", unit.replace("\u03c9", "ohm").replace("ohms", "ohm"))
