"""Reduce a distributed result to the few numbers that a report shows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.special import gammainc, gammaincc

from inversion.core.parameter import Field
from inversion.core.unknowns import Part
from inversion.fem.field import MeshField
from inversion.fem.plain import plain_parts
from inversion.linalg.layout import Array
from inversion.outcome import Outcome
from inversion.physics.resistivity.model import Resistivity
from inversion.physics.resistivity.readings import resistivity
from inversion.report.boundaries import MOST_PATCHES, Curve, Surface
from inversion.report.probes import Entries, Line, Nodes, Planes, Probe, thinned
from inversion.report.survey import SurveyView, view_survey

BIN_EDGES = np.linspace(-5, 5, 31)
_MOST_COMPONENTS = 6


@dataclass(frozen=True)
class View:
    """One field, or one component of it, at a probe's places.

    Attributes:
        name: Empty for the only field of a problem.
        layers: "recovered", and those there are of "truth", "std", "mean", "lower" and "upper".
    """

    name: str
    probe: Probe
    layers: dict[str, Array]


@dataclass(frozen=True)
class Fit:
    """How the predictions compare with the data. The arrays hold a sample, if there are many data.

    Attributes:
        residual: Predicted minus measured, in standard deviations; without `chi_squared`, in root mean squares.
        histogram: The counts of all residuals between `BIN_EDGES`. The outer bins take everything beyond.
        chi_squared: Per datum, or None if the noise is unknown or does not belong to single values.
        outliers: The number of residuals beyond the Huber threshold, if there is one.
        is_complex: Whether even and odd values of `index` are the real and imaginary parts of the data.
        quantity: What `measured` and `predicted` are, with the unit, if that is known.
    """

    index: Array
    measured: Array
    predicted: Array
    residual: Array
    positions: Array | None
    histogram: Array
    count: int
    missing: int
    chi_squared: float | None
    is_field: bool
    outliers: int | None
    is_complex: bool = False
    quantity: str = ""


@dataclass(frozen=True)
class WaveletLevels:
    """The wavelet coefficients of a field, level by level from the coarsest averages."""

    name: str
    total: Array
    nonzero: Array
    largest: Array
    typical: Array


@dataclass(frozen=True)
class Findings:
    """Everything in a report.

    Attributes:
        scalars: The layers of each field that is a single number.
        errors: Each field's distance from the truth, relative to the truth, in the L2 norm.
        posterior: The posterior's summary.
        survey: What stands in place of the views, for a resistivity survey.
        traces: The draws of some numbers by name, a row for each Markov chain.
    """

    summary: Mapping[str, Any]
    history: list[dict[str, float]]
    views: list[View]
    scalars: dict[str, dict[str, float]]
    errors: dict[str, float]
    sensors: Array | None
    fit: Fit
    wavelets: list[WaveletLevels]
    posterior: Mapping[str, Any] | None
    traces: Mapping[str, Array]
    survey: SurveyView | None = None


def collect(result: Outcome, posterior: Any = None, truth: Any = None) -> Findings:
    """Return the findings, on every rank."""
    point = result.point
    model = point.objective.model
    parameter = model.parameter
    given = parameter.by_name(truth, "truth")
    vectors = {"recovered": point.m, **(posterior.vectors if posterior is not None else {})}
    if "mean" in vectors and not parameter.layout.any(vectors["mean"] != point.m):
        del vectors["mean"]
    views, scalars, errors, survey = [], {}, {}, None
    for name, field in parameter.fields.items():
        layers = {layer: parameter.select[name] @ vector for layer, vector in vectors.items()}
        if isinstance(model, Resistivity):
            survey = view_survey(result, model, layers, given.get(name))
            continue
        if name in given:
            layers["truth"] = true = field.values(given[name], "truth")
            if size := field.layout.dot(field.mass, true**2):
                errors[name] = float(np.sqrt(field.layout.dot(field.mass, (layers["recovered"] - true) ** 2) / size))
        if field.layout.size == 1 or (isinstance(field, MeshField) and field.is_real):
            numbers = {layer: field.layout.gather(values) for layer, values in layers.items()}
            for i in range(field.layout.size):
                label = f"{name}[{i}]" if field.layout.size > 1 else name
                scalars[label] = {layer: float(values[i]) for layer, values in numbers.items()}
            continue
        views += _views(field, name, layers, given.get(name), is_named=parameter.named)
    wavelets = [_levels(part, point.x, parameter.named) for part in point.objective.unknowns.parts if part.has_wavelets]
    sensors = None if model.sensors is None else np.unique(model.sensors, axis=0)
    about = None if posterior is None else posterior.summary
    fit, traces = _fit(result), getattr(posterior, "traces", {})
    if survey:
        measured, predicted = resistivity(fit.measured), resistivity(fit.predicted)
        fit = replace(fit, measured=measured, predicted=predicted, quantity="apparent resistivity (\u03a9 m)")
    summary, history = result.summary, result.history
    return Findings(summary, history, views, scalars, errors, sensors, fit, wavelets, about, traces, survey)


def _views(field: Field, name: str, layers: Mapping[str, Array], truth: Any, *, is_named: bool) -> list[View]:
    """Return a view of each component of a field."""
    views = []
    for suffix, part, take in plain_parts(field) if isinstance(field, MeshField) else [("", field, np.asarray)]:
        shown = {layer: take(values) for layer, values in layers.items()}
        probe = _probe_for(part, shown["recovered"])
        sampled = {
            layer: probe.sample_given(truth, values) if layer == "truth" and part is field else probe.sample(values)
            for layer, values in shown.items()
        }
        components = sampled["recovered"].shape[1]
        for i in range(min(components, _MOST_COMPONENTS)):
            index = suffix + f"[{i}]" * (components > 1)
            label = name + index if is_named or index else ""
            views.append(View(label, probe, {layer: values[:, i] for layer, values in sampled.items()}))
    return views


def _probe_for(field: Field, values: Array) -> Probe:
    """Choose where to sample a field whose entries are `values`."""
    if not isinstance(field, MeshField):
        return Entries(field.layout)
    if field.dimension == field.mesh.geometry.dim:
        return Line(field) if field.dimension == 1 else Planes(field, values)
    if field.dimension == 1:
        return Curve(field)
    return Surface(field) if field.mesh.topology.index_map(2).size_global <= MOST_PATCHES else Nodes(field)


def _fit(result: Outcome) -> Fit:
    point, data = result.point, result.problem.data
    misfit, sensors = point.objective.misfit, point.objective.model.sensors
    layout, residual = misfit.layout, point.residual
    is_field = not isinstance(data.values, np.ndarray)
    chi_squared = None
    if data.has_noise and not is_field:
        chi_squared = layout.sum(misfit.slope(residual) ** 2) / misfit.count / _clipped_variance(misfit.huber)
    else:
        residual = residual / (layout.norm(residual) / np.sqrt(misfit.count) or 1.0)
    counts = np.histogram(np.clip(residual[misfit.present], BIN_EDGES[0], BIN_EDGES[-1]), BIN_EDGES)[0]
    index = np.arange(layout.owned.start, layout.owned.stop)
    kept = misfit.present & thinned(layout, index)
    index = layout.gather(index[kept])
    return Fit(
        index=index,
        measured=layout.gather(misfit.values[kept]),
        predicted=layout.gather(point.evaluation.prediction[kept]),
        residual=layout.gather(residual[kept]),
        positions=sensors[index] if sensors is not None and len(sensors) == layout.size else None,
        histogram=layout.reduce(counts),
        count=misfit.count,
        missing=layout.size - misfit.count,
        chi_squared=chi_squared,
        is_field=is_field,
        outliers=None if misfit.huber is None else int(layout.sum(np.abs(point.residual) > misfit.huber)),
        is_complex=point.objective.model.is_complex,
    )


def _clipped_variance(threshold: float | None) -> float:
    """Return the variance of a standard normal number that is clipped at the threshold."""
    if threshold is None or np.isinf(threshold):
        return 1.0
    return float(gammainc(1.5, threshold**2 / 2) + threshold**2 * gammaincc(0.5, threshold**2 / 2))


def _levels(part: Part, x: Array, named: bool) -> WaveletLevels:
    assert part.basis is not None
    layout, rows, size = part.select.range, part.basis.levels + 1, np.abs(part.select @ x)
    count = int(layout.max(rows.astype(float))) + 1
    total, nonzero, sums = layout.reduce(np.array([np.bincount(rows, w, count) for w in (None, size > 0, size)]))
    largest = np.zeros(count)
    np.maximum.at(largest, rows, size)
    return WaveletLevels(
        part.name if named else "", total, nonzero, layout.reduce(largest, MPI.MAX), sums / nonzero.clip(1)
    )
