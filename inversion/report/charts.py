"""Draw what is not a field: the fit, convergence, wavelet levels, the weight search and spectra."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from inversion.linalg.layout import Array
from inversion.report.fields import BAR, scatter_map
from inversion.report.findings import BIN_EDGES, Findings, Fit, WaveletLevels
from inversion.report.tiles import BLUE, FAINT, INK, MOODS, MUTED, ORANGE, Tile, legend, whole_numbers

_MOST_CHAINS = 16  # in a trace, beyond which they only hide each other
_IN_LINE = 0.01  # of its length: a row of sensors that is no wider makes no map


def leading_tiles(findings: Findings, beside_field: bool) -> list[Tile]:
    """Return the two charts of the first picture. The fit may fill the row of a field that stands alone."""
    fit = findings.fit
    caption = "What the recovered parameter predicts, and what was measured."
    if fit.is_field:
        caption += " Values at quadrature points, times the roots of their weights."
    if fit.is_complex:
        caption += " The real and the imaginary part of a datum count as two values."
    if len(fit.index) < fit.count:
        caption += f" A sample of {len(fit.index):,} of the {fit.count:,} values."
    if fit.missing:
        caption += f" Missing or unused values are left out: {fit.missing:,}."
    steps = f"The objective is the misfit plus any penalties. Why it ends: {findings.summary['reason'].rstrip('.')}."
    steps += " This is the last trial of the weight." * bool(findings.summary.get("weight_search"))
    return [
        Tile("Field" if beside_field else "Data", "Data fit", caption, partial(_fit, fit)),
        Tile("Convergence", "Convergence", steps, partial(_convergence, findings)),
    ]


def further_tiles(findings: Findings, beside_field: bool) -> list[Tile]:
    """Return the other charts that apply. Those of the residuals leave no row half empty."""
    fit = findings.fit
    shape = "If only Gaussian noise is left, the bars follow the curve. The outer bars take all beyond them."
    pattern = "Predicted minus measured. The band holds 95% of Gaussian noise."
    pattern += " A pattern means that the model or the prior misses something."
    mapped = len(_spread_axes(fit)) > 1
    tiles = [Tile("Data", "Distribution of the residuals", shape, partial(_histogram, fit))]
    if not (mapped and beside_field):
        tiles.append(Tile("Data", "Residuals", pattern, partial(_residuals, fit), 2 if mapped or beside_field else 1))
    if mapped:
        caption = "Predicted minus measured, at each sensor. Patches of one colour show where something is missed."
        tiles.append(Tile("Data", "Map of the residuals", caption, partial(_residual_map, fit), bar=BAR))
    for levels in findings.wavelets:
        suffix = f": {levels.name}" if levels.name else ""
        counts = "How many coefficients each level has, and how many are in use. Level a holds the coarsest averages."
        sizes = "Magnitudes of the non-zero coefficients. Large ones on the finest level ask for a finer grid."
        tiles.append(Tile("Wavelets", "Coefficients by level" + suffix, counts, partial(_counts, levels)))
        tiles.append(Tile("Wavelets", "Sizes by level" + suffix, sizes, partial(_sizes, levels)))
    if (search := findings.summary.get("weight_search")) and search.get("trials"):
        caption = f"Each dot is a solve with another weight. The method is {search['method']}."
        if search["method"] != "lcurve":
            caption += " Earlier ones are fainter; they may be on a coarse level, or cut short."
        tiles.append(Tile("Weight", "Weight search", caption, partial(_search, search, fit)))
    if len(eigenvalues := (findings.posterior or {}).get("eigenvalues", [])):
        caption = "In directions with an eigenvalue above one, the data say more than the prior."
        tiles.append(Tile("Uncertainty", "What the data determine", caption, partial(_spectrum, eigenvalues)))
    for name, draws in findings.traces.items():
        caption = "A line for each chain, after the burn-in. Chains that have mixed overlap, and none drifts or sticks."
        tiles.append(Tile("Uncertainty", f"Trace of the {name}", caption, partial(_trace, name, draws)))
    return tiles


def _fit(fit: Fit, ax: Axes) -> None:
    x, label = _abscissa(fit)
    if not fit.is_complex and (label != "datum" or (fit.positions is None and not fit.is_field and len(x) <= 300)):
        order = np.argsort(x)
        ax.plot(x, fit.measured, "o", color=ORANGE, ms=_dot(x), mew=0, label="measured")
        ax.plot(x[order], fit.predicted[order], "-" if len(x) > 1 else "+", color=BLUE, lw=1.3, label="predicted")
        ax.set(xlabel=label, ylabel=fit.quantity)
        ax.locator_params("x", nbins=6)
        legend(ax)
        return
    for chosen, colour, name in _parts(fit):
        ax.plot(
            fit.measured[chosen], fit.predicted[chosen], "o", color=colour, ms=_dot(x), mew=0, alpha=0.65, label=name
        )
    ends = [fit.measured.min(), fit.measured.max()] if len(x) else []
    ax.plot(ends, ends, color=INK if fit.is_complex else ORANGE, lw=1, zorder=1, label="perfect fit")
    ax.set(xlabel=f"measured {fit.quantity}".strip(), ylabel=f"predicted {fit.quantity}".strip())
    ax.locator_params(nbins=6)
    legend(ax)


def _histogram(fit: Fit, ax: Axes) -> None:
    width, z = BIN_EDGES[1] - BIN_EDGES[0], np.linspace(BIN_EDGES[0], BIN_EDGES[-1], 200)
    ax.stairs(fit.histogram, BIN_EDGES, fill=True, color=BLUE, alpha=0.75, label="residuals")
    ax.plot(z, fit.count * width * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=ORANGE, label="normal")
    ax.set(xlabel=_unit(fit), ylabel="count")
    legend(ax)


def _residuals(fit: Fit, ax: Axes) -> None:
    x, label = _abscissa(fit)
    ax.axhspan(-2, 2, color=FAINT, alpha=0.5, lw=0)
    ax.axhline(0, color=MUTED, lw=0.7)
    for chosen, colour, name in _parts(fit):
        ax.plot(x[chosen], fit.residual[chosen], "o", color=colour, ms=_dot(x), mew=0, label=name)
    if fit.is_complex:
        legend(ax)
    ax.set(xlabel=label, ylabel=_unit(fit))
    ax.locator_params("x", nbins=6)


def _residual_map(fit: Fit, ax: Axes) -> None:
    assert fit.positions is not None
    reach = max(3.0, np.abs(fit.residual).max())
    scatter_map(fit.positions, fit.residual, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}, ax, _unit(fit))


def _convergence(findings: Findings, ax: Axes) -> None:
    steps, marker = [row["iteration"] for row in findings.history], "o" if len(findings.history) < 40 else ""
    _logarithmic(ax, "y")
    for key, colour in (("objective", INK), ("misfit", ORANGE), ("optimality", BLUE)):
        values = _positive([row.get(key) for row in findings.history])
        width = 3.2 if key == "objective" else 1.5  # the misfit may lie on top of it
        ax.plot(steps, values, color=colour, lw=width, marker=marker, ms=width + 1.5, label=key)
    if tolerance := findings.summary.get("settings", {}).get("tolerance"):
        ax.axhline(tolerance, color=BLUE, ls=":", lw=1, label="tolerance")
    ax.xaxis.set_major_locator(whole_numbers())
    ax.set_xlabel("iteration")
    legend(ax)


def _counts(levels: WaveletLevels, ax: Axes) -> None:
    rows = _level_axis(levels, ax)
    ax.bar(rows, levels.total, color=FAINT, label="all")
    ax.bar(rows, levels.nonzero, color=BLUE, label=f"non-zero: {int(levels.nonzero.sum()):,}")
    ax.set(ylabel="count", ylim=(0.5, None))
    legend(ax)


def _sizes(levels: WaveletLevels, ax: Axes) -> None:
    rows = _level_axis(levels, ax)
    ax.plot(rows, _positive(levels.largest), "o-", color=BLUE, ms=5, label="largest")
    ax.plot(rows, _positive(levels.typical), "o-", color=ORANGE, ms=3, lw=1, label="mean")
    legend(ax)


def _level_axis(levels: WaveletLevels, ax: Axes) -> Array:
    rows = np.arange(len(levels.total))
    _logarithmic(ax, "y")
    ax.set_xticks(rows, ["a", *map(str, rows[:-1])])
    ax.set(xlabel="level", xlim=(-0.7, len(rows) - 0.3))
    return rows


def _search(search: Mapping[str, Any], fit: Fit, ax: Axes) -> None:
    trials = search["trials"]
    weight, misfit, penalty = (_positive([t.get(key) for t in trials]) for key in ("weight", "misfit", "penalty"))
    _logarithmic(ax, "xy")
    if search["method"] == "lcurve":
        x, y, order = misfit, penalty, np.argsort(weight, kind="stable")
        ax.plot(x[order], y[order], "o-", color=BLUE, ms=4, lw=1.2)
        ax.set(xlabel="misfit", ylabel="penalty")
    else:  # no line, since a trial that was cut short is not on the curve of the solutions
        x, y = weight, _positive([2 * t.get("discrepancy", t["misfit"]) / t.get("data", fit.count) for t in trials])
        for i, opacity in enumerate(np.linspace(1, 0.25, len(trials))[::-1]):
            ax.plot(x[i], y[i], "o", color=BLUE, ms=6, mew=0, alpha=opacity)
        ax.axhline(1, color=MUTED, ls=":", lw=1, label="noise level")
        ax.set(xlabel="weight", ylabel="chi-squared per datum")
    chosen = min(reversed(range(len(trials))), key=lambda i: abs(trials[i]["weight"] - search["weight"]))
    ax.margins(0.08)
    ax.plot(x[chosen], y[chosen], "o", color=ORANGE, mfc="none", ms=11, mew=2, label=f"weight {search['weight']:.4g}")
    legend(ax)


def _spectrum(eigenvalues: Any, ax: Axes) -> None:
    _logarithmic(ax, "y")
    ax.plot(np.arange(len(eigenvalues)) + 1, _positive(eigenvalues), "o", color=BLUE, ms=_dot(eigenvalues), mew=0)
    ax.axhline(1, color=MUTED, ls=":", lw=1)
    ax.xaxis.set_major_locator(whole_numbers())
    ax.set(xlabel="number", ylabel="eigenvalue")


def _trace(name: str, draws: Array, ax: Axes) -> None:
    ax.set_prop_cycle(color=[BLUE, ORANGE, MOODS["good"], INK])
    ax.plot(draws[:_MOST_CHAINS].T, lw=0.6, alpha=0.7)
    ax.xaxis.set_major_locator(whole_numbers())
    ax.set(xlabel="kept draw", ylabel=name)


class _Decades(LogLocator):
    """Ticks at powers of ten, or at round numbers where the axis spans too few of those."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        if vmax > 100 * vmin:
            return LogLocator(numticks=7).tick_values(vmin, vmax)
        return (LogLocator(subs=(1, 2, 5)) if vmax > 5 * vmin else MaxNLocator(5)).tick_values(vmin, vmax)


