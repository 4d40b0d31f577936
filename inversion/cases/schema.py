"""The tables of a case file whose keys are fixed. Those of models, priors and solvers follow from their classes."""

from __future__ import annotations

import datetime
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from inversion.cases.tables import FieldValue, File, Table


def _seconds(value: Any) -> Any:
    value = str(value) if isinstance(value, datetime.time) else value
    if isinstance(value, str) and (clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", value)):
        return sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    if isinstance(value, str):
        raise ValueError('it must be a number of seconds, or a time such as "01:30:00"')
    return value


Seconds = Annotated[float, Field(ge=0), BeforeValidator(_seconds)]
Counts = Annotated[list[PositiveInt], Field(min_length=1, max_length=3)]
Halvings = Annotated[int, Field(ge=0, le=24)]
Element = Literal["DG0", "P1", "P2"]
Selector = int | str | list[int | str]
DataFunction = Literal["log", "log10", "abs", "ratio", "amplitude", "phase"]


class MeshTable(Table):
    """[mesh]: a generated box or a file. A matrix model needs none, and a script may make its own.

    Attributes:
        cells: The divisions of a box along one, two or three axes.
        lower: Its lower corner. The default is 0 on each axis.
        upper: Its upper corner. The default is 1 on each axis.
        cell_type: The default is triangles or tetrahedra.
        file: A Gmsh, XDMF or VTK file, in place of the keys above.
        refine: How many times every edge is halved.
    """

    cells: Counts | None = None
    lower: list[float] | None = None
    upper: list[float] | None = None
    cell_type: Literal["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None = None
    file: File | None = None
    refine: Halvings = 0

    @model_validator(mode="after")
    def _is_read_or_generated(self) -> Self:
        if (self.cells is None) == (self.file is None):
            raise ValueError("give either mesh.cells or mesh.file")
        if self.file and (self.lower or self.upper or self.cell_type):
            raise ValueError("lower, upper and cell_type go with mesh.cells. Remove them, since the mesh is a file")
        return self


class ParameterTable(Table):
    """[parameter]: the unknown field. It lies on the case's mesh, on a boundary or region of that, or on its own.

    Attributes:
        element: "DG0" is constant on each cell; "P1" and "P2" are continuous. The default is "DG0" with a plain Besov
            prior and for the convolution, matrix and electrode models, and else "P1".
        boundary: The name, number or condition of the boundary on which the field is unknown, or a list of them.
        region: The same for a region. The default is all of the mesh.
        mesh: A table like `[mesh]`, for a mesh of its own. `mesh.cells` alone divides the bounding box.
        initial: Where the solver starts. The default is the first prior's mean.
        lower: A bound from below.
        upper: A bound from above.
        truth: The field that `simulate` uses, and that the pictures show beside the result.
    """

    element: Element | None = None
    boundary: Selector | None = None
    region: Selector | None = None
    mesh: MeshTable | None = None
    initial: FieldValue = None
    lower: FieldValue = None
    upper: FieldValue = None
    truth: FieldValue = None

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if sum(place is not None for place in (self.boundary, self.region, self.mesh)) > 1:
            raise ValueError("give only one of parameter.boundary, parameter.region and parameter.mesh")
        return self


class DataTable(Table):
    """[data]: the measurements and their noise.

    Attributes:
        file: A table of measurements, or a resistivity survey.
        sigma: One noise level for all values, in place of the column.
        covariance: A matrix file with the noise's covariance, in place of `sigma`.
        reference: A table with the same rows. The differences from it are fitted. The two tables' `sigma` add in
            quadrature, and the key `sigma` stands for that of each; a `covariance` is that of the differences.
        background: The field at the time of the reference. The default is the initial one.
        gain: Adds an unknown factor on all predictions, as the field `gain`. With a `reference` it is the drift since
            then.
        huber: Residuals beyond so many standard deviations count linearly.
        columns: The file's names for our columns, as in `{ value = "head" }`.
        decimal: The decimal mark, if the numbers do not show it.
        encoding: That of a text file which is neither Unicode nor Windows-1252.
        sheet: The workbook's sheet: a name, or a position from 1.
        phase_unit: That of a column of phases whose heading gives none.
    """

    file: File | None = None
    sigma: PositiveFloat | None = None
    covariance: File | None = None
    reference: File | None = None
    background: FieldValue = None
    gain: bool = False
    huber: PositiveFloat | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: int | str | None = None
    phase_unit: Literal["degrees", "radians"] | None = None

    @model_validator(mode="after")
    def _has_one_noise(self) -> Self:
        if self.sigma and self.covariance:
            raise ValueError("give either data.sigma or data.covariance")
        if self.background is not None and not self.reference:
            raise ValueError("data.background is the parameter at the time of data.reference. Give that file too")
        return self


class TransformTable(Table):
    """[transform]: what is done to the model's values to give the data. A `gain` acts before it.

    Attributes:
        matrix: A matrix file, with a row for each datum and a column for each of the model's values.
        function: It follows the matrix. "ratio", "amplitude" and "phase" are of consecutive pairs.
        sensors: A table of the points and experiments that the model predicts, if they are not the data's rows.
    """

    matrix: File | None = None
    function: DataFunction | list[DataFunction] = Field(default_factory=list)
    sensors: File | None = None


class SolverTable(Table):
    """[solver]: the keys that every method has. The method's own settings go in the same table.

    Attributes:
        method: The solver's name. "auto" chooses by the priors and the bounds.
        coarse_to_fine: Solves coarser problems first, each as the start of the next. It is on for a PDE in 2D or 3D,
            but for waves.
        frequency_continuation: Fits waves from the lowest frequency up. A list gives each stage's highest frequency.
        start: The folder of an earlier result on the same mesh, to start from.
    """

    method: str = "auto"
    coarse_to_fine: bool | None = None
    frequency_continuation: bool | list[PositiveFloat] = False
    start: File | None = None


class CheckpointsTable(Table):
    """[checkpoints]: when the state is saved, and when the run stops.

    Attributes:
        interval: The time between checkpoints: seconds, or "01:30:00".
        wall_time: Stop so long after the command began. Leave a margin for writing the results.
    """

    interval: Seconds = 60.0
    wall_time: Seconds | None = None


class SimulateTable(Table):
    """[simulate]: how synthetic data are made.

    Attributes:
        refine: How many times the edges of the case's mesh are halved for making the data. A matrix model keeps its
            mesh.
        seed: The same seed gives the same noise on any number of ranks.
        sigma: The noise's standard deviation. The default is that of `[data]`, or of the rows that give the sensors.
        relative: Noise as a fraction of the data's root mean square. It adds to `sigma` in quadrature.
        sensors: The sensors along each axis, on a grid. Those outside the mesh are dropped. The default is the rows of
            `data.file`.
    """

    refine: Halvings = 1
    seed: NonNegativeInt = 0
    sigma: PositiveFloat | None = None
    relative: PositiveFloat | None = None
    sensors: Counts | None = None


class CaseTable(Table):
    """The whole file.

    Attributes:
        plugins: Python files to run first, which add priors, solvers or models.
    """

    plugins: list[File] = Field(default_factory=list)
    mesh: MeshTable | None = None
    parameter: ParameterTable = Field(default_factory=ParameterTable)
    model: dict[str, Any]
    data: DataTable = Field(default_factory=DataTable)
    transform: TransformTable = Field(default_factory=TransformTable)
    prior: dict[str, Any] | list[dict[str, Any]] = Field(default_factory=dict)
    solver: dict[str, Any] = Field(default_factory=dict)
    posterior: dict[str, Any] = Field(default_factory=dict)
    checkpoints: CheckpointsTable = Field(default_factory=CheckpointsTable)
    simulate: SimulateTable = Field(default_factory=SimulateTable)
