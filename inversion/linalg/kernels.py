"""The few loops that NumPy cannot do fast enough, in C. They are compiled on first use, as forms are."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import LibController, ThreadpoolController

from inversion.linalg.counters import off_the_clock

_SOURCES = sorted(Path(__file__).with_name("c").glob("*.[ch]"))
_ROUTINES = {cython_blas: ("dgemm", "dsyrk", "dtrsm"), cython_lapack: ("dpotrf", "dgetrf", "dgetri")}


def call(name: str, *arguments: Any) -> int:
    """Call a kernel with arrays, None, and integers, which it takes as `int64_t`.

    BLAS gets one thread meanwhile: sharing out thousands of small products costs more than it gains.
    """
    plain = [ctypes.c_int64(a.ctypes.data if isinstance(a, np.ndarray) else int(a or 0)) for a in arguments]
    threads = [(library, library.num_threads) for library in _threaded_libraries()]
    try:
        for library, _ in threads:
            library.set_num_threads(1)
        return getattr(_library(), name)(*plain)
    finally:
        for library, count in threads:
            library.set_num_threads(count)


def are_available(comm: MPI.Comm) -> bool:
    """Say whether every rank has the kernels. Their users have a slower way for when they cannot be had."""
    compiled = comm.bcast(comm.rank == 0 and _library() is not None)  # first, so that the others find the file
    return compiled and comm.allreduce(_library() is not None, MPI.LAND)


@functools.cache
def _threaded_libraries() -> list[LibController]:
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [one for one in libraries if (one.num_threads or 1) > 1]  # it is None where a library cannot say


@functools.cache
def _library() -> ctypes.CDLL | None:
    if b", int *" not in _signature(cython_lapack.__pyx_capi__["dpotrf"]):
        return None  # this SciPy was built with 64-bit integers for BLAS, and the kernels pass `int`
    processor = _processor()
    flags = ["-O3", "-fopenmp-simd", "-fno-math-errno", "-shared", "-fPIC", *["-march=native"] * bool(processor)]
    identity = repr([platform.machine(), processor, flags, *(source.read_text() for source in _SOURCES)])
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "inversion"
    path = folder / f"kernels-{hashlib.sha256(identity.encode()).hexdigest()[:20]}.so"
    try:
        if not path.exists():
            _compile(path, flags)
        library = ctypes.CDLL(str(path))
    except (OSError, subprocess.CalledProcessError) as error:
        warnings.warn(
            f"Inversion's kernels cannot be compiled into {folder} ({error}), so solves will be slower. "
            + (
                f"Delete {path}, and it will be built anew."
                if os.access(path, os.F_OK)
                else "Set CC to a C compiler, and XDG_CACHE_HOME to a writable folder."
            ),
            stacklevel=1,
        )
        return None
    for module, names in _ROUTINES.items():
        for name in names:
            ctypes.c_void_p.in_dll(library, f"scipy_{name}").value = _address(module.__pyx_capi__[name])
    return library


def _compile(path: Path, flags: list[str]) -> None:
    """Jobs may do this at the same time: the first whole file stays.

    On a network file system, replacing it would crash the jobs on other nodes that have loaded it.
    """
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    path.parent.mkdir(parents=True, exist_ok=True)
    with off_the_clock(), tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        built, sources = Path(scratch) / path.name, [source for source in _SOURCES if source.suffix == ".c"]
        subprocess.run([*compiler, *flags, *sources, "-o", built, "-lm"], check=True, capture_output=True)
        try:
            os.link(built, path)
        except OSError:  # another job was first, or the file system has no hard links
            if not path.exists():
                built.replace(path)


def _processor() -> str:
    """Return the processor's features, if known. A cluster's kinds of node then each get their own build."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _signature(capsule: object) -> bytes:
    """Return the C type of a function that SciPy exports, which is its capsule's name."""
    return ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)


def _address(capsule: object) -> int:
    """Return the function that SciPy exports for compiled code."""
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, _signature(capsule))
