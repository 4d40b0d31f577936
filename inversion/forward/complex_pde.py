"""A steady PDE with complex values, such as a time-harmonic wave, solved for its real and imaginary parts."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from inversion.errors import InputError
from inversion.fem.complex_forms import expression_parts, form_parts
from inversion.fem.complex_space import ComplexSpace
from inversion.fem.field import MeshField
from inversion.forward.constraints import checked_bcs
from inversion.forward.equation import require_signature
from inversion.forward.observations import Functionals, Observation, Points
from inversion.forward.steady import SteadyPDE
from inversion.forward.steady_evaluation import SteadyEvaluation
from inversion.forward.ties import tied_entries
from inversion.linalg.complex_numbers import as_numbers, from_pairs, to_pairs
from inversion.linalg.layout import Array, Layout, hash_keys
from inversion.linalg.methods import Method
from inversion.linalg.operators import Map, Operator


class ComplexPDE(SteadyPDE):
    """A `SteadyPDE` whose state, sources and data are complex. The parameter stays real.

    `state` returns functions of two parts, the real and the imaginary one. A `Region` is measured as such a function.

    Args:
        residual: As for `SteadyPDE`, but `u` is complex, and the form may hold complex numbers such as `1j`. The test
            function `v` is real, so it needs no conjugate. It goes second in `ufl.inner`, which conjugates that.
        state: The real function space of each part of `u`.
        bcs: Dirichlet conditions on `state`, or pairs `(value, dofs)` with a complex number or callable as the value.
            With many experiments, a list of them for each.
        strengths: Complex numbers, as may be `guess`.
        frequency: Labels the data, so that `Experiments` of several frequencies can be solved from low to high.
    """

    is_complex = True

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
        linear_solver: Method = "direct",
        frequency: float | None = None,
    ) -> None:
        require_signature(residual, "u", "m", "v")
        self._space = space = complex_space(state)
        if strengths is not None:  # conjugated, since the imaginary part of the equation is negated
            strengths = to_pairs(np.atleast_2d(as_numbers(strengths)).conj().T).T
        is_nested = isinstance(bcs, list | tuple) and any(map(_is_list, bcs)) and not _is_pair(bcs)
        self._updates: list[Callable[[], None]] = []
        conditions = partial(_conditions, space=space, updates=self._updates)
        super().__init__(
            lambda u, m, v: space.real_form(lambda real: residual(space.symbol(u), m, real), v),
            state=space.whole.space,
            parameter=parameter,
            observe=_of_pairs(observe, space),
            bcs=[conditions(entry) for entry in bcs] if is_nested else conditions(bcs),
            sources=_of_pairs(sources, space),
            strengths=strengths,
            ties=[
                (part[tie], space.whole.space.sub(0)) if space.whole.components > 1 else part[tie]
                for tie in tied_entries(ties, space.part)
                for part in space.entries
            ],
            guess=space.whole.wrap(space.values(guess, "guess")),
            admissible=admissible,
            linear_solver=linear_solver,
        )
        if isinstance(observe, Points) and observe.quantity:  # its parts were counted as components
            components = self.labels["component"] // 2
            self.labels = {name: column for name, column in self.labels.items() if name != "component"}
            self.labels |= {"component": components} if components.any() else {}
        if frequency is not None:
            self.labels = {"frequency": np.full(self.data_layout.size, float(frequency)), **self.labels}

    def evaluate(self, m: Array) -> SteadyEvaluation:
        self._follow_conditions()
        return super().evaluate(m)

    def evaluate_afresh(self, m: Array) -> SteadyEvaluation:
        self._follow_conditions()
        return super().evaluate_afresh(m)

    def _follow_conditions(self) -> None:
        for update in self._updates:
            update()

    def observe(self, state: Any) -> Array:
        def as_pair(field: Any) -> dolfinx.fem.Function:
            return self._space.whole.wrap(self._space.values(field, "measured field"))

        return super().observe(list(map(as_pair, state)) if isinstance(state, list | tuple) else as_pair(state))


class ComplexObservation(Observation):
    """An observation that is made for the space of pairs, and gives real and imaginary parts in turn."""


def complex_space(space: dolfinx.fem.FunctionSpace) -> ComplexSpace:
    """Return the one `ComplexSpace` of a function space, which all frequencies share."""
    if not hasattr(space, "_inversion_complex"):
        space._inversion_complex = ComplexSpace(space)
    return space._inversion_complex


def _of_pairs(observation: Any, space: ComplexSpace) -> Any:
    """Return a user's observation as one of the real state. What is no observation is left for `SteadyPDE` to name."""
    if isinstance(observation, Functionals):

        def parts(u: Any, *m: Any) -> list[ufl.Form]:
            forms = observation.forms(space.symbol(u), *m)
            return [part for form in ([forms] if isinstance(forms, ufl.Form) else forms) for part in form_parts(form)]

        return Functionals((lambda u, m: parts(u, m)) if observation.uses_parameter else (lambda u: parts(u)))
    if isinstance(observation, Points) and (quantity := observation.quantity):

        def pairs(u: Any, *m: Any) -> Any:
            given = quantity(space.symbol(u), *m)
            parts = expression_parts(ufl.as_tensor(given) if isinstance(given, list | tuple) else given)
            return ufl.as_vector([part[i] if i else part for i in np.ndindex(parts[0].ufl_shape) for part in parts])

        observation = copy.copy(observation)
        observation.quantity = pairs
        return observation
    if isinstance(observation, Observation) and not isinstance(observation, ComplexObservation):
        return _EachPart(observation, space)
    return observation


