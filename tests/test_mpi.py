"""Every test marked `parallel` passes on 2 ranks, and those of the distributed data structures on 3 as well.

Three ranks on two cores are slow. For all of them: `mpirun -n 3 python -m pytest -m parallel`.
"""

import pytest

from launch import ROOT, python

ON_THREE = "linalg steady smooth_priors wavelets besov_prior meshes tables storage formats matern laplace"


@pytest.mark.mpirun
@pytest.mark.parametrize(("ranks", "names"), [(2, ""), (3, ON_THREE)], ids=["2", "3"])
def test_parallel_tests(ranks, names):
    files = [next(ROOT.glob(f"tests/**/test_{name}.py")) for name in names.split()]
    options = ["-q", "-s", "-p", "no:cacheprovider", "-m", "parallel"]
    assert " passed" in python("-m", "pytest", *options, *files, ranks=ranks, timeout=550)
