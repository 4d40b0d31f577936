"""Carry out the stages of a run, with checkpoints, and keep what has been found when it is cut short."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from inversion.core.objective import Objective, Point
from inversion.errors import SolveError
from inversion.linalg.layout import Array
from inversion.problem import Problem
from inversion.solvers.base import Distributed, Solver, State
from inversion.solvers.driver import Run, drive
from inversion.workflow.checkpointing import Keeper
from inversion.workflow.fingerprint import agree, sketch_data
from inversion.workflow.garbage import collect_and_watch
from inversion.workflow.levels import carry
from inversion.workflow.stages import Stage, after, finer
from inversion.workflow.summary import Meter
from inversion.workflow.weight import first_weight, method_of, weighted

Callback = Callable[[dict[str, Any]], object]


@dataclass(frozen=True, eq=False)
class _Tracked(Objective):
    """Knows which of its points the solver still holds, so that none is solved for twice."""

    alive: weakref.WeakSet[Point] = field(default_factory=weakref.WeakSet)

    def at(self, x: Array) -> Point:
        self.alive.add(point := super().at(x))
        return point

    def attempt(self, x: Array) -> Point | None:
        if point := super().attempt(x):
            self.alive.add(point)
        return point


class Job:
    """One call of `solve`.

    Attributes:
        stage: The stage under way; after `finish`, the last one with its outcome.
        stop: Why the job was cut short, if it was.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        keeper: Keeper,
        meter: Meter,
        callback: Callback | None,
        show: Callback | None,
    ) -> None:
        self._chain = [problem]
        while coarse := self._chain[-1].coarse:
            self._chain.append(coarse)
        for level in self._chain:
            collect_and_watch(level.model.parameter.layout)
        self._solver, self._keeper, self._meter, self._callback = solver, keeper, meter, callback
        self._show = show  # on one rank only
        self.stage = self._stage_of_run = Stage.first(self._chain[-1], len(self._chain) - 1)
        self._run: Run | None = None  # the last solve that is done, which belongs to `_stage_of_run`
        self.stop = ""
        self._x: Array | None = None  # where the next solve starts, if not at the initial parameter
        self._resumed: Mapping[str, Any] = {}  # the checkpoint, until the solve that it interrupted goes on
        self._point: Point | None = None  # that of the latest state, if the solver has evaluated it

    def start_from(self, x: Array) -> None:
        """Leave out the coarse levels."""
        self.stage, self._x = Stage.first(self._chain[0], 0), x

    def resume(self, stored: Mapping[str, Any]) -> None:
        """Take up a checkpoint whose fingerprint matches, unless the model predicts something else now."""
        self.stage = Stage(**stored["stage"])
        if self.stage.depth < len(self._chain):
            self._x = stored["x"].find(self._chain[self.stage.depth].objective.layout)
        if self._x is None:
            self._keeper.refuse("the coarse levels")
        problem = self._chain[self.stage.depth]
        point = problem.objective.attempt(self._x)
        if not (point and agree(stored["prediction"], sketch_data(problem, point.evaluation.prediction), 1e-6)):
            self._keeper.refuse("the model (it predicts other data from the same parameter)")
        # A setting that a later release has added does not make it another solver.
        self._resumed = stored if stored["solver"].items() <= self._method().items() else {}
        self._meter.resume(stored["meter"])

    def finish(self) -> tuple[Run, Point]:
        """Solve to the end, or until told to stop. Return the last solve and its point, on the finest level."""
        while True:
            run, failure = self._solve()
            if run is None:
                self.stage = finer(self.stage, self._chain, failure)
                self._x = self._carried()
                continue
            following, over = after(self.stage, run, self._chain, failure)
            if over or self.stop:
                break
            if not (failure and self.stage.depth):
                self._run, self._stage_of_run = run, self.stage
            self.stage = following
            self._x = self._carried()
        self._run, stored = run, self._checkpoint(run)
        if over and (run.converged or not self.stop):
            self.stage, self.stop = following, ""
        elif self._keeper:
            self.stop += "; resume from the checkpoint to go on" if stored else "; no checkpoint could be written"
        if self.stage.depth:
            run = self._unstarted(self._carried(0))
        return run, self._point_of(run)

    def _solve(self) -> tuple[Run | None, str]:
        """Do the present stage's solve. Return it, or None if a coarse one cannot start, and what has failed."""
        problem, resumed, self._resumed = self._chain[self.stage.depth], self._resumed, {}
        solver = self._solver
        if not self.stage.final:
            solver = replace(solver, tolerance=max(solver.tolerance, float(np.sqrt(solver.tolerance))))
        x = problem.objective.unknowns.represent(problem.initial) if self._x is None else self._x
        finished = resumed["success"] if resumed and solver.tolerance >= resumed["tolerance"] else None
        run = None
        try:
            if method_of(problem) and self.stage.weight is None:
                self.stage = replace(self.stage, weight=first_weight(problem, problem.objective.at(x)))
            run = Run(self._objective(self.stage.depth), solver, self.stage.label, resumed.get("history", [])[:-1])
            drive(run, x, resumed.get("memory"), [lambda run: self._watch(run, resumed), lambda _: finished])
        except SolveError as error:
            failure = str(error).rstrip(".")
            if run is None or not hasattr(run, "state"):
                return self._cannot_start(x, error)
            run.state = replace(run.state, status="stalled", reason=f"a solve failed in the next step ({failure})")
            return run, failure
        if finished:  # a solver's test may come out otherwise with a preconditioner that is built anew
            run.state = replace(
                run.state, status="converged", reason=finished, optimality=run.history[-1]["optimality"]
            )
        return run, ""

    def _cannot_start(self, x: Array, error: SolveError) -> tuple[Run | None, str]:
        problem = self._chain[self.stage.depth]
        if self._x is not None and self._run and self._run.objective.model is not problem.model:
            self._x = self._run = None  # what a coarser level has found may be inadmissible here
            return self._solve()
        if self.stage.depth:
            return None, str(error)
        if self._run and self.stage.trials:
            self.stop = f"a solve failed in the weight search ({str(error).rstrip('.')})"
            self.stage = self._stage_of_run
            return self._run, ""
        if problem.objective.attempt(x):
            raise error
        which = "`initial` (by default the prior's mean)" if self._x is None else "`start`"
        raise SolveError(
            f"The model cannot be solved at the initial parameter. {error} Set {which} to an admissible parameter, "
            "such as a positive one for a coefficient, and check the boundary conditions."
        ) from None

    def _watch(self, run: Run, resumed: Mapping[str, Any]) -> str | None:
        if resumed and run.iterations == len(resumed["history"]) - 1:
            run.history[-1] = resumed["history"][-1]
        assert isinstance(run.objective, _Tracked)
        alive = (p for p in run.objective.alive if p.x is run.state.x and p.objective is run.objective)
        self._point = next(alive, None)
        if self._show:
            self._show(run.history[-1] | {"stage": run.stage})
        if self._callback:
            answer = self._callback(run.history[-1] | {"stage": run.stage})
            if run.objective.model.world.allreduce(answer is True or answer is np.True_, MPI.LOR):
                self.stop = "stopped by the callback"
        self.stop = self._keeper.poll() or self.stop
        if self._keeper.due and not self.stop:
            self._checkpoint(run)
        return self.stop or None

    def _checkpoint(self, run: Run) -> bool:
        if not self._keeper:
            return False
        prediction = sketch_data(self._chain[self.stage.depth], self._point_of(run).evaluation.prediction)
        return self._keeper.write(
            {
                "stage": asdict(self.stage),
                "solver": self._method(),
                "tolerance": run.solver.tolerance,
                "success": (run.state.reason or "converged") if run.converged else None,
                "x": Distributed(run.objective.layout, run.state.x),
                "memory": run.state.memory,
                "history": run.history,
                "prediction": prediction,
                "meter": self._meter.read(),
            }
        )

    def _point_of(self, run: Run) -> Point:
        known = self._point is not None and self._point.x is run.state.x and self._point.objective is run.objective
        if not run.objective.model.world.allreduce(known, MPI.LAND):
            self._point = run.objective.at(run.state.x)
        assert self._point is not None
        return self._point

    def _objective(self, depth: int) -> Objective:
        objective = weighted(self._chain[depth], self.stage.weight or 1.0)
        return _Tracked(**{entry.name: getattr(objective, entry.name) for entry in fields(Objective)})

    def _carried(self, depth: int | None = None) -> Array | None:
        """Return the latest solution as unknowns of the present level, or of the one at `depth`."""
        if self._run is None:
            return None
        source, target = self._run.objective, self._chain[self.stage.depth if depth is None else depth].objective
        x = self._run.state.x
        return x if source.unknowns is target.unknowns else carry(source, x, target, recycle=not self.stop)

    def _unstarted(self, x: Array | None) -> Run:
        """Return a solve on the finest level that has got no further than its start."""
        objective = self._objective(0)
        point = None if x is None else objective.attempt(np.clip(x, *objective.box))
        self._point = point = point or objective.at(objective.unknowns.represent(self._chain[0].initial))
        row = {"iteration": 0, "objective": point.value, "misfit": point.misfit, "optimality": np.nan, "seconds": 0.0}
        run = Run(objective, self._solver, history=[row])
        run.state = State(point.x, point.value, point.misfit, np.nan, "stalled", self.stop)
        return run

    def _method(self) -> dict[str, str]:
        """The settings that give a solver's memory its meaning."""
        settings = asdict(self._solver) | {"name": self._solver.name}
        return {key: str(value) for key, value in settings.items() if key not in ("max_iterations", "tolerance")}
