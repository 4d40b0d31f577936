"""A steady PDE, given by its residual.

With `A`, `C` the residual's derivatives by state and parameter, `B`, `D` those of the observations, and `W`
the second derivatives of the Lagrangian `residual(u, m, p) + y @ observations(u, m)`:

    adjoint                A.T p  = -B.T y                           J.T y = C.T p + D.T y
    incremental forward    A du   = -C dm                            J dm  = B du + D dm
    incremental adjoint    A.T dp = -B.T z - Wuu du - Wum dm         H dm  = C.T dp + D.T z + Wum.T du + Wmm dm
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from inversion.core.model import Evaluation, Model, Sweep
from inversion.errors import InputError, SolveError
from inversion.fem.assembly import MatrixAssembler
from inversion.fem.compile import differentiate, fix_quadrature
from inversion.fem.field import as_mesh_field
from inversion.forward.coefficients import Coefficients, FirstDerivative, SecondDerivative
from inversion.forward.equation import Equation
from inversion.forward.observations import CombinedFunctionals, Functionals, Observation
from inversion.linalg.layout import Array, Layout
from inversion.linalg.operators import Action, Operator, Sum
from inversion.linalg.solve import Method
from inversion.parallel import together


class SteadyPDE(Model):
    """The data that the solution `u` of `residual(u, m, v) = sources(v)`, for all `v`, produces.

    Experiments that differ in their sources or boundary values share one factorisation. Their data follow one
    another in the prediction.

    Args:
        residual: Returns a UFL form, linear in the test function `v`. It may be nonlinear in `u` and `m`.
        state: The function space of `u`: scalar, vector or mixed.
        parameter: The function space of `m`, or a dictionary of spaces and `Scalar`s; `m` is then one too.
        observe: What is measured: `Points`, `Region` or `Functionals`.
        bcs: Dirichlet conditions, or one list of them for each experiment.
        sources: `Points` for point sources, or `Functionals` for distributed ones.
        strengths: That of each source; with many experiments, one row for each.
        ties: Arrays of local degrees of freedom that share one unknown, as on a perfect conductor.
        guess: Where Newton's method starts for a nonlinear PDE: a number, callable or function.
        admissible: Says which values of the parameter are allowed, such as `lambda m: m > 0`. An optimiser's
            step to others is rejected.
        linear_solver: "auto", "direct", "multigrid", or a dictionary of PETSc options.
    """

    def __init__(
        self,
        residual: Callable[[Any, Any, Any], ufl.Form],
        *,
        state: dolfinx.fem.FunctionSpace,
        parameter: Any,
        observe: Observation,
        bcs: Sequence[Any] = (),
        sources: Observation | None = None,
        strengths: Any = None,
        ties: Sequence[Array] = (),
        guess: Any = 0.0,
        admissible: Callable[[Any], Any] | None = None,
        linear_solver: Method = "auto",
    ) -> None:
        self._field = field = as_mesh_field(state)
        self._m = m = Coefficients(parameter, state.mesh)
        self.parameter, self._admissible = m.parameter, admissible
        u, self._p = dolfinx.fem.Function(state), dolfinx.fem.Function(state)
        with together(state.mesh.comm):
            form = checked_residual(residual(u, m.symbol, ufl.TestFunction(state)))
        self._bcs = list(bcs) if bcs and isinstance(bcs[0], Sequence) else [bcs]
        self._equation = Equation(form, u, self._bcs[0], ties, linear_solver)
        self._set_experiments(sources, strengths)
        self._guess = self._last_state = field.values(guess, "guess")

        lagrangian = ufl.action(form, self._p)
        self._functionals = None
        if isinstance(observe, Functionals) and observe.uses_parameter:
            self._functionals = CombinedFunctionals(observe, u, m)
            self._sensor_layout = self._functionals.layout
            lagrangian += self._functionals.form
        elif isinstance(observe, Observation):
            self._observe = observe.operator(field)
            self._sensor_layout = self._observe.range
        else:
            raise InputError("observe must be inversion.Points, inversion.Region or inversion.Functionals.")
        if not m.appear_in(lagrangian):
            raise InputError("The residual does not depend on the parameter m.")
        self.data_layout = Layout.joined([self._sensor_layout] * self._count)
        self.sensors = None if observe.sensors is None else np.tile(observe.sensors, (self._count, 1))

        by_state = differentiate(lagrangian, u)
        twice_by_state = differentiate(by_state, u)
        self._c = FirstDerivative(form, m, field.layout)
        self._wuu = None if twice_by_state.empty() else MatrixAssembler(twice_by_state)
        self._wum, self._wmm = FirstDerivative(by_state, m, field.layout), SecondDerivative(lagrangian, m)
        self._matrix_is_fixed = self._equation.is_linear and not m.appear_in(self._equation.jacobian)
        self.is_linear = self._matrix_is_fixed and not any(
            m.appear_in(first) for first in (by_state, *(differentiate(lagrangian, f) for f in m.functions))
        )
        self._holders: dict[str, weakref.ref[Any]] = {}
        self._first: list[tuple[Operator, Operator]] = []

    def evaluate(self, m: Array) -> SteadyEvaluation:
        if self._admissible:
            with together(self._field.mesh.comm):
                allowed = np.all(self._admissible(self.parameter.split(m) if self.parameter.named else m))
            if self.parameter.layout.any(not allowed):
                raise SolveError("The parameter has values that the model does not admit.")
        return SteadyEvaluation(self, m)

    def state(self, parameter: Any) -> Any:
        """Return the solution for a parameter as a DOLFINx function, or a list with one for each experiment."""
        states = self.evaluate(self.parameter.values(parameter, "parameter")).states
        functions = [self._field.wrap(state, "state") for state in states.T]
        return functions if self._count > 1 else functions[0]

    def observe(self, state: Any) -> Array:
        if self._functionals or self._count > 1:
            return super().observe(state)
        return self._observe @ self._field.values(state, "measured field")

    @property
    def dense_adjoint_cost(self) -> float:
        return self._sensor_layout.size / 2 / self._count + self.data_layout.size / 50

    def _set_experiments(self, sources: Observation | None, strengths: Any) -> None:
        constraints = self._equation.constraints
        if not all(constraints.fixes_the_same(bcs) for bcs in self._bcs[1:]):
            raise InputError("These experiments fix different boundaries. Join their models with Experiments.")
        self._lifts = np.array([constraints.lift(bcs) for bcs in self._bcs]).T
        self._loads = self._field.layout.zeros(1)
        if (sources is None) != (strengths is None):
            raise InputError("Give sources and strengths together: one strength for each source and experiment.")
        if sources is not None:
            emit, strengths = sources.operator(self._field), np.atleast_2d(np.asarray(strengths, dtype=float))
            if strengths.shape[1] != emit.range.size:
                raise InputError(f"There are {emit.range.size} sources, but {strengths.shape[1]} strengths in a row.")
            self._loads = emit.T @ strengths.T
        counts = {self._lifts.shape[1], self._loads.shape[1]}
        if len(counts - {1}) > 1:
            raise InputError(f"There are {len(self._bcs)} lists of bcs, but {len(strengths)} rows of strengths.")
        self._count = max(counts)
        if self._count > 1 and not self._equation.is_linear:
            raise InputError("A nonlinear PDE shares no operator. Join one model for each experiment with Experiments.")

    def _claim(self, storage: str, holder: object) -> bool:
        """Give shared storage to `holder`, and say whether it has to fill it."""
        held = storage in self._holders and self._holders[storage]() is holder
        self._holders[storage] = weakref.ref(holder)
        return not held


def checked_residual(form: Any) -> ufl.Form:
    """Return a user's residual with fixed quadrature, or say what is wrong with it."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError(
            "The residual must return a UFL form: integrals, such as (...) * ufl.dx, that are linear in v."
        )
    return fix_quadrature(form)


