"""Resistivity surveys in case files."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat

from inversion.cases.models import Degree, LinearSolverChoice, ModelTable, Setup
from inversion.physics.resistivity.model import Resistivity
from inversion.physics.resistivity.readings import RELATIVE_ERROR, VOLTAGE_ERROR
from inversion.registry import register_model


@register_model("resistivity")
class ResistivityTable(ModelTable):
    """The arguments of `Resistivity`. `data.file` is the survey, from which the mesh is made unless there is one.

    Attributes:
        geometry: What the electrodes are on, if their positions leave it in doubt.
        surface: The height of level ground, if it is above boreholes and not at zero.
        relative_error: With `voltage_error`, it makes the error of a reading that states none.
        voltage_error: In volts.
        refine: How often the cells of the mesh that is made are halved.
        degree: That of the potential's elements.
        linear_solver: As for `SteadyPDE`.
    """

    geometry: Literal["auto", "profile", "volume", "body"] = "auto"
    surface: float | None = None
    relative_error: NonNegativeFloat = RELATIVE_ERROR
    voltage_error: NonNegativeFloat = VOLTAGE_ERROR
    refine: Annotated[int, Field(ge=0, le=4)] = 0
    degree: Degree = 2
    linear_solver: LinearSolverChoice = "direct"

    def build(self, setup: Setup) -> Resistivity:
        assert setup.survey is not None
        return Resistivity(setup.survey, parameter=setup.space, **self.model_dump(exclude={"kind", "refine"}))
