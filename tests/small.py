"""Problems that are solved in milliseconds, for the tests of saving, restarting and the weight search."""

import resource
from contextlib import contextmanager

from mpi4py import MPI

import dolfinx
import numpy as np

import inversion
from inversion.core.model import Evaluation, Model
from inversion.fem.field import as_parameter
from inversion.linalg.layout import Layout

SIGMA = 0.02


def blur(size, data=40):
    x, sensors = (np.arange(size) + 0.5) / size, (np.arange(data) + 0.5) / data
    return np.exp(-((sensors[:, None] - x) ** 2) / 0.005) * 8 / size


def signal(sigma=SIGMA):
    """Blurred steps with noise of size SIGMA, whatever `sigma` is claimed."""
    x = (np.arange(256) + 0.5) / 256
    clean = blur(256) @ (0.2 + (x > 0.25) - 0.7 * (x > 0.625))
    return inversion.Measurements(clean + SIGMA * np.sin(np.arange(40.0) ** 2) * 2**0.5, sigma)


def interval(cells, comm=MPI.COMM_WORLD):
    return dolfinx.fem.functionspace(dolfinx.mesh.create_unit_interval(comm, cells), ("DG", 0))


def steps(prior=None, size=32, data=None, kind=inversion.LinearModel, mesh=False, **options):
    model = kind(blur(size), parameter=interval(size) if mesh else None)
    return inversion.Problem(model, data or signal(), prior or inversion.TotalVariation(weight=20), **options)


class Fragile(inversion.LinearModel):
    """Counts its evaluations. They fail if `refuses(m)`, and everything fails once it is `broken`."""

    evaluations, broken = 0, False

    def refuses(self, m):
        return False

    def evaluate(self, m):
        self.evaluations += 1
        if self.broken or self.parameter.layout.any(self.refuses(m)):
            raise inversion.SolveError("The matrix is singular.")
        evaluation = super().evaluate(m)
        adjoint = evaluation.adjoint

        def guarded(y):
            if self.broken:
                raise inversion.SolveError("The matrix is singular.")
            return adjoint(y)

        evaluation.adjoint = guarded
        return evaluation


class Total(Model, Evaluation):
    """One datum, the sum of all unknowns: a model for any spaces."""

    is_linear = True

    def __init__(self, spaces):
        self.parameter, self.data_layout = as_parameter(spaces), Layout.replicated(1)

    def evaluate(self, m):
        self.prediction = self.jacobian(m)
        return self

    def jacobian(self, dm):
        return self.parameter.layout.reduce(dm.sum(axis=0, keepdims=True))

    def adjoint(self, y):
        return np.repeat(y, self.parameter.layout.local_size, axis=0)


@contextmanager
def full_disk(room=500):
    """Let no file of this process grow beyond `room` bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
