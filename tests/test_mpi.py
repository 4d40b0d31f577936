"""Every test marked `parallel` passes on 2 and on 3 ranks."""

import pytest

from launch import python


@pytest.mark.mpirun
@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests(ranks):
    output = python("-m", "pytest", "-q", "-s", "-p", "no:cacheprovider", "-m", "parallel", ranks=ranks, timeout=550)
    assert " passed" in output
