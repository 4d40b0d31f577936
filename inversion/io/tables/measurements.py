"""Read and write tables of measurements."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from inversion.core.measurements import Measurements
from inversion.errors import InputError
from inversion.io.tables.columns import NoColumnError, Table, matching, read_table, split_heading
from inversion.io.tables.complex_values import SPELLINGS, WAVE_LABELS, combined, literals
from inversion.io.tables.labels import are_names, as_text
from inversion.io.tables.numerals import is_missing, is_number
from inversion.io.tables.rows import MAX_TABLE_BYTES, Percentage, check_archive
from inversion.io.tables.writing import AXES, COLUMNS, LABELS, tabulate, write_table
from inversion.io.text import reading
from inversion.linalg.complex_numbers import as_numbers
from inversion.linalg.layout import Array
from inversion.parallel import on_root

_VALUES = [name for spelling in SPELLINGS for name in spelling]
_KNOWN = list(dict.fromkeys([*COLUMNS, *_VALUES, *WAVE_LABELS]))
_FLAGS = dict.fromkeys(("1", "true", "yes", "y", "t"), True) | dict.fromkeys(("0", "false", "no", "n", "f"), False)
_RELATIVE = re.compile(r"%|\u2030|per ?cent|pct\b|rel(?:ative)?\b|frac")
_UNREADABLE = re.compile(r"[\0\r\ud800-\udfff]")


def read_measurements(
    path: str | os.PathLike[str],
    *,
    sigma: Any = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    phase_unit: Literal["degrees", "radians"] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Measurements:
    """Read a table with the column `value`, and any of `x`, `y`, `z`, `sigma`, `used`, `time` and `experiment`.

    Complex values are the columns `real` and `imag`, or `amplitude` and `phase`, or entries such as 1+2j in `value`.
    They may have the columns `frequency` and `source` too.

    Args:
        path: Delimited text, an .xlsx workbook or an .npz archive.
        sigma: The standard deviation of the noise, in place of the file's.
        columns: The file's names for these columns, as in `{"value": "head"}`. An empty name ignores a column.
        decimal: "." or ",", for a file whose numbers do not show which it is.
        encoding: The code page of a text file that is neither Unicode nor Western European.
        sheet: The name of a workbook's sheet, or its position from 1.
        phase_unit: That of the column `phase`, if its heading does not state one.
        comm: Rank 0 reads, and all ranks get the whole table.
    """
    ignored = () if sigma is None else ("sigma",)
    request = _Request(path, ("value",), columns or {}, ignored, decimal, encoding, sheet, phase_unit)
    return on_root(comm, lambda: request.read_any_spelling(sigma))


def read_sensors(
    path: str | os.PathLike[str],
    *,
    sigma: Any = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    phase_unit: Literal["degrees", "radians"] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Measurements:
    """Like `read_measurements`, for a table that needs only coordinates. The values are all NaN."""
    ignored = _VALUES if sigma is None else (*_VALUES, "sigma")
    request = _Request(path, ("x",), columns or {}, ignored, decimal, encoding, sheet, phase_unit)
    return on_root(comm, lambda: request.read(sigma))


def write_measurements(path: str | os.PathLike[str], data: Measurements, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write a CSV file that reads back exactly. It replaces an existing file only once it is complete.

    Values with a row for each time or experiment are written one row after the other. Unless the data have
    `columns`, the column `experiment` holds the index of that row, from 0.
    """
    if data.covariance is not None or not isinstance(data.values, np.ndarray):
        raise InputError(f"{path}: a table can hold neither a covariance nor a field.")
    values = {"real": data.values.real, "imag": data.values.imag} if data.is_complex else {"value": data.values}
    numbers = values | {"sigma": data.sigma, "used": data.used}
    rows = {"experiment": np.arange(len(data.values))} if data.values.ndim == 2 and not data.columns else {}
    table = tabulate(data, {name: column for name, column in numbers.items() if column is not None}, labels=rows)

    for name, column in table.items():
        texts = {name, *(column.tolist() if column.dtype.kind in "UO" else ())}
        if bad := next((text for text in texts if isinstance(text, str) and _UNREADABLE.search(text)), None):
            raise InputError(f"{path}: the label {bad[:40]!r} has a character that a table cannot hold. Rename it.")

    def write() -> None:
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            write_table(Path(path), table)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None

    on_root(comm, write)


_Contents = tuple[dict[str, Array], str, Array | None, dict[str, Array]]
"""Our columns, where they are, the numbers of their rows, and the other columns."""


