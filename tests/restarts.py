"""Check that a solver goes on from any of its states as if it had not stopped."""

from itertools import islice

import pytest


def assert_restarts_exactly(solver, problem, steps):
    objective = problem.objective
    states = list(islice(solver.iterate(objective, objective.unknowns.represent(problem.initial), {}), steps + 1))
    assert len(states) > 3
    for index, state in enumerate(states[:-1]):
        resumed = list(islice(solver.iterate(objective, state.x, state.memory), 3))
        for again, first in zip(resumed, states[index:], strict=False):
            assert again.x == pytest.approx(first.x, rel=1e-9, abs=1e-11)
            assert (again.status, again.optimality) == (first.status, pytest.approx(first.optimality))
