"""What is measured, and the table that each suite makes of it."""

import os
import time
from pathlib import Path
from statistics import median
from subprocess import DEVNULL, run
from sys import executable

from benchmarks.zoo import NAMES

ROOT = Path(__file__).parents[1]
TIME = {"seconds": "Seconds", "runs": "Runs", "peak": "Peak MB"}
WORK = {"iterations": "Iterations", "hessian_products": "Hessian products", "solves": "PDE solves"}
WORK |= {"factorisations": "Factorisations"}
COLUMNS = TIME | WORK | {"objective": "Objective"}
COARSE = {"coarse_to_fine": True}


def _peer_environment(folder="peers"):
    """The peers are outside the project's environment, and have a form cache of their own."""
    folders = [os.environ.get("HIPPYLIBX"), ROOT / "out" / folder, os.environ.get("PYTHONPATH")]
    path = os.pathsep.join(str(Path(folder).absolute()) for folder in folders if folder)
    return {"PYTHONPATH": path, "XDG_CACHE_HOME": str(ROOT / "out" / "peers-cache")}


def _against(found, base, key="seconds", name="ratio"):
    """Add the ratio of a figure to that of `base`. For a run that did not reach its target it is a lower bound."""
    if key not in found or key not in base:
        return found
    return found | {name: f"{'> ' * (found['note'] == 'not reached')}{found[key] / base[key]:.3g}"}


def _compare(bench, rows, key="seconds"):
    """Measure each `label: (job, arguments)`, and relate it to the first."""
    first = None
    for label, (job, arguments) in rows.items():
        found = bench.measure(job, **arguments)
        first = first or found
        bench.row(label, _against(found, first, key))


def darcy(bench):
    cells = bench.options.cells
    optimum = bench.measure("ours:darcy_optimum", cells=cells)["objective"]
    race = {"cells": cells, "target": optimum * (1 + 1e-7), "limit": bench.options.limit}
    tao, peer = race | {"tolerance": 0, "max_iterations": 10**6}, race | {"env": _peer_environment()}
    newton = {"options": {"tao_ksp_ew": True, "tao_bnk_ksp_cg_dtype": "preconditioned"}}
    memory = {"options": {"tao_bqnls_mat_lmvm_hist_size": 500}}  # the prior as its first Hessian did worse
    rows = {
        "Inversion": ("ours:darcy", race),
        "Inversion, coarse to fine": ("ours:darcy", race | {"problem": COARSE}),
        "hIPPYlibX": ("peers.hippylibx_darcy:measure", peer | {"limit": 2 * bench.options.limit}),
        "dolfinx-adjoint, SciPy L-BFGS-B": ("peers.adjoint_darcy:measure", peer),
        "TAO BNTR, our derivatives": ("ours:darcy", tao | newton | {"solver": "tao:bntr"}),
        "TAO BNLS, our derivatives": ("ours:darcy", tao | newton | {"solver": "tao:bnls"}),
        "TAO BQNLS, our derivatives": ("ours:darcy", tao | memory | {"solver": "tao:bqnls"}),
    }
    bench.table(f"Darcy, H1, {cells} cells, to 1e-7 of {optimum:.10f}", "Code", ratio="Time / ours", **COLUMNS)
    _compare(bench, rows)


def priors(bench):
    cells = bench.options.cells
    kinds = {"H1": ("h1", {}), "TV": ("tv", {}), "Besov": ("besov", {}), "TV, 1e-6": ("tv", {"smoothing": 1e-6})}
    for title, levels in {"coarse to fine": COARSE, "one mesh": {}}.items():
        bench.table(f"Darcy, {cells} cells, {title}", "Prior", ratio="Time / H1", **COLUMNS)
        cases = {name: {"cells": cells, "kind": kind, "problem": levels | more} for name, (kind, more) in kinds.items()}
        _compare(bench, {name: ("ours:darcy", case) for name, case in cases.items()})


