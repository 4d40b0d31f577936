"""The Besov prior: a weighted sum of powers of wavelet coefficients.

Sources: Lassas, Saksman and Siltanen, "Discretization-invariant Bayesian inversion and Besov space priors" (2009);
Bui-Thanh and Ghattas, "A scalable algorithm for MAP estimators in Bayesian inverse problems with Besov priors"
(2015). They use periodic wavelets on a uniform grid. Here the wavelets live on a dyadic grid over the bounding box
of any mesh, are refined where that is graded, and do not wrap around unless asked to. Averaging over the shifts of
the grid is the idea of Coifman and Donoho, "Translation-invariant de-noising" (1995).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from inversion.core.parameter import Field
from inversion.core.penalty import Basis, GroupNorm
from inversion.core.prior import Prior
from inversion.errors import InputError
from inversion.linalg.layout import Array
from inversion.linalg.operators import Identity, Map, Operator
from inversion.linalg.random import uniform
from inversion.priors.sampling import field_and_weight
from inversion.priors.units import SMOOTHING, longest_side
from inversion.priors.wavelets.averaging import averaging, grid_values
from inversion.priors.wavelets.filters import low_pass
from inversion.priors.wavelets.footprints import Footprints, equal_cells, on_mesh
from inversion.priors.wavelets.refinement import refined, shortfall
from inversion.priors.wavelets.transform import WaveletTransform
from inversion.priors.wavelets.windows import Undecimated
from inversion.registry import register_prior

DEFAULT_SMOOTHNESS = {1: 1.0, 2: 1.5, 3: 2.5}
"""The default `s` in each dimension, from benchmarks/besov_smoothness.py. Up to d - 1, point sensors draw spikes."""

_UNDECIMATED_SMOOTHNESS = 0.0  # from the zoo: a lower one is a little sharper, but lets point sensors draw spikes
_DEEPEST = 30
_DEFAULT_CELLS, _MOST_CELLS = 32, 64  # of the grid, for each unknown: at most by default, and at most if asked for
_SMALL_GRID = 2**22  # cells, which are allowed however few the unknowns
_ROUNDING = 1e-11  # of a field's largest value; the published filters have about twelve digits


@register_prior("besov")
@dataclass(frozen=True, eq=False)
class Besov(Prior):
    """`weight * sum |2**(j * (s + d/2 - d/p)) * w|**p` over the wavelet coefficients `w` of `m - mean`.

    The wavelets are L2-orthonormal on the mesh's bounding box scaled to the unit cube of dimension d, and j is
    their level. Choose it for fields that a few wavelets describe: with `p = 1` most coefficients are exactly
    zero, and the answer does not change as the mesh is refined.

    Args:
        s: The smoothness. A larger one makes fine detail dearer. The default is 1, 1.5 and 2.5 in 1D, 2D, 3D,
            and 0 with `shift_invariant`.
        p: The power, from 1 (sparse) to 2 (Gaussian).
        wavelet: An orthogonal wavelet of PyWavelets, "beylkin", "vaidyanathan", or a low-pass filter.
        level: The grid has `2**level` cells along the longest side of the box, and cells that are about square.
            A list gives a level for each axis. The default follows the mesh.
        periodic: Whether the wavelets wrap around the box.
        shift_invariant: Average the prior over all shifts of the grid, which removes its blocks: the better choice for
            a picture. It has two levels of Haar wavelets, built on the mesh, so it takes no `level`, `periodic` or
            other `wavelet`, and `s` is 0 by default. Its weight is in the units of `TotalVariation`'s.
    """

    _: KW_ONLY
    s: float | None = None
    p: float = 1
    wavelet: str | Sequence[float] = "haar"
    level: int | Sequence[int] | None = None
    periodic: bool = False
    shift_invariant: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.s is not None:
            self.require("s", lambda s: abs(s) <= 10, "a number from -10 to 10")
        self.require("p", lambda p: 1 <= p <= 2, "a number from 1 to 2")
        low_pass(self.wavelet)
        if self.level is not None and not all(
            isinstance(j, Integral) and not isinstance(j, bool) and 0 <= int(j) <= _DEEPEST
            for j in (self.level if isinstance(self.level, list | tuple | np.ndarray) else [self.level])
        ):
            raise InputError(
                f"Besov: level must be a whole number from 0 to {_DEEPEST}, or one for each axis, not {self.level!r}. "
                "The grid has 2**level cells along an axis."
            )
        for name in ("periodic", "shift_invariant"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"Besov: {name} must be true or false, not {getattr(self, name)!r}.")
        of_a_grid = {
            "level": self.level is not None,
            "periodic": self.periodic,
            "wavelet": len(low_pass(self.wavelet)) > 2,
        }
        if self.shift_invariant and (name := next((key for key in of_a_grid if of_a_grid[key]), "")):
            raise InputError(
                f"Besov: shift_invariant does not take {name} = {getattr(self, name)!r}, since its wavelets are built "
                f"on the mesh. Leave out {name}, or shift_invariant."
            )

    def penalty(self, field: Field) -> GroupNorm:
        mean = field.values(self.mean, "prior's mean")
        if self.shift_invariant:
            return self._undecimated(field, mean)
        boxes = equal_cells(field.layout) if field.space is None else on_mesh(field)  # type: ignore[arg-type]
        basis, d = self._basis(field, boxes, mean), len(boxes.sides)
        s = DEFAULT_SMOOTHNESS[d] if self.s is None else self.s
        by_level = 2 ** (np.maximum(np.arange(-1, 2 * _DEEPEST), 0) * (s + d / 2 - d / self.p) * self.p)
        scales = by_level[basis.levels + 1]
        return GroupNorm(operator=Identity(basis.synthesis.domain), scales=scales, power=self.p, basis=basis)

    @property
    def _follows_units(self) -> bool:
        return self.shift_invariant and self.p < 2

    def sample(self, seed: int = 0) -> Any:
        """Draw a field from the density `exp(-penalty)`. A seed gives the same field on any number of ranks."""
        if self.shift_invariant:
            raise InputError("Besov: shift_invariant leaves the field's level free, so it cannot be sampled alone.")
        field, weight = field_and_weight(self, seed)
        penalty = self.penalty(field)
        assert penalty.basis is not None
        u = 2 * uniform(penalty.operator.domain, seed) - 1
        energies = -np.log1p(-np.abs(u)) if self.p == 1 else gammaincinv(1 / self.p, np.abs(u))
        w = np.sign(u) * (energies / (weight * penalty.scales)) ** (1 / self.p)
        return field.wrap(penalty.basis.mean + penalty.basis.synthesis @ w, "sample")

    def _undecimated(self, field: Field, mean: Array) -> GroupNorm:
        if field.layout.size == 1:
            raise InputError("Besov: shift_invariant needs a field of two or more unknowns.")
        slopes, s = Undecimated(field), _UNDECIMATED_SMOOTHNESS if self.s is None else self.s
        coarse = 1 / (1 + 2 ** ((s - 1) * self.p))  # the shares of the levels add up to one, on any mesh
        return GroupNorm(
            operator=slopes,
            offset=-(slopes @ mean) if field.layout.max(mean) > field.layout.min(mean) else 0.0,
            scales=np.concatenate([(1 - coarse) * slopes.volumes[0], coarse * slopes.volumes[1]]),
            group=slopes.group,
            smoothing=SMOOTHING / longest_side(field) ** 2 if self.p < 2 else 0.0,
            power=self.p,
        )

    def _basis(self, field: Field, boxes: Footprints, mean: Array) -> Basis:
        layout, by_axis = field.layout, self._depths(boxes, field.layout.size)
        axes = np.argsort(-by_axis, kind="stable")
        depths = by_axis[axes].tolist()
        transform = WaveletTransform(layout.comm, depths, low_pass(self.wavelet), self.periodic)
        average: Operator = Identity(layout)
        if field.space is not None or not np.array_equal(transform.range.offsets, layout.offsets):
            average = averaging(transform.range, depths, layout, boxes.centres[axes], boxes.widths[axes])
        product, levels = average @ transform, transform.levels

        def analyse(m: Array) -> Array:
            """Return the coefficients of `m`, with zero for each wavelet whose height is only rounding error."""
            w = transform.analyse(grid_values(average, depths, m))
            halvings = np.maximum(np.arange(-1, depths[0])[:, None] - depths[0] + depths, 0).sum(axis=1)
            heights = np.abs(w) * (2 ** (halvings / 2))[levels + 1]
            return np.where(heights <= _ROUNDING * layout.max(np.abs(m)), 0.0, w)

        basis = Basis(Map(transform.domain, layout, product.apply, product.transpose), mean, analyse, levels)
        centres, widths = boxes.centres[axes], boxes.widths[axes]
        is_graded, is_coarse = shortfall(layout, depths, widths)
        if is_graded and self.level is None:
            basis = refined(basis, depths, centres, widths)
        return replace(basis, is_coarse=is_coarse, is_complete=2 ** sum(depths) >= layout.size)

    def _depths(self, boxes: Footprints, unknowns: int) -> Array:
        """Return the level of each axis."""
        if self.level is None:
            wanted = np.log2(boxes.resolution)
            depths = _in_proportion(int(np.ceil(wanted.max() - 0.05)), wanted)  # up to 3% coarser than the mesh will do
            while 2.0 ** depths.sum() > _DEFAULT_CELLS * unknowns:  # a graded mesh, or one that fills little of its box
                depths = np.maximum(depths - 1, 0)
            return depths
        depths = np.array(self.level)
        if depths.ndim == 0:
            depths = _in_proportion(int(depths), np.log2(boxes.sides))
        if len(depths) != len(boxes.sides):
            raise InputError(f"Besov: level has {len(depths)} entries, but the mesh has {len(boxes.sides)} axes.")
        cells = prod(2 ** int(depth) for depth in depths)
        if cells > max(_SMALL_GRID, _MOST_CELLS * unknowns):
            raise InputError(
                f"Besov: level {self.level} makes a grid of {cells:.3g} cells for only {unknowns} unknowns. "
                "The grid has 2**level cells along an axis. Lower the level, or leave it out to follow the mesh."
            )
        return depths


def _in_proportion(deepest: int, logarithms: Array) -> Array:
    """Return levels up to `deepest` that differ by about as much as `logarithms` do."""
    return np.maximum(deepest - np.floor(logarithms.max() - logarithms + 0.499).astype(int), 0)
