"""One atomic, versioned file of numbers, arrays and distributed vectors, which any number of ranks can read.

It is a NumPy archive. The member `contents` is JSON, in which `{"@array": name}` stands for another member and
`{"@vector": ...}` for a distributed vector. That is stored in pieces, each with the keys of its entries. Rank 0
writes one piece at a time, and each rank reads back only some, so none ever holds a whole vector.
"""

from __future__ import annotations

import io
import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from inversion.errors import InputError
from inversion.io.files import write_npz
from inversion.linalg.exchange import is_repeated, look_up
from inversion.linalg.layout import Array, Layout, by_row
from inversion.parallel import together
from inversion.solvers.base import Distributed, Stored

FORMAT_VERSION = 2
"""That of every file this version writes. Readers keep opening all earlier ones.

Format 1 differs in the keys of some entries on a mesh (see `fem.format_1`), and did not escape a name with `@`.
"""

_PIECE = 2**21  # entries
_TAG = 7301
_GUESSES = 2000  # at the keys of format 1, before the mesh counts as another
_SAME_GUESSES = 100  # after which a key that has never changed, and is not stored, shows the same


@dataclass(frozen=True, eq=False)
class StoredVector(Stored):
    """The pieces of a stored vector or block that this rank has read."""

    comm: MPI.Comm
    path: Path
    size: int
    keys: Array
    rows: Array
    version: int

    def find(self, layout: Layout) -> Array | None:
        """Return this rank's entries, or None on every rank if the vector belongs to another layout."""
        if self.size != layout.size:
            return None
        keys, signs = layout.former() if self.version == 1 else (layout.keys, np.ones(layout.local_size))
        if self._everywhere(np.array_equal(self.keys, keys)):
            return by_row(signs, self.rows).astype(self.rows.dtype)
        if self.version == 1:
            return self._migrated(layout)
        rows, found = look_up(self.comm, keys, self.keys, self.rows)
        return rows if self._everywhere(found) else None

    def read(self, layout: Layout) -> Array:
        rows = self.find(layout)
        if rows is None:
            raise InputError(
                f"{self.path} belongs to another mesh or function space: it has {self.size} values, "
                f"which are not the {layout.size} needed here."
            )
        return rows

    def _migrated(self, layout: Layout) -> Array | None:
        """Find entries that another partition has stored in format 1."""
        if not self._everywhere(~is_repeated(self.comm, self.keys)):
            raise InputError(
                f"{self.path} is of format 1, which cannot tell apart two nodes in one place, as across a crack. "
                "Open it on as many ranks as wrote it. What is saved from there opens on any number."
            )
        rows = np.zeros((layout.local_size, *self.rows.shape[1:]), dtype=self.rows.dtype)
        missing, first = np.arange(layout.local_size), layout.former().keys
        varies = np.zeros(layout.local_size, dtype=bool)
        for attempt in range(_GUESSES):
            keys, signs = layout.former(attempt)
            values, found = look_up(self.comm, keys[missing], self.keys, self.rows)
            rows[missing[found]] = by_row(signs[missing], values)[found]
            missing, varies = missing[~found], varies | (keys != first)
            if self._everywhere(len(missing) == 0):
                return rows
            if attempt >= _SAME_GUESSES and not self._everywhere(varies[missing]):
                break
        return None

    def _everywhere(self, holds: Array | bool) -> bool:
        return self.comm.allreduce(bool(np.all(holds)), MPI.LAND)


