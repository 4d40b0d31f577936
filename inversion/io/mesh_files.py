"""Read Gmsh and VTK files through meshio."""

from __future__ import annotations

import base64
import contextlib
import io
import itertools
import re
import struct
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from inversion.errors import InputError
from inversion.io.mesh_data import SHAPES, Groups, MeshData, Shape, check_nodes
from inversion.io.text import read_text
from inversion.linalg.layout import Array

GROUP_FIELDS = ("gmsh:physical", "materialids", "cellentityids", "name_to_read", "cell_tags", "subdomains", "region")
"""Cell fields that number the regions in files without physical groups, in lower case."""

_KINDS = {"vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}
_KINDS |= {"edge": "interval", "tri": "triangle", "tet": "tetrahedron", "hex": "hexahedron"}

Names = Mapping[int, Mapping[str, int]]


def read_gmsh(path: Path) -> MeshData:
    """Read a Gmsh file.

    meshio keeps one group for each entity and one dimension for each name, and fails if only some entities are in
    groups. So the two sections that define the groups are read here, and meshio gets a copy without them.
    """
    raw = path.read_bytes()
    if not re.search(rb"\$MeshFormat\s+\S+ 1 ", raw[:10_000]):
        raw = read_text(path).lstrip().encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", raw[:10_000])
    if not header:
        raise InputError(f"{path} is not a Gmsh mesh: it does not begin with $MeshFormat.")
    if b"$EndElements" not in raw:
        raise InputError(f"{path} ends before its list of elements does. Copy or export it again.")
    if b"$PartitionedEntities" in raw:
        raise InputError(f"{path} is partitioned. Save it from Gmsh in one piece: it is partitioned when it is read.")
    raw, section = _cut(raw, b"PhysicalNames")
    names: dict[int, dict[str, int]] = {}
    for dim, number, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', section.decode(errors="replace")):
        names.setdefault(int(dim), {})[name] = int(number)
    raw, section = (raw, b"") if header[1] == b"4.0" else _cut(raw, b"Entities")
    mesh = _through_meshio(path, "gmsh", raw)
    if not section:
        return _convert(path, mesh, _numbers_from_field(mesh, zero_is_none=True), names)
    groups = _entity_groups(section, header[2] == b"1", int(header[3]))
    numbers = [
        [np.full(len(block), number) for number in groups.get((block.dim, int(entity[0])), [])] if len(block) else []
        for block, entity in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True)
    ]
    return _convert(path, mesh, numbers, names)


def read_with_meshio(path: Path, module: str) -> MeshData:
    """Read a file with one of meshio's modules, and take groups from a cell field in `GROUP_FIELDS`."""
    mesh = _through_meshio(path, module, _inline_vtu(path.read_bytes()) if module == "vtu" else None)
    names: dict[int, dict[str, int]] = {}
    for name, value in mesh.field_data.items():  # where meshio puts Gmsh's names when it converts a file
        if np.shape(value) == (2,):
            names.setdefault(int(value[1]), {})[name] = int(value[0])
    return _convert(path, mesh, _numbers_from_field(mesh, zero_is_none=False), names)


def shape_of(path: Path, kind: str, nodes: int) -> Shape:
    """Return the shape of a cell type as meshio or XDMF names it, or refuse it."""
    stem = re.sub(r"^vtk_lagrange_|^poly(?=line|vertex)|_?\d+$", "", kind.lower())
    shape = SHAPES.get(_KINDS.get(stem, stem))
    if shape is None or nodes not in (shape.vertices, shape.vertices + shape.edges, shape.quadratic_nodes):
        raise InputError(
            f"{path} has cells of type {kind} with {nodes} nodes. Use intervals, triangles, quadrilaterals, "
            "tetrahedra or hexahedra, of first or second order."
        )
    return shape


def _through_meshio(path: Path, module: str, content: bytes | None = None) -> Any:
    """Read a file, or else `content` in its place."""
    import meshio

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        if content is not None:
            path = Path(folder, path.name)
            path.write_bytes(content)
        # meshio.read prints its errors and ends the process, whereas the readers of the single formats raise them.
        return getattr(meshio, module).read(str(path))