class SteadyEvaluation(Evaluation):
    """The states at one parameter.

    All evaluations of a model share its matrices. One that finds them overwritten assembles them again.
    """

    def __init__(self, model: SteadyPDE, m: Array) -> None:
        self._model, self._m, equation = model, m.copy(), model._equation
        model._m.assign(m)
        if equation.is_linear:
            self._factorise(assigned=True)
            self.states = equation.solve_linear(model._lifts, model._loads)
        else:
            self.states = self._solve_nonlinear()[:, None]
        self._b = model._functionals.state_derivative() if model._functionals else model._observe
        self.prediction = (self._b @ self.states).ravel(order="F")
        self._last_adjoint: tuple[Array, list[Array]] = np.zeros((0, 0, 0)), []

    def jacobian(self, dm: Array) -> Array:
        return self._forward(dm)[0]

    def adjoint(self, y: Array) -> Array:
        return self._backward(self._adjoints(y), self._split(y))

    def dense_adjoint(self) -> Array:
        """One adjoint solve for each sensor serves all experiments."""
        sensors, model = self._model._sensor_layout.size, self._model
        rows = np.empty((len(self._m), sensors, model._count), order="F")
        for first in range(0, sensors, 32):
            units = np.eye(sensors, min(32, sensors - first), -first)
            (adjoints,) = self._solve([self._b.T @ units], transpose=True)
            for e, (c, d) in enumerate(self._first_derivatives()):
                rows[:, first : first + 32, e] = c.T @ adjoints + d.T @ units
        return rows.reshape(len(self._m), sensors * model._count, order="F")

    def sweep(self, y: Array | None, tolerance: float | None = None) -> Sweep:
        second = None if y is None else _SecondOrder(self, y)

        def begin(dm: Array) -> tuple[Array, Action]:
            change, increments = self._forward(dm, tolerance)

            def finish(z: Array) -> Array:
                parts = self._split(z)
                bends, direct = second.apply(dm, increments) if second else ([0.0] * len(parts), 0.0)
                loads = [self._b.T @ part + bend for part, bend in zip(parts, bends, strict=True)]
                return self._backward(self._solve(loads, transpose=True, tolerance=tolerance), parts) + direct

            return change, finish

        return begin

    def _adjoints(self, y: Array) -> list[Array]:
        """Return the adjoint states. The gradient and the Hessian ask for the same ones, so the last are kept."""
        if self._model.data_layout.any(not np.array_equal(self._last_adjoint[0], y)):
            self._last_adjoint = y.copy(), self._solve([self._b.T @ part for part in self._split(y)], transpose=True)
        return self._last_adjoint[1]

    def _forward(self, dm: Array, tolerance: float | None = None) -> tuple[Array, list[Array]]:
        derivatives = self._first_derivatives()
        increments = self._solve([c @ dm for c, _ in derivatives], tolerance=tolerance)
        changes = [self._b @ du + d @ dm for du, (_, d) in zip(increments, derivatives, strict=True)]
        return np.concatenate(changes), increments

    def _backward(self, adjoints: list[Array], parts: list[Array]) -> Array:
        terms = zip(self._first_derivatives(), adjoints, parts, strict=True)
        return np.sum([c.T @ p + d.T @ part for (c, d), p, part in terms], axis=0)

    def _split(self, y: Array) -> list[Array]:
        return np.split(y, self._model._count)

    def _solve(self, loads: list[Array], **options: Any) -> list[Array]:
        """Solve for minus the load of every experiment, in one block."""
        self._factorise()
        if len(loads) == 1:
            return [self._model._equation.solve_linearised(-loads[0], **options)]
        solutions = self._model._equation.solve_linearised(-np.column_stack(loads), **options)
        return [part.reshape(loads[0].shape) for part in np.hsplit(solutions, len(loads))]

    def _solve_nonlinear(self) -> Array:
        """Start from the model's latest state, which is usually close, and else from the guess."""
        model, equation = self._model, self._model._equation
        model._holders.pop("matrix", None)

        def solve(start: Array) -> Array:
            start = equation.constraints.with_values(start, model._lifts[:, 0])
            return equation.solve_nonlinear(start, model._loads[:, 0])

        try:
            model._last_state = solve(model._last_state)
        except SolveError:
            if model._last_state is model._guess:
                raise
            model._last_state = solve(model._guess)
        return model._last_state

    def _assign(self, experiment: int) -> None:
        self._model._field.assign(self._model._equation.u, self.states[:, experiment])

    def _factorise(self, *, assigned: bool = False) -> None:
        model = self._model
        if model._claim("matrix", model if model._matrix_is_fixed else self):
            if not assigned:
                model._m.assign(self._m)
                self._assign(0)
            model._equation.factorise()

    def _first_derivatives(self) -> list[tuple[Operator, Operator]]:
        """Return C and D for each experiment."""
        model = self._model
        if model._claim("first", model if model.is_linear else self):
            model._m.assign(self._m)
            layout, functionals, blocks = model.parameter.layout, model._functionals, []
            for e in range(model._count):
                self._assign(e)
                d = functionals.parameter_derivative(layout) if functionals else Sum(layout, self._b.range, [])
                blocks.append((model._c(e), d))
            model._first = blocks
        return model._first


