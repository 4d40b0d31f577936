"""Read a matrix or a vector from NumPy, SciPy, Matrix Market, MATLAB and text files."""

from __future__ import annotations

import contextlib
import gzip
import io
import itertools
import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from inversion.errors import InputError
from inversion.io.tables.numerals import Cell, is_missing, is_number, parse_columns
from inversion.io.tables.rows import check_archive, split_lines, without_comments
from inversion.io.text import read_text, reading
from inversion.linalg.layout import Array
from inversion.parallel import on_root

MAX_BYTES = 16_000_000_000
"""For the formats that are read into memory, which are all but .npy."""

_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")
_INFINITE = re.compile(r"[+-]?inf(inity)?$|#", re.IGNORECASE)

Shapes = Mapping[str, tuple[int, ...]]


def read_matrix(
    path: str | os.PathLike[str], variable: str | None = None, *, decimal: str | None = None
) -> Array | scipy.sparse.csr_array:
    """Return a real matrix, dense or sparse as it was saved. An .npy file of doubles is mapped, not loaded.

    Args:
        path: An .npy, .npz, .mtx or .mat file, or delimited text.
        variable: The name of the matrix in a file that has several.
        decimal: "." or ",", for a text file whose numbers do not show which it is.
    """
    matrix = _read(path, variable, decimal, "matrix", lambda shape: len(shape) == 2 and min(shape) > 1)
    if matrix.ndim != 2:
        raise InputError(f"{path} holds an array of shape {matrix.shape}, not a matrix.")
    return matrix


def read_vector(path: str | os.PathLike[str], variable: str | None = None, *, decimal: str | None = None) -> Array:
    """Like `read_matrix`, for one row or one column. The result has one dimension."""
    vector = _read(path, variable, decimal, "vector", lambda shape: np.prod(shape) == max(shape, default=0) > 1)
    if np.prod(vector.shape) != max(vector.shape, default=1):
        raise InputError(f"{path} holds an array of shape {vector.shape}, not one row or one column.")
    return np.array(vector.toarray() if scipy.sparse.issparse(vector) else vector).ravel()


def read_dense(path: Path, comm: MPI.Comm) -> Array:
    """Read a small matrix on rank 0, and give all ranks a dense copy."""
    matrix: Any = on_root(comm, lambda: read_matrix(path))
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.array(matrix)


def _read(
    path: str | os.PathLike[str], variable: str | None, decimal: str | None, kind: str, fits: Callable[[Any], bool]
) -> Any:
    def choose(shapes: Shapes) -> str:
        candidates = [key for key in shapes if fits(shapes[key])] or list(shapes)
        if variable in shapes or (variable is None and len(candidates) == 1):
            return variable or candidates[0]
        listed = ", ".join(f"{key} {shape}" for key, shape in shapes.items())
        if not shapes:
            raise InputError(f"{path} holds no array of numbers. Save the {kind} as a variable of its own.")
        problem = f"has no array {variable!r}" if variable else f"holds more than one {kind}"
        raise InputError(f"{path} {problem}. Set `variable` to one of: {listed}.")

    suffix = Path(path).name.lower().removesuffix(".gz").rpartition(".")[2]
    if variable is not None and suffix not in ("npz", "mat"):
        raise InputError(f"{path} holds one array without a name, so leave out `variable`.")
    with reading(path, f"a {kind}", np.inf if suffix == "npy" else MAX_BYTES) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*spmatrix")  # either kind of sparse result will do
        match suffix:
            case "npy":
                array: Any = np.lib.format.open_memmap(file, mode="r")
            case "npz":
                array = _from_archive(file, choose)
            case "mat":
                array = _from_matlab(file, choose)
            case "mtx" | "mm":
                array = _from_matrix_market(file)
            case _:
                array = _from_text(file, decimal)
        return _checked(file, array)


def _checked(path: Path, array: Any) -> Any:
    if array.dtype.kind == "c" or array.dtype.names == ("real", "imag"):
        raise InputError(f"{path} holds complex numbers. Stack the real and the imaginary parts as real rows.")
    if array.dtype.kind not in "biuf" or 0 in array.shape:
        raise InputError(f"{path} holds no numbers, but an array of {array.dtype} with shape {array.shape}.")
    if scipy.sparse.issparse(array):
        if hasattr(array, "check_format"):
            array.check_format()  # an index out of range would crash the first product
        array = scipy.sparse.csr_array(array, dtype=float)
        bad = np.flatnonzero(~np.isfinite(array.data))
        place = (np.searchsorted(array.indptr, bad[0], side="right") - 1, array.indices[bad[0]]) if len(bad) else None
    else:
        array = array.astype(float, copy=False)
        finite = np.isfinite([array.min(), array.max()]).all()  # without a temporary of the matrix's size
        place = None if finite else tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
    if place is not None:
        position = ", ".join(f"{axis} {index + 1}" for axis, index in zip(("row", "column"), place, strict=False))
        raise InputError(f"{path}: the entry in {position} is missing, NaN or infinite.")
    return array


def _from_archive(path: Path, choose: Callable[[Shapes], str]) -> Any:
    check_archive(path, MAX_BYTES)
    with np.load(path, allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive.files):
            return scipy.sparse.load_npz(path)
        arrays = {}
        for key in archive.files:
            with contextlib.suppress(ValueError):  # pickled objects are never loaded
                arrays[key] = archive[key]
    return arrays[choose({key: array.shape for key, array in arrays.items() if array.dtype.kind in "biufc"})]