def _inline_vtu(raw: bytes) -> bytes | None:
    """Move appended data, which is how ParaView saves, into the arrays' own elements.

    meshio mixes up the offsets of raw data, and decodes base64 data in a way that recent Pythons refuse.
    """
    start = re.search(rb"<AppendedData([^>]*)>\s*_", raw)
    if not start:
        return None
    root = ElementTree.fromstring(raw[: start.start()] + b"</VTKFile>")
    data = raw[start.end() : raw.rindex(b"</AppendedData>")]
    arrays = [array for array in root.iter("DataArray") if array.get("format") == "appended"]
    offsets = sorted({int(array.attrib["offset"]) for array in arrays})
    blocks = {first: data[first:last] for first, last in itertools.pairwise([*offsets, len(data)])}
    word = 8 if root.get("header_type") == "UInt64" else 4
    for array in arrays:
        block = blocks[int(array.attrib.pop("offset"))]
        if b"base64" not in start[1]:  # the header of compressed data is encoded apart from it
            count = int.from_bytes(block[:word], "big" if root.get("byte_order") == "BigEndian" else "little")
            header = (3 + count) * word if "compressor" in root.attrib else 0
            block = base64.b64encode(block[:header]) + base64.b64encode(block[header:])
        array.set("format", "binary")
        array.text = block.decode().strip()
    return ElementTree.tostring(root)


def _convert(path: Path, mesh: Any, numbers: list[list[Array]], names: Names) -> MeshData:
    """Keep the cells of the highest dimension. `numbers` has, for each block, any number of arrays of groups."""
    blocks = [(block, tags) for block, tags in zip(mesh.cells, numbers, strict=True) if len(block)]
    top = max((block.dim for block, _ in blocks), default=0)
    if top == 0:
        raise InputError(f"{path} has no cells. In Gmsh, mesh the geometry before you save it.")
    kinds = sorted({block.type for block, _ in blocks if block.dim == top})
    if len(kinds) > 1:
        raise InputError(f"{path} mixes cells of the types {', '.join(kinds)}. Mesh it with one type.")
    cells = np.vstack([block.data for block, _ in blocks if block.dim == top])
    shape = shape_of(path, kinds[0], cells.shape[1])
    if kinds[0].startswith("VTK") and cells.shape[1] == 27:
        raise InputError(f"{path} has Lagrange hexahedra, whose node order depends on VTK's version. Use XDMF or Gmsh.")
    groups = {}
    for part in (shape, SHAPES[shape.facet]):
        tagged = [(block.data, tag) for block, tags in blocks if block.dim == part.dim for tag in tags]
        if tagged:
            entities = part.from_vtk(np.vstack([nodes[:, : part.vertices] for nodes, _ in tagged]))
            tags = np.ma.concatenate([tag for _, tag in tagged])
            entities = check_nodes(path, entities[~np.ma.getmaskarray(tags)], len(mesh.points))
            groups[part.dim] = Groups(entities, tags.compressed().astype(np.int32), names.get(part.dim, {}))
    cells = shape.from_vtk(check_nodes(path, cells, len(mesh.points)))
    return MeshData(shape, np.asarray(mesh.points, dtype=float), cells, groups).tidied()


def _numbers_from_field(mesh: Any, zero_is_none: bool) -> list[list[Array]]:
    fields = {name.lower(): blocks for name, blocks in mesh.cell_data.items()}
    for name in GROUP_FIELDS:
        if name in fields and all(np.array_equal(tags, np.rint(tags)) for tags in fields[name]):
            blocks = [np.ravel(tags) for tags in fields[name]]
            return [[np.ma.masked_equal(tags, 0) if zero_is_none else tags] for tags in blocks]
    return [[] for _ in mesh.cells]


def _cut(raw: bytes, name: bytes) -> tuple[bytes, bytes]:
    """Return a Gmsh file without one of its sections, and that section's content."""
    before, found, rest = raw.partition(b"$" + name)
    content, _, after = rest.partition(b"$End" + name)
    return (before + after.lstrip(), content.partition(b"\n")[2]) if found else (raw, b"")


def _entity_groups(section: bytes, binary: bool, size: int) -> dict[tuple[int, int], list[int]]:
    """Return the physical groups of each geometric entity, by its dimension and number, from a 4.1 file."""
    stream, words = io.BytesIO(section), iter([] if binary else section.split())

    def take(code: str) -> Any:
        if binary:
            return struct.unpack(code, stream.read(struct.calcsize(code)))[0]
        return (float if code == "d" else int)(next(words))

    count = "Q" if size == 8 else "I"
    groups = {}
    for dim, entities in enumerate([take(count) for _ in range(4)]):
        for _ in range(entities):
            entity = take("i")
            for _ in range(6 if dim else 3):  # its bounding box
                take("d")
            groups[dim, entity] = [abs(take("i")) for _ in range(take(count))]  # the sign is an orientation
            for _ in range(take(count) if dim else 0):  # its boundary
                take("i")
    return groups
