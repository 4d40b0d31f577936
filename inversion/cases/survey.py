"""Build a case whose data file is a resistivity survey, which gives the mesh and the model as well as the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from inversion.cases.build import Builder
from inversion.cases.case import Case
from inversion.cases.models import Setup
from inversion.cases.models.resistivity import ResistivityTable
from inversion.core.measurements import Measurements
from inversion.io.files import replacing
from inversion.io.meshes.domain import Domain
from inversion.io.surveys.read import read_survey
from inversion.io.surveys.survey import Survey
from inversion.io.surveys.unified import format_unified
from inversion.parallel import on_root
from inversion.physics.resistivity.model import Resistivity, survey_mesh
from inversion.physics.resistivity.readings import resistivity
from inversion.problem import Problem

_REFUSED = {
    "data": ("covariance", "reference", "gain", "phase_unit"),
    "parameter": ("boundary", "region", "mesh"),
    "transform": ("matrix", "function", "sensors"),
}


def builder_for(case: Case) -> Builder:
    """Return the builder that suits a case's model."""
    return SurveyBuilder(case) if isinstance(case.model, ResistivityTable) else Builder(case)


class SurveyBuilder(Builder):
    """The data are known only once there is a model, since geometric factors may take a solve."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert isinstance(case.model, ResistivityTable)
        self._table = case.model
        self._model: Resistivity
        for table, keys in _REFUSED.items():
            for key in (key for key in keys if getattr(getattr(case.tables, table), key)):
                raise case.source.error(f"{table}.{key}", "a resistivity survey does not work with this. Remove it.")
        if self._mesh and self._table.refine:
            raise case.source.error("model.refine", "the case has a mesh of its own. Use mesh.refine.")

    @cached_property
    def survey(self) -> Survey:
        """The survey. `data.sigma` is a relative error, which replaces the file's."""
        table = self.case.tables.data
        if table.file is None:
            raise self.case.source.error("data.file", "this key is missing. Name the survey's file.")
        options = {name: getattr(table, name) for name in ("columns", "decimal", "encoding", "sheet")}
        with self.case.blaming("data.file"):
            survey = read_survey(table.file, **options, comm=self.case.comm)
        errors = {"err": np.full(len(survey.quadrupoles), table.sigma)} if table.sigma else {}
        return replace(survey, readings={**survey.readings, **errors})

    def read_data(self) -> object:
        return self.survey

    def domain(self, refinement: int = 0) -> Domain | None:
        if self._mesh:
            return super().domain(refinement)
        table, survey = self._table, self.survey
        with self.case.blaming("data.file"):
            domain = survey_mesh(survey, geometry=table.geometry, surface=table.surface, comm=self._comm)
        for _ in range(table.refine + refinement):
            domain = domain.refined()
        return domain

    def can_coarsen(self, refinement: int) -> bool:
        return False

    def model(self, domain: Domain | None, data: Callable[[], Measurements], *, gain: bool = False) -> Resistivity:
        element = self.case.tables.parameter.element or self._table.element
        with self.case.blaming("model"):
            return self._table.build(Setup(self._comm, domain, element, data, survey=self.survey))

    def problem(self, domain: Domain | None, refinement: int = 0) -> Problem:
        self._model = model = self.model(domain, lambda: self.data)
        with self.case.blaming("data.file"):
            self.data = model.data
        self.remarks = [f"{self.survey.source}: {model.ground}.", *model.readings.remarks()]
        return self._problem(model, self.case.priors)

    def simulate(self, out: Path) -> int:
        """Write the survey with readings of the case's truth, and return their number."""
        table = self.case.tables.simulate
        model = self.model(self.domain(table.refine), lambda: self.data)
        clean, error = resistivity(model.predict(self.truth(model))), table.relative or table.sigma
        if error is None:
            raise self.case.source.error("simulate.relative", "this key is missing. Give the relative error.")
        noisy = clean * np.exp(error * np.random.default_rng(table.seed).standard_normal(len(clean)))
        survey = replace(self.survey, readings={"r": noisy / model.k, "err": np.full(len(clean), error)})

        def write() -> None:
            out.parent.mkdir(parents=True, exist_ok=True)
            with replacing(out) as file:
                file.write(format_unified(survey).encode())

        on_root(self.case.comm, write)
        return len(clean)

    def _initial(self) -> Any:
        return self._model.initial if (initial := super()._initial()) is None else initial
