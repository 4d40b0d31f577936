"""What a user is told when the numerical stack is missing or of the wrong kind, and when a batch job is requeued."""

import os
import subprocess
import sys

import pytest

from launch import ROOT, python

COMPLEX = """
import sys, types, numpy
sys.modules["mpi4py"] = types.SimpleNamespace(MPI=None)
sys.modules["inversion.parallel"] = None
sys.modules["dolfinx"] = types.SimpleNamespace()
sys.modules["petsc4py"] = types.SimpleNamespace(PETSc=types.SimpleNamespace(ScalarType=numpy.complex128), init=id)
"""


def without(*modules):
    return f"import sys; sys.modules.update(dict.fromkeys({modules}))\n"


NO_STACK = without("mpi4py", "petsc4py", "dolfinx")


def command(*arguments):
    return f"from inversion.cli import main; sys.exit(main({[str(argument) for argument in arguments]}))"


@pytest.mark.parametrize(
    ("machine", "cause"), [(NO_STACK, "mpi4py"), (without("dolfinx", "petsc4py"), "dolfinx"), (COMPLEX, "complex128")]
)
def test_the_command_says_what_to_install(machine, cause, tmp_path):
    output = python("-c", machine + command("demo", "--out", tmp_path), status=2)
    assert cause in output and "python3-dolfinx-real" in output and "pde-inversion[stack]" in output
    assert "Traceback" not in output


def test_a_script_gets_the_same_advice():
    last = python("-c", NO_STACK + "import inversion; inversion.Problem", status=1).splitlines()[-1]
    assert last.startswith("ImportError: Inversion needs DOLFINx") and "pde-inversion[stack]" in last


def test_a_dolfinx_that_is_too_old_is_named():
    old = COMPLEX.replace("complex128", "float64").replace("SimpleNamespace()", "SimpleNamespace(__version__='0.8.0')")
    assert "DOLFINx 0.8.0 is too old" in python("-c", old + "import inversion; inversion.Problem", status=1)


WITH_NUMBA = """
import ctypes, sys
sys.path.insert(0, sys.argv[1])
import inversion
inversion.Measurements
from dolfinx.fem.petsc import get_petsc_lib
ctypes.CDLL(get_petsc_lib(), ctypes.RTLD_GLOBAL)  # what that import does if Numba works
import h5py
with h5py.File(sys.argv[1] + "/a.h5", "w") as file:
    file["a"] = [1.0]
"""


def test_h5py_works_where_numba_is_installed(tmp_path):
    if not hasattr(pytest.importorskip("dolfinx.fem.petsc"), "get_petsc_lib"):
        pytest.skip("this DOLFINx loads PETSc in another way")
    (tmp_path / "numba.py").write_text("raise ImportError")
    python("-c", WITH_NUMBA, tmp_path)


def test_help_needs_no_stack():
    assert "demo" in python("-c", NO_STACK + command("--help"))


@pytest.mark.parametrize(
    ("warned", "status", "restarts", "requeued"),
    [(True, 3, 0, True), (False, 3, 0, False), (True, 0, 0, False), (True, 2, 0, False), (True, 3, 20, False)],
)
def test_the_slurm_script_requeues_only_a_run_that_it_stopped(tmp_path, warned, status, restarts, requeued):
    warning = "kill -USR1 $PPID; until grep -q scancel calls; do sleep 0.01; done" if warned else ""
    for name, body in {"srun": f"{warning}\nexit {status}", "scancel": "", "scontrol": ""}.items():
        (tmp_path / name).write_text(f'#!/bin/sh\necho "{name} $*" >> calls\n{body}\n')
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts)}
    script = ["bash", ROOT / "docker/job.slurm", "a.toml", "out", "--set", "k=1"]
    assert subprocess.run(script, cwd=tmp_path, env=env, timeout=60).returncode == status
    assert (tmp_path / "calls").read_text().splitlines() == [
        "srun inversion run a.toml --out out --resume --set k=1",
        *["scancel --signal=USR1 7"] * warned,
        *["scontrol requeue 7"] * requeued,
    ]


DISCARD_MESHES = """
import gc, inversion, dolfinx
from inversion.fem.field import as_mesh_field

def field():
    return as_mesh_field(dolfinx.fem.functionspace(inversion.generate_mesh([2, 2]).mesh, ("Lagrange", 1)))

for allocations in range(1, 12):
    gc.disable()
    gc.collect()
    kept, _ = field(), field().layout.size
    gc.set_threshold(gc.get_count()[0] + allocations)
    gc.enable()
    kept.layout.comm.bcast(None)
print("ended")
"""


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="This Python collects no garbage inside mpi4py")
def test_collecting_a_mesh_during_a_broadcast_does_not_hang():
    assert "ended" in python("-c", DISCARD_MESHES, timeout=30)
