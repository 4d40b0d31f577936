"""The Helmholtz equation in an unbounded medium: sound, seismic pressure waves, and microwaves in a plane."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Literal

import dolfinx
import numpy as np
import ufl

from inversion.core.measurements import Measurements
from inversion.core.model import Evaluation, Model
from inversion.errors import InputError
from inversion.fem.assembly import MatrixAssembler
from inversion.forward.calibration import Processed
from inversion.forward.complex_pde import ComplexPDE, complex_space
from inversion.forward.experiments import Experiments, RankGroups
from inversion.forward.inputs import Inputs
from inversion.forward.observations import Points
from inversion.io.meshes.domain import Domain, Selector
from inversion.linalg.complex_numbers import as_numbers, require_real, to_pairs
from inversion.linalg.layout import Array
from inversion.linalg.methods import Method
from inversion.linalg.operators import Identity, Operator
from inversion.physics.settings import as_domain
from inversion.physics.waves.emitters import Emitters, Loads, as_vectors, normalised
from inversion.physics.waves.layer import absorbing_layer
from inversion.physics.waves.medium import Medium, Unknown

_CORE = 0.25  # of the least node spacing: see `Emitters.core`


class Helmholtz(Experiments):
    """The equation `-div(grad u) - k**2 (n + 1j * loss) u = source`, with `k = 2 pi frequency / speed`, in 2D or 3D.

    Waves have the time factor `exp(-i omega t)`. They leave through an absorbing layer in the outer cells of the mesh,
    which is a box, a disc or a ball. In the layer, beyond it, and off the parameter's own mesh lies the background,
    where `n = 1`. The data are complex, with the shape `(frequencies, sources, receivers)`.

    Sources and receivers may lie anywhere if the background is uniform and nothing is `soft` or `rigid`. Otherwise
    they must be points that the layer encloses.

    Args:
        domain: What `read_mesh` or `generate_mesh` returned, or a DOLFINx mesh.
        parameter: The function space of the unknown. If the loss is unknown too, a dictionary such as
            `{"contrast": M, "loss": M}`.
        frequencies: In cycles per unit of time.
        receivers: Points, one to a row.
        sources: Point sources of unit strength, one to a row. In 2D each stands for a line across the plane.
        lines: Line sources in 3D, each a point and a direction. They follow the `sources` in the data.
        plane_waves: The direction in which each travels. They come last, and are 1 at the origin.
        amplitudes: A complex factor for each source, or for each frequency and source.
        field: Whether the receivers measure the "total" field, or the "scattered" one: that less the background's.
        unknown: What the parameter `m` stands for. "contrast": `n = 1 + m`. "permittivity": `n = m`.
            "speed": `n = (speed / m)**2`.
        speed: That of the background: a number, a formula, a callable or a function.
        loss: That of the background.
        soft: The boundary on which `u = 0`, such as the surface of the sea.
        rigid: The boundary on which `du/dn = 0`.
        layer: The absorbing layer's thickness. The default is a tenth of the shortest side, and at least six nodes.
        degree: That of the Lagrange elements for `u`.
        groups: Lets groups of ranks share the frequencies. Each builds the mesh on `groups.comm`.
        linear_solver: As for `SteadyPDE`. Multigrid does not work for waves.

    Attributes:
        shape: That of the data.
        layer: The absorbing layer's thickness.
    """

    def __init__(
        self,
        domain: Domain | dolfinx.mesh.Mesh,
        *,
        parameter: Any,
        frequencies: Any,
        receivers: Any,
        sources: Any = None,
        lines: Any = None,
        plane_waves: Any = None,
        amplitudes: Any = 1.0,
        field: Literal["total", "scattered"] = "total",
        unknown: Unknown = "contrast",
        speed: Any = 1.0,
        loss: float = 0.0,
        soft: Selector | None = None,
        rigid: Selector | None = None,
        layer: float | None = None,
        degree: int = 2,
        groups: RankGroups | None = None,
        linear_solver: Method = "direct",
    ) -> None:
        domain = as_domain(domain, "Helmholtz")
        _check_settings(domain.mesh, field, layer, degree)
        if groups and domain.mesh.comm.size != groups.comm.size:
            raise InputError("Helmholtz: with groups, make the mesh with comm=groups.comm.")
        frequencies = _frequencies(frequencies)
        self._scene = scene = _Scene(domain, degree, soft, rigid, layer, parameter, unknown, speed, loss)
        emitting, receiving = (
            scene.emitters("source", sources, lines, plane_waves),
            scene.emitters("receiver", receivers),
        )
        self.layer = scene.layer.thickness
        self.shape = len(frequencies), len(emitting[0].is_near), len(receiving[0].is_near)
        amplitudes = _amplitudes(amplitudes, self.shape[:2])
        own = groups.share(range(len(frequencies))) if groups else range(len(frequencies))
        self._waves = [
            _Frequency(scene, frequencies[i], emitting, receiving, amplitudes[i], linear_solver) for i in own
        ]
        super().__init__([wave.model(field) for wave in self._waves], groups=groups)
        which, source, _ = np.repeat(np.indices(self.shape).reshape(3, -1), 2, axis=1)
        self.sensors = np.tile(np.repeat(receiving[0].points, 2, axis=0), (self.shape[0] * self.shape[1], 1))
        self.labels = {"frequency": frequencies[which], "source": source + 1}
        self._check_resolution(scene.medium.background)

    def evaluate(self, m: Array) -> Evaluation:
        evaluation = super().evaluate(m)
        self._check_resolution(m)
        return evaluation

    def evaluate_afresh(self, m: Array) -> Evaluation:
        evaluation = self.evaluate(m)
        self._scene.medium.check_reach(m, speaks=self.world.rank == 0)
        return evaluation

    def incident(self) -> Array:
        """Return the total field that the receivers measure in the background alone, in the shape of the data."""
        return self._join(self._each(lambda wave: wave.incident, self._waves)).reshape(self.shape)

    def state(self, parameter: Any) -> list[list[dolfinx.fem.Function]]:
        """Return the total field, as its real and imaginary part, for each of this group's frequencies and source."""
        states = [wave.pde.state(parameter) for wave in self._waves]
        return [state if isinstance(state, list) else [state] for state in states]

    def _check_resolution(self, m: Array) -> None:
        speaks = self.world.rank == 0
        self._scene.medium.check_resolution(m, float(self.labels["frequency"].max()), speaks=speaks)


