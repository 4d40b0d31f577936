"""A model without a PDE: the light that is left after each depth of an absorbing stack of layers."""

from typing import ClassVar

from mpi4py import MPI

import numpy as np

import inversion
from inversion import extend


class Transmission(extend.Model):
    """The data `exp(-paths @ m)`, where `paths` holds the length of each ray in each layer."""

    def __init__(self, paths, comm=MPI.COMM_WORLD):
        self.depth = inversion.LinearModel(paths, comm=comm)
        self.parameter, self.data_layout = self.depth.parameter, self.depth.data_layout

    def evaluate(self, m):
        return Intensities(self.depth.evaluate(m))


class Intensities(extend.Evaluation):
    def __init__(self, depth):
        self.depth, self.prediction = depth, np.exp(-depth.prediction)

    def jacobian(self, dm):
        return extend.by_row(-self.prediction, self.depth.jacobian(dm))

    def adjoint(self, y):
        return self.depth.adjoint(extend.by_row(-self.prediction, y))

    def sweep(self, y, tolerance=None):
        """Optional: the second derivative of `y @ prediction`. Without it, solvers take Gauss-Newton steps."""

        def forward(dm):
            change = self.jacobian(dm)
            second = 0 if y is None else self.depth.adjoint(extend.by_row(-y, change))
            return change, lambda z: self.adjoint(z) + second

        return forward


@extend.register_model("transmission")
class TransmissionTable(extend.ModelTable):
    """The keys of [model]. There is one layer for each datum."""

    thickness: float = 1.0
    any_mesh: ClassVar[bool] = False
    is_pde: ClassVar[bool] = False

    def build(self, setup):
        return Transmission(self.thickness * np.tri(len(setup.data.values)), setup.comm)
