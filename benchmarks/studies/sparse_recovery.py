"""The comparisons of Yang, Moeller and Osher (2013) on Gaussian matrices, with the paper's errors beside ours."""

from pathlib import Path

import numpy as np

import inversion
from benchmarks.studies import panels, write_figure, write_table

STOP = {"tolerance": 5e-4}
METHODS = {
    "LB-SB": inversion.DualSplitBregman(**STOP),
    "LB-SB, alpha 5, lambda 10": inversion.DualSplitBregman(alpha=5, penalty_parameter=10, **STOP),
    "primal split Bregman": inversion.PrimalSplitBregman(**STOP),
    "inverse scale space": inversion.InverseScaleSpace(**STOP),
    "Bregman with FPC": inversion.BregmanIteration(algorithm="fpc", **STOP),
    "Bregman with FISTA": inversion.BregmanIteration(algorithm="fista", **STOP),
    "linearised, Barzilai-Borwein": inversion.LinearisedBregman(algorithm="barzilai-borwein", **STOP),
    "linearised, L-BFGS": inversion.LinearisedBregman(algorithm="l-bfgs", **STOP),
}
# By the paper's table: rows, columns, non-zeros, the noise's norm, whether signed, our draws; then its mean errors.
EXPERIMENTS = {
    1: ((100, 1000, 10, 0, True), 10, [None, 5.77e-4, 5.77e-4, 2.96e-16, 4.1e-4, 4.97e-4, 2.91e-4, 1.1e-4]),
    2: ((100, 1000, 30, 0, True), 5, [None, 0.573, 0.41, 0.41, 0.412, 0.411, 0.572, 0.573]),
    4: ((900, 3000, 90, 0, True), 2, [None, 5.44e-4, 3.1e-4, 2.06e-5, 6.28e-4, 7.6e-4, 3.62e-4, 2.07e-4]),
    9: ((900, 3000, 90, 1e-2, True), 2, [None, 9.38e-4, 6.48e-4, 4.81e-4, 5.18e-4, 5.14e-4, 5.46e-4, 7.57e-3]),
    14: ((900, 3000, 90, 1e-2, False), 2, [None, None, 4.82e-4, 3.21e-4, 3.76e-4, 3.85e-4, 3.6e-4, 1.84e-3]),
}


def draw(seed, rows, columns, nonzeros, noise, signed):
    """Return a problem and its signal. The matrix has a norm of about one, as the paper's residuals imply."""
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((rows, columns)) / (np.sqrt(rows) + np.sqrt(columns))
    signal = np.zeros(columns)
    signal[random.choice(columns, nonzeros, replace=False)] = random.normal(scale=2, size=nonzeros)
    signal, errors = signal if signed else np.abs(signal), random.standard_normal(rows)
    values = matrix @ signal + noise * errors / np.linalg.norm(errors)
    data = inversion.Measurements(values, (noise or 1e-12) / np.sqrt(rows))
    model = inversion.LinearModel(matrix)
    return inversion.Problem(model, data, inversion.L1(), lower=None if signed else 0), signal


def run(out: Path) -> None:
    figure, (axis,) = panels(size=(7, 3.6))
    for table, (shape, draws, papers) in EXPERIMENTS.items():
        problems, rows = [draw(seed, *shape) for seed in range(draws)], []
        for (name, solver), paper in zip(METHODS.items(), papers, strict=True):
            figures = []
            for problem, signal in problems:
                result = inversion.solve(problem, solver)
                summary, error = result.summary, np.linalg.norm(result.parameter - signal) / np.linalg.norm(signal)
                figures.append([result.iterations, summary["nonzeros"], error, summary["seconds"]["solve"]])
                figures[-1].append(result.converged)
            steps, nonzeros, error, seconds, converged = np.mean(figures, axis=0)
            rows.append([name, round(steps), round(nonzeros), error, paper or "", seconds, round(converged * draws)])
            if table == 4:
                axis.semilogy([row["optimality"] for row in result.history], linewidth=1.2, label=name)
        title = "Table {}: {} x {}, {} non-zeros, noise {:g}".format(table, *shape[:4])
        title += f"{'' if shape[4] else ', non-negative'}; means of {draws} draws"
        header = ["method", "steps", "non-zeros", "error", "the paper's error", "seconds", "converged"]
        write_table(out / f"table{table}.md", title, header, rows)
    axis.set(xscale="symlog", xlim=(0, None), ylim=(1e-4, 5))
    axis.set(xlabel="step", ylabel="relative residual", title="90 non-zeros, 900 x 3000")
    figure.legend(loc="outside right center", fontsize=8, frameon=False)
    write_figure(out / "sparse-recovery.png", figure)
