"""What the chains have found: pointwise statistics, and the draws themselves."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from inversion.core.model import Model
from inversion.errors import InputError
from inversion.fem.field import MeshField
from inversion.linalg.layout import Array
from inversion.posterior.base import Posterior
from inversion.posterior.record import Record

_KINDS = {"diverging": bool, "reached_max_treedepth": bool, "tree_depth": int, "n_steps": int}  # the rest are real


class Samples(Posterior):
    """What `mcmc` returns, on every group of ranks.

    Attributes:
        traces: The kept draws of the misfit and of the value that mixes worst, with a row for each chain.
    """

    def __init__(self, model: Model, records: list[Record], traces: dict[str, Array], summary: dict[str, Any]) -> None:
        vectors = _statistics(records, summary["steps"], summary["credibility"]) if records else {}
        super().__init__(model, vectors, summary)
        self._records, self.traces = records, traces

    @cached_property
    def lower(self) -> Any:
        """The lower end of the credible interval at each point."""
        return self._wrap("lower")

    @cached_property
    def upper(self) -> Any:
        """Its upper end."""
        return self._wrap("upper")

    def to_arviz(self) -> Any:
        """Return the kept draws and the sampler's statistics as ArviZ takes them, whole on every rank.

        The group `posterior` has a variable for each field. One on a mesh has the order of its degrees of freedom,
        rank after rank, and their positions as the coordinates `<field>_x` and so on. The group `sample_stats` has
        the `misfit`, and after NUTS the statistics that ArviZ knows by name. They are those of the kept draws: in
        chains longer than `keep`, ArviZ counts fewer divergences than the summary, and finds too high a BFMI.
        """
        arviz = _import_arviz()
        self._require("mean")
        records, parameter = self._records, self._parameter
        draws, variables, dims = np.array([record.draws for record in records]).T, {}, {}
        positions: dict[str, Any] = {}
        for key, field in parameter.fields.items():
            name = f"{key}_" if key in ("chain", "draw") else key
            values = field.layout.gather(parameter.select[key] @ draws).T
            if field.space is None and field.layout.size == 1:
                variables[name] = values[:, :, 0]
                continue
            variables[name], dims[name] = values, [f"{name}_entry"]
            if isinstance(field, MeshField):
                points = field.layout.gather(field.points).repeat(field.components, axis=0)
                positions |= {f"{name}_{axis}": (dims[name], x) for axis, x in zip("xyz", points.T, strict=False)}
        statistics = {"misfit": np.array([record.misfits for record in records])}
        for name in records[0].statistics:
            statistics[name] = np.array([record.statistics[name] for record in records], _KINDS.get(name, float))
        groups = {"posterior": variables, "sample_stats": statistics}
        data = arviz.from_dict(groups, sample_dims=["chain", "draw"], dims=dims, check_conventions=False)
        data["posterior"] = data["posterior"].dataset.assign_coords(positions)
        return data


def _import_arviz() -> Any:
    with suppress(ImportError):
        import arviz

        if not arviz.__version__.startswith("0."):  # whose `from_dict` takes other arguments
            return arviz
    raise InputError("to_arviz needs ArviZ 1 or later. Install it with: pip install 'arviz>=1'")


def _statistics(records: list[Record], steps: int, credibility: float) -> dict[str, Array]:
    mean = np.mean([record.mean for record in records], axis=0)
    squares = sum(record.squares + steps * (record.mean - mean) ** 2 for record in records)
    draws = np.array([draw for record in records for draw in record.draws])
    lower, upper = np.quantile(draws, [(1 - credibility) / 2, (1 + credibility) / 2], axis=0)
    return {"mean": mean, "std": np.sqrt(squares / (len(records) * steps - 1)), "lower": lower, "upper": upper}