_Placed = tuple[Emitters, Operator | None]
"""Emitters, and what evaluates a function at the near ones."""


class _Scene:
    """What all frequencies share."""

    def __init__(
        self,
        domain: Domain,
        degree: int,
        soft: Selector | None,
        rigid: Selector | None,
        layer: float | None,
        parameter: Any,
        unknown: Unknown,
        speed: Any,
        loss: float,
    ) -> None:
        mesh, self.parameter = domain.mesh, parameter
        self.state = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
        self.space, self.dx = complex_space(self.state), ufl.dx(domain=mesh, degree=2 * degree)
        walls = [domain.boundary(wall) for wall in (soft, rigid) if wall is not None]
        self.bcs = []
        if soft is not None:
            self.bcs = [(0.0, dolfinx.fem.locate_dofs_topological(self.state, mesh.topology.dim - 1, walls[0]))]
        is_open = np.setdiff1d(domain.boundary("all"), np.concatenate([[], *walls])).astype(np.int32)
        self.layer = absorbing_layer(mesh, is_open, degree, layer)
        self.medium = Medium(self.state, self.layer, parameter, unknown, speed, loss)
        self._is_free_space = not walls and self.medium.is_uniform
        self._core = _CORE * self.space.part.layout.min(self.medium.sizes) / degree

    def emitters(self, kind: str, points: Any, lines: Any = None, plane_waves: Any = None) -> _Placed:
        """Return a user's sources or receivers."""
        dimension = self.space.part.dimension
        if lines is not None and dimension == 2:
            raise InputError("Helmholtz: in 2D a line source is a point. Give it in `sources`, not in `lines`.")
        named = points if isinstance(points, Measurements) else None
        points = as_vectors(named.points if named else points, (dimension,), f"{kind}s")
        lines = as_vectors(lines, (2, dimension), "lines").copy()
        lines[:, 1] = normalised(lines[:, 1], "lines")
        directions = normalised(as_vectors(plane_waves, (dimension,), "plane_waves"), "plane_waves")
        is_near = np.r_[self.layer.encloses(points), np.zeros(len(lines) + len(directions), dtype=bool)]
        if not len(is_near):
            raise InputError(f"Helmholtz needs at least one {kind}.")
        if not (self._is_free_space or is_near.all()):
            raise InputError(
                f"Helmholtz: {kind} {np.argmin(is_near) + 1} is not a point inside the absorbing layer, which takes "
                f"the outer {self.layer.thickness:.3g} of the mesh. With a speed that varies, or a soft or rigid "
                "boundary, it must be one. Enlarge the mesh."
            )
        near, deltas = np.flatnonzero(is_near), None
        if len(near):
            rows = named.rows[near] if named and named.rows is not None else near + 1
            source = named.source if named else f"The {kind}s"
            deltas = Points(Measurements(near, points=points[near], source=source, rows=rows)).operator(self.space.part)
        return Emitters(points, lines, directions, is_near, self._core), deltas


