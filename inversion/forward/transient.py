"""A time-dependent PDE, given by the residual of one step.

With `A`, `E`, `C` the derivatives of step n's residual by the new state, the old state and the parameter, `B` the
observations, and `S` the derivative of the initial state, the derivatives of the discrete scheme are exactly

    forward, n = 1..N     A du[n]  = -E du[n-1] - C dm,              du[0] = S dm     J dm  = (B du[n]) for all n
    backward, n = N..1    A.T p[n] = -B.T y[n] - E[n+1].T p[n+1]                      J.T y = sum(C.T p[n]) + S.T r

where `r = B.T y[0] + E[1].T p[1]`. For the full Hessian, the backward sweep also carries the second derivatives `W`
of each step's Lagrangian, `residual(u, u_old, m, p)`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np
import ufl

from inversion.core.model import Evaluation, Model, Sweep
from inversion.errors import InputError, SolveError
from inversion.fem.field import as_mesh_field
from inversion.fem.interpolation import transfer
from inversion.forward.coefficients import Coefficients
from inversion.forward.constraints import checked_bcs
from inversion.forward.observations import Observation, Region, source_operator
from inversion.forward.stepping import Step, Trajectory
from inversion.forward.timeline import Timeline
from inversion.linalg.layout import Array, Layout
from inversion.linalg.methods import Method
from inversion.linalg.operators import Action, Operator, Sum
from inversion.parallel import together


class TransientPDE(Model):
    """The data that the steps `residual(u, u_old, m, v, t, dt) = sources(v)`, for all `v`, produce.

    The prediction has one row of values for each time in `observe_at`, one row after another.

    Memory grows in proportion to the steps: each evaluation holds the state after every step, and a full Hessian
    also the adjoint, and one increment for each direction of a product. A matrix that is the same at every step is
    assembled and factorised once for each length of step. One that changes is held for each of the first
    `kept_steps` steps. These are the derivatives by a coefficient (one for Gauss-Newton, up to three for the full
    Hessian) and, if the PDE is nonlinear or its operator depends on `t`, up to five more and a factorisation.

    Args:
        residual: Returns a UFL form, linear in the test function `v`, for the step of length `dt` that ends at `t`.
            It may be nonlinear in `u`, `u_old` and `m`.
        state: The function space of `u`: scalar, vector or mixed.
        parameter: The function space of `m`, or a dictionary of spaces and `Scalar`s; `m` is then one too.
        observe: What is measured: `Points` or `Functionals` of the state, or a `Region` at a single time.
        times: The start, and the end of each step. Or give `step` and `end`.
        step: The length of the steps from time zero. The last may be shorter.
        end: The time at which they end.
        observe_at: The times of the data; by default, the end of every step. Between steps the state is
            interpolated linearly.
        initial: The state at the start: a number, callable or function. If it is unknown, the name of its field,
            which is "parameter" if the fields have no names.
        bcs: Dirichlet conditions, or a function of the time that returns them.
        sources: `Points` for point sources, or `Functionals` for distributed ones.
        strengths: That of each source, or a function of the time that returns them.
        admissible: Says which values of the parameter are allowed, as for `SteadyPDE`.
        linear_solver: "auto", "direct", "multigrid", or a dictionary of PETSc options.
        kept_steps: The matrices of later steps are made again in every sweep, which trades time for memory.
        kept_factorisations: The same for factorisations. Each may take up to nine MPI communicators, of which MPICH
            has about 2000.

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
    ) -> None:
        self._field = field = as_mesh_field(state)
        self._timeline = timeline = Timeline(times, step, end, observe_at)
        self.times, rows = timeline.times, len(timeline.data_times)
        if not all(isinstance(count, Integral) and count > 0 for count in (kept_steps, kept_factorisations)):
            raise InputError("kept_steps and kept_factorisations must be whole numbers from 1 up.")
        if not isinstance(observe, Observation) or (isinstance(observe, Region) and rows > 1):
            raise InputError("observe must be Points or Functionals, or a Region with one time in observe_at.")
        self._m = m = Coefficients(parameter, state.mesh, admissible)
        self.parameter = m.parameter
        self._set_initial(initial, m)
        first_bcs = self._bcs_at(bcs, self.times[1])
        self._step = Step(residual, state, m, timeline, first_bcs, linear_solver, kept_steps, kept_factorisations)
        if not (self._step.uses_parameter or isinstance(initial, str)):
            raise InputError('The residual does not depend on m. If m is the initial state, say initial="parameter".')
        self._set_boundary_values(bcs)
        self._set_sources(sources, strengths)
        self._observe = observe.operator(field)
        self.data_layout, self.is_linear = Layout.joined([self._observe.range] * rows), self._step.is_linear
        self.sensors = None if observe.sensors is None else np.tile(observe.sensors, (rows, 1))

    def evaluate(self, m: Array) -> TransientEvaluation:
        self._m.require_admissible(m)
        return TransientEvaluation(self, m)

    def states(self, parameter: Any) -> list[dolfinx.fem.Function]:
        """Return the solution for a parameter: a DOLFINx function for each of `times`."""
        states = self.evaluate(self.parameter.values(parameter, "parameter")).trajectory.states
        return [self._field.wrap(state, "state") for state in states]

    def observe(self, state: Any) -> Array:
        if len(self._timeline.data_times) > 1:
            return super().observe(state)
        return self._observe @ self._field.values(state, "measured field")

    def _set_initial(self, initial: Any, m: Coefficients) -> None:
        """Write the initial state as `_known + _unknown @ m`."""
        field, names = self._field, list(self.parameter.fields)
        self._unknown: Operator = Sum(self.parameter.layout, field.layout, [])
        self._known = field.values(0.0 if isinstance(initial, str) else initial, "initial state")
        if isinstance(initial, str):
            if initial not in names:
                raise InputError(f"initial names {initial!r}, but the fields are: {', '.join(names)}.")
            space, lift = m.functions[names.index(initial)].function_space, m.lifts[names.index(initial)]
            self._unknown = lift if space == field.space else transfer(as_mesh_field(space), field) @ lift

    def _bcs_at(self, bcs: Any, t: float) -> list[dolfinx.fem.DirichletBC]:
        return checked_bcs(bcs(t) if callable(bcs) else bcs, self._field.space)

    def _set_boundary_values(self, bcs: Any) -> None:
        constraints, rows = self._step.equation.constraints, []
        for t in self.times[1:] if callable(bcs) else self.times[1:2]:
            conditions = self._bcs_at(bcs, t)
            if not constraints.fixes_the_same(conditions):
                raise InputError(f"The bcs at time {t:.10g} fix another boundary. Only their values may change.")
            rows.append(constraints.lift(conditions)[constraints.fixed])
        self._boundary_values = rows

    def _set_sources(self, sources: Observation | None, strengths: Any) -> None:
        self._load: Callable[[int], Array | float] = lambda n: 0.0
        if emit := source_operator(sources, strengths, self._field):
            with together(self._field.mesh.comm):
                rows = [np.ravel(strengths(t) if callable(strengths) else strengths) * 1.0 for t in self.times[1:]]
                for count in {len(row) for row in rows} - {emit.range.size}:
                    raise InputError(f"There are {emit.range.size} sources, but {count} strengths.")
            self._load = lambda n: emit.T @ rows[n - 1]

    def _march(self, m: Array) -> Trajectory:
        step, equation, kinds = self._step, self._step.equation, self._timeline.kinds
        at = Trajectory(m.copy(), np.zeros((len(self.times), self._field.layout.local_size)))
        at.states[0] = self._known + self._unknown @ m
        lift, extend, moving = self._field.layout.zeros(), equation.constraints.extend, len(self._boundary_values) > 1
        for n in range(1, len(self.times)):
            lift[equation.constraints.fixed] = self._boundary_values[n - 1 if moving else 0]
            try:
                if step.is_affine:  # the residual is forcing + E u_old + A (u - lift)
                    if n == 1 or moving or step.uses_time or kinds[n] != kinds[n - 1]:
                        step.show(at, n, old=0 * lift)
                        forcing = equation.residual(lift)
                    load = self._load(n) - forcing - step.e(at, n) @ at.states[n - 1]
                    at.states[n] = lift + extend @ step.a(at, n).solver.solve_checked(extend.T @ load)
                elif equation.is_linear:
                    step.show(at, n)
                    at.states[n] = step.a(at, n).solve_linear(lift, self._load(n))
                else:
                    step.show(at, n)
                    start = equation.constraints.with_values(at.states[n - 1], lift)
                    at.states[n] = equation.solve_nonlinear(start, self._load(n))
            except SolveError as error:
                cause = str(error).partition(" Try another")[0].strip()  # there is no `guess` to improve
                raise SolveError(f"In the step to time {self.times[n]:.10g}: {cause} Shorter steps may help.") from None
        return at


