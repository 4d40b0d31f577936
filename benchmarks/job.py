"""One measurement: `python -m benchmarks.job MODULE:FUNCTION JSON` prints what the function returns, as JSON."""

import importlib
import json
import resource
import sys
import time
import warnings
from contextlib import contextmanager

from mpi4py import MPI

OPTIONAL = {"hippylibX", "dolfinx_adjoint", "skglm", "pylops", "spgl1"}


class Race:
    """A clock that runs until a solver gets the objective down to `target`, or has had `limit` seconds."""

    def __init__(self, target, limit):
        self.target, self.limit, self.best, self.over = target, limit, float("inf"), False
        self._started = time.perf_counter()

    @property
    def seconds(self):
        return time.perf_counter() - self._started

    @contextmanager
    def paused(self):
        """For work that only the benchmark needs, such as evaluating a peer's objective."""
        seconds = self.seconds
        try:
            yield
        finally:
            self._started = time.perf_counter() - seconds

    def ends_at(self, objective):
        """Note an objective, and say whether to stop."""
        self.best = min(self.best, float(objective))
        self.over = self.best <= self.target or self.seconds > self.limit
        return self.over

    def result(self, **counts):
        note = "" if self.best <= self.target else "not reached"
        return {"seconds": self.seconds, "objective": self.best, "note": note, **counts}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    module, function = sys.argv[1].split(":")
    warnings.filterwarnings("ignore", "The inversion did not converge")  # the tables say so
    try:
        found = getattr(importlib.import_module(f"benchmarks.{module}"), function)(**json.loads(sys.argv[2]))
        found["peak"] = peak_megabytes()
    except ModuleNotFoundError as error:
        if error.name not in OPTIONAL:
            raise
        remedy = "set HIPPYLIBX to a checkout" if error.name == "hippylibX" else "`make bench` installs it"
        found = {"note": f"skipped: no {error.name}; {remedy}"}
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
