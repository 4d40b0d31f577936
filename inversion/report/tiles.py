"""One chart with its caption, and the look that all charts share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

INK, MUTED, FAINT = "#1c2733", "#5d6b7a", "#d5dce4"
BLUE, ORANGE = "#1f63b5", "#e07b1a"
MOODS = {"good": "#1a7f4b", "bad": "#b93221", "neutral": MUTED}

STYLE: dict[Any, Any] = {
    "font.size": 10,
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": MUTED,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-3, 5),
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "legend.borderpad": 0.2,
    "legend.borderaxespad": 0,
    "legend.columnspacing": 1.0,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.7,
}

WIDTH = 11.0
"""That of a row of tiles, in inches."""

LEFT, RIGHT, BELOW, ABOVE = 0.9, 0.25, 0.62, 0.62
"""The room around a tile's axes."""


@dataclass(frozen=True)
class Tile:
    """A chart.

    Attributes:
        section: The heading of the report under which it stands.
        across: How many such tiles fill a row.
        height: That of the axes, in inches.
        bar: The room for a colour bar, on the right.
    """

    section: str
    title: str
    caption: str
    draw: Callable[[Axes], object]
    across: int = 2
    height: float = 2.5
    bar: float = 0.0


class Layer(NamedTuple):
    """What is said of one kind of picture of a field. The caption has a place for the name of the `quantity`."""

    section: str
    title: str
    caption: str


LAYERS = {
    "truth": Layer("Field", "Truth", "The true {quantity}, on the same colour scale as the recovered one."),
    "recovered": Layer("Field", "Recovered", "The {quantity} that the solver found."),
    "std": Layer("Uncertainty", "Standard deviation", "The posterior's standard deviation of the {quantity}."),
    "mean": Layer(
        "Uncertainty", "Posterior mean", "The mean {quantity}, which is often smoother than the recovered one."
    ),
}


def describe(layer: str, quantity: str = "field") -> Layer:
    """Return the section, the title and the caption of a layer's picture."""
    words = LAYERS[layer]
    return words._replace(caption=words.caption.format(quantity=quantity))


def literal(text: str, most: int = 60) -> str:
    """Return one line of text that Matplotlib prints as it is, without reading it as mathematics."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def legend(ax: Axes) -> None:
    """Put the legend in one row between the title and the axes, where it can cover nothing."""
    box = ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=len(ax.get_legend_handles_labels()[1]))
    for sample in box.get_lines():  # the colour of a tiny dot cannot be told
        sample.set_markersize(max(sample.get_markersize(), 4.5))


def whole_numbers() -> MaxNLocator:
    """Return the ticks for an axis that counts."""
    return MaxNLocator(8, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