class _SecondOrder:
    """The second derivatives of the Lagrangian, assembled once so that each product is a few sparse ones."""

    def __init__(self, evaluation: SteadyEvaluation, y: Array) -> None:
        self._evaluation, self._parts, self._adjoints = evaluation, evaluation._split(y), evaluation._adjoints(y)

    def apply(self, dm: Array, increments: list[Array]) -> tuple[list[Array], Array]:
        """Return `Wuu du + Wum dm` for each experiment, and the sum of `Wum.T du + Wmm dm`."""
        if self._evaluation._model._claim("second", self):
            self._assemble()
        loads, direct = [], self._wmm @ dm
        for (wuu, wum), du in zip(self._blocks, increments, strict=True):
            loads.append(wum @ dm + wuu @ du if wuu else wum @ dm)
            direct = direct + wum.T @ du
        return loads, direct

    def _assemble(self) -> None:
        evaluation, model = self._evaluation, self._evaluation._model
        model._m.assign(evaluation._m)
        self._blocks = []
        for e, (p, part) in enumerate(zip(self._adjoints, self._parts, strict=True)):
            evaluation._assign(e)
            model._field.assign(model._p, p)
            if model._functionals:
                model._functionals.weights.value[:] = part
            self._blocks.append((model._wuu(e) if model._wuu else None, model._wum(e)))
            self._wmm = model._wmm(add=e > 0)
