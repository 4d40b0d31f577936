"""The unified data format of BERT and pyGIMLi.

A file has a list of electrodes, one of readings, and perhaps one of topography. Each list is its length, perhaps a
comment that names its columns, and its rows.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import dropwhile

import numpy as np

from inversion.errors import InputError
from inversion.io.surveys.survey import HEIGHTS, ROLES, Survey, converted_readings, in_si, known_columns
from inversion.io.tables.columns import split_heading
from inversion.io.tables.numerals import is_missing, is_number, parse_columns
from inversion.linalg.layout import Array

_COORDINATES = ("x", "y", "z", "h", "d")  # h is a height over a distance along the ground, and d a depth
_VERTICAL = dict.fromkeys(HEIGHTS, "z") | {"depth": "d"}
_UNNAMED_POINTS = {1: ["x"], 2: ["x", "z"], 3: ["x", "y", "z"]}
_UNNAMED_READINGS = [*ROLES, "rhoa", "err"]
_OF_PYGIMLI = {"rs": "rho_a", "rhos": "rho_a", "imp": "resistance", "u/i": "resistance"}  # not for plain tables
_WORD = re.compile(r"[^\s,;]+(?:\s+(?:\([^)]*\)|\[[^]]*\]))?")  # a unit in brackets belongs to its name


@dataclass
class _Line:
    """A line with numbers, and the comments between it and the next, each split into words."""

    number: int
    cells: list[str]
    comments: list[list[str]] = field(default_factory=list)


@dataclass(frozen=True)
class _List:
    """The rows of one list, and the line that gives its length."""

    source: str
    head: _Line
    rows: list[_Line]

    def headings(self, is_name: Callable[[str], bool]) -> list[str]:
        """Return the comment with the most names of columns, if any has two. Remarks may follow the names."""
        width = len(self.rows[0].cells)
        words = max((words[:width] for words in self.head.comments), key=lambda w: sum(map(is_name, w)), default=[])
        return words + ["-"] * (width - len(words)) if sum(map(is_name, words)) >= min(width, 2) else []

    def numbers(self, headings: list[str], wanted: Mapping[str, int], decimal: str | None) -> dict[str, Array]:
        """Return the columns at the `wanted` positions."""
        for row in self.rows:
            if len(row.cells) != len(headings):
                raise InputError(
                    f"{self.source}, row {row.number}: {len(row.cells)} entries, but the columns are "
                    f"{' '.join(headings)}. Correct the row, or the length of the list in row {self.head.number}."
                )
        positions = list(wanted.values())

        def where(column: int, row: int) -> str:
            return f"{self.source}, row {self.rows[row].number}, column {headings[positions[column]]!r}"

        columns = [[row.cells[position] for row in self.rows] for position in positions]
        return dict(zip(wanted, parse_columns(columns, where, decimal), strict=True))


def is_unified(text: str) -> bool:
    """Say whether a text begins with the length of a list, or has a whole list further down.

    Read as a table, such a file would give the electrodes' numbers as their positions.
    """
    length = rows = 0
    for index, line in enumerate(_lines(text)):
        if not _is_length(line):
            rows += is_number(line.cells[0])
        elif index == 0 or 0 < length == rows:
            return True
        else:
            length, rows = int(line.cells[0]), 0
    return 0 < length == rows


def parse_unified(source: str, text: str, renamed: Mapping[str, str], decimal: str | None) -> Survey:
    """Return the survey in a text. `renamed` has the file's own names for columns of readings."""
    lines = list(dropwhile(lambda line: not is_number(line.cells[0]), _lines(text)))  # a title without its #
    electrodes, lines = _take(source, lines, "electrodes")
    data, lines = _take(source, lines, "readings")
    positions, along_ground = _points(electrodes, decimal)
    topography = np.zeros((0, 3))
    if lines and lines[0].cells != ["0"]:
        heights, _ = _take(source, lines, "points of topography")
        topography, taped = _points(heights, decimal)
        along_ground |= taped and not positions[:, 1:].any()

    roles = {*ROLES, "c1", "c2", "p1", "p2", *(heading.casefold() for heading in renamed.values())}
    headings = data.headings(lambda word: word.casefold() in roles) or _UNNAMED_READINGS[: len(data.rows[0].cells)]
    headings = [word if word.casefold() in roles else _OF_PYGIMLI.get(word.casefold(), word) for word in headings]
    wanted = known_columns(source, headings, renamed)
    for role in {"a", "m"} - wanted.keys():
        raise InputError(f"{source}: the readings have no column {role!r}. Name them below their count: # a b m n rhoa")
    columns = data.numbers(headings, wanted, decimal)
    units = {name: split_heading(headings[position])[1] for name, position in wanted.items()}
    return Survey(
        positions,
        np.column_stack([columns.get(role, np.zeros(len(data.rows))) for role in ROLES]),
        converted_readings(source, columns, units),
        topography=topography,
        along_ground=along_ground,
        source=source,
        rows=np.array([row.number for row in data.rows]),
    )


