"""The columns of measurements in a NumPy archive."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from inversion.errors import InputError
from inversion.io.tables.columns import split_heading
from inversion.io.tables.complex_values import WAVE_LABELS
from inversion.io.tables.request import VALUES, Contents, Request
from inversion.io.tables.rows import MAX_TABLE_BYTES, check_archive
from inversion.io.tables.writing import AXES, LABELS
from inversion.linalg.complex_numbers import as_numbers
from inversion.linalg.layout import Array


def from_archive(request: Request, file: Path) -> Contents:
    """Read arrays named like the columns. `points` may stand for the coordinates, and `values` for `value`."""
    check_archive(file, MAX_TABLE_BYTES)
    with np.load(file, allow_pickle=False) as archive:
        names = {name: name for name in archive.files}
        if "values" in names and "value" not in names and "value" not in request.columns:
            names["value"] = names.pop("values")
        arrays: dict[str, Array] = {}
        if "points" in names and "x" not in names:
            points = archive[names.pop("points")]
            if points.ndim not in (1, 2) or points[:1].size > 3:
                raise InputError(f"{file}: points must have a row for each sensor, not the shape {points.shape}.")
            arrays = dict(zip(AXES, np.atleast_2d(points.T), strict=False))
        headings = [*arrays, *names]
        chosen = {name: headings[i] for name, i in request.positions(str(file), headings).items()}
        found = {name: arrays[key] if key in arrays else archive[names[key]] for name, key in chosen.items()}
    if request.key == "value" and not np.iscomplexobj(found["value"]):
        request.refuse_imaginary(str(file), headings)
        found = {name: array for name, array in found.items() if name not in WAVE_LABELS or name in request.columns}
    for name, array in found.items():
        if array.dtype.kind not in {"experiment": "iufU", "used": "iufb", "value": "iufc"}.get(name, "iuf"):
            raise InputError(f"{file}: {chosen[name]} must hold real numbers, not {array.dtype}.")
        array = array if array.dtype.kind == "U" else as_numbers(array)
        found[name] = array if name == "sigma" and array.ndim == 0 else np.atleast_1d(array.squeeze())
    shape = found[request.key].shape
    for name, array in found.items():
        fits = [shape[-1:]] if name in AXES else [shape] if name in VALUES else [shape, shape[-1:], ()]
        fits = [shape, shape[:1]] if name in (*LABELS, *WAVE_LABELS) else fits
        if array.shape not in fits or array.ndim > 2:
            raise InputError(f"{file}: {chosen[name]} has the shape {array.shape}, but {request.key} has {shape}.")
    units = {name: split_heading(heading)[1] for name, heading in chosen.items()}
    return request.with_value(found, units, str(file)), str(file), None, {}
