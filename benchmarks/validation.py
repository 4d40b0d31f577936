"""Run the reference case files, and compare with their optima: `mpirun -n 2 python -m benchmarks.validation`."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

from mpi4py import MPI

from benchmarks.problems import cases
from inversion.cli import main

WORLD = MPI.COMM_WORLD


def row(case, cells, method, reference, folder):
    settings = ["--set", f"mesh.cells={cells}", *(["--set", f"solver.method={method}"] if method else [])]
    with contextlib.redirect_stdout(io.StringIO()):
        status = main(["run", str(cases.MODELS / case), "--out", folder, "--overwrite", *settings])
    if WORLD.rank == 0:
        summary = json.loads((Path(folder) / "summary.json").read_text())
        error = f"{summary['objective'] / reference - 1:.0e}" if reference else ""
        cells = [
            case,
            cells,
            summary["solver"],
            status,
            f"{summary['objective']:.10f}",
            error,
            summary.get("nonzeros", ""),
        ]
        print(
            "|",
            " | ".join(map(str, [*cells, summary["iterations"], f"{summary['seconds']['solve']:.3g}"])),
            "|",
            flush=True,
        )


with tempfile.TemporaryDirectory() as scratch:
    folder = WORLD.bcast(scratch)
    if WORLD.rank == 0:
        print("| Case | Cells | Solver | Status | Objective | Relative error | Non-zeros | Iterations | Seconds |")
        print("|---" * 9 + "|")
    for kind, optima in cases.DARCY.items():
        for n in (32, 64, 128):
            row(f"darcy/{kind}.toml", [n, n], None, optima.get(n), folder)
    for method in (None, "stirncg"):
        for level, (optimum, _) in cases.DECONVOLUTION.items():
            row("deconvolution/besov.toml", [2**level], method, optimum, folder)
        for level in (8, 10):
            row("heat1d/besov.toml", [2**level], method, cases.HEAT[0], folder)
    WORLD.barrier()
