"""The hierarchical prior: Gaussian increments, values or wavelet coefficients, with variances that are unknown too.

Source: Calvetti and Somersalo, "Distributed Tikhonov regularization for ill-posed inverse problems from a Bayesian
perspective" (2024). We depart from the print in three ways. Their scale (24) is right only for plain values, so it
uses the columns of `A pinv(L)`. The shape is given as `eta`, which suits groups of any size. Increments leave the
field's constant free, where they hold the boundary at zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse
import ufl

from inversion.core.hierarchy import ConditionallyGaussian
from inversion.core.misfit import Misfit
from inversion.core.model import Model
from inversion.core.parameter import Field
from inversion.core.penalty import Penalty
from inversion.core.prior import Prior
from inversion.errors import InputError
from inversion.fem.assembly import MatrixAssembler
from inversion.fem.differences import differences, jumps, neighbours
from inversion.fem.field import MeshField
from inversion.linalg.layout import Array, Layout
from inversion.linalg.operators import Identity, Map, Operator
from inversion.linalg.sparse import SparseMatrix
from inversion.parallel import together
from inversion.priors.besov import Besov
from inversion.priors.hyperpriors import matched_eta, matched_gamma_eta
from inversion.priors.sensitivity import sensitivities
from inversion.registry import register_prior

_TARGETS = ("increments", "values", "wavelets", "second-differences")
_FAINTEST = 1e-8  # of the largest squared sensitivity: what the data do not see must not be left without a prior


@register_prior("hierarchical")
@dataclass(frozen=True, eq=False)
class Hierarchical(Prior):
    """Groups `z` of a field's increments, values or coefficients are Gaussian, each with its own unknown variance.

    With `r = 1` and a small `eta` the penalty tends to `weight * sum(sqrt(2 / scale) * |z|)`. Choose it for a sparser
    answer than l1 gives (`r < 1`), or where the data see some places much better than others.

    Args:
        on: What is sparse. "increments" are taken along the mesh's edges for a P1 field, across its facets for a
            cell-wise constant one, and between consecutive entries without a mesh. "second-differences" are for
            a vector without a mesh that is zero beyond its ends.
        groups: Which entries of `z` share a variance: none ("components"), all ("single"), or those of a wavelet
            level ("levels").
        labels: In place of `groups`, the group of each entry of the field, counted from zero and given like the
            mean. An increment takes the larger label of its two ends.
        r: The variances' density falls like `exp(-variance**r)`. Below 1 the problem is not convex.
        eta: The variance where `z = 0`, over the scale, for `r = 1`. Any other `r` gets the hyperprior with the
            same variance there and the same expected variance, unless `beta` is given.
        beta: The hyperprior's shape, in place of `eta`. `scale` is then its own scale.
        scale: In the units of `z**2`: a number, or without a mesh one for each group. Wavelet coefficients are
            weighted as in `Besov`. By default it follows from the signal-to-noise ratio.
        snr: The data's expected energy over that of the noise. The default is the measured one, with the data
            taken from what the mean predicts.
        active: How many groups are expected to carry the signal. The default is all.
        sensitivity: Whether a default scale is larger where the data see less, by the Jacobian at the initial value.
            If not, `z` is weighted as in `L1`, `TotalVariation` or `Besov`. The default is true for "values"
            only: it lets increments and fine wavelets grow where nothing checks them.
        wavelet: As for `Besov`.
        level: As for `Besov`.
    """

    _: KW_ONLY
    on: Literal["increments", "values", "wavelets", "second-differences"] = "increments"
    groups: Literal["components", "single", "levels"] = "components"
    labels: Any = None
    r: float = 1.0
    eta: float = 1e-3
    beta: float | None = None
    scale: float | Sequence[float] | None = None
    snr: float | None = None
    active: float | None = None
    sensitivity: bool | None = None
    wavelet: str | Sequence[float] = "haar"
    level: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.on not in _TARGETS:
            raise InputError(f"Hierarchical: on must be one of {_TARGETS}, not {self.on!r}.")
        kinds = ("components", "single", *(["levels"] if self.on == "wavelets" else []))
        if not (isinstance(self.groups, str) and self.groups in kinds):
            raise InputError(f"Hierarchical: on {self.on}, groups must be one of {kinds}, not {self.groups!r}.")
        if self.labels is not None and (self.groups != "components" or self.on == "wavelets"):
            raise InputError("Hierarchical: labels take the place of groups, and are not for wavelets.")
        self.require("r", lambda r: r != 0, "a number other than zero")
        self.require("eta", lambda eta: eta > 0, "a positive number")
        for name, least in (("beta", 0), ("snr", 1), ("active", 0)):
            if getattr(self, name) is not None:
                self.require(name, lambda value, least=least: value > least, f"a number above {least}")
        if not isinstance(self.sensitivity, bool | np.bool_ | None):
            raise InputError(f"Hierarchical: sensitivity must be true or false, not {self.sensitivity!r}.")
        if self.scale is not None and (self.snr or self.active or self.sensitivity):
            raise InputError("Hierarchical: snr, active and sensitivity choose the scale. Give it or them, not both.")
        if self.on == "wavelets":
            Besov(wavelet=self.wavelet, level=self.level)  # which checks them
        elif self.level is not None or not np.array_equal(self.wavelet, "haar"):
            raise InputError(f"Hierarchical: wavelet and level are for on = 'wavelets', but on is {self.on!r}.")

    def penalty(self, field: Field) -> ConditionallyGaussian:
        """Return the penalty. Scales that are not given have only their proportions until `fitted` sets them."""
        basis, offset = None, np.zeros(1)
        if self.on == "wavelets":
            besov = Besov(mean=self.mean, wavelet=self.wavelet, level=self.level).penalty(field)
            operator, basis, weights = besov.operator, besov.basis, besov.scales
        else:
            operator, weights = self._operator(field)
            offset = -(operator @ field.values(self.mean, "prior's mean"))
        partition = self._partition(field, operator, basis.levels if basis else None)
        groups, ones = partition.range, np.ones(operator.range.local_size)
        sizes = np.maximum(partition @ ones, 1)
        eta, gamma_eta = np.empty((2, groups.local_size))
        with together(groups.comm):
            for size in np.unique(sizes):
                eta[sizes == size], gamma_eta[sizes == size] = self._shapes(int(size))
        shares = sizes / np.maximum(partition @ weights**2, 1e-200)
        baselines = gamma_eta * shares
        if self.scale is not None:
            if np.ndim(self.scale) and field.space is not None and isinstance(partition, Identity):
                raise InputError("Hierarchical: on a mesh, scale is one number, unless the groups have labels.")
            scales = Field(groups).values(self.scale, "hierarchical prior's scale")
            if groups.any(~(np.isfinite(scales) & (scales > 0))):
                raise InputError("Hierarchical: scale must be positive.")
            scales = scales * shares if basis else scales
            baselines = scales * (gamma_eta if self.beta is None else (eta / self.r) ** (1 / self.r))
        return ConditionallyGaussian(
            operator=operator,
            offset=offset * ones,
            basis=basis,
            partition=partition,
            baselines=baselines,
            r=float(self.r),
            eta=eta,
            gamma_eta=gamma_eta,
        )

    def fitted(self, penalty: Penalty, name: str, model: Model, misfit: Misfit, m: Array) -> Penalty:
        """Choose the scales by (22) and (24), so that any `active` groups are expected to explain the signal."""
        if self.scale is not None:
            return penalty
        assert isinstance(penalty, ConditionallyGaussian)
        evaluation, select, basis = model.evaluate(m), model.parameter.select[name], penalty.basis
        plain = Map(model.parameter.layout, model.data_layout, evaluation.jacobian, evaluation.adjoint)
        jacobian, x = misfit.whiten @ plain @ select.T, select @ m
        residual = misfit.residual(evaluation.prediction)
        if basis:
            residual = residual + jacobian @ (basis.mean - x)
            jacobian, x = jacobian @ basis.synthesis, basis.synthesis.domain.zeros()
        norms, energy = sensitivities(penalty, model.parameter.fields[name], jacobian, residual, x)
        count, groups = misfit.count, penalty.partition.range
        # A signal that is lost in the noise is taken to be one standard deviation of the noise's energy.
        signal = count * (self.snr - 1) if self.snr else max(energy - count, np.sqrt(2 * count))
        norms = penalty.partition @ norms
        if not groups.max(norms) > 0:
            raise InputError(f"Hierarchical: at the initial value the data do not depend on {name!r}. Give a scale.")
        if self.sensitivity or (self.sensitivity is None and self.on == "values"):
            norms = norms + _FAINTEST * groups.max(norms)
        else:
            shares = penalty.baselines / penalty.gamma_eta
            norms = groups.dot(norms, shares) / (groups.size * shares)
        beta = 1.5 + penalty.gamma_eta  # as for groups of one: the paper's results need that for larger groups too
        scales = signal / (beta * (self.active or groups.size) * norms)
        return replace(penalty, baselines=penalty.gamma_eta * scales)

    def _shapes(self, size: int) -> tuple[float, float]:
        """Return `eta` for groups of this size, and that of the matching gamma hyperprior."""
        if self.beta is None:
            return self.eta if self.r == 1 else matched_eta(self.r, self.eta, size), self.eta
        eta = self.r * self.beta - (size + 2) / 2
        if eta / self.r <= 0:
            raise InputError(
                f"Hierarchical: for r = {self.r} and groups of {size}, beta must exceed {(size + 2) / (2 * self.r):g}."
            )
        return eta, matched_gamma_eta(self.r, eta, size) or self.eta

    def _operator(self, field: Field) -> tuple[Operator, Array]:
        """Return the map to `z`, and the volume or area that each entry stands for."""
        layout = field.layout
        if self.on == "values":
            return Identity(layout), field.mass
        if self.on == "second-differences":
            if field.space is not None:
                raise InputError("Hierarchical: second differences are for a vector without a mesh. Use 'increments'.")
            shape, bands = (layout.size, layout.size), [1.0, -2.0, 1.0]
            rows = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=shape).tocsr()[layout.owned]
            return SparseMatrix.from_rows(rows, layout, layout), field.mass
        if layout.size < 2:
            raise InputError("Hierarchical: a single number has no increments. Use on = 'values'.")
        if not isinstance(field, MeshField) or field.is_cellwise:
            return jumps(field)
        element = field.space.ufl_element()
        if element.discontinuous or element.degree != 1:
            raise InputError("Hierarchical: increments need a continuous linear or a cell-wise constant parameter.")
        u, v = ufl.TrialFunction(field.space), ufl.TestFunction(field.space)
        first, second, overlaps = neighbours(MatrixAssembler(ufl.inner(u, v) * ufl.dx)())
        return differences(layout, first, second), overlaps ** (1 - 1 / field.dimension)

    def _partition(self, field: Field, operator: Operator, levels: Array | None) -> Operator:
        """Return the operator that sums the entries of `z` in each group."""
        layout = operator.range
        if self.labels is None:
            if self.groups == "components":
                return Identity(layout)
            labels = levels + 1.0 if levels is not None and self.groups == "levels" else layout.zeros()
        else:
            labels = field.values(self.labels, "hierarchical prior's labels")
            if field.layout.any(~((labels >= 0) & (labels < field.layout.size) & (labels == np.round(labels)))):
                raise InputError("Hierarchical: the labels must be whole numbers, counted from zero.")
            if self.on == "increments":
                assert isinstance(operator, SparseMatrix)
                ends = SparseMatrix.from_rows(abs(operator.rows()), field.layout, layout)
                labels = (ends @ labels + np.abs(operator @ labels)) / 2  # the larger of the two
        groups = Layout.even(layout.comm, int(layout.max(labels)) + 1)
        entries = np.arange(layout.owned.start, layout.owned.stop)
        return SparseMatrix.from_entries(labels.astype(np.int64), entries, np.ones(len(entries)), layout, groups)
