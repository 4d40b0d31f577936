"""A plain table with a row for each reading, which holds the positions of its electrodes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from inversion.errors import InputError
from inversion.io.surveys.survey import HEIGHTS, READINGS, ROLES, Survey, converted_readings, in_si, known_columns
from inversion.io.tables.columns import NoColumnError, Table, read_table, split_heading
from inversion.io.tables.numerals import Cell
from inversion.io.tables.rows import Percentage
from inversion.linalg.layout import Array

POSITIONS = tuple(role + axis for role in ROLES for axis in "xyz")

_ALIASES = dict(zip(ROLES, ("c1", "c2", "p1", "p2"), strict=True))
_SPELLINGS = ("{role}{axis}", "{axis}{role}", "{role}_{axis}", "{axis}_{role}", "{role}({axis})", "{role}.{axis}")
_INFINITE = re.compile(r"\s*[+-]?(inf|infinity|\u221e)\s*", re.IGNORECASE)


def read_plain(
    path: Path, renamed: Mapping[str, str], decimal: str | None, encoding: str | None, sheet: str | int | None
) -> Survey:
    """Read the columns `ax`, `ay`, `az`, `bx` and so on; or `a`, `b`, `m`, `n` as distances along a line.

    An electrode whose position is empty or infinite is at infinity.
    """
    table = _find_table(path, renamed, encoding, sheet)
    places = _position_columns(table, renamed)
    others = ["" if position in places.values() else heading for position, heading in enumerate(table.headings)]
    found = known_columns(table.source, others, {name: renamed[name] for name in READINGS if name in renamed})
    if "r" in found and "r" not in renamed and split_heading(others[found["r"]])[0] in ("rho", "z"):
        if not found.keys() & {"rhoa", "u"}:  # only the unified format says that these are resistances
            raise InputError(f"{table.source}: name the column {others[found['r']]!r} r (ohms) or rhoa (ohm metres).")
        del found["r"]
    wanted = places | {name: position for name, position in found.items() if name in READINGS}
    _blank_infinities(table, places)
    columns = dict(zip(wanted, table.numbers(list(wanted.values()), decimal), strict=True))
    units = {name: table.units[position] for name, position in wanted.items()}
    if "err" in wanted:
        _as_shown(table.cells(wanted["err"]), columns["err"], units["err"])
    points = np.stack([_points(table, role, columns, units) for role in ROLES], axis=1)
    finite = np.isfinite(points[..., 0])
    electrodes, which = np.unique(points[finite] + 0.0, axis=0, return_inverse=True)
    quadrupoles = np.zeros(finite.shape)
    quadrupoles[finite] = which.ravel() + 1
    readings = converted_readings(table.source, columns, units)
    return Survey(electrodes, quadrupoles, readings, source=table.source, rows=table.row_numbers())


def _spellings(role: str, axis: str) -> list[str]:
    roles, axes = (role, _ALIASES[role]), (axis, *HEIGHTS) if axis == "z" else (axis,)
    return [form.format(role=one, axis=name) for one in roles for name in axes for form in _SPELLINGS]


def _find_table(path: Path, renamed: Mapping[str, str], encoding: str | None, sheet: str | int | None) -> Table:
    """Find the header by the first coordinate of electrode a, however that is spelt."""
    own = renamed.get("ax") or renamed.get("a")
    for key in [own] if own else [*_spellings("a", "x"), "a", "c1"]:
        try:
            return read_table(path, key, [key, *READINGS], encoding=encoding, sheet=sheet)
        except NoColumnError:
            continue
    raise InputError(
        f"{path} is neither in the unified data format, which begins with the number of electrodes, nor a table with "
        f"the column {own or 'ax'!r}. A table's first row could be: ax,az,bx,bz,mx,mz,nx,nz,r"
    )


def _position_columns(table: Table, renamed: Mapping[str, str]) -> dict[str, int]:
    """Return where the table has each of `POSITIONS`."""
    names = [{heading.casefold(), split_heading(heading)[0]} for heading in table.headings]

    def find(candidates: list[str]) -> int | None:
        wanted = {candidate.casefold() for candidate in candidates}
        return next((position for position, own in enumerate(names) if own & wanted), None)

    places = {name: find([renamed[name]] if name in renamed else _spellings(*name)) for name in POSITIONS}
    if places["ax"] is None:
        places |= {f"{role}x": find([renamed[role]] if role in renamed else [role, _ALIASES[role]]) for role in ROLES}
    if places["az"] is None and (depth := find(_spellings("a", "depth"))) is not None:
        raise InputError(
            f"{table.source}: {table.headings[depth]!r} counts downward. Give heights instead, as az, bz, mz and nz, "
            "which are negative below the ground."
        )
    found = {name: position for name, position in places.items() if position is not None}
    roles, axes = {"a", "m"} | {name[0] for name in found}, {"x"} | {name[1] for name in found}
    for name in POSITIONS:
        if name not in found and (renamed.get(name) or (name[0] in roles and name[1] in axes)):
            raise InputError(
                f"{table.source} has no column {renamed.get(name, name)!r}, only {', '.join(table.headings)}. "
                "Add it, or map it with `columns`."
            )
    return found


def _blank_infinities(table: Table, places: Mapping[str, int]) -> None:
    """Empty each cell that is infinite, and with it the other coordinates of its electrode."""
    for _, cells in table.rows:
        if infinite := {position for position, cell in enumerate(cells) if _INFINITE.fullmatch(str(cell))}:
            poles = {name[0] for name, position in places.items() if position in infinite}
            infinite |= {position for name, position in places.items() if name[0] in poles}
            cells[:] = ["" if position in infinite else cell for position, cell in enumerate(cells)]


def _as_shown(cells: list[Cell], errors: Array, unit: str) -> None:
    """Put a workbook's percentages into the unit of their heading. It stores 2% as 0.02, also under "err [%]"."""
    for row, cell in enumerate(cells):
        if isinstance(cell, Percentage):
            errors[row] = cell.shown if unit == "%" else cell.shown / 100


def _points(table: Table, role: str, columns: Mapping[str, Array], units: Mapping[str, str]) -> Array:
    """Return the position of one electrode of each reading, or NaN for infinity."""
    points = np.zeros((len(table.rows), 3))
    points[:, 0] = np.nan
    is_given = np.zeros(len(points), dtype=bool)
    for index, axis in enumerate("xyz"):
        if (name := role + axis) in columns:
            unit = "" if units[name] == axis else units[name]  # as in A(x)
            points[:, index] = in_si(table.source, "length", columns[name], unit)
            is_given |= np.isfinite(points[:, index])
    for row, index in np.argwhere(is_given[:, None] & ~np.isfinite(points)):
        raise InputError(
            f"{table.source}, row {table.rows[row][0]}: {role}{'xyz'[index]} is missing. "
            "Give it, or write inf for an electrode at infinity."
        )
    return points
