"""The cases in models/resistivity beside pyGIMLi, on the surveys in $INVERSION_DATA/resistivity.

    python -m benchmarks.resistivity [--surveys gallery slagdump] [--priors gaussian] [--ranks 2] [--again]

A random fifth of each survey is hidden from both programs. The miss is the root mean square of log(predicted /
measured) over it. Times are CPU seconds on one core: from reading the file to the solution, and of the whole process,
which for Inversion also draws its report. pyGIMLi's results are kept in out/resistivity, unless `--again` is given.
"""

import argparse
import gc
import json
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

from tests import launch

ROOT = Path(__file__).parents[1]
OUT, PEER = ROOT / "out" / "resistivity", ROOT / "out" / "pygimli"
PRIORS = ("gaussian", "tv", "besov")


def child(*arguments, path=ROOT, ranks=1):
    """Run Python, and return the last line of JSON that it prints."""
    output = launch.python(*arguments, ranks=ranks, env={"PYTHONPATH": str(path)}, timeout=1800)
    return json.loads([line for line in output.splitlines() if line.startswith('{"')][-1])


def ours(prior, file, *settings):
    """Do what `inversion run` does, with a look at the clock before the results are written."""
    import inversion.cli.run
    from inversion.cases.case import Case
    from inversion.cases.survey import builder_for
    from inversion.physics.resistivity.readings import resistivity

    gc.freeze()
    start = time.process_time()
    case = Case(ROOT / "models" / "resistivity" / f"{prior}.toml", [f"data.file={file}", *settings])
    builder = builder_for(case)
    problem = builder.problem(builder.domain())
    result = inversion.solve(problem, case.choose_solver(problem.objective))
    finish = time.process_time()
    result.save(Path(file).with_name(f"{Path(file).stem}-{prior}"), overwrite=True)
    ratios = resistivity(result.prediction) / problem.model.readings.observed
    chi_squared = (result.point.residual**2).sum() / problem.objective.misfit.count
    facts = {"inversion": finish - start, "process": time.process_time(), "chi_squared": chi_squared}
    if problem.model.world.rank == 0:
        print(json.dumps(facts | {"ratios": ratios.tolist(), "converged": result.converged}))


def theirs(file, survey, hidden, kept):
    import numpy as np

    from inversion.physics.resistivity.ground import distances, find_ground
    from inversion.physics.resistivity.meshing import mesh_ground

    if not kept.exists():
        if not PEER.exists():
            sys.exit(
                f"pyGIMLi is missing. Run: uv pip install --python {sys.executable} --target {PEER} pygimli==1.6.1"
            )
        ground = find_ground(survey)
        arrays = {"hidden": hidden, "is_level": ground.is_level}
        if ground.dimension == 3 or ground.is_closed or ground.buried.any():
            mesh = mesh_ground(ground, poles=False)
            apart = distances(mesh.points[mesh.cells].mean(axis=1), ground.electrodes).min(axis=1)
            unknown = ground.is_closed | (apart < 0.4 * ground.length)  # as deep as its own meshes of profiles
            arrays |= {"points": mesh.points, "cells": mesh.cells, "unknown": unknown, "electrodes": ground.electrodes}
        np.savez(kept.with_suffix(".npz"), **arrays)
        script = ROOT / "benchmarks" / "peers" / "pygimli_resistivity.py"
        kept.write_text(json.dumps(child(script, file, kept.with_suffix(".npz"), path=PEER)))
    return json.loads(kept.read_text())


def main():
    import numpy as np

    from inversion.io.surveys.read import read_survey
    from inversion.io.surveys.unified import format_unified

    files = {
        f.stem: f for f in sorted(Path(os.environ["INVERSION_DATA"], "resistivity").iterdir()) if f.suffix != ".md"
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--surveys", nargs="+", choices=files, default=list(files))
    parser.add_argument("--priors", nargs="*", choices=PRIORS, default=PRIORS)
    parser.add_argument("--seed", type=int, default=0, help="chooses the hidden rows")
    parser.add_argument("--set", action="append", default=[], help="changes a key of our cases")
    parser.add_argument("--ranks", type=int, default=1, help="for our cases; the times are then those of one rank")
    parser.add_argument("--again", action="store_true", help="runs pyGIMLi again")
    options = parser.parse_args()
    OUT.mkdir(parents=True, exist_ok=True)
    print("| Survey | Program | Miss, % | Chi-squared per datum | Inversion, s | Process, s |\n" + "|---" * 6 + "|")
    for name in options.surveys:
        survey, stem = read_survey(files[name]), f"{name}-{options.seed}"
        hidden = np.random.default_rng(options.seed).permutation(len(survey.quadrupoles)) % 5 == 0
        shown, kept = OUT / f"{stem}.ohm", OUT / f"{stem}-pygimli.json"
        shown.write_text(format_unified(replace(survey, readings={**survey.readings, "valid": ~hidden})))
        if options.again:
            kept.unlink(missing_ok=True)
        for program in ["pyGIMLi", *options.priors]:
            if program == "pyGIMLi":
                facts = theirs(files[name], survey, hidden, kept)
            else:
                facts = child("-m", "benchmarks.resistivity", "ours", program, shown, *options.set, ranks=options.ranks)
            miss = 100 * np.sqrt(np.mean(np.log(np.array(facts["ratios"])[hidden]) ** 2))
            label = program + " (not converged)" * (not facts.get("converged", True))
            times = f"{facts['inversion']:.2f} | {facts['process']:.2f}"
            print(f"| {name} | {label} | {miss:.2f} | {facts['chi_squared']:.2f} | {times} |", flush=True)


if __name__ == "__main__":
    ours(*sys.argv[2:]) if sys.argv[1:2] == ["ours"] else main()
