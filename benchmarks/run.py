"""Time Inversion beside its peers, print Markdown tables, and keep them in out/bench/.

    [HIPPYLIBX=checkout] python -m benchmarks.run [SUITE ...] [--repeats N] [--quick]

Each measurement has a process of its own with one BLAS thread. A small solve loads the imports and compiles the forms
before the clock starts; building the mesh, the model and the problem is on the clock. Figures are medians.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from statistics import median

from benchmarks.suites import SUITES
from tests import launch

ROOT = Path(__file__).parents[1]


class Bench:
    """What a suite measures with, and writes its tables to."""

    def __init__(self, options, path):
        self.options, self._path, self.failed = options, path, False
        path.write_text("")

    def size(self, full, quick):
        return quick if self.options.quick else full

    def say(self, line):
        print(line, flush=True)
        with self._path.open("a") as file:
            print(line, file=file)

    def table(self, title, first, **columns):
        """Start a table. `columns` has the heading for each key of a measurement."""
        self._keys = [*columns, "note"]
        self.say(f"\n## {title}\n\n| {' | '.join([first, *columns.values(), 'Note'])} |")
        self.say("|---" * (len(columns) + 2) + "|")

    def row(self, label, found):
        def cell(key):
            value = found.get(key, "")
            if isinstance(value, float):
                return format(value, ".10f" if key == "objective" else ".0f" if value >= 100 else ".3g")
            return str(value)

        self.say(f"| {' | '.join([str(label), *map(cell, self._keys)])} |")
        return found

    def measure(self, job, *, once=False, ranks=1, env=None, **arguments):
        """Return the medians of what `module:function` returns, or only a "note" that says why there are none."""
        command = ["-m", "benchmarks.job", job, json.dumps(arguments)]
        runs = [self.launch(command, ranks, env)]
        repeats = 1 if once or self.options.quick else self.options.repeats
        while "seconds" in runs[-1] and runs[-1].get("note") != "not reached" and len(runs) < repeats:
            runs.append(self.launch(command, ranks, env))
        middle = {k: median(r[k] for r in runs) if isinstance(v, float) else v for k, v in runs[-1].items()}
        return middle | {"runs": len(runs)}

    def launch(self, command, ranks=1, env=None):
        """Run Python, and return the last line of JSON that it prints."""
        job, patience = launch.start(*command, ranks=ranks, env=env), 2 * self.options.limit + 240
        try:
            lines = job.communicate(timeout=patience)[0].splitlines()
        except subprocess.TimeoutExpired:
            lines = [f"no end after {patience:g} s"]
        finally:
            if job.poll() is None:
                os.killpg(job.pid, signal.SIGKILL)
        answers = [line for line in lines if line.startswith('{"')]
        if job.wait() == 0 and answers:
            return json.loads(answers[-1])
        self.failed = True
        print("\n".join(lines[-25:]), file=sys.stderr)
        return {"note": f"FAILED: {lines[-1][:150] if lines else job.returncode}"}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}; the default is all")
    parser.add_argument("--repeats", type=int, default=3, help="runs for each median; the default is 3")
    parser.add_argument("--quick", action="store_true", help="small sizes and one run, to see that all works")
    parser.add_argument("--cells", type=int, help="for darcy, priors, product and laplace; the default is 128")
    parser.add_argument("--limit", type=float, default=240, help="seconds a peer has (hIPPYlibX x2, l1 peers /6)")
    parser.add_argument("--out", type=Path, default=ROOT / "out" / "bench")
    options = parser.parse_args()
    if unknown := set(options.suites) - SUITES.keys():
        parser.error(f"there is no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    options.cells = options.cells or (32 if options.quick else 128)
    options.out.mkdir(parents=True, exist_ok=True)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the running measurement is ended too
    failed = False
    for name in options.suites or SUITES:
        bench = Bench(options, options.out / f"{name}.md")
        SUITES[name](bench)
        failed |= bench.failed
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
