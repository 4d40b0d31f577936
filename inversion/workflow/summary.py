"""The figures that describe a run, as `summary.json` holds them."""

from __future__ import annotations

import platform
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import mpi4py
from mpi4py import MPI

import dolfinx
import numpy as np
import scipy
from petsc4py import PETSc

from inversion import __version__
from inversion.core.objective import Point
from inversion.core.unknowns import Part
from inversion.errors import SolveError
from inversion.linalg.counters import numerical_clock, tally
from inversion.problem import Problem
from inversion.solvers.driver import Run
from inversion.solvers.optimality.l1 import certificate
from inversion.workflow.archive import FORMAT_VERSION
from inversion.workflow.stages import Stage
from inversion.workflow.weight import method_of


class Meter:
    """The work and the time of a run, over all the jobs that it has been resumed in."""

    def __init__(self, setup_seconds: float) -> None:
        self._counts = Counter(dict.fromkeys(("factorisations", "solves", "hessian_products"), 0))
        self._counts.subtract(tally)
        self._seconds = {"solve": setup_seconds - numerical_clock(), "total": setup_seconds - time.perf_counter()}
        self._restarts = 0

    def resume(self, reading: Mapping[str, Any]) -> None:
        """Add what `read` returned in an earlier job."""
        self._counts.update(reading["counts"])
        self._seconds = {name: seconds + reading["seconds"][name] for name, seconds in self._seconds.items()}
        self._restarts = reading["restarts"] + 1

    def read(self) -> dict[str, Any]:
        """Return the summary's `counts`, `seconds` and `restarts`."""
        solve, total = self._seconds["solve"] + numerical_clock(), self._seconds["total"] + time.perf_counter()
        return {
            "counts": {name: self._counts[name] + tally.get(name, 0) for name in {**self._counts, **tally}},
            "seconds": {"solve": solve, "total": total},
            "restarts": self._restarts,
        }


def summarise(problem: Problem, run: Run, point: Point, stage: Stage, stop: str) -> dict[str, Any]:
    """Describe the last solve of a run, which ended at `stage`, or was cut short there for the reason `stop`."""
    objective, state = run.objective, run.state
    converged, reason = run.converged and not stop, stop or state.reason
    if stop and stage.label:
        reason = f"{reason} (it had got to {stage.label})"
    search = {}
    if method := method_of(problem):
        search["weight_search"] = _search(method, problem, point, stage, reached=converged and not stage.trouble)
        if stage.trouble and not stop:
            missed = _missed(method, point, stage)
            converged, reason = False, missed if converged else f"{reason}; {missed}"
    try:
        proof = certificate(point)
    except SolveError:
        proof = {}
    unused = {"unused": objective.misfit.unused} if objective.misfit.unused else {}
    return {
        "format_version": FORMAT_VERSION,
        "converged": converged,
        "reason": reason,
        "solver": run.solver.name,
        "settings": asdict(run.solver),
        "objective": float(state.objective),
        "misfit": point.misfit,
        "iterations": run.iterations,
        "optimality": float(state.optimality),
        **proof,
        **state.summary,
        "weights": [penalty.weight for penalty in objective.penalties],
        **search,
        "unknowns": objective.layout.size,
        "data": {"used": objective.misfit.count, "missing": objective.misfit.missing, **unused},
        "levels": stage.levels,
    }


def _search(method: str, problem: Problem, point: Point, stage: Stage, *, reached: bool) -> dict[str, Any]:
    search = {"method": method, "weight": stage.weight, "reached": reached, "trials": stage.trials}
    if not problem.data.has_noise:
        search["estimated_sigma"] = float(np.sqrt(2 * point.misfit / point.objective.misfit.count))
    return search


def _missed(method: str, point: Point, stage: Stage) -> str:
    if method == "lcurve":
        return f"the L-curve shows no corner: {stage.trouble}"
    ratio = np.sqrt(2 * point.misfit / point.objective.misfit.count)
    trouble = stage.trouble
    if ratio > 1 and any(_lacks_wavelets(point, part) for part in point.objective.unknowns.parts):
        trouble = f"the wavelets may not resolve the mesh, so raise the Besov prior's `level`; otherwise {trouble}"
    return (
        f"the noise level cannot be reached (at the best weight, {stage.weight:.3g}, the residuals are "
        f"{ratio:.3g} times sigma): {trouble}"
    )


def _lacks_wavelets(point: Point, part: Part) -> bool:
    """Fewer grid cells than unknowns overshoot at a jump, which bounds forbid; so with those a slight lack matters."""
    if not part.basis:
        return False
    objective, layout = point.objective, part.field.layout
    slack = objective.model.parameter.split(np.minimum(point.m - objective.lower, objective.upper - point.m))[part.name]
    is_held = layout.min(slack) <= 1e-6 * layout.max(np.abs(objective.model.parameter.split(point.m)[part.name]))
    return part.basis.is_coarse or (is_held and not part.basis.is_complete)


def versions() -> dict[str, str]:
    """Return the versions of the libraries that the numbers depend on."""
    vendor, release = MPI.get_vendor()
    return {
        "inversion": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "mpi4py": mpi4py.__version__,
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