def _logarithmic(ax: Axes, which: str) -> None:
    """Make axes logarithmic, with plain labels: typesetting the powers would take longer than all the rest."""
    for name in which:
        ax.set(**{f"{name}scale": "log"})
        axis = ax.xaxis if name == "x" else ax.yaxis
        axis.set_major_locator(_Decades())
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(FuncFormatter(lambda v, _: f"{v:.4g}".replace("e+0", "e").replace("e-0", "e-")))
    ax.grid(color=FAINT, lw=0.5, axis="both" if which == "xy" else "y")


def _parts(fit: Fit) -> list[tuple[Any, str, str | None]]:
    """Return the selection, colour and label of each set of dots."""
    if not fit.is_complex:
        return [(slice(None), BLUE, None)]
    return [(fit.index % 2 == 0, BLUE, "real part"), (fit.index % 2 == 1, ORANGE, "imaginary part")]


def _abscissa(fit: Fit) -> tuple[Array, str]:
    if fit.positions is not None and len(axes := _spread_axes(fit)) == 1:
        return fit.positions[:, axes[0]], "xyz"[axes[0]]
    return fit.index // (2 if fit.is_complex else 1) + 1, "datum"


def _spread_axes(fit: Fit) -> list[int]:
    """Return the axes along which the sensors lie apart, or none unless each datum has its own place."""
    if fit.positions is None or not 1 < len(np.unique(fit.positions, axis=0)) == len(fit.positions):
        return []
    extent = np.ptp(fit.positions, axis=0)
    return [axis for axis, length in enumerate(extent) if length > _IN_LINE * extent.max()]


def _positive(values: Any) -> Array:
    values = np.array(values, dtype=float)
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _dot(points: Any) -> float:
    return float(np.clip(70 / np.sqrt(len(points) + 1), 2, 5))


def _unit(fit: Fit) -> str:
    return "residual / its rms" if fit.chi_squared is None else "residual / sigma"
