"""The model of a direct-current resistivity survey.

Elements resolve a point source badly, but by nearly the same factor in any ground. So each resistance is divided by
the one that the same mesh, boundary and wavenumbers give for uniform ground. Uniform ground is then exact.
"""

from __future__ import annotations

from functools import cached_property, partial

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse

from inversion.core.measurements import Measurements
from inversion.errors import InputError
from inversion.fem.field import as_mesh_field
from inversion.fem.geometry import bounding_box
from inversion.forward.transformed import Transformed
from inversion.io.meshes.create import from_root
from inversion.io.meshes.domain import Domain
from inversion.io.surveys.survey import Survey
from inversion.limits import MOST_DEGREE, require_count
from inversion.linalg.methods import Method
from inversion.physics.resistivity.ground import Geometry, find_ground, ground_for_mesh
from inversion.physics.resistivity.meshing import mesh_ground
from inversion.physics.resistivity.potentials import Quadrupoles, resistance_model
from inversion.physics.resistivity.readings import RELATIVE_ERROR, VOLTAGE_ERROR, Readings, logarithm

_NULL = 1e-6  # of the nearest pair's potential: a smaller voltage over uniform ground is none
_MOST_CORRECTION = 0.2  # a larger error comes from potentials that nearly cancel, and is no factor


def survey_mesh(
    survey: Survey, *, geometry: Geometry = "auto", surface: float | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Domain:
    """Make a mesh that is fine around the electrodes and coarser outwards. The options are `Resistivity`'s."""
    ground = find_ground(survey, geometry, surface)
    poles = Quadrupoles(ground, survey.quadrupoles).has_poles
    return from_root(comm, f"The mesh of {survey.source}", lambda: mesh_ground(ground, poles=poles))


class Resistivity(Transformed):
    """The logarithms of a survey's apparent resistivities, from the logarithm of the resistivity in ohm metres.

    On a 2D mesh the ground is the same all along the third axis, and the electrodes are points (2.5D).

    Args:
        parameter: The function space of the logarithm. The default is P1 on `survey_mesh(survey)`.
        geometry: "profile", "volume" or "body", if the electrodes' positions leave it in doubt.
        surface: The height of level ground, if it is above boreholes and not at zero.
        relative_error: With `voltage_error`, in volts, it makes the error of a reading that states none.
        degree: That of the potential's elements.
        linear_solver: As for `SteadyPDE`.

    Attributes:
        k: The geometric factors: the survey's own, or else those of uniform ground of this shape.
    """

    def __init__(
        self,
        survey: Survey,
        *,
        parameter: dolfinx.fem.FunctionSpace | None = None,
        geometry: Geometry = "auto",
        surface: float | None = None,
        relative_error: float = RELATIVE_ERROR,
        voltage_error: float = VOLTAGE_ERROR,
        degree: int = 2,
        linear_solver: Method = "direct",
    ) -> None:
        if not isinstance(survey, Survey):
            raise InputError(f"Resistivity takes what inversion.read_survey returns, not {type(survey).__name__}.")
        require_count("Resistivity: degree", degree, 1, MOST_DEGREE)
        if not (min(relative_error, voltage_error) >= 0 and 0 < relative_error + voltage_error < np.inf):
            raise InputError("relative_error and voltage_error must not be negative, nor both zero.")
        if parameter is None:
            mesh = survey_mesh(survey, geometry=geometry, surface=surface).mesh
            parameter = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        self.survey = survey
        self.ground = ground_for_mesh(survey, geometry, surface, *bounding_box(as_mesh_field(parameter).mesh))
        self.quadrupoles = rows = _checked_quadrupoles(survey, Quadrupoles(self.ground, survey.quadrupoles))
        of_degree = partial(resistance_model, parameter, rows, survey.source, linear_solver=linear_solver)
        resistances = of_degree(degree=degree)
        exact = meshed = resistances.predict(0.0)
        if self.ground.is_level:
            exact = rows.half_space()
        elif self.ground.dimension == 3:  # where the mesh is too coarse to be right without the correction
            exact = of_degree(degree=degree + 1).predict(0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            null = rows.degenerate | (4 * np.pi * np.abs(exact) * rows.apart.min(axis=0) < _NULL)
            k = np.where(null, np.nan, 1 / exact)
            factors = np.where(np.abs(k * meshed - 1) < _MOST_CORRECTION, 1 / meshed, k)
        self.k = np.where(null | np.isnan(stated := survey.column("k")), k, stated)
        self.readings = Readings(survey, self.k, relative_error, voltage_error)
        super().__init__(resistances, scipy.sparse.diags(np.nan_to_num(factors * np.abs(self.k / k))), logarithm)
        self.sensors = None

    @cached_property
    def data(self) -> Measurements:
        """The measurements that go with the prediction. Rows that have no logarithm are not used."""
        return self.readings.measurements()

    @property
    def initial(self) -> float:
        """The median of the data, at which to start."""
        return float(np.median(self.data.values[self.readings.used]))


def _checked_quadrupoles(survey: Survey, rows: Quadrupoles) -> Quadrupoles:
    if rows.degenerate.all():
        raise InputError(f"{survey.source}: every row has two electrodes in one place. Check the columns a b m n.")
    for row in np.flatnonzero(~rows.degenerate & ~rows.numbers.all(axis=1)) if rows.ground.is_closed else ():
        raise InputError(
            f"{survey.where(int(row))}: an electrode is at infinity, but the electrodes surround a closed body. "
            "Give its number, or another geometry."
        )
    return rows
