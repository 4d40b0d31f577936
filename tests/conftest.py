"""Fixtures for all tests. Tests marked `parallel` also run on several ranks, so they must be collective."""

import os
from pathlib import Path

from mpi4py import MPI

import hypothesis
import pytest

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def folder(tmp_path):
    """An empty folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def public_data():
    """The folder of public data sets."""
    if "INVERSION_DATA" not in os.environ:
        pytest.skip("INVERSION_DATA does not point to the public data sets")
    return Path(os.environ["INVERSION_DATA"])


def pytest_runtest_logreport(report):
    """Under mpirun, end the job at the first failure: the other ranks may be waiting for this one."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"\nRank {MPI.COMM_WORLD.rank} failed {report.nodeid}\n{report.longreprtext}\n".encode())
        from inversion.parallel import abort

        abort(lambda: None, 1)
