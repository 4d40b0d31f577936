"""Read and write tables of measurements."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from inversion.core.measurements import Measurements
from inversion.errors import InputError
from inversion.io.tables.columns import NoColumnError
from inversion.io.tables.complex_values import SPELLINGS, WAVE_LABELS
from inversion.io.tables.from_archive import from_archive
from inversion.io.tables.from_table import from_table
from inversion.io.tables.request import KNOWN, VALUES, Request
from inversion.io.tables.rows import MAX_TABLE_BYTES
from inversion.io.tables.writing import AXES, LABELS, tabulate, write_table
from inversion.io.text import reading
from inversion.parallel import on_root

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
    request = Request(path, ("value",), columns or {}, ignored, decimal, encoding, sheet, phase_unit)
    return on_root(comm, lambda: _read_any_spelling(request, sigma))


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
    ignored = VALUES if sigma is None else (*VALUES, "sigma")
    request = Request(path, ("x",), columns or {}, ignored, decimal, encoding, sheet, phase_unit)
    return on_root(comm, lambda: _read(request, sigma))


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


def _read_any_spelling(request: Request, sigma: Any) -> Measurements:
    """Read the values in the way that `columns` asks for, or else in the first way that the file has."""
    asked = [spelling for spelling in SPELLINGS if any(request.columns.get(name) for name in spelling)]
    if len(asked) > 1:
        raise InputError("columns: give either value, or real and imag, or amplitude and phase.")
    failures = []
    for spelling in asked or SPELLINGS:
        try:
            return _read(replace(request, required=spelling), sigma)
        except NoColumnError as failure:
            failures.append(failure)
    hint = "" if asked else " Complex values need the columns real and imag, or amplitude and phase."
    raise InputError(f"{str(failures[0]).rstrip('.')}.{hint}")


def _read(request: Request, sigma: Any) -> Measurements:
    if unknown := [name for name in request.columns if name not in KNOWN]:
        raise InputError(
            f"columns: {unknown[0]!r} is not one of {', '.join(KNOWN)}. The file's own name goes on the right, "
            "as in value = 'head'."
        )
    if blank := [name for name in request.required if request.columns.get(name) == ""]:
        raise InputError(f"columns: {blank[0]!r} cannot be left out.")
    with reading(request.path, "a table", MAX_TABLE_BYTES) as file:
        found, source, rows, notes = (from_archive if file.suffix.lower() == ".npz" else from_table)(request, file)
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