def format_unified(survey: Survey) -> str:
    """Return the text of a survey's file."""
    height = "h" if survey.along_ground else "z"

    def points(rows: Array, what: str) -> list[str]:
        names, rows = (f"x y {height}", rows) if rows[:, 1].any() else (f"x {height}", rows[:, ::2])
        return [f"{len(rows)} # {what}", f"# {names}", *(" ".join(f"{c:.12g}" for c in row) for row in rows)]

    lines = points(survey.electrodes, "electrodes")
    lines += [f"{len(survey.quadrupoles)} # readings", f"# {' '.join([*ROLES, *survey.readings])}"]
    for numbers, *values in zip(survey.quadrupoles, *survey.readings.values(), strict=True):
        lines.append(" ".join([*map(str, numbers), *(f"{value:.6g}" for value in values)]))
    lines += points(survey.topography, "points of topography") if len(survey.topography) else []
    return "\n".join(lines) + "\n"


def _lines(text: str) -> Iterator[_Line]:
    """Yield the lines that hold numbers. Their comments are complete once the next has been read."""
    last = _Line(0, [])
    for number, line in enumerate(text.split("\n"), 1):
        content, *comments = line.replace('"', "").split("#")
        cells = [cell.strip(",") for cell in content.replace(";", " ").split() if cell.strip(",")]
        if len(cells) == 1 and "," in cells[0]:
            cells = cells[0].split(",")
        if cells:
            last = _Line(number, cells)
            yield last
        last.comments += [_WORD.findall(comment) for comment in comments]


def _is_length(line: _Line) -> bool:
    return len(line.cells) == 1 and line.cells[0].isdecimal()


def _take(source: str, lines: list[_Line], what: str) -> tuple[_List, list[_Line]]:
    """Split off the first list."""
    if not lines:
        raise InputError(f"{source} ends before the number of {what}. Is it cut short?")
    head = lines[0]
    if not _is_length(head) or not (count := int(head.cells[0])):
        raise InputError(f"{source}, row {head.number}: expected the number of {what}, not {' '.join(head.cells)!r}.")
    rows = lines[1:]
    if rows and not any(is_number(cell) or is_missing(cell) for cell in rows[0].cells):  # names without their #
        names = rows.pop(0)
        head.comments += [names.cells, *names.comments]
    found = min(count, len(rows))
    if rows and len(rows[0].cells) > 1:
        found = next((index for index, row in enumerate(rows) if _is_length(row)), len(rows))
    if found != count:
        raise InputError(f"{source}, row {head.number}: {count} {what} are announced, but {found} follow. Correct it.")
    return _List(source, head, rows[:count]), rows[count:]


def _points(points: _List, decimal: str | None) -> tuple[Array, bool]:
    """Return x, y and z of each row, and whether x runs along the ground."""
    source, width = points.source, len(points.rows[0].cells)
    headings = points.headings(lambda word: split_heading(word)[0] in (*_COORDINATES, *_VERTICAL))
    headings = headings or _UNNAMED_POINTS[min(width, 3)]
    names, units = zip(*map(split_heading, headings), strict=True)
    if not {"z", "h", "d"} & set(names):
        names = tuple(_VERTICAL.get(name, name) for name in names)
    wanted = {name: names.index(name) for name in _COORDINATES if name in names}
    columns = points.numbers(headings, wanted, decimal)
    for name, values in columns.items():
        for row in np.flatnonzero(~np.isfinite(values)):
            raise InputError(f"{source}, row {points.rows[row].number}: {name} is missing or infinite.")
        columns[name] = in_si(source, "length", values, units[wanted[name]])
    x, y, z, h, d = (columns.get(name, np.zeros(len(points.rows))) for name in _COORDINATES)
    return np.column_stack([x, y, z + h - d]), "h" in columns and not (y.any() or d.any())
