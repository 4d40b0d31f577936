"""A time-dependent PDE, given by the residual of one step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate
from numbers import Integral
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from inversion.core.model import Model
from inversion.errors import InputError
from inversion.fem.field import as_mesh_field
from inversion.forward.coefficients import Coefficients
from inversion.forward.forcing import Drive, InitialState
from inversion.forward.observations import Observation
from inversion.forward.run import Run, Scheme
from inversion.forward.stepping import Room, Step
from inversion.forward.timeline import Timeline
from inversion.forward.transient_evaluation import TransientEvaluation
from inversion.forward.transient_jacobian import DenseAdjoint
from inversion.linalg.layout import Array, Layout
from inversion.linalg.methods import Method


class TransientPDE(Model):
    """The data that the steps `residual(u, u_old, m, v, t, dt) = sources(v)`, for all `v`, produce.

    The prediction has one row of values for each time in `observe_at`, one row after another. Experiments that differ
    in their sources or boundary values share their factorisations, if the PDE is linear. Their data follow one another.

    A matrix that is the same at every step is assembled and factorised once for each length of step. Without
    `kept_states`, memory grows with the steps: an evaluation holds every state, and a full Hessian every adjoint and
    increment too.

    Args:
        residual: Returns a UFL form, linear in the test function `v`, for the step of length `dt` that ends at `t`.
            It may be nonlinear in `u`, `u_old` and `m`.
        state: The function space of `u`: scalar, vector or mixed.
        parameter: The function space of `m`, or a dictionary of spaces and `Scalar`s; `m` is then one too.
        observe: What is measured: `Points`, `Region` or `Functionals`.
        times: The start, and the end of each step. Or give `step` and `end`.
        step: The length of the steps from time zero. The last may be shorter.
        end: The time at which they end.
        observe_at: The times of the data; by default, the end of every step. Between steps the readings are
            interpolated linearly.
        initial: The state at the start: a number, callable or function. If it is unknown, the name of its field,
            which is "parameter" if the fields have no names. A list has one of these for each part of a vector or
            mixed state. The name of a field with fewer components than the state means `[name, 0, ...]`.
        bcs: Dirichlet conditions, or one list of them for each experiment; or a function of the time that returns
            either.
        sources: `Points` for point sources, or `Functionals` for distributed ones.
        strengths: That of each source, or one row of them for each experiment; or a function of the time that returns
            either.
        admissible: Says which values of the parameter are allowed, as for `SteadyPDE`.
        linear_solver: "auto", "direct", "multigrid", or a dictionary of PETSc options.
        kept_steps: For how many steps the matrices that change from step to step are held. Those of later steps are
            made again in every sweep.
        kept_factorisations: The same for factorisations. Each may take up to nine MPI communicators, of which MPICH
            has about 2000.
        kept_states: Each sweep holds this many states of each experiment, and recomputes the others. No matrix that
            changes from step to step is then held. The derivatives are the same.
        ties: Degrees of freedom that share one unknown after each step, as for `SteadyPDE`.

    Attributes:
        times: The start, and the end of each step.
    """

    def __init__(
        self,
        residual: Callable[[Any, Any, Any, Any, Any, Any], ufl.Form],
        *,
        state: dolfinx.fem.FunctionSpace,
        parameter: Any,
        observe: Observation,
        times: Any = None,
        step: float | None = None,
        end: float | None = None,
        observe_at: Any = None,
        initial: Any = 0.0,
        bcs: Sequence[Any] | Callable[[float], Sequence[Any]] = (),
        sources: Observation | None = None,
        strengths: Any = None,
        admissible: Callable[[Any], Any] | None = None,
        linear_solver: Method = "auto",
        kept_steps: int = 200,
        kept_factorisations: int = 40,
        kept_states: int | None = None,
        ties: Sequence[Any] = (),
    ) -> None:
        self._field = field = as_mesh_field(state)
        timeline = Timeline(times, step, end, observe_at)
        counts = kept_steps, kept_factorisations, 1 if kept_states is None else kept_states
        if not all(isinstance(count, Integral) and not isinstance(count, bool) and count > 0 for count in counts):
            raise InputError("kept_states, kept_steps and kept_factorisations must be whole numbers from 1 up.")
        if not isinstance(observe, Observation):
            raise InputError("observe must be inversion.Points, inversion.Region or inversion.Functionals.")
        kept_states = None if kept_states is None or kept_states >= timeline.last else int(kept_states)
        m = Coefficients(parameter, state.mesh, admissible)
        start, drive = InitialState(initial, field, m), Drive(field, bcs, sources, strengths, timeline.times[1:])
        first_bcs, room = drive.conditions(timeline.times[1])[0], Room(kept_steps, kept_factorisations, kept_states)
        one = Step(residual, state, m, timeline, first_bcs, ties, linear_solver, drive.count, room)
        drive.require_one_boundary(one.equation.constraints)
        drive.loads(timeline.times[1])
        if one.inputs.changed():
            raise InputError(
                "bcs(t) or strengths(t) changes a constant or function of the residual. Write the residual with its "
                "own argument t instead."
            )
        reader = observe.reader(one.u, m)
        if start.is_known and not (one.uses_parameter or reader.uses_parameter):
            raise InputError('The residual does not depend on m. If m is the initial state, say initial="parameter".')
        self._scheme = Scheme(one, start, drive, reader)
        self.parameter, self.times, self.is_linear = m.parameter, timeline.times, self._scheme.is_linear
        self._rows = drive.count * len(timeline.data_times)
        self.data_layout = Layout.joined([reader.layout] * self._rows)
        if observe.sensors is not None:
            self.sensors = np.tile(observe.sensors, (self._rows, 1))
        if reader.layout.comm == MPI.COMM_SELF:
            experiment, row, _ = np.indices((drive.count, len(timeline.data_times), reader.layout.size)).reshape(3, -1)
            self.labels = {"experiment": experiment + 1} if drive.count > 1 else {}
            self.labels |= {"time": timeline.data_times[row]}
            self.labels |= {name: np.tile(column, self._rows) for name, column in observe.labels.items()}

    def evaluate(self, m: Array) -> TransientEvaluation:
        self._scheme.step.m.require_admissible(m)
        return TransientEvaluation(Run(self._scheme, m))

    def states(self, parameter: Any) -> list[Any]:
        """Return the solution: a DOLFINx function for each of `times`, or such a list for each experiment."""
        m = self.parameter.values(parameter, "parameter")
        self._scheme.step.m.require_admissible(m)
        start, advance = self._scheme.stepper(m, object())
        blocks = accumulate(range(1, len(self.times)), lambda old, n: advance(n, old), initial=start)
        by_time = [[self._field.wrap(state, "state") for state in block.T] for block in blocks]
        by_experiment = [list(states) for states in zip(*by_time, strict=True)]
        return by_experiment if len(by_experiment) > 1 else by_experiment[0]

    def observe(self, state: Any) -> Array:
        """Return the data of a state for each time in `observe_at`; with many experiments, of such a list for each."""
        reader, states = self._scheme.reader, _flattened(state)
        if reader.uses_parameter:
            return super().observe(state)
        if len(states) != self._rows:
            raise InputError(
                f"The model predicts {self._rows} fields, one for each experiment and each time in observe_at, but "
                f"there are {len(states)} measured ones. Give a list of them, in that order."
            )
        block = np.array([self._field.values(one, "measured field") for one in states]).T
        return np.concatenate([reading.values for reading in reader.at(block, self.parameter.layout.zeros())])

    @property
    def dense_adjoint_cost(self) -> float:
        return DenseAdjoint(self._scheme).cost


def _flattened(given: Any) -> list[Any]:
    return [leaf for entry in given for leaf in _flattened(entry)] if isinstance(given, list | tuple) else [given]
