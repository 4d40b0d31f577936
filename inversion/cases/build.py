"""Turn a case into the objects that a script would build, with the coarser problems that give a good start."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from inversion.cases.case import Case, CasePrior
from inversion.cases.memory import refuse_too_many_cells
from inversion.cases.models import Setup
from inversion.cases.parameter_mesh import parameter_mesh, require_used
from inversion.cases.transform import rows_to_predict, transformed
from inversion.core.measurements import Measurements
from inversion.core.model import Model
from inversion.core.parameter import Field
from inversion.errors import InputError
from inversion.forward.calibration import Difference, Gain
from inversion.io.formula import Formula
from inversion.io.meshes.create import generate_mesh, read_mesh
from inversion.io.meshes.domain import Domain
from inversion.io.tables.matrices import read_dense
from inversion.io.tables.measurements import read_measurements
from inversion.priors.besov import Besov
from inversion.problem import Problem

_COARSEST = {1: 48, 2: 24, 3: 10}  # cells along a side, below which a level costs more than it saves


class Builder:
    """Builds the problem of a case. A mesh is named by its `refinement` from the case's own: -1 is twice as coarse."""

    def __init__(self, case: Case) -> None:
        self.case, self._mesh = case, case.tables.mesh
        self._refinements: list[Domain] = []
        self.remarks: list[str] = []  # what the user should know of how the inputs were read
        groups = case.groups or case.chain_groups
        self._comm = groups.comm if groups else case.comm

    @cached_property
    def data(self) -> Measurements:
        """The measurements, less the reference if there is one."""
        table = self.case.tables.data
        if table.file is None:
            raise self.case.source.error("data.file", "this key is missing. Name the table of measurements.")
        data = self.read(read_measurements, "file")
        if table.reference:
            reference = self.read(read_measurements, "reference")
            # Subtracting compares the columns that both have. Rows of files can be matched only if they have the same.
            if (data.points is None) != (reference.points is None) or data.columns.keys() - reference.columns.keys():
                raise self.case.source.error("data.reference", f"it must have the columns of {table.file}.")
            try:
                data -= reference
            except InputError as error:
                raise self.case.source.error("data.reference", str(error)) from None
        if table.covariance:
            data = replace(data, sigma=None, covariance=self.covariance(table.covariance))
        return data

    def read_data(self) -> object:
        """Read the data now, so that a bad file is found before the mesh is made."""
        return self.data

    def read(self, reader: Callable[..., Measurements], key: str) -> Measurements:
        """Read the table that `data.<key>` names, with the case's options."""
        table = self.case.tables.data
        names = "sigma", "columns", "decimal", "encoding", "sheet", "phase_unit"
        options = {name: getattr(table, name) for name in names}
        with self.case.blaming(f"data.{key}"):
            return reader(getattr(table, key), **options, comm=self.case.comm)

    def covariance(self, file: Path) -> np.ndarray:
        """Read the noise's covariance."""
        with self.case.blaming("data.covariance"):
            return read_dense(file, self.case.comm)

    def cells(self, refinement: int = 0) -> list[int]:
        """Return the divisions along each axis of a generated mesh, or an empty list."""
        cells = self._mesh.cells if self._mesh else None
        return [math.ceil(n * 2.0 ** (self._mesh.refine + refinement)) for n in cells] if self._mesh and cells else []

    def domain(self, refinement: int = 0) -> Domain | None:
        """Return the mesh, if the case has one."""
        table, comm = self._mesh, self._comm
        if table is None:
            return None
        with self.case.blaming("mesh.file" if table.file else "mesh.cells"):
            if table.file is None:
                cells = self.cells(refinement)
                refuse_too_many_cells(comm, math.prod(cells))
                return generate_mesh(cells, lower=table.lower, upper=table.upper, cell_type=table.cell_type, comm=comm)
            self._refinements = self._refinements or [read_mesh(table.file, comm)]
        with self.case.blaming("mesh.refine"):
            topology, times = self._refinements[0].mesh.topology, table.refine + refinement
            refuse_too_many_cells(comm, topology.index_map(topology.dim).size_global * 2 ** (topology.dim * times))
            while len(self._refinements) <= times:
                self._refinements.append(self._refinements[-1].refined())
        return self._refinements[times]

    def can_coarsen(self, refinement: int) -> bool:
        """Say whether the case has a mesh of this refinement that is worth solving on."""
        if not (self._mesh and self.case.model.any_mesh):
            return False
        if not (cells := self.cells(refinement)):
            return self._mesh.refine + refinement >= 0
        return math.prod(cells) >= _COARSEST[len(cells)] ** len(cells) and min(cells) >= 3

    def model(self, domain: Domain | None, data: Callable[[], Measurements], *, gain: bool = False) -> Model:
        """Return the model on a mesh. A gain lies inside the transform, and the difference: it may have drifted."""
        case = self.case
        wavelets = any(isinstance(entry.prior, Besov) and not entry.prior.shift_invariant for entry in case.priors)
        element = case.tables.parameter.element or ("DG0" if wavelets else case.model.element)
        own = parameter_mesh(case, domain)
        with case.blaming("model"):
            setup = Setup(self._comm, domain, element, rows_to_predict(case, data), case.groups, parameter_mesh=own)
            model = case.model.build(setup)
        require_used(case, model, own)
        return transformed(case, Gain(model) if gain else model)

    def problem(self, domain: Domain | None, refinement: int = 0) -> Problem:
        """Return the problem on one mesh."""
        data = self.data
        priors = [_coarser(entry, -refinement) for entry in self.case.priors]
        return self._problem(
            self._calibrated(self.model(domain, lambda: data, gain=self.case.tables.data.gain)), priors
        )

    def add_coarse_levels(self, problem: Problem) -> None:
        """Chain coarser meshes below `problem`, and on request coarser wavelet grids where its mesh is fixed.

        Those save Newton steps but no time, since the PDE costs as much as before.
        """
        field, wanted = problem.model.parameter.main, self.case.solver.coarse_to_fine
        pays = field.dimension > 1 and self.case.model.is_pde
        if not (pays if wanted is None else wanted):
            return
        deepest, dimension = _deepest_level(problem), max(field.dimension, 1)
        for steps in itertools.count(1):
            try:
                if self.can_coarsen(-steps):
                    problem.coarse = self.problem(self.domain(-steps), -steps)
                elif wanted and 2.0 ** (deepest - steps) >= _COARSEST[dimension]:
                    priors = [_coarser(entry, steps, deepest) for entry in self.case.priors]
                    problem.coarse = self._problem(problem.model, priors)
                else:
                    return
            except InputError:  # too coarse to resolve a boundary, say
                return
            problem = problem.coarse

    def truth(self, model: Model) -> Any:
        """Return the true parameter, or None, once it is known to suit the model."""
        with self.case.blaming("parameter.truth"):
            truth = self.on_fields(model, self.case.tables.parameter.truth)
            if truth is not None:
                model.parameter.values(truth, "truth")
        return truth

    def on_fields(self, model: Model, given: Any, name: str | None = None) -> Any:
        """Return a setting of the case as the model's parameter takes it."""
        fields = model.parameter.fields
        if isinstance(given, dict):
            return {key: self.on_fields(model, value, key) for key, value in given.items()}
        return _on_field(given, fields.get(name or "", model.parameter.main))

    def _problem(self, model: Model, priors: Sequence[CasePrior]) -> Problem:
        case, table = self.case, self.case.tables.parameter
        by_field: dict[str, list[Any]] = {}
        with case.blaming(""):
            for prior, name in priors:
                formulas = {k: self.on_fields(model, v, name) for k, v in vars(prior).items() if isinstance(v, Formula)}
                by_field.setdefault(name or next(iter(model.parameter.fields)), []).append(replace(prior, **formulas))
            given = {"lower": table.lower, "upper": table.upper, "initial": self._initial()}
            values = {key: self.on_fields(model, value) for key, value in given.items()}
            values |= {"huber": case.tables.data.huber, "frequency_continuation": case.solver.frequency_continuation}
            return Problem(model, self.data, by_field, **values)

    def _initial(self) -> Any:
        if (initial := self.case.tables.parameter.initial) is not None:
            return initial
        means = [prior.mean for prior, name in self.case.priors if name is None]
        return means[0] if means and (not isinstance(means[0], float) or means[0]) else self.case.model.initial

    def _calibrated(self, model: Model) -> Model:
        table = self.case.tables.data
        if table.reference:
            background = next(value for value in (table.background, self._initial(), 0.0) if value is not None)
            if table.gain and table.background is None and isinstance(background, dict):
                background = background | {"gain": 1.0}
            with self.case.blaming("data.background"):
                model = Difference(model, self.on_fields(model, background))
        return model


def _on_field(given: Any, field: Field) -> Any:
    """Without a mesh, a formula is taken at the midpoints of equal cells on the unit interval."""
    if isinstance(given, Formula) and field.space is None:
        return given((np.arange(field.layout.size) + 0.5) / field.layout.size)
    return given


def _deepest_level(problem: Problem) -> int:
    """Return the level of the finest wavelet grid, or 0."""
    bases = [part.basis for part in problem.objective.unknowns.parts if part.basis and part.has_wavelets]
    finest = max((int(basis.levels.max(initial=-1)) for basis in bases), default=-1)
    return problem.objective.layout.comm.allreduce(finest, MPI.MAX) + 1


def _coarser(entry: CasePrior, steps: int, default: int | None = None) -> CasePrior:
    """Return a prior with its wavelet grid coarsened. A grid that follows the mesh stays so, without a `default`."""
    prior = entry.prior
    if not isinstance(prior, Besov) or prior.shift_invariant:
        return entry
    if (level := default if prior.level is None else prior.level) is None:
        return entry
    return entry._replace(prior=replace(prior, level=np.maximum(np.array(level) - steps, 0).tolist()))