def _zoo(bench, title, priors, **arguments):
    """Automatic weights, and default settings otherwise. The seconds are those of the CPU."""
    cells, base = bench.size(32, 16), {}
    columns = {"iterations": "Iterations", "solves": "PDE solves", "seconds": "Seconds", "ratio": "Time / TV"}
    for prior in ("tv", *priors, "shift-invariant", "besov", "besov-db2"):
        bench.table(f"{title}, {prior}, {cells} cells", "Problem", **columns, error="Error", fit="Chi squared / n")
        for name in NAMES:
            found = bench.measure("zoo:invert", name=name, prior=prior, cells=cells, **arguments)
            bench.row(name, _against(found, base.setdefault(name, found)))


def zoo(bench):
    _zoo(bench, "The zoo", ["gaussian"])
    bench.table("The same under TV, on a finer mesh", "Problem", **COLUMNS)
    bench.row("eit_contrast", bench.measure("zoo:invert", name="eit_contrast", prior="tv", cells=bench.size(40, 24)))


def bounded(bench):
    _zoo(bench, "The zoo between bounds 5% outside the truth's range", [], bounded=True)


def parallel(bench):
    _zoo(bench, "The zoo on two ranks", [], ranks=2)


def data(bench):
    columns = {"seconds": "Seconds", "peak": "Peak MB", "solves": "PDE solves"}
    bench.table("A survey of 60 electrodes, with an automatic weight", "Data", **columns)
    for count in bench.size((300, 1000, 3000, 10_000, 30_000), (300, 3000)):
        bench.row(count, bench.measure("jacobian:invert", count=count, cells=bench.size(40, 16)))


def l1(bench):
    peers = {"TAO TRON": "tron", "skglm": "skglm", "PyLops FISTA": "fista", "SPGL1": "spgl1"}
    for level in bench.size((14, 18), (12,)):
        best = bench.measure("ours:deconvolution", once=True, level=level)
        race = {"level": level, "target": best["objective"] * (1 + 1e-8), "limit": bench.options.limit / 6}
        peer = race | {"penalty": best["objective"] - best["misfit"], "env": _peer_environment("peers-l1")}
        rows = {name: ("peers.lasso:measure", peer | {"peer": key}) for name, key in peers.items()}
        columns = {"ratio": "Time / ours", **TIME, "setup": "Of which set-up", "iterations": "Iterations"}
        bench.table(f"Deconvolution, N = {level}, to 1e-8", "Code", **columns, objective="Objective")
        _compare(bench, {"Inversion": ("ours:deconvolution", race)} | rows)


def levels(bench):
    columns = {"iterations": "Iterations", "hessian_products": "Hessian products", **TIME, "objective": "Objective"}
    for solver, last in {None: 20, "stirncg": 16}.items():
        bench.table(f"Deconvolution, {solver or 'default solver'}", "N", **columns)
        for level in bench.size([n for n in (9, 10, 12, 14, 16, 18, 20) if n <= last], (9, 12)):
            bench.row(level, bench.measure("ours:deconvolution", level=level, solver=solver))
    bench.table("Heat conduction", "N", **COLUMNS)
    level = bench.size(14, 10)
    bench.row(level, bench.measure("ours:heat", level=level))


def _growth(bench, title, sizes, base_size, **arguments):
    ratios = {"ratio": f"Time / that at {base_size}", "memory": f"Memory / that at {base_size}"}
    bench.table(f"Darcy, H1, {title}", "Cells", unknowns="Unknowns", **COLUMNS, **ratios)
    base = {}
    for cells in sizes:
        found = bench.measure("ours:darcy", cells=cells, **arguments)
        base = found if cells == base_size else base
        bench.row(cells, _against(_against(found, base), base, "peak", "memory"))


def mesh(bench):
    sizes = bench.size((32, 64, 128, 256, 400), (8, 16, 24, 32))
    _growth(bench, "one mesh", sizes, sizes[2])


def chain(bench):
    sizes = bench.size((128, 400), (32, 64))
    _growth(bench, "coarse to fine", sizes, sizes[0], problem=COARSE)