class TransientEvaluation(Evaluation):
    """The states at one parameter.

    All evaluations of a model share its matrices. One that finds them overwritten assembles them again.
    """

    def __init__(self, model: TransientPDE, m: Array) -> None:
        self._model, self._last = model, int(model._timeline.read[-1])
        self.trajectory = model._march(m)
        self.prediction = self._data(self.trajectory.states)

    def jacobian(self, dm: Array) -> Array:
        return self._data(self._forward(dm))

    def adjoint(self, y: Array) -> Array:
        return self._backward(y)

    def sweep(self, y: Array | None, tolerance: float | None = None) -> Sweep:
        if y is None or self._model.is_linear:
            return lambda dm: (self._data(self._forward(dm, tolerance)), lambda z: self._backward(z, tolerance))
        step, at = self._model._step, replace(self.trajectory, adjoints=np.zeros_like(self.trajectory.states))
        self._backward(y, adjoints=at.adjoints)

        def begin(dm: Array) -> tuple[Array, Action]:
            increments = list(self._forward(dm, tolerance))

            def curvature(n: int) -> tuple[Array, Array, Array]:
                wuu, wuo, woo, wum, wom = (w(at, n) for w in (step.wuu, step.wuo, step.woo, step.wum, step.wom))
                du, old = increments[n], increments[n - 1]
                return wuu @ du + wuo @ old + wum @ dm, wuo.T @ du + woo @ old + wom @ dm, wum.T @ du + wom.T @ old

            return self._data(increments), lambda z: self._backward(z, tolerance, curvature) + step.wmm(at) @ dm

        return begin

    def _data(self, states: Iterable[Array]) -> Array:
        timeline, observe = self._model._timeline, self._model._observe
        read = set(timeline.read.tolist())
        return timeline.to_data(np.array([observe @ state for n, state in enumerate(states) if n in read]))

    def _forward(self, dm: Array, tolerance: float | None = None) -> Iterator[Array]:
        step, at = self._model._step, self.trajectory
        du = self._model._unknown @ dm
        yield du
        for n in range(1, self._last + 1):
            du = step.a(at, n).solve_linearised(-(step.e(at, n) @ du + step.c(at, n) @ dm), tolerance=tolerance)
            yield du

    def _backward(
        self,
        y: Array,
        tolerance: float | None = None,
        curvature: Callable[[int], tuple[Array, Array, Array]] | None = None,
        adjoints: Array | None = None,
    ) -> Array:
        """Return `J.T y`, and fill `adjoints`. `curvature` gives a step's terms in the rows of `u`, `u_old` and `m`."""
        model, step, at = self._model, self._model._step, self.trajectory
        parts = model._timeline.from_data(y)
        load, total = model._observe.T @ parts[self._last], model.parameter.layout.zeros(*y.shape[1:])
        for n in range(self._last, 0, -1):
            new, old, direct = curvature(n) if curvature else (0.0, 0.0, 0.0)
            p = step.a(at, n).solve_linearised(-(load + new), transpose=True, tolerance=tolerance)
            total += step.c(at, n).T @ p + direct
            load = step.e(at, n).T @ p + old
            if n - 1 in parts:
                load += model._observe.T @ parts[n - 1]
            if adjoints is not None:
                adjoints[n] = p
        return total + model._unknown.T @ load