class _EachPart(ComplexObservation):
    """A real observation of both parts."""

    def __init__(self, observation: Observation, space: ComplexSpace) -> None:
        self._observation, self._space, self.is_fixed = observation, space, observation.is_fixed

    def operator(self, field: MeshField) -> Operator:
        space, real = self._space, self._observation.operator(self._space.part)
        sensors, each = self._observation.sensors, real.range
        self.sensors = None if sensors is None else np.repeat(sensors, 2, axis=0)
        self.labels = {name: np.repeat(column, 2) for name, column in self._observation.labels.items()}
        layout = Layout(each.comm, 2 * each.local_size, lambda: hash_keys(each.keys[:, None], np.arange(2)).ravel())
        return Map(
            field.layout,
            layout if each.comm == field.layout.comm else Layout.replicated(layout.size),
            lambda x: to_pairs(apply_to_parts(real, space.split(x))),
            lambda y: space.join(apply_to_parts(real.T, from_pairs(y))),
        )


def apply_to_parts(operator: Operator, z: Array) -> Array:
    """Apply a real operator to a complex vector or block."""
    return operator @ np.ascontiguousarray(z.real) + 1j * (operator @ np.ascontiguousarray(z.imag))


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[1], np.ndarray)


def _is_list(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and not _is_pair(entry)


def _conditions(given: Any, space: ComplexSpace, updates: list[Callable[[], None]]) -> list[dolfinx.fem.DirichletBC]:
    """Return one experiment's Dirichlet conditions on the space of pairs. `updates` gets what renews their values."""

    def local_values(bc: dolfinx.fem.DirichletBC, elsewhere: float) -> Array:
        local = np.full(space.entries.shape[1], elsewhere)
        bc.set(local)
        return local

    def follow(bc: dolfinx.fem.DirichletBC, function: dolfinx.fem.Function) -> None:
        space.whole.assign(function, space.join(local_values(bc, 0.0)[: space.part.layout.local_size]))

    conditions = []
    for entry in given if _is_list(given) else [] if given is None else [given]:
        if _is_pair(entry):
            function, width = space.whole.wrap(space.values(entry[0], "boundary value")), space.part.components
            dofs = (width * entry[1][:, None] + np.arange(width)).ravel()
            if space.part.layout.any(dofs >= space.entries.shape[1]):
                raise InputError(
                    "In a pair (value, dofs), locate the dofs in the state's space, not in a subspace. "
                    "To fix one component, give a dolfinx.fem.dirichletbc."
                )
        else:
            function = space.whole.wrap(space.whole.layout.zeros())
            dofs = ~np.isnan(local_values(checked_bcs([entry], space.part.space)[0], np.nan))
            updates.append(partial(follow, entry, function))
        conditions.append(dolfinx.fem.dirichletbc(function, _nodes(space, dofs)))
    return conditions


def _nodes(space: ComplexSpace, dofs: Array) -> Array:
    """Return both parts of some entries, in the numbering that `dirichletbc` takes."""
    return np.unique(space.entries[:, dofs] // space.whole.components).astype(np.int32)
