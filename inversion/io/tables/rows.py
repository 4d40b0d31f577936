"""Split delimited text and workbooks into rows of cells."""

from __future__ import annotations

import csv
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from inversion.errors import InputError
from inversion.io.tables.numerals import Cell

MAX_TABLE_BYTES = 250_000_000

Row = tuple[int, list[Cell]]
"""The number that the user's editor shows, and the cells."""

DELIMITERS = ("\t", ";", ",", "|", " ", "  ")
"""One space stands for any white space. Two stand for wider gaps, between cells that contain spaces."""

COMMENT = re.compile(r"\s*(?!#(?:N/A|[A-Z/0]+[!?]))(?:[#%!]+|//|```)")
"""The start of a comment, as opposed to a spreadsheet's error value."""

_WORDS = {
    " ": re.compile(r'"([^"]*)"|(\S+(?:\s+(?:\([^)]*\)|\[[^]]*\]))?)'),  # a unit in brackets belongs to its name
    "  ": re.compile(r'"([^"]*)"|(\S+(?: \S+)*)'),
}
_FORMAT_TEXT = re.compile(r'"[^"]*"|\\.')  # what a number format prints as it stands


class Percentage(float):
    """A number that a workbook shows with a percent sign.

    Attributes:
        shown: What stands before the sign: a hundred times the number, unless the cell's format has the sign as text.
    """

    shown: float


def split_lines(
    path: Path,
    lines: Sequence[str],
    delimiter: str,
    first: int = 1,
    strict: bool = True,
    skip: Callable[[int, str], bool] = lambda number, line: False,
) -> Iterator[Row]:
    """Yield the rows that are not empty, counting lines from `first`. `skip` is asked about each row's first line."""
    if delimiter in _WORDS:
        for number, line in enumerate(lines, first):
            words: list[Cell] = [quoted or bare for quoted, bare in _WORDS[delimiter].findall(line.partition(" # ")[0])]
            if words and not skip(number, line):
                yield number, words
        return
    padding = re.compile(f'((?:^|[{delimiter}]) *"(?:[^"]|"")*+(?:"|$)) *')

    def tidied() -> Iterator[str]:
        for index, line in enumerate(lines, first):
            if index > number:  # within a quoted cell
                yield line + "\n"
            elif skip(index, line):
                yield ""
            else:
                yield (padding.sub(r"\1", line) if '"' in line else line) + "\n"

    reader = csv.reader(tidied(), delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = first
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield number, list(cells)
            number = first + reader.line_num
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, row {number}: check the quotation marks ({error}).") from None


def without_comments(lines: Sequence[str]) -> list[str]:
    """Empty the comment lines, so that the others keep their numbers."""
    return ["" if COMMENT.match(line) else line for line in lines]


def read_sheets(path: Path, sheet: str | int | None) -> dict[str, list[Row]]:
    """Return the rows that are not empty of one sheet, by its name or its position from 1, or of all visible ones."""
    import openpyxl

    check_archive(path, MAX_TABLE_BYTES)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles and extensions
        results, formulas = (
            openpyxl.load_workbook(file, read_only=True, data_only=computed).worksheets for computed in (True, False)
        )
        sheets = {}
        for position, (page, source) in enumerate(zip(results, formulas, strict=True), 1):
            named = sheet == position or str(sheet).casefold() == page.title.casefold()
            if page.sheet_state == "visible" if sheet is None else named:
                page.reset_dimensions()  # some programs state them wrongly
                source.reset_dimensions()
                pairs = zip(page.iter_rows(), source.iter_rows(values_only=True), strict=True)
                rows = ((number, list(map(_cell, *pair))) for number, pair in enumerate(pairs, 1))
                sheets[page.title] = [row for row in rows if any(str(cell).strip() for cell in row[1])]
    if not sheets:
        raise InputError(f"{path} has no sheet {sheet!r}. Choose from {', '.join(repr(p.title) for p in results)}.")
    return sheets


def check_archive(path: Path, limit: float) -> None:
    """Refuse a workbook or a NumPy archive that unpacks to more than `limit` bytes."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limit:
        raise InputError(f"{path} unpacks to {size / 1e6:.0f} MB, and the limit is {limit / 1e6:.0f} MB.")


def _cell(result: Any, formula: object) -> Cell:
    if result.value is None:  # a formula has no result until a spreadsheet program has saved the file
        return "" if formula is None or result.data_type == "str" else f"formula never calculated: {formula}"
    if type(result.value) not in (int, float):
        return str(result.value)
    if "%" not in result.number_format:
        return float(result.value)
    number = Percentage(result.value)
    number.shown = number * (100 if "%" in _FORMAT_TEXT.sub("", result.number_format) else 1)
    return number
