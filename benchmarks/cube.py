"""A 3D inversion by multigrid: `mpirun -n 2 python -m benchmarks.cube {tv,besov} [CELLS]`.

With the default of 100 cells a side, the state has 1,030,301 unknowns and the parameter a million.
"""

import resource
import sys
import time

from mpi4py import MPI

import inversion
from benchmarks.problems import bodies, cube, cube_data

WORLD = MPI.COMM_WORLD


def say(text):
    gigabytes = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    if WORLD.rank == 0:
        print(f"{time.perf_counter() - started:7.1f} s {gigabytes:5.2f} GB  {text}", flush=True)


started = time.perf_counter()
problem = cube(int(sys.argv[2]) if len(sys.argv) > 2 else 100, sys.argv[1], cube_data())
parameter = problem.model.parameter
say(f"{parameter.layout.size} unknowns in the parameter, on {WORLD.size} ranks")
progress = (
    "{stage:15} {iteration:3}  objective {objective:.8f}  optimality {optimality:.1e}  {inner_iterations:.0f} products"
)
result = inversion.solve(problem, callback=lambda row: say(progress.format(**row)))
truth = parameter.values(bodies)
error = parameter.layout.norm(result.point.m - truth) / parameter.layout.norm(truth)
say(f"{result}, misfit {result.misfit:.1f}, relative error {error:.2f}, {result.summary['counts']}")