def weight(bench):
    cells = bench.size(64, 16)
    for preconditioner in ("auto", "prior"):
        bench.table(
            f"Darcy, H1, {cells} cells, preconditioner {preconditioner}", "Weight", ratio="Solves / first", **COLUMNS
        )
        case = {"cells": cells, "preconditioner": preconditioner, "once": True}
        _compare(bench, {w: ("ours:darcy", case | {"problem": {"weight": w}}) for w in (1, 0.01)}, "solves")


def product(bench):
    bench.table("A full Hessian product", "Cells", seconds="Seconds", solving="In its two solves", ratio="Ratio")
    bench.row(bench.options.cells, bench.measure("ours:product", cells=bench.options.cells))


def memory(bench):
    cells = bench.size(32, 8)
    columns = {"count": "Count", "early": "MB after a fifth", "last": "MB at the end", "growth": "Growth"}
    bench.table(f"Resident memory in one process, Darcy, {cells} cells", "Over", **columns)
    for name, count in {"iterations": 200, "solves": bench.size(50, 10)}.items():
        bench.row(name, bench.measure(f"ours:memory_of_{name}", cells=cells, count=count))
    command, times = [Path(executable).with_name("inversion"), "--help"], []
    for _ in range(7):
        started = time.perf_counter()
        run(command, stdout=DEVNULL, check=True, timeout=60)
        times.append(time.perf_counter() - started)
    bench.table("Start-up", "Command", seconds="Seconds")
    bench.row("`inversion --help`", {"seconds": median(times)})


def speedup(bench):
    cells, first = bench.size(64, 16), None
    bench.table(f"The 3D Besov case, {cells} cells a side", "Ranks", ratio="Speed-up", **COLUMNS)
    for count in (1, 2):
        found = bench.measure("ours:cube", ranks=count, cells=cells)
        first = first or found
        bench.row(count, found | {"ratio": _against(first, found).get("ratio", "")})


def ranks(bench):
    """The ranks may share cores, so nothing is timed. On one rank we make no reductions."""
    cells = bench.size(36, 28)
    bench.table(
        f"Diffusion in 3D by multigrid, {cells} cells a side: the largest rank's memory, and reductions in a CG step",
        "Ranks",
        allocated="PETSc's peak MB",
        growth="Peak MB above imports",
        outer="Ours, in the outer CG",
        pde="PETSc's, in the two PDE solves",
        prior="PETSc's, in the preconditioner",
        rest="PETSc's, elsewhere",
    )
    env = {"PETSC_OPTIONS": "-malloc_debug", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}  # a waiting rank leaves its core
    for count in bench.size((1, 2, 4, 8), (1, 2)):
        bench.row(count, bench.measure("ours:ranks", ranks=count, env=env, cells=cells))


def laplace(bench):
    cells, rank = bench.options.cells, bench.size(100, 10)
    columns = {"inversion_seconds": "Inversion, with variance", "seconds": "hIPPYlibX, without", "ends": "Eigenvalues"}
    bench.table(f"Seconds for the Laplace approximation, Darcy, H1, {cells} cells", "Rank", **columns)
    if not os.environ.get("HIPPYLIBX"):
        bench.row(rank, {"note": "skipped: set HIPPYLIBX to a checkout"})
        return
    command = ["benchmarks/peers/hippylibx_laplace.py", "models/darcy/heads.csv", cells, rank]
    found = bench.launch(command, env=_peer_environment())
    ends = [f"{code} {values[0]:.4g} to {values[-1]:.4g}" for code, values in found.get("eigenvalues", {}).items()]
    bench.row(rank, found | {"ends": "; ".join(ends)})


_ON_ONE_RANK = darcy, priors, zoo, bounded, data, l1, levels, mesh, chain, weight, product, memory, laplace
SUITES = {suite.__name__: suite for suite in (*_ON_ONE_RANK, parallel, speedup, ranks)}
