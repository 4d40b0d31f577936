"""Draw a resistivity survey: sections and slices of the ground, and the readings as pseudosections."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from inversion.linalg.layout import Array
from inversion.report.survey import Cut, SurveyView
from inversion.report.tiles import INK, LAYERS, LEFT, RIGHT, WIDTH, Tile, describe

_BAR = 0.85  # inches
_COLOURS = "Spectral_r"
_LEAST_SPAN = 1.5  # of a colour scale, as a factor, so that uniform ground looks uniform
_QUANTITIES = {"std": "resistivity's natural logarithm", "mean": "resistivity (a geometric mean)"}


def survey_tiles(view: SurveyView) -> list[Tile]:
    """Return the tiles of the ground, and of the measured and predicted readings."""
    shown = [
        cut.layers[name][cut.opacity > 0.5]
        for cut in view.cuts
        for name in ("truth", "recovered")
        if name in cut.layers
    ]
    scale = _scale(np.exp(np.concatenate(shown)))
    tiles = []
    for name in (name for name in LAYERS if name in view.cuts[0].layers):
        section, heading, caption = describe(name, _QUANTITIES.get(name, "resistivity"))
        caption += " It fades where the data say little. Dots mark the electrodes." * (name == "recovered")
        for cut in view.cuts:
            ratio = (cut.extent[1] - cut.extent[0]) / (cut.extent[3] - cut.extent[2])
            across = (3 if cut.axes[1] == "y" else 2) if cut.where else 1 if ratio > 1.5 or len(cut.layers) == 1 else 2
            height = min((WIDTH / across - LEFT - RIGHT - _BAR) / ratio, 4.2)
            title = ", ".join(filter(None, [heading, cut.where]))
            draw = partial(_ground, cut, name, scale)
            tiles.append(Tile(section, title, caption, draw, across, max(height, 0.9), _BAR))
    scale = _scale(view.measured)
    kind = "pseudosection" if view.is_pseudosection else "readings"
    place = "its middle and its median depth" if view.is_pseudosection else "its pairs of electrodes, in their order"
    for name, values in ("Measured", view.measured), ("Predicted", view.predicted):
        caption = f"Apparent resistivities that are used, each placed by {place}."
        tiles.append(Tile("Data", f"{name} {kind}", caption, partial(_readings, view, values, scale), bar=_BAR))
    return tiles


def _scale(values: Array) -> tuple[float, float]:
    """Return the ends of a colour scale, which a few extremes do not stretch."""
    low, high = np.nanquantile(values, [0.002, 0.998])
    widening = np.sqrt(max(_LEAST_SPAN * low / high, 1))
    return low / widening, high * widening


def _ground(cut: Cut, layer: str, scale: tuple[float, float], ax: Axes) -> None:
    image = cut.layers[layer]
    style: dict[str, Any] = {"origin": "lower", "extent": cut.extent, "interpolation": "nearest"}
    if layer == "std":
        shown = ax.imshow(image, cmap="magma", norm=Normalize(0), **style)
    else:
        opacity = None if layer == "truth" else cut.opacity
        shown = ax.imshow(np.exp(image), cmap=_COLOURS, norm=LogNorm(*scale), alpha=opacity, **style)
    low, high = np.reshape(cut.extent, (2, 2)).T
    margin = 0.01 * (high - low)
    dots = cut.electrodes[np.all((low - margin <= cut.electrodes) & (cut.electrodes <= high + margin), axis=1)]
    ax.scatter(
        dots[:, 0], dots[:, 1], np.clip(600 / (len(dots) + 1), 3, 14), INK, linewidths=0, clip_on=False, zorder=3
    )
    ax.set(
        xlim=cut.extent[:2], ylim=cut.extent[2:], xlabel=f"{cut.axes[0]} (m)", ylabel=f"{cut.axes[1]} (m)", anchor="NW"
    )
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.apply_aspect()
    inches, digits = np.array(ax.bbox.size) / ax.figure.dpi, len(f"{np.abs(cut.extent[:2]).max():.0f}")
    for axis, room in (ax.xaxis, inches[0] / (0.3 + 0.1 * digits)), (ax.yaxis, inches[1] / 0.4):
        axis.set_major_locator(MaxNLocator(int(np.clip(room, 1, 10)), steps=[1, 2, 5, 10]))
    _colour_bar(ax, shown, "of ln resistivity" if layer == "std" else "\u03a9 m")


def _readings(view: SurveyView, values: Array, scale: tuple[float, float], ax: Axes) -> None:
    """Give each reading a box that reaches halfway to the next column and to the next levels."""
    x, y = view.places.T
    levels, level = np.unique(np.round(y / np.abs(y).max(), 2 if view.is_pseudosection else 9), return_inverse=True)
    levels = levels * np.abs(y).max()
    steps = np.diff(levels) if len(levels) > 1 else levels
    edges = np.concatenate([levels[:1] - steps[0] / 2, (levels[1:] + levels[:-1]) / 2, levels[-1:] + steps[-1] / 2])
    order = np.lexsort((x, level))
    gaps = np.diff(x[order])[(np.diff(level[order]) == 0) & (np.diff(x[order]) > 1e-9)]
    half = (np.median(gaps) if len(gaps) and view.is_pseudosection else 1.0) / 2
    corners = np.stack(
        [x[:, None] + half * np.array([-1, 1, 1, -1]), edges[np.add.outer(level, [0, 0, 1, 1])]], axis=-1
    )
    boxes = PolyCollection(list(corners), array=values, cmap=_COLOURS, norm=LogNorm(*scale), edgecolors="face", lw=0.2)
    ax.add_collection(boxes)
    ax.autoscale(tight=True)
    if view.is_pseudosection:
        ax.set(
            xlabel="x (m)" if len(view.cuts) == 1 else "along the fullest line (m)",
            ylabel="median depth (m)",
            ylim=(edges[-1], 0),
        )
    else:
        ax.set(xlabel="pair a b", ylabel="pair m n")
    _colour_bar(ax, boxes, "\u03a9 m")


def _colour_bar(ax: Axes, shown: Any, unit: str) -> None:
    width = ax.bbox.width / ax.figure.dpi
    scale = ScalarMappable(shown.norm, shown.cmap)  # without the image's fading
    bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1 + 0.1 / width, 0, 0.13 / width, 1)))
    bar.outline.set_visible(False)
    bar.set_label(unit, labelpad=2)
    if isinstance(shown.norm, LogNorm):
        span = float(shown.norm.vmax or 1) / float(shown.norm.vmin or 1)
        subs = (1, 2, 3, 5, 7) if span < 10 else (1, 2, 5) if span < 100 else (1, 3) if span < 1000 else (1,)
        bar.locator = LogLocator(subs=subs, numticks=99) if span > 5 else MaxNLocator(4, steps=[1, 2, 5, 10])
        bar.formatter = FuncFormatter(lambda value, _: f"{value:.6g}")
        bar.ax.yaxis.set_minor_locator(NullLocator())