def write_archive(path: Path, comm: MPI.Comm, kind: str, contents: Mapping[str, Any]) -> None:
    """Store nested dictionaries and lists of numbers, strings, whole arrays and `Distributed` vectors.

    Raises:
        OSError: On every rank, if the file cannot be written. An earlier one then stays as it was.
    """
    whole: dict[str, Array] = {}
    pieces: dict[str, Array] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, Distributed):
            name = f"vector{len(whole)}"
            whole[name] = value.values[:0]  # gives the type and shape to a rank that reads no piece
            counts = comm.allgather(_cut(name, value, comm, pieces))
            return {"@vector": name, "size": value.layout.size, "pieces": counts}
        if isinstance(value, np.ndarray):
            whole[name := f"array{len(whole)}"] = value
            return {"@array": name}
        if isinstance(value, Mapping):
            return {re.sub("^@", "@@", str(key)): encode(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [encode(entry) for entry in value]
        return value.item() if isinstance(value, np.generic) else value

    text = json.dumps({"kind": kind, "format_version": FORMAT_VERSION, **encode(contents)})
    whole["contents"] = np.frombuffer(text.encode(), dtype=np.uint8)
    members = _funnel(comm, whole | pieces if comm.rank == 0 else pieces)
    failure = None
    if comm.rank == 0:
        try:
            write_npz(path, members)
        except Exception as error:
            failure = error
    for _ in members:  # the other ranks send here; after a failure, rank 0 still has to receive
        pass
    with together(comm):
        if failure:
            raise failure


def read_archive(path: Path, comm: MPI.Comm, kind: str) -> dict[str, Any]:
    """Return what `write_archive` was given, with a `StoredVector` for each `Distributed`."""
    with together(comm):
        try:
            with zipfile.ZipFile(path) as archive:
                text = _member(archive, "contents").tobytes()
                header = json.loads(text)
                require_known_format(path, header["format_version"])
                if header["kind"] != kind:
                    raise InputError(f"{path} holds a {header['kind']}, not a {kind}.")
                version = header["format_version"]
                return json.loads(text, object_hook=lambda entry: _decode(entry, archive, comm, path, version))
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"Cannot read the {kind} {path}: {error.strerror}.") from None
        except (zipfile.BadZipFile, EOFError, KeyError, RuntimeError, ValueError) as error:
            raise InputError(f"{path} is damaged, or is no {kind} of Inversion ({error}).") from None


def require_known_format(path: Path, version: Any) -> None:
    """Refuse a file from a later release."""
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, but this version of Inversion reads formats up to {FORMAT_VERSION}. "
            "Upgrade pde-inversion to open it."
        )


def _cut(name: str, vector: Distributed, comm: MPI.Comm, pieces: dict[str, Array]) -> int:
    """Add this rank's pieces of a vector, and return their number."""
    keys, values = vector.layout.keys, vector.values
    if vector.layout.comm.size == 1 and comm.rank > 0:
        return 0
    rows = max(1, _PIECE // max(1, int(np.prod(values.shape[1:]))))
    starts = range(0, len(keys), rows)
    for index, start in enumerate(starts):
        pieces[f"{name}/{comm.rank}/{index}/keys"] = keys[start : start + rows]
        pieces[f"{name}/{comm.rank}/{index}/values"] = values[start : start + rows]
    return len(starts)


def _funnel(comm: MPI.Comm, members: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
    """Yield every rank's members on rank 0, one at a time."""
    if comm.rank > 0:
        for member in [*members.items(), None]:
            comm.ssend(member, 0, _TAG)
        return
    yield from members.items()
    for rank in range(1, comm.size):
        while member := comm.recv(source=rank, tag=_TAG):
            yield member


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    """Read all of it first. Its checksum is compared only at its end, where a damaged header may not lead NumPy."""
    return np.load(io.BytesIO(archive.read(f"{name}.npy")))


def _decode(entry: dict[str, Any], archive: Any, comm: MPI.Comm, path: Path, version: int) -> Any:
    if isinstance(entry.get("@array"), str):
        return _member(archive, entry["@array"])
    if not isinstance(entry.get("@vector"), str):
        return entry if version == 1 else {key.removeprefix("@"): value for key, value in entry.items()}
    name, counts = entry["@vector"], entry["pieces"]
    pieces = [(rank, index) for rank, count in enumerate(counts) for index in range(count)]
    if len(counts) == comm.size:
        pieces = [piece for piece in pieces if piece[0] == comm.rank]
    else:
        pieces = pieces[comm.rank :: comm.size]
    keys = [np.zeros(0, np.uint64), *(_member(archive, f"{name}/{rank}/{index}/keys") for rank, index in pieces)]
    rows = [_member(archive, name), *(_member(archive, f"{name}/{rank}/{index}/values") for rank, index in pieces)]
    return StoredVector(comm, path, entry["size"], np.concatenate(keys), np.concatenate(rows), version)
