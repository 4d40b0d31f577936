"""The columns of measurements in delimited text or a workbook."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from inversion.errors import InputError
from inversion.io.tables.columns import Table, matching, read_table
from inversion.io.tables.complex_values import WAVE_LABELS, literals
from inversion.io.tables.labels import are_names, as_text
from inversion.io.tables.numerals import is_missing, is_number
from inversion.io.tables.request import VALUES, Contents, Request
from inversion.io.tables.rows import Percentage
from inversion.linalg.layout import Array

_FLAGS = dict.fromkeys(("1", "true", "yes", "y", "t"), True) | dict.fromkeys(("0", "false", "no", "n", "f"), False)
_RELATIVE = re.compile(r"%|\u2030|per ?cent|pct\b|rel(?:ative)?\b|frac")


def from_table(request: Request, file: Path) -> Contents:
    """Read the columns that are asked for, and keep the others as notes."""
    names = {name: request.columns.get(name) or name for name in request.names}
    labels = [names[name] for name in ("experiment", "used", *WAVE_LABELS)]
    table = read_table(
        file, names[request.key], names.values(), labels=labels, encoding=request.encoding, sheet=request.sheet
    )
    positions = request.positions(table.source, table.headings)
    _check_units(table, positions)
    found, units = {}, {name: table.units[i] for name, i in positions.items()}
    if "value" in positions and (values := literals(table, positions["value"])) is not None:
        found["value"] = values
    elif "value" in positions:
        request.refuse_imaginary(table.source, table.headings)
    for name in positions.keys() & WAVE_LABELS - request.columns.keys():
        if (request.key == "value" and not found) or are_names(table.cells(positions[name])):
            del positions[name]
    if (
        "time" in positions
        and "time" not in request.columns
        and not any(map(is_number, table.cells(positions["time"])))
    ):
        del positions["time"]  # dates or clock times, kept as notes
    taken = {*positions.values(), *(i for name in request.ignored for i in matching(table.headings, names[name]))}
    notes = {
        as_text(name): _note(table, i, request.decimal)
        for i, name in enumerate(table.headings)
        if name and i not in taken
    }
    if "experiment" in positions and (texts := _texts(table, positions["experiment"])) is not None:
        found["experiment"] = texts
        del positions["experiment"]
    if "used" in positions:
        found["used"] = _flags(table, positions.pop("used"), positions[request.key] if request.key != "x" else None)
    numeric = {name: i for name, i in positions.items() if name not in found}
    found |= zip(numeric, table.numbers(list(numeric.values()), request.decimal), strict=True)
    return request.with_value(found, units, table.source), table.source, table.row_numbers(), notes


def _note(table: Table, column: int, decimal: str | None) -> Array:
    """Return a column that nothing depends on, and that is therefore never refused."""
    cells = table.cells(column)
    if not are_names(cells):
        with contextlib.suppress(InputError):
            (numbers,) = table.numbers([column], decimal)
            is_whole = np.all(np.abs(numbers) < 2**53) and np.all(numbers % 1 == 0)
            return numbers.astype(int) if is_whole else numbers
    return np.array(list(map(as_text, cells)), dtype=object)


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
    value = next((name for name in VALUES if name in positions), "value")
    if _RELATIVE.match(units.get("sigma", "")):
        units.setdefault(value, "absolute units")
    for first, second in ("x", "y"), ("x", "z"), ("real", "imag"), (value, "sigma"):
        if first in units and units.get(second, units[first]) != units[first]:
            raise InputError(
                f"{table.source}: {first} is in {units[first]}, but {second} is in {units[second]}. "
                "Units are not converted, so give both in the same."
            )