class _Frequency:
    """The equation at one frequency, whose sources share a factorisation."""

    def __init__(
        self, scene: _Scene, frequency: float, sources: _Placed, receivers: _Placed, amplitudes: Array, solver: Method
    ) -> None:
        space, medium, omega = scene.space, scene.medium, 2 * np.pi * frequency
        self._medium, self._sources, self._receivers, self._amplitudes = medium, sources[0], receivers[0], amplitudes
        self._wavenumber = k = omega / medium.greatest_speed * np.sqrt(1 + 1j * medium.loss)
        self._inputs = Inputs(scene.state.mesh.comm, [medium.coefficient(None)])
        self._in_background: Array | None = None
        self._is_meshed = np.outer(self._sources.is_near, self._receivers.is_near)
        stiffness, mass = scene.layer.stretching(k.real)
        mass *= dolfinx.fem.Constant(scene.state.mesh, omega**2)

        def residual(u: Any, m: Any, v: Any) -> ufl.Form:
            return (ufl.dot(stiffness * ufl.grad(u), ufl.grad(v)) - mass * medium.coefficient(m) * u * v) * scene.dx

        background = None
        if not self._is_meshed.all():
            trial, test = space.symbol(ufl.TrialFunction(space.whole.space)), ufl.TestFunction(space.whole.space)
            background = MatrixAssembler(space.real_form(lambda v: residual(trial, None, v), test))()
        self.pde = ComplexPDE(
            residual,
            state=scene.state,
            parameter=scene.parameter,
            observe=Loads(receivers[0], space, receivers[1], background, k),
            bcs=scene.bcs,
            sources=Loads(sources[0], space, sources[1], background, k),
            strengths=np.diag(amplitudes),
            admissible=medium.admits,
            linear_solver=solver,
            frequency=frequency,
        )

    @property
    def incident(self) -> Array:
        """The background's field: by its formula, unless both source and receiver are in the mesh."""
        exact = self._amplitudes[:, None] * self._sources.waves(self._wavenumber, self._receivers.points)
        return np.where(self._is_meshed.ravel(), self._reference, exact.ravel())

    def model(self, field: str) -> Model:
        """Return the model of the total or the scattered field."""
        if field == "total" and self._is_meshed.all():
            return self.pde
        return _Shifted(self.pde, lambda: (self.incident if field == "total" else 0) - self._reference)

    @property
    def _reference(self) -> Array:
        """What the loads give in the background. The data differ from it by the scattered field."""
        if self._inputs.changed() or self._in_background is None:
            self._in_background = None  # in case the solve fails
            self._in_background = self.pde.wrap_data(self.pde.evaluate(self._medium.background).prediction)
        return self._in_background


class _Shifted(Processed):
    """A model's complex data plus a shift, which follows the background's speed if the user changes that."""

    def __init__(self, model: Model, shift: Callable[[], Array]) -> None:
        super().__init__(model, Identity(model.data_layout))
        self.labels, self._shift = model.labels, shift
        self.refresh()

    def refresh(self) -> None:
        super().refresh()
        self._offset = to_pairs(self._shift())


def _check_settings(mesh: dolfinx.mesh.Mesh, field: str, layer: float | None, degree: int) -> None:
    if mesh.topology.dim not in (2, 3) or mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            "Helmholtz needs a flat 2D mesh or a 3D one. For any other, write the equation as a ComplexPDE."
        )
    if field not in ("total", "scattered"):
        raise InputError(f"Helmholtz: field must be 'total' or 'scattered', not {field!r}.")
    if not (layer is None or (isinstance(layer, Real) and 0 < layer < np.inf)):
        raise InputError(f"Helmholtz: layer must be a positive thickness, not {layer!r}.")
    if not (isinstance(degree, Integral) and 1 <= degree <= 6):
        raise InputError(f"Helmholtz: degree must be a whole number from 1 to 6, not {degree!r}.")


def _frequencies(given: Any) -> Array:
    require_real(given, "Helmholtz: the frequencies")
    try:
        frequencies = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        frequencies = np.zeros(0)
    if frequencies.ndim > 1 or not len(frequencies) or not np.all((frequencies > 0) & (frequencies < np.inf)):
        raise InputError("Helmholtz: frequencies must be a list of positive numbers.")
    return frequencies


def _amplitudes(given: Any, shape: tuple[int, ...]) -> Array:
    try:
        amplitudes = np.broadcast_to(as_numbers(given), shape)
    except (TypeError, ValueError):
        amplitudes = np.array(np.nan)
    if not np.isfinite(amplitudes).all():
        raise InputError(
            f"Helmholtz: amplitudes must be a finite number, one for each of the {shape[1]} sources, or such a row for "
            f"each of the {shape[0]} frequencies. To estimate them, use FittedAmplitudes."
        )
    return amplitudes
