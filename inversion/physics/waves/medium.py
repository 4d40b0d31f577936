"""What waves travel through: a known background, and the parameter in the cells that the absorbing layer encloses."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, get_args

import dolfinx
import numpy as np
import ufl

from inversion.core.parameter import Field, Parameter
from inversion.errors import InputError
from inversion.fem.compat import cell_nodes
from inversion.fem.field import MeshField, as_mesh_field, as_parameter
from inversion.fem.geometry import owned_cells
from inversion.fem.interpolation import interpolation
from inversion.io.formula import Formula
from inversion.linalg.layout import Array
from inversion.linalg.operators import Operator
from inversion.physics.settings import as_coefficient
from inversion.physics.waves.layer import FEWEST_NODES, Layer

Unknown = Literal["contrast", "permittivity", "speed"]

_NODES_PER_WAVELENGTH = {1: 12, 2: 6, 3: 5}  # by degree. With fewer, a wave's speed is off by over about a percent.
_IGNORED = 0.5  # of the greatest contrast: as much in the layer shows that the user meant it to act there


class Medium:
    """The coefficient `(n + 1j * loss) / speed**2` of `Helmholtz`, whose arguments it takes.

    Attributes:
        is_uniform: Whether the background's speed is one number.
        greatest_speed: That of the background.
        sizes: The width of each owned cell.
    """

    def __init__(
        self, space: dolfinx.fem.FunctionSpace, layer: Layer, parameter: Any, unknown: Unknown, speed: Any, loss: Any
    ) -> None:
        if unknown not in get_args(Unknown):
            raise InputError(f"Helmholtz: unknown must be one of {get_args(Unknown)}, not {unknown!r}.")
        if isinstance(parameter, Mapping) and not (parameter and parameter.keys() <= {unknown, "loss"}):
            raise InputError(f"Helmholtz: the fields can be {unknown!r} and 'loss', not {list(parameter)}.")
        if not (isinstance(loss, Real) and 0 <= float(loss) < np.inf):
            raise InputError(f"Helmholtz: loss must be zero or a positive number, not {loss!r}.")
        mesh, self._degree = space.mesh, space.ufl_element().degree
        self._layer, self._unknown, self.loss = layer, unknown, float(loss)
        self._parameter: Parameter = as_parameter(parameter, mesh.comm)
        self._cells = cells = as_mesh_field(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        speed = Formula(speed, key="speed") if isinstance(speed, str) else speed
        self._speeds = cells.values(speed, "speed")
        if cells.layout.any(~((self._speeds > 0) & (self._speeds < np.inf))):
            raise InputError("Helmholtz: speed must be positive everywhere.")
        self.greatest_speed = cells.layout.max(self._speeds)
        may_change = isinstance(speed, dolfinx.fem.Function)
        self.is_uniform = cells.layout.min(self._speeds) == self.greatest_speed and not may_change
        self._given_speed, self._speed = speed, as_coefficient(speed, space, "speed", "Helmholtz")
        self._loss = dolfinx.fem.Constant(mesh, self.loss)

        order = np.argsort(cells.space.dofmap.list[: owned_cells(mesh), 0])
        corners = mesh.geometry.x[cell_nodes(mesh)[order], : mesh.geometry.dim]
        self.sizes, self._is_enclosed = np.ptp(corners, axis=1).max(axis=1), layer.encloses(corners).all(axis=1)
        self._samples = {name: self._sampling(field, corners) for name, field in self._parameter.fields.items()}
        self._masks = {
            name: cells.wrap(1.0 * (covered & self._is_enclosed)) for name, (_, covered) in self._samples.items()
        }
        if not all(cells.layout.any(covered & self._is_enclosed) for _, covered in self._samples.values()):
            raise InputError(
                f"Helmholtz: the absorbing layer, {layer.thickness:.3g} thick, leaves no cell for the parameter. "
                "Use more cells, or a thinner `layer`."
            )
        self._warned: set[str] = set()

    @property
    def background(self) -> Array:
        """The parameter that stands for the background."""
        value = {"contrast": 0.0, "permittivity": 1.0, "speed": self._given_speed}[self._unknown]
        return self._parameter.values({name: self.loss if name == "loss" else value for name in self._masks})

    def coefficient(self, m: Any) -> Any:
        """Return it in UFL; without `m`, that of the background."""
        n, loss = 1.0, self._loss
        for name, value in ({} if m is None else m if self._parameter.named else {"parameter": m}).items():
            acts = self._masks[name] > 0.5
            if name == "loss":
                loss = ufl.conditional(acts, value, loss)
            else:
                n = ufl.conditional(acts, self._squared_index(value, self._speed), n)
        return (n + 1j * loss) / self._speed**2

    def admits(self, m: Any) -> bool:
        """Say whether a parameter has a meaning."""
        return self._unknown != "speed" or bool(np.all((m.get("speed", 1) if self._parameter.named else m) > 0))

    def check_resolution(self, m: Array, frequency: float, *, speaks: bool) -> None:
        """Warn, once, of too few nodes for the shortest wave or across the layer."""
        index = np.sqrt(np.abs(np.where(self._is_enclosed, self._squared_indices(m), 1)))
        nodes = 1 / self._cells.layout.max(index * frequency * self.sizes / (self._degree * self._speeds))
        if round(nodes, 1) < (needed := _NODES_PER_WAVELENGTH[min(self._degree, 3)]) and speaks:
            self._warn(
                "wavelength",
                f"at the frequency {frequency:g}, the shortest wavelength so far has only {nodes:.2g} nodes, and "
                f"elements of degree {self._degree} need {needed}. Refine the mesh, or raise the degree.",
            )
        if round(self._layer.nodes) < FEWEST_NODES and speaks:
            self._warn("layer", f"the absorbing layer is under {FEWEST_NODES} nodes thick, and reflects. Thicken it.")

    def check_reach(self, m: Array, *, speaks: bool) -> None:
        """Warn, once, of a contrast that lies in the layer."""
        contrast, layout = np.abs(self._squared_indices(m) - 1), self._cells.layout
        if layout.max(contrast[~self._is_enclosed]) > _IGNORED * layout.max(contrast) + 1e-3 and speaks:
            self._warn(
                "reach",
                f"the parameter differs from the background in the absorbing layer, the outer "
                f"{self._layer.thickness:.3g} of the mesh, where it has no effect. Enlarge the mesh, or set `speed`.",
            )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(f"Helmholtz: {message}", RuntimeWarning, stacklevel=4)

    def _squared_index(self, value: Any, speed: Any) -> Any:
        return (speed / value) ** 2 if self._unknown == "speed" else value + (self._unknown == "contrast") * 1.0

    def _squared_indices(self, m: Array) -> Array:
        """Return `n` at the cells' midpoints, as if there were no layer."""
        n = np.ones(len(self.sizes))
        for name, values in self._parameter.split(m).items():
            if name != "loss":
                sample, covered = self._samples[name]
                at_cells = sample @ values if sample else np.full(len(n), self._cells.layout.sum(values))
                n[covered] = self._squared_index(at_cells[covered], self._speeds[covered])
        return n

    def _sampling(self, field: Field, corners: Array) -> tuple[Operator | None, Array]:
        """Return what evaluates a field at the cells' midpoints, unless it is one number, and the cells it covers."""
        if not isinstance(field, MeshField):
            return None, np.ones(len(corners), dtype=bool)
        if field.space.ufl_element().reference_value_shape:
            raise InputError("Helmholtz: each field of the parameter must be scalar.")
        sample, covered = interpolation(field, self._cells.points)
        if field.mesh is not self._cells.mesh:
            covered &= interpolation(field, corners.reshape(-1, corners.shape[2]))[1].reshape(corners.shape[:2]).all(1)
        return sample, covered