@dataclass(frozen=True)
class _Request:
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
        return [name for name in _KNOWN if name not in _VALUES or name in (*self.required, *self.ignored)]

    def read_any_spelling(self, sigma: Any) -> Measurements:
        """Read the values in the way that `columns` asks for, or else in the first way that the file has."""
        asked = [spelling for spelling in SPELLINGS if any(self.columns.get(name) for name in spelling)]
        if len(asked) > 1:
            raise InputError("columns: give either value, or real and imag, or amplitude and phase.")
        failures = []
        for spelling in asked or SPELLINGS:
            try:
                return replace(self, required=spelling).read(sigma)
            except NoColumnError as failure:
                failures.append(failure)
        hint = "" if asked else " Complex values need the columns real and imag, or amplitude and phase."
        raise InputError(f"{str(failures[0]).rstrip('.')}.{hint}")

    def read(self, sigma: Any) -> Measurements:
        if unknown := [name for name in self.columns if name not in _KNOWN]:
            raise InputError(
                f"columns: {unknown[0]!r} is not one of {', '.join(_KNOWN)}. The file's own name goes on the right, "
                "as in value = 'head'."
            )
        if blank := [name for name in self.required if self.columns.get(name) == ""]:
            raise InputError(f"columns: {blank[0]!r} cannot be left out.")
        with reading(self.path, "a table", MAX_TABLE_BYTES) as file:
            found, source, rows, notes = self._archive(file) if file.suffix.lower() == ".npz" else self._table(file)
        axes = [axis for axis in AXES if axis in found]
        if axes != list(AXES[: len(axes)]):
            absent = next(axis for axis in AXES if axis not in found)
            raise InputError(f"{source} has the column {axes[-1]!r} but not {absent!r}. Map them with `columns`.")
        data = Measurements(
            found["value"] if "value" in found else np.full(len(found["x"]), np.nan),
            found.get("sigma", sigma),
            points=np.column_stack([found[axis] for axis in axes]) if axes else None,
            columns={name: found[name] for name in (*LABELS, *WAVE_LABELS) if name in found},
            source=source,
            rows=rows,
            used=found.get("used"),
            notes=notes,
        )
        for name in (*AXES, *LABELS, *WAVE_LABELS):
            if name in found and found[name].dtype == float and not (finite := np.isfinite(found[name])).all():
                raise InputError(f"{data.where(int(finite.argmin()))}: {name} is missing or infinite.")
        if "value" in found and np.isnan(data.values).all():
            raise InputError(f"{source}: all values are missing.")
        return data

    def _positions(self, source: str, headings: list[str]) -> dict[str, int]:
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

    def _table(self, file: Path) -> _Contents:
        names = {name: self.columns.get(name) or name for name in self.names}
        labels = [names[name] for name in ("experiment", "used", *WAVE_LABELS)]
        table = read_table(
            file, names[self.key], names.values(), labels=labels, encoding=self.encoding, sheet=self.sheet
        )
        positions = self._positions(table.source, table.headings)
        _check_units(table, positions)
        found, units = {}, {name: table.units[i] for name, i in positions.items()}
        if "value" in positions and (values := literals(table, positions["value"])) is not None:
            found["value"] = values
        elif "value" in positions:
            self._refuse_imaginary(table.source, table.headings)
        for name in positions.keys() & WAVE_LABELS - self.columns.keys():
            if (self.key == "value" and not found) or are_names(table.cells(positions[name])):
                del positions[name]
        if (
            "time" in positions
            and "time" not in self.columns
            and not any(map(is_number, table.cells(positions["time"])))
        ):
            del positions["time"]  # dates or clock times, kept as notes
        taken = {*positions.values(), *(i for name in self.ignored for i in matching(table.headings, names[name]))}
        notes = {
            as_text(name): self._note(table, i) for i, name in enumerate(table.headings) if name and i not in taken
        }
        if "experiment" in positions and (texts := _texts(table, positions["experiment"])) is not None:
            found["experiment"] = texts
            del positions["experiment"]
        if "used" in positions:
            found["used"] = _flags(table, positions.pop("used"), positions[self.key] if self.key != "x" else None)
        numeric = {name: i for name, i in positions.items() if name not in found}
        found |= zip(numeric, table.numbers(list(numeric.values()), self.decimal), strict=True)
        return self._with_value(found, units, table.source), table.source, table.row_numbers(), notes

    def _with_value(self, found: dict[str, Array], units: Mapping[str, str], source: str) -> dict[str, Array]:
        return found | ({"value": combined(found, units, self.phase_unit, source)} if len(self.required) == 2 else {})

    def _refuse_imaginary(self, source: str, headings: list[str]) -> None:
        """Real values beside imaginary parts would lose them."""
        beside = [headings[i] for name in ("imag", "imaginary") for i in matching(headings, name)]
        if beside and "value" not in self.columns and self.columns.get("imag") != "":
            raise InputError(
                f"{source} has the columns value and {beside[0]!r}. To read both, give "
                f'columns = {{ real = "value", imag = "{beside[0]}" }}; for real values, columns = {{ imag = "" }}.'
            )

    def _note(self, table: Table, column: int) -> Array:
        """Return a column that nothing depends on, and that is therefore never refused."""
        cells = table.cells(column)
        if not are_names(cells):
            with contextlib.suppress(InputError):
                (numbers,) = table.numbers([column], self.decimal)
                is_whole = np.all(np.abs(numbers) < 2**53) and np.all(numbers % 1 == 0)
                return numbers.astype(int) if is_whole else numbers
        return np.array(list(map(as_text, cells)), dtype=object)

    def _archive(self, file: Path) -> _Contents:
        """Read arrays named like the columns. `points` may stand for the coordinates, and `values` for `value`."""
        check_archive(file, MAX_TABLE_BYTES)
        with np.load(file, allow_pickle=False) as archive:
            names = {name: name for name in archive.files}
            if "values" in names and "value" not in names and "value" not in self.columns:
                names["value"] = names.pop("values")
            arrays: dict[str, Array] = {}
            if "points" in names and "x" not in names:
                points = archive[names.pop("points")]
                if points.ndim not in (1, 2) or points[:1].size > 3:
                    raise InputError(f"{file}: points must have a row for each sensor, not the shape {points.shape}.")
                arrays = dict(zip(AXES, np.atleast_2d(points.T), strict=False))
            headings = [*arrays, *names]
            chosen = {name: headings[i] for name, i in self._positions(str(file), headings).items()}
            found = {name: arrays[key] if key in arrays else archive[names[key]] for name, key in chosen.items()}
        if self.key == "value" and not np.iscomplexobj(found["value"]):
            self._refuse_imaginary(str(file), headings)
            found = {name: array for name, array in found.items() if name not in WAVE_LABELS or name in self.columns}
        for name, array in found.items():
            if array.dtype.kind not in {"experiment": "iufU", "used": "iufb", "value": "iufc"}.get(name, "iuf"):
                raise InputError(f"{file}: {chosen[name]} must hold real numbers, not {array.dtype}.")
            array = array if array.dtype.kind == "U" else as_numbers(array)
            found[name] = array if name == "sigma" and array.ndim == 0 else np.atleast_1d(array.squeeze())
        shape = found[self.key].shape
        for name, array in found.items():
            fits = [shape[-1:]] if name in AXES else [shape] if name in _VALUES else [shape, shape[-1:], ()]
            fits = [shape, shape[:1]] if name in (*LABELS, *WAVE_LABELS) else fits
            if array.shape not in fits or array.ndim > 2:
                raise InputError(f"{file}: {chosen[name]} has the shape {array.shape}, but {self.key} has {shape}.")
        units = {name: split_heading(heading)[1] for name, heading in chosen.items()}
        return self._with_value(found, units, str(file)), str(file), None, {}


