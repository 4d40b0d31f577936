"""A job for the restart tests: `restartable.py FOLDER [kill SECONDS | tear WRITES | wait | solvers]`."""

import itertools
import os
import signal
import sys
import threading
import time

import numpy as np
from small import steps

import inversion
from inversion.registry import SOLVERS


def searched():
    """A run with every kind of stage."""
    prior = inversion.TotalVariation(weight="auto")
    return steps(prior, 64, mesh=True, coarse=steps(prior, 32, mesh=True))


def suited(name):
    """A problem that the solver takes."""
    kinds = [
        lambda: steps(inversion.Besov(weight=20, s=1), mesh=True),
        lambda: steps(mesh=True),
        lambda: steps(inversion.L1(weight=200), mesh=True),
        lambda: steps(inversion.Hierarchical(), mesh=True),
        lambda: inversion.Problem(steps(mesh=True).model, steps().data, lower=0),
    ]
    return next(problem for kind in kinds if SOLVERS[name]().objection((problem := kind()).objective) is None)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def main(folder, mode="", value=""):
    rows, writes, write_array = itertools.count(), itertools.count(), np.lib.format.write_array

    def callback(_):
        row = next(rows)
        if mode == "kill" and row == 1:
            threading.Timer(float(value), die).start()
        if mode == "wait" and row == 3:
            print("waiting", flush=True)
        if mode == "wait" and row >= 3:
            time.sleep(0.2)

    if mode == "tear":
        np.lib.format.write_array = lambda *a, **k: die() if next(writes) == int(value) else write_array(*a, **k)
    if mode == "solvers":
        for name in SOLVERS.all():
            inversion.solve(suited(name), name, max_iterations=2, checkpoints=inversion.Checkpoints(f"{folder}/{name}"))
        return 0
    result = inversion.solve(searched(), callback=callback, checkpoints=inversion.Checkpoints(folder, 0, resume=True))
    print(result.reason)
    return 0 if result.converged else 3


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
