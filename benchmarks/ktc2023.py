"""Score models/ktc2023/reconstruct.py on the challenge's training targets and on simulated phantoms.

    INVERSION_DATA=DIR python -m benchmarks.ktc2023 [training] [phantoms] [priors] [--out out/ktc2023]

DIR/ktc2023/training holds ref.mat, data1.mat to data4.mat, and true1.mat to true4.mat. The empty tank is masked like
the target, which is the harder case.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.io
from matplotlib.colors import ListedColormap

import inversion
from benchmarks.ktc2023_phantoms import simulate
from benchmarks.ktc2023_rules import LEVELS, masked, method, score, tank
from benchmarks.studies import panels, write_figure, write_table


class SmoothedBesov(inversion.Besov):
    """With its kinks rounded off, so that one solver serves all three priors."""

    def penalty(self, field):
        return replace(super().penalty(field), smoothing=1e-6)


PRIORS = {
    "Besov": SmoothedBesov(weight=30, s=1, wavelet="db2", level=5) + inversion.Gaussian(l2=30, h1=0.3),
    "TV": method.PRIOR,
    "Gaussian": inversion.Gaussian(l2=30, h1=2),
}
CREDIT = "Data: Räsänen et al., KTC 2023, doi:10.5281/zenodo.10986692, CC BY 4.0"


def training_targets(folder):
    """Return the currents, and for each target its truth and the voltages of the empty tank and of the target."""
    data = [method.read(folder / "ref.mat", folder / f"data{k}.mat") for k in range(1, 5)]
    truths = [scipy.io.loadmat(folder / f"true{k}.mat")["truth"] for k in range(1, 5)]
    return data[0][0], [(truth, *voltages) for truth, (_, *voltages) in zip(truths, data, strict=True)]


def attempt(currents, target, level, **options):
    """Return the image and its score."""
    truth, *voltages = target
    image = method.reconstruct(currents, *(masked(one, currents, level) for one in voltages), **options)
    return image, score(truth, image)


def training(currents, targets, out):
    scores = [[attempt(currents, target, level)[1] for level in LEVELS] for target in targets]
    tabulate(out / "training.md", "Training scores", scores)


def phantoms(currents, _, out):
    """Three to a level, as in the challenge. No setting was chosen on these seeds."""
    targets = simulate(currents, range(2000, 2021))
    scores = [[attempt(currents, next(targets), level)[1] for level in LEVELS] for _ in range(3)]
    tabulate(out / "phantoms.md", "Scores on simulated phantoms", scores)


def priors(currents, targets, out):
    figure, axes = panels(4, 4, size=(2.1, 2.1))
    for k, target in enumerate(targets):
        show(axes[k], target[0], f"Target {k + 1}")
        for row, (name, prior) in enumerate(PRIORS.items(), start=1):
            image, value = attempt(currents, target, 1, prior=prior)
            show(axes[4 * row + k], image, f"{name}: training score {value:.2f}")
    figure.suptitle("Plastic (blue) and metal (orange), from all 32 electrodes")
    figure.supxlabel(CREDIT, fontsize=9)
    write_figure(out / "ktc2023.png", figure)


def tabulate(path, title, scores):
    rows = [*enumerate(scores, start=1), ("Mean", np.mean(scores, axis=0))]
    cells = [[name, *(f"{value:.3f}" for value in (*row, np.mean(row)))] for name, row in rows]
    write_table(path, title, ["Target", *(f"Level {level}" for level in LEVELS), "Mean"], cells)


def show(axes, classes, title):
    colours = ListedColormap(["#e8eef2", "#2166ac", "#e08214"])
    axes.imshow(np.ma.masked_where(abs(tank.PIXELS) > 1, classes), cmap=colours, vmin=0, vmax=2, interpolation="none")
    axes.set_title(title, fontsize=9)
    axes.set_axis_off()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (training, phantoms, priors)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="the default is all three")
    parser.add_argument("--out", type=Path, default=Path("out/ktc2023"))
    options = parser.parse_args()
    if set(options.parts) - parts.keys() or "INVERSION_DATA" not in os.environ:
        parser.error(f"set INVERSION_DATA, and choose from {', '.join(parts)}")
    options.out.mkdir(parents=True, exist_ok=True)
    data = training_targets(Path(os.environ["INVERSION_DATA"]) / "ktc2023" / "training")
    for name in options.parts or parts:
        parts[name](*data, options.out)
