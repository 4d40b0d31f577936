"""Show that the samplers do not slow down as the deconvolution problem is refined from 2**6 to 2**12 unknowns.

Usage: python -m benchmarks.sampling

Each method's step size is fixed, the same on every mesh: tuning it would level the acceptance rate of any sampler.
"""

import sys
import warnings
from pathlib import Path

import inversion

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import cases

LEVELS = (6, 8, 10, 12)
RUNS = {"pcn": (0.06, 2000, 2000), "laplace": (1.0, 500, 2000), "hamiltonian": (0.6, 100, 300)}
"""The step size, the burn-in and the steps."""


def main():
    warnings.filterwarnings("ignore", "The chains have not mixed")
    print("| N | " + " | ".join(f"{method}: acceptance, least ESS" for method in RUNS) + " |")
    print("|---" * (len(RUNS) + 1) + "|")
    for level in LEVELS:
        result, cells = inversion.solve(cases.deconvolution(level)), []
        for method, (size, burn_in, steps) in RUNS.items():
            summary = inversion.mcmc(result, method=method, step_size=size, burn_in=burn_in, steps=steps).summary
            cells.append(f"{summary['acceptance']:.2f}, {summary['ess']:.0f}")
        print(f"| {level} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
