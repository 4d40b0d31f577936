"""Draw fields: curves, stems, maps and slices."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator

from inversion.linalg.layout import Array
from inversion.report.boundaries import Curve, Surface
from inversion.report.findings import View
from inversion.report.probes import Entries, Line, Nodes, Plane, Planes
from inversion.report.tiles import (
    BLUE,
    INK,
    LAYERS,
    LEFT,
    MUTED,
    ORANGE,
    RIGHT,
    WIDTH,
    Tile,
    describe,
    legend,
    whole_numbers,
)

BAR = 0.7
_EYES = {", from above": np.array([0.6, -1.0, 0.6]), ", from below and behind": np.array([-0.6, 1.0, -0.6])}
_MOST_SENSORS = 2000  # more would hide the field, and a sample of a grid draws stripes
_MOST_RIMS = 1000  # around more dots they would turn the map grey
_STRIP = 2.5  # the ratio of sides from which a map takes a whole row


def field_tiles(view: View, sensors: Array | None) -> list[Tile]:
    """Return the tiles of a field and of its uncertainty."""
    suffix = f": {view.name}" if view.name else ""

    def words(layer: str) -> tuple[str, str, str]:
        section, title, caption = describe(layer)
        return section, title + suffix, caption

    if isinstance(view.probe, Entries | Line | Curve):
        draw = partial(_curve, view, view.probe, sensors)
        tiles = [Tile(*words("recovered"), draw, across=1, height=3)]
        if isinstance(view.probe, Curve) and view.probe.axes is None:
            values = view.layers["recovered"]
            draw = partial(_path, view.probe.points, values, {"cmap": "viridis", **_limits(values)})
            caption = "The recovered field where it lies. The ring marks where the distance along it starts."
            tiles.append(Tile("Field", "Along the boundary" + suffix, caption, draw, height=3.6, bar=BAR))
        if "std" in view.layers:
            draw = partial(_spread, view, view.probe)
            tiles.append(Tile(*words("std"), draw))
        return tiles
    shared = _limits(*(view.layers[layer] for layer in ("truth", "recovered", "mean") if layer in view.layers))
    tiles = []
    for layer in (layer for layer in LAYERS if layer in view.layers):
        values, (section, title, caption) = view.layers[layer], words(layer)
        colours = {"cmap": "magma", **_limits(values)} if layer == "std" else {"cmap": "viridis", **shared}
        covered = layer == "mean" or (layer == "recovered" and "truth" in view.layers)
        dots = None if covered else sensors
        if isinstance(view.probe, Nodes):
            draw = partial(scatter_map, view.probe.points, values, colours)
            tiles.append(Tile(section, title, f"{caption} Its nodes, in projection.", draw, height=3.6, bar=BAR))
            continue
        if isinstance(view.probe, Surface):
            for where, eye in _EYES.items() if view.probe.axes is None else [("", None)]:
                draw = partial(_patches, view.probe, values, colours, eye)
                tiles.append(Tile(section, title + where, caption, draw, height=3.6, bar=BAR))
            continue
        assert isinstance(view.probe, Planes)
        for plane in view.probe.planes:
            near = _near(plane, dots)
            where = f", {'xyz'[plane.cut[0]]} = {_coordinate(*plane.cut[1:])}" if plane.cut else ""
            note = f" Dots mark the sensors{' near this slice' * bool(plane.cut)}." if len(near) else ""
            where += ", with the sensors" * (len(near) > 0 and not plane.cut)
            ratio = _ratio(plane.extent)
            across = 3 if plane.cut else 1 if ratio > _STRIP else 2
            height = min((WIDTH / across - LEFT - RIGHT - BAR) / min(ratio, 8), 2.6 if plane.cut else 4.6)
            draw = partial(_map, plane, values[plane.rows].reshape(plane.shape), colours, near)
            tiles.append(Tile(section, title + where, caption + note, draw, across, height, BAR))
    return tiles


def scatter_map(points: Array, values: Array, colours: dict[str, Any], ax: Axes, unit: str = "") -> None:
    """Draw coloured points, seen along the axis on which they are least spread."""
    a, b = np.sort(np.argsort(-np.ptp(points, axis=0), kind="stable")[:2])
    size = np.clip(9000 / len(points), 6, 60)
    rim = 0.2 if len(points) <= _MOST_RIMS else 0
    marks = ax.scatter(points[:, a], points[:, b], size, values, edgecolors=MUTED, linewidths=rim, **colours)
    _frame(ax, marks, (a, b), (*ax.get_xlim(), *ax.get_ylim()), unit)


def _map(plane: Plane, image: Array, colours: dict[str, Any], sensors: Array, ax: Axes) -> None:
    shown = ax.imshow(image, origin="lower", extent=plane.extent, interpolation="nearest", **colours)
    if len(sensors):
        size = np.clip(2400 / len(sensors), 1, 22)
        x, y = sensors.T
        ax.scatter(x, y, size, "white", edgecolors=INK, linewidths=size**0.5 / 8, clip_on=False, zorder=3)
    ax.set(xlim=plane.extent[:2], ylim=plane.extent[2:])
    ax.spines[:].set_visible(False)
    _frame(ax, shown, plane.axes, plane.extent)


def _path(points: Array, values: Array, colours: dict[str, Any], ax: Axes) -> None:
    """Draw a coloured curve, seen along the axis on which it is least spread."""
    a, b = np.sort(np.argsort(-np.ptp(points, axis=0), kind="stable")[:2])
    flat, means = points[:, [a, b]], (values[1:] + values[:-1]) / 2
    segments = np.stack([flat[:-1], flat[1:]], axis=1)[np.isfinite(means)]
    lines = LineCollection(list(segments), array=means[np.isfinite(means)], linewidths=5, capstyle="round")
    _colour(ax, lines, colours)
    ax.plot(*flat[0], "o", color=INK, mfc="none", ms=11)
    _frame(ax, lines, (a, b), (*ax.get_xlim(), *ax.get_ylim()))


def _patches(surface: Surface, values: Array, colours: dict[str, Any], eye: Array | None, ax: Axes) -> None:
    """Draw a surface over its two axes, or as it looks from the direction `eye`."""
    if eye is None:
        assert surface.axes is not None
        flat, order = surface.corners[..., surface.axes], np.arange(len(values))
    else:
        right = np.cross([0, 0, 1], eye)
        screen = np.array([axis / np.linalg.norm(axis) for axis in (right, np.cross(eye, right))]).T
        flat, order = surface.corners @ screen, np.argsort(surface.corners.mean(axis=1) @ eye)
    patches = PolyCollection(list(flat[order]), array=values[order], linewidths=0, antialiaseds=False)
    _colour(ax, patches, colours)
    ax.margins(0)
    ax.spines[:].set_visible(False)
    _frame(ax, patches, (0, 1) if surface.axes is None else tuple(surface.axes), (*ax.get_xlim(), *ax.get_ylim()))
    if eye is not None:
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")
        for name, direction in zip("xyz", 18 * screen, strict=True):  # the axes, in points
            arrow = {"arrowstyle": "<-", "color": MUTED, "shrinkA": 0, "shrinkB": 0}
            options: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center", "color": MUTED}
            ax.annotate(name, (-0.04, 0.02), 1.4 * direction, "axes fraction", arrowprops=arrow, **options)


def _colour(ax: Axes, collection: Collection, colours: dict[str, Any]) -> None:
    collection.set(cmap=colours["cmap"], clim=(colours["vmin"], colours["vmax"]))
    ax.add_collection(collection)
    ax.autoscale_view()


def _frame(ax: Axes, shown: Any, axes: tuple[int, int], extent: tuple[float, ...], unit: str = "") -> None:
    """Give a map true proportions unless it is very thin, its labels, and a colour bar."""
    ratio = _ratio(extent)
    drawn = float(np.clip(ratio, 1 / 4, 8))
    ax.set_aspect(ratio / drawn)
    ax.set_anchor("NW")
    stretched = [" (stretched)" * (ratio < drawn), " (stretched)" * (ratio > drawn)]
    ax.set(xlabel="xyz"[axes[0]] + stretched[0], ylabel="xyz"[axes[1]] + stretched[1])
    ax.apply_aspect()
    inches = np.array(ax.bbox.size) / ax.figure.dpi
    far = 1e4 < np.abs(extent).max() < 1e8  # map coordinates are written out
    for axis, room in ((ax.xaxis, inches[0] / (1.0 if far else 0.6)), (ax.yaxis, inches[1] / 0.5)):
        axis.set_major_locator(MaxNLocator(int(np.clip(room, 1, 8)), steps=[1, 2, 5, 10]))
    if far:
        ax.ticklabel_format(style="plain", useOffset=False)
    bar = ax.figure.colorbar(shown, cax=ax.inset_axes((1 + 0.1 / inches[0], 0, 0.13 / inches[0], 1)), label=unit)
    bar.outline.set_visible(False)
    bar.ax.yaxis.set_offset_position("left")


def _curve(view: View, probe: Entries | Line | Curve, sensors: Array | None, ax: Axes) -> None:
    x, layers = probe.positions, view.layers
    recovered, truth = layers["recovered"], layers.get("truth")
    if "lower" in layers and "upper" in layers:
        ax.fill_between(x, layers["lower"], layers["upper"], color=BLUE, alpha=0.18, lw=0, label="credible band")
    elif "std" in layers:
        middle, reach = layers.get("mean", recovered), 2 * layers["std"]
        ax.fill_between(x, middle - reach, middle + reach, color=BLUE, alpha=0.18, lw=0, label="± 2 std")
    if isinstance(probe, Entries) and (len(x) <= 24 or _is_sparse(recovered)):
        visible = np.abs(recovered) > (1e-3 * np.abs(recovered).max() if len(x) > 24 else -1)
        ax.axhline(0, color=MUTED, lw=0.7)
        ax.vlines(x[visible], 0, recovered[visible], color=BLUE, lw=1.2)
        ax.plot(x[visible], recovered[visible], "o", color=BLUE, ms=4, label="recovered")
        if truth is not None:
            visible = (truth != 0) | (len(x) <= 24)
            ax.plot(x[visible], truth[visible], "o", color=ORANGE, mfc="none", ms=8, label="truth")
        ax.xaxis.set_major_locator(whole_numbers())
    else:
        if truth is not None:
            ax.plot(x, truth, color=ORANGE, lw=1.4, label="truth")
        ax.plot(x, recovered, color=BLUE, label="recovered")
    if "mean" in layers:
        ax.plot(x, layers["mean"], "--", color=INK, lw=1, label="posterior mean")
    if sensors is not None and not isinstance(probe, Entries) and probe.axes is not None:
        places, floor = sensors[:, probe.axes[0]], np.full(len(sensors), 0.025)
        ax.plot(places, floor, "v", color=INK, ms=4, mew=0, transform=ax.get_xaxis_transform(), label="sensors")
    ax.set_xlim(x[0] - 0.015 * np.ptp(x), x[-1] + 0.015 * np.ptp(x))
    ax.margins(y=0.08)
    ax.set_xlabel(probe.label)
    legend(ax)


def _spread(view: View, probe: Entries | Line | Curve, ax: Axes) -> None:
    ax.plot(probe.positions, view.layers["std"], color=BLUE)
    ax.set(xlabel=probe.label, ylim=(0, None))
    ax.locator_params("x", nbins=6)


def _is_sparse(values: Array) -> bool:
    """Whether most entries vanish, and the others stand alone more than they form plateaus."""
    large = np.abs(values) > 1e-3 * np.abs(values).max()
    return bool(large.mean() < 0.25 and np.abs(np.diff(values)).sum() > 0.5 * np.abs(values).sum())


def _near(plane: Plane, sensors: Array | None) -> Array:
    if sensors is None or sensors.shape[1] != (3 if plane.cut else 2):
        return np.zeros((0, 2))
    if plane.cut:
        axis, value, thickness = plane.cut
        sensors = sensors[np.abs(sensors[:, axis] - value) <= 0.06 * thickness]
    sensors, (low, high) = sensors[:, plane.axes], np.reshape(plane.extent, (2, 2)).T
    margin = 0.02 * (high - low)  # the field's mesh may be only a part of the state's
    sensors = sensors[np.all((low - margin <= sensors) & (sensors <= high + margin), axis=1)]
    return sensors if len(sensors) <= _MOST_SENSORS else sensors[:0]


def _limits(*layers: Array) -> dict[str, float]:
    """Return the ends of a colour scale that holds all layers, and does not magnify rounding errors."""
    values = np.concatenate(layers)
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    margin = 0.0 if high - low > 1e-10 * abs(high) else 0.05 * abs(high) or 1.0
    return {"vmin": low - margin, "vmax": high + margin}


def _ratio(extent: tuple[float, ...]) -> float:
    return float((extent[1] - extent[0]) / (extent[3] - extent[2]))


def _coordinate(value: float, span: float) -> str:
    """Write a coordinate to about a hundredth of the mesh's size."""
    return f"{round(value, 2 - int(np.floor(np.log10(span)))) + 0.0:.10g}"