def _from_matlab(path: Path, choose: Callable[[Shapes], str]) -> Any:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        variables = scipy.io.whosmat(path)
        name = choose({key: shape for key, shape, kind in variables if kind.startswith(_MATLAB_NUMBERS)})
        return scipy.io.loadmat(path, variable_names=[name])[name]
    with h5py.File(path, "r", locking=False) as file:  # version 7.3, which stores columns first
        shapes = {}
        for key, item in file.items():
            kind = np.bytes_(item.attrs.get("MATLAB_class", "")).decode()
            if "MATLAB_sparse" in item.attrs:
                shapes[key] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            elif kind.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs:
                shapes[key] = item.shape[::-1]
        item = file[name := choose(shapes)]
        if isinstance(item, h5py.Dataset):
            return item[()].T
        if "data" not in item:
            return scipy.sparse.csr_array(shapes[name])
        if item["data"].dtype.names:
            return item["data"][()]  # complex, and refused as such
        return scipy.sparse.csc_array((item["data"][()], item["ir"][()], item["jc"][()]), shape=shapes[name])


def _from_matrix_market(path: Path) -> Any:
    """SciPy's reader stops silently at the first odd character of a number, as in 1D3, 0.1-100 or an integer 1.5."""
    import scipy.io

    text = gzip.decompress(path.read_bytes()).decode("latin-1") if path.suffix == ".gz" else read_text(path)
    banner, _, body = text.lstrip().partition("\n")
    body = re.sub(r"(?m)^[ \t]*%.*", "", body).replace("D", "e").replace("d", "e")
    if odd := re.search(r"[^-+.eE0-9 \t\r\n]", body) or re.search(r"[-+](?<=[-+.0-9].)", body):
        line = body.count("\n", 0, odd.start())
        shown = body.split("\n", line + 1)[line].strip()[:80]
        raise InputError(f"{path}, line {line + 2}: in {shown!r}, write finite numbers like 0.5 or 1e-3.")
    _require_whole_entries(path, banner.lower().split(), body)
    banner = re.sub(r"(?i)\S*integer", "real", banner)
    content = re.sub(r"\+(?<![eE].)", "", body).strip().encode() + b"\n"  # SciPy refuses a leading plus

    def read(banner: str) -> Any:
        return scipy.io.mmread(io.BytesIO(f"{banner}\n".encode() + content))

    general = re.sub(r"(?i)\S*symmetric|hermitian", "general", banner)
    if general != banner and "coordinate" in banner.lower():
        _refuse_mirrored(path, read(general))
    return read(banner)


def _refuse_mirrored(path: Path, listed: Any) -> None:
    """SciPy adds the mirror image of each entry of a symmetric file, and so doubles those that it lists twice."""
    below, above = scipy.sparse.tril(listed, -1) != 0, scipy.sparse.triu(listed, 1) != 0
    for row, column in zip(*below.multiply(above.T).nonzero(), strict=True):
        raise InputError(
            f"{path} lists both the entries ({row + 1}, {column + 1}) and ({column + 1}, {row + 1}), but its first "
            "line says that one follows from the other. Write `general` there, or list only the lower triangle."
        )


def _require_whole_entries(path: Path, banner: list[str], body: str) -> None:
    """Refuse a line with more or fewer numbers than the banner promises, or with one that SciPy would cut short."""
    is_sparse = "coordinate" in banner
    indices, values = 2 * is_sparse, 0 if "pattern" in banner else 2 if "complex" in banner else 1
    whole, real = r"\+?\d++[ \t\r]*+", r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?(?!\S)[ \t\r]*+"
    sizes = re.match(rf"\s*(?:{whole}){{{2 + is_sparse}}}(?:\n|$)", body)
    entry = rf"(?:\+?\d++[ \t\r]++|\+?\d++$){{{indices}}}(?:{real}){{{values}}}"
    wrong = re.compile(rf"(?m)^(?![ \t\r]*+(?:{entry})?$)" if sizes else r"\S").search(
        body, sizes.end() if sizes else 0
    )
    if wrong:
        line, shown = body.count("\n", 0, wrong.start()) + 2, body[wrong.start() :][:80].partition("\n")[0].strip()
        parts = ["a row and a column"] * is_sparse + [f"{values} number{'s' * (values > 1)}"] * (values > 0)
        needed = ", then ".join(parts) if sizes else f"the matrix's {2 + is_sparse} sizes"
        raise InputError(f"{path}, line {line}: {shown!r} must be {needed}, as the first line says.")


def _from_text(path: Path, decimal: str | None) -> Array:
    """Read rows of numbers, below any title or header."""
    lines = without_comments(read_text(path).split("\n"))
    last = next((line.strip(" ") for line in reversed(lines) if re.search(r"\d", line)), "")
    spaced = decimal == "," or re.search(r"[^\s,] +[^\s,]", last.partition(" # ")[0])
    delimiter = next((mark for mark in ";\t|" if mark in last.rstrip(";\t")), " " if spaced or "," not in last else ",")
    split = split_lines(path, [line.rstrip(" \t,;") for line in lines], delimiter)
    rows = list(itertools.dropwhile(lambda row: not _is_data(row[1]), split))
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Other formats must end in .npy, .npz, .mtx or .mat.")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(f"{path}, row {number}: {len(cells)} entries, but row {rows[0][0]} has {len(rows[0][1])}.")
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    numbers = parse_columns(
        columns, lambda j, i: f"{path}, row {rows[i][0]}, column {j + 1}", decimal, delimiter == ";"
    )
    return np.column_stack(numbers)


def _is_data(cells: list[Cell]) -> bool:
    """Whether a row is data, if perhaps with a mistake, and not a title or a header."""
    first = is_number(cells[0]) or (is_missing(cells[0]) and cells[0] != "")
    return first or 2 * sum(map(is_number, cells)) > len(cells) or _INFINITE.match(str(cells[0])) is not None