def _texts(table: Table, column: int) -> Array | None:
    """Return a column of labels as text, unless they are numbers."""
    cells = table.cells(column)
    if not are_names(cells):
        return None
    if (row := next((row for row, cell in enumerate(cells) if not str(cell).strip()), None)) is not None:
        raise InputError(f"{table.source}, row {table.rows[row][0]}: {table.headings[column]} is missing.")
    return np.array(list(map(as_text, cells)))


def _flags(table: Table, column: int, values: int | None) -> Array:
    """Read the column `used`. It may be empty only beside a missing value."""
    cells = table.cells(column)
    words = [re.sub(r"(?<=\d)[.,]0*(?:e[+-]?0+)?$", "", str(cell).strip().lower()) for cell in cells]
    for row, (word, value) in enumerate(zip(words, cells if values is None else table.cells(values), strict=True)):
        if word not in _FLAGS and not (is_missing(word) and is_missing(value)):
            raise InputError(
                f"{table.source}, row {table.rows[row][0]}, column {table.headings[column]!r}: {word[:40]!r} does not "
                'say whether the value is used. Write 1 or 0, or ignore the column with columns = { used = "" }.'
            )
    return np.array([_FLAGS.get(word, True) for word in words])


def _check_units(table: Table, positions: Mapping[str, int]) -> None:
    """Nothing is converted, so columns that are compared with each other must not state different units."""
    units = {name: table.units[i] for name, i in positions.items() if table.units[i].strip("-=")}
    for name in {"value", "sigma"} & positions.keys():
        if any(isinstance(cell, Percentage) for cell in table.cells(positions[name])):
            units[name] = "%"
    value = next((name for name in _VALUES if name in positions), "value")
    if _RELATIVE.match(units.get("sigma", "")):
        units.setdefault(value, "absolute units")
    for first, second in ("x", "y"), ("x", "z"), ("real", "imag"), (value, "sigma"):
        if first in units and units.get(second, units[first]) != units[first]:
            raise InputError(
                f"{table.source}: {first} is in {units[first]}, but {second} is in {units[second]}. "
                "Units are not converted, so give both in the same."
            )
