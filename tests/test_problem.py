"""A problem refuses what it could only ignore or fail on later."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from inversion import L1, Besov, Gaussian, InputError, LinearModel, Measurements, Problem, TotalVariation

pytestmark = pytest.mark.parallel


def problem(prior, **options):
    return Problem(LinearModel(np.eye(4)), Measurements(np.arange(4), 0.1), prior, **options)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (TotalVariation(80), {}, "weight=..."),
        (Gaussian(0.5), {}, "weight=..."),
        (Gaussian(mean=None), {}, "mean"),
        (TotalVariation(mean=[0, 0, 0, np.nan]), {"initial": 0}, "mean must be finite"),
        (Gaussian() + Besov(mean=np.inf), {}, "mean must be finite"),
        (Gaussian(), {"initial": [0, 0, 0, np.nan]}, "initial value must be finite"),
        (Gaussian(), {"lower": 1, "upper": [2, 2, 2, 0]}, "exceeds"),
        (Gaussian(), {"coarse": 2}, "coarse must be"),
        (L1(scale=[1, 1, 1, np.inf]), {}, "scale must be"),
        (Besov() + L1(mean=1), {}, "l1 prior with a mean"),
    ],
)
def test_bad_arguments_are_refused(prior, options, message):
    with pytest.raises(InputError, match=message):
        problem(prior, **options)


def test_a_prior_on_a_mesh_is_refused_if_the_model_has_none():
    space = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 4), ("DG", 0))
    with pytest.raises(InputError, match="has no mesh"):
        problem(TotalVariation(space))


def test_the_start_is_the_first_priors_mean_within_the_bounds():
    made = problem(Besov(4, mean=[0, 1, 2, 3]) + Gaussian(mean=7), upper=2)
    assert made.model.parameter.wrap(made.initial).tolist() == [0, 1, 2, 2]


def test_a_reference_with_its_rows_in_another_order_is_not_subtracted():
    points = np.arange(3.0)[:, None]
    with pytest.raises(InputError, match="in order"):
        Measurements([1, 2, 3], 0.1, points=points) - Measurements([3, 2, 1], points=points[::-1])
