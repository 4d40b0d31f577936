"""What to read from a file of measurements, and which of its columns those are."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from inversion.errors import InputError
from inversion.io.tables.columns import NoColumnError, matching
from inversion.io.tables.complex_values import SPELLINGS, WAVE_LABELS, combined
from inversion.io.tables.writing import COLUMNS
from inversion.linalg.layout import Array

VALUES = [name for spelling in SPELLINGS for name in spelling]
KNOWN = list(dict.fromkeys([*COLUMNS, *VALUES, *WAVE_LABELS]))

Contents = tuple[dict[str, Array], str, Array | None, dict[str, Array]]
"""Our columns, where they are, the numbers of their rows, and the other columns."""


@dataclass(frozen=True)
class Request:
    """What to read from a file, of which the columns `required` must be there."""

    path: str | os.PathLike[str]
    required: Sequence[str]
    columns: Mapping[str, str]
    ignored: Sequence[str]
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    phase_unit: str | None

    def __post_init__(self) -> None:
        if self.phase_unit not in (None, "degrees", "radians"):
            raise InputError(f"phase_unit must be 'degrees' or 'radians', not {self.phase_unit!r}.")

    @property
    def key(self) -> str:
        """The column by which the header is found."""
        return self.required[0]

    @property
    def names(self) -> list[str]:
        """Our names for the columns that are looked for."""
        return [name for name in KNOWN if name not in VALUES or name in (*self.required, *self.ignored)]

    def positions(self, source: str, headings: list[str]) -> dict[str, int]:
        """Return the position of each of our columns that the file has."""
        positions: dict[str, int] = {}
        for name in sorted(self.names, key=lambda name: name not in self.columns):
            heading = self.columns.get(name, name)
            if not heading or name in self.ignored:
                continue
            matches = matching(["" if i in positions.values() else text for i, text in enumerate(headings)], heading)
            if name in self.columns:  # so that "T" and "t" can be told apart
                matches = [i for i in matches if headings[i] == heading] or matches
            if len(matches) > 1:
                raise InputError(
                    f"{source}: {' and '.join(repr(headings[i]) for i in matches)} could each be the column {name!r}. "
                    "Rename one, or choose with `columns`."
                )
            if matches:
                positions[name] = matches[0]
            elif name in self.columns or name in self.required:
                raise NoColumnError(
                    f"{source} has no column {heading!r} to read as {name}, only {', '.join(map(repr, headings))}. "
                    f'Rename one, or map it with `columns`, as in columns = {{ {name} = "{headings[-1]}" }}.'
                )
        return positions

    def with_value(self, found: dict[str, Array], units: Mapping[str, str], source: str) -> dict[str, Array]:
        """Add the column `value`, if it is given in two parts."""
        return found | ({"value": combined(found, units, self.phase_unit, source)} if len(self.required) == 2 else {})

    def refuse_imaginary(self, source: str, headings: list[str]) -> None:
        """Real values beside imaginary parts would lose them."""
        beside = [headings[i] for name in ("imag", "imaginary") for i in matching(headings, name)]
        if beside and "value" not in self.columns and self.columns.get("imag") != "":
            raise InputError(
                f"{source} has the columns value and {beside[0]!r}. To read both, give "
                f'columns = {{ real = "value", imag = "{beside[0]}" }}; for real values, columns = {{ imag = "" }}.'
            )
