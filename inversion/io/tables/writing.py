"""Write tables of data as CSV files."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from inversion.core.measurements import Measurements
from inversion.io.files import replacing
from inversion.io.tables.columns import matching
from inversion.io.tables.labels import marked
from inversion.linalg.layout import Array

AXES = ("x", "y", "z")
LABELS = ("time", "experiment")
COLUMNS = (*AXES, *LABELS, "value", "sigma", "used")

_SEPARATOR = re.compile(r'[",;|\t\r\n]')  # of any spreadsheet, whatever its language


def write_table(path: Path, table: Mapping[str, Array]) -> None:
    """Write columns of equal length. The file takes the place of an earlier one only once it is complete."""
    rows = [list(map(_cell, table)), *zip(*map(_cells, table.values()), strict=True)]
    with replacing(path) as file:
        file.writelines(f"{','.join(row)}\n".encode(errors="replace") for row in rows)


def _cells(column: Array) -> list[str]:
    if column.dtype.kind == "c":
        return [f"({z.real}{z.imag:+}j)" for z in column.tolist()]
    if column.dtype.kind in "biuf":
        return list(map(str, (column.astype(int) if column.dtype == bool else column).tolist()))
    return list(map(functools.lru_cache(typed=True)(_cell), column.tolist()))


def _cell(entry: Any) -> str:
    if isinstance(entry, Real):
        return str(entry)
    text = marked(entry.decode(errors="replace") if isinstance(entry, bytes) else str(entry))
    return '"' + text.replace('"', '""') + '"' if _SEPARATOR.search(text) else text


def tabulate(
    data: Measurements,
    numbers: Mapping[str, Any],
    sensors: Array | None = None,
    labels: Mapping[str, Array] | None = None,
) -> dict[str, Array]:
    """Return columns with an entry for each value: coordinates, labels, `numbers` and notes.

    Args:
        sensors: The model's position of each value, and `labels` its labels, for data that lack them. Without any
            labels, rows of values are numbered from 1, as models number their experiments.
    """
    shape = data.values.shape
    known = [np.reshape(xyz, (len(xyz), -1)) for xyz in (data.points, sensors) if xyz is not None and len(xyz)]
    points: Any = next((xyz for size in (data.values.size, *shape[-1:]) for xyz in known if len(xyz) == size), [])
    places = {axis: _spread(column, shape) for axis, column in zip(AXES, np.transpose(points), strict=False)}
    named = {**(labels or {}), **data.columns} or ({"experiment": np.arange(shape[0]) + 1} if len(shape) == 2 else {})
    ours = {name: _spread(column, shape) for name, column in numbers.items()}
    table = dict(places)
    _add(table, named, shape, [*places, *ours])
    table |= ours
    _add(table, data.notes, shape, (*COLUMNS, "imag", "imaginary"))
    return table


def _add(table: dict[str, Array], columns: Mapping[str, Any], shape: tuple[int, ...], ours: Collection[str]) -> None:
    """Add the user's columns, under other names where theirs are taken. One that fits no axis labels no value."""
    for given, column in columns.items():
        name = " ".join(str(given).split()) or "unnamed"  # as the reader takes it
        while matching(list(table), name) or any(matching([name], word) for word in ours):
            name = f"given {name}"
        by_row = len(shape) > 1 and np.shape(column) == shape[:1]
        try:
            table[name] = _spread(np.repeat(column, np.prod(shape[1:])) if by_row else column, shape)
        except ValueError:
            continue


def _spread(column: Any, shape: tuple[int, ...]) -> Array:
    return np.ravel(column if np.size(column) == np.prod(shape) else np.broadcast_to(column, shape))
