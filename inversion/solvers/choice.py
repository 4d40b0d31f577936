"""Pick the solver for a problem, or say which ones would do."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from inversion.core.objective import Objective
from inversion.errors import InputError
from inversion.registry import SOLVERS
from inversion.solvers.base import Solver


def choose_solver(objective: Objective, method: Solver | str | None = None, **settings: Any) -> Solver:
    """Return the solver that `method` names, or else the default one, once it has accepted the problem."""
    if method is None or method == "auto":
        method = _default(objective)
    if isinstance(method, str):
        name, _, algorithm = method.partition(":")
        kind = SOLVERS[name]
        if algorithm and settings.setdefault("algorithm", algorithm) != algorithm:
            raise InputError(f"{method} and algorithm = {settings['algorithm']!r} disagree. Leave out one of them.")
        known = [field.name for field in fields(kind)]
        if unknown := [key for key in settings if key not in known]:
            raise InputError(f"The solver {name} has no setting {unknown[0]!r}. It has: {', '.join(known)}.")
        method = kind(**settings)
    elif settings:
        raise InputError(f"Give {', '.join(settings)} to the solver object, or name the solver by a string.")
    if not isinstance(method, Solver):
        raise InputError(f"Expected a solver, such as inversion.NewtonCG() or 'newton-cg', not {method!r}.")
    if objection := method.objection(objective):
        others = ", ".join(solver.name for solver in _accepting(objective)) or "none; change the priors or bounds"
        raise InputError(f"The solver {method.name} {objection}. For this problem use one of: {others}.")
    return method


def _default(objective: Objective) -> str:
    """Return the most preferred solver that suits the problem, or else the most preferred that takes it."""
    kinds = sorted(
        (kind for kind in SOLVERS.all().values() if kind.preference is not None), key=lambda k: -k.preference
    )
    objections, fallback = [], None
    for solver in (kind() for kind in kinds):
        if objection := solver.objection(objective):
            objections.append(f"{solver.name} {objection}")
        elif solver.suits(objective):
            return solver.name
        else:
            fallback = fallback or solver.name
    if fallback is None:
        raise InputError(f"No solver takes this combination of priors and bounds: {'; '.join(objections)}.")
    return fallback


def _accepting(objective: Objective) -> list[Solver]:
    return [solver for kind in SOLVERS.all().values() if (solver := kind()).objection(objective) is None]
