"""The whole Jacobian of a steady PDE from one field for each source and one for each sensor.

In the letters of `steady_evaluation`, sensor `r` has the adjoint field `A.T p_r = -B.T e_r`, and its datum in
experiment `e` has the gradient `C_e.T p_r + D_e.T e_r`. If the PDE is linear, `C_e = T u_e + C_0`, where `T`
is the `Tensor`.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from inversion.forward.coefficients import Coefficients
from inversion.forward.equation import Equation
from inversion.forward.readers import Reader
from inversion.forward.tensor import Tensor, has_element_tensor
from inversion.interruption import allow_interruption
from inversion.linalg import kernels
from inversion.linalg.agreed import agreed
from inversion.linalg.layout import Array, by_row
from inversion.linalg.methods import solve_seconds
from inversion.linalg.operators import Operator

SENSORS_AT_ONCE = 96
"""Enough for block solves to reach their speed, and few enough for their fields to take little memory."""

_MANY = 4  # experiments, from which the tensor is faster than a matrix for each
_HELD_ENTRIES = 1e8  # of the sensors' fields on one rank, that may always be held
_EXACT = 1e-9  # the share of a sensor's load that the sources may fail to make up


class Reciprocity:
    """What the evaluations of one model share for this.

    Args:
        form: The residual.
    """

    def __init__(self, form: ufl.Form, equation: Equation, m: Coefficients, reader: Reader, experiments: int) -> None:
        self._form, self._equation, self._m, self._reader = form, equation, m, reader
        self._experiments, self._sensors, self._layout = experiments, reader.layout.size, equation.field.layout
        self._shares: tuple[Array, Array] | None = None

    @cached_property
    def tensor(self) -> Tensor | None:
        """The tensor, if it is the better way to the Jacobian."""
        equation = self._equation
        usable = self._wants_tensor and has_element_tensor(equation.jacobian, self._m)
        return Tensor(equation.jacobian, self._m) if usable and kernels.are_available(self._layout.comm) else None

    @cached_property
    def serves_gradients(self) -> bool:
        """Whether the tensor is also quicker to assemble than a `C` for each experiment."""
        nodes = self._equation.field.space.dofmap.list.shape[1]
        return self._experiments > nodes * self._equation.field.components and self.tensor is not None

    @cached_property
    def has_offset(self) -> bool:
        """Whether `C_0` may be other than zero, as it is if the parameter stands in a source."""
        form, u = expand_derivatives(self._form), self._equation.u
        gradients = [one for one in extract_type(form, ufl.classes.Grad) if u in extract_coefficients(one)]
        return self._m.appear_in(ufl.replace(form, {one: ufl.zero(*one.ufl_shape) for one in (u, *gradients)}))

    def sensor_fields(self, b: Operator, states: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers of some sensors and their adjoint fields, until all are done. The matrix is factorised."""
        unsolved = np.arange(self._sensors)
        if self._equation.is_linear and self._equation.solver.is_symmetric and self._reader.shares_b:
            known, shares = self._shares = self._shares or self._find_shares(b, states)
            if len(known) and self._are_adjoints(b, known, fields := states @ shares):
                unsolved = np.setdiff1d(unsolved, known)
                yield known, fields
        for first in range(0, len(unsolved), SENSORS_AT_ONCE):
            allow_interruption()
            numbers = unsolved[first : first + SENSORS_AT_ONCE]
            yield numbers, self._equation.solve_linearised(b.T @ -self.units(numbers), transpose=True)

    def units(self, numbers: Array) -> Array:
        """Return a column for each of some sensors, with a one in its row."""
        return 1.0 * (np.arange(self._sensors)[:, None] == numbers)

    @property
    def cost(self) -> float:
        """An estimate of the time for the Jacobian over that for a Hessian product, from rates measured on one core."""
        field, count, sensors = self._equation.field, self._experiments, self._sensors
        ranks, cells = self._layout.comm.size, field.mesh.topology.index_map(field.dimension).size_global
        widths = [f.function_space.dofmap.list.shape[1] * f.function_space.dofmap.bs for f in self._m.functions]
        entries = cells * field.space.dofmap.list.shape[1] * field.components * max(widths) / ranks  # of C, unmerged

        def solves(columns: int) -> float:
            return solve_seconds(self._equation.solver.method, self._layout, field.dimension, columns)

        product = 2 * solves(count) + count * (5e-5 + 2e-9 * entries)
        pairs = entries * count * sensors * (5e-11 if self._wants_tensor else 3e-10)
        assembly = 2e-8 * entries * (2 * max(widths) if self._wants_tensor else 1)
        storing = 2e-4 + (2e-6 + 2e-9 * self._m.parameter.layout.size / ranks * count) * sensors
        return (solves(sensors) * (1 if self._reader.shares_b else count) + assembly + pairs + storing) / product

    @property
    def _wants_tensor(self) -> bool:
        """It needs the fields of all sensors at once, which should not be the largest thing that is held."""
        states = self._layout.size * self._experiments
        jacobian = self._m.parameter.layout.size * self._experiments * self._sensors
        fits = self._layout.size * self._sensors <= max(2 * states, jacobian, _HELD_ENTRIES * self._layout.comm.size)
        return self._reader.shares_b and not self._reader.uses_parameter and self._experiments >= _MANY and fits

    def _find_shares(self, b: Operator, states: Array) -> tuple[Array, Array]:
        """Return the sensors whose loads are combinations of the experiments', and the weights of their states."""
        layout, extend = self._layout, self._equation.constraints.extend
        if self._sensors > self._experiments**2:  # more than their differences could be
            return np.zeros(0, int), np.zeros((self._experiments, 0))
        loads = self._equation.solver.matrix @ self._reduced(states)
        sizes = np.sqrt(layout.reduce(np.sum(loads**2, axis=0)))
        sizes[sizes == 0] = 1
        loads /= sizes
        inverse = agreed(layout.comm, np.linalg.pinv, layout.dot(loads, loads), 1e-10)
        shares, matches = [], []
        for numbers in np.array_split(np.arange(self._sensors), -(-self._sensors // SENSORS_AT_ONCE)):
            wanted = extend.T @ (b.T @ -self.units(numbers))
            shares.append(inverse @ layout.dot(loads, wanted))
            rest, whole = (layout.reduce(np.sum(a**2, axis=0)) for a in (wanted - loads @ shares[-1], wanted))
            matches.append(rest <= _EXACT**2 * whole)
        known = np.flatnonzero(np.concatenate(matches))
        return known, np.hstack(shares)[:, known] / sizes[:, None]

    def _are_adjoints(self, b: Operator, numbers: Array, fields: Array) -> bool:
        """Test a mixture of the fields. They fail if the loads have changed, or the boundary values are not zero."""
        layout, extend = self._layout, self._equation.constraints.extend
        weights = np.zeros(self._sensors)
        weights[numbers] = 2 + np.sin(numbers**2.0)
        field, load = fields @ weights[numbers], extend.T @ (b.T @ -weights)
        reduced = self._reduced(field)
        balances = layout.norm(self._equation.solver.matrix @ reduced - load) <= _EXACT * layout.norm(load)
        return balances and layout.norm(extend @ reduced - field) <= _EXACT * layout.norm(field)

    def _reduced(self, states: Array) -> Array:
        """Return the unknowns behind states: tied entries are one, and fixed ones none."""
        return by_row(self._means, self._equation.constraints.extend.T @ states)

    @cached_property
    def _means(self) -> Array:
        counts = self._equation.constraints.extend.T @ np.ones(self._layout.local_size)
        return 1 / np.where(counts == 0, np.inf, counts)
