"""The permittivity of a cylinder, from microwaves scattered at the Institut Fresnel.

    python models/microwave/reconstruct.py DATA.exp OUT.npy [--prior besov]

OUT.npy gets 200 x 200 pixels of 1 mm, as [iy, ix], and the folder OUT the usual result. The data are the TM files of
Geffrin, Sabouroux and Eyraud, "Free space experimental scattering database continuation", Inverse Problems 21 (2005).
"""

import argparse
import functools
import math
import re
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.interpolate
import scipy.special

import inversion

LIGHT = 0.299792458  # metres per nanosecond, since the frequencies are in GHz
RING = 1.67  # the antennas' distance from the centre
REACH = 0.1  # the target's, at most
LOW, HIGH = 5.0, 8.0  # GHz: the highest frequency on the coarse and on the fine mesh
CELLS = 9.5  # to a wavelength in air, which leaves quadratic elements eleven nodes in a permittivity of 3
RECEIVERS = 36  # of the 360: more than the angular modes of such waves, scattered within REACH
FLOOR, RELATIVE = 0.03, 0.05  # the noise, as shares of a frequency's typical value and of the value itself
PRIORS = {
    "tv": functools.partial(inversion.TotalVariation, smoothing=0.025),  # the default, which takes solves to confirm
    "besov": functools.partial(inversion.Besov, shift_invariant=True),
}


def read(path):
    """Return the frequencies, and the total and incident fields as [frequency, source, receiver], with NaN gaps."""
    text = Path(path).read_text(encoding="utf-8-sig", errors="replace")
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        if re.match(r"\s*\d+\s+\d", line):
            try:
                rows.append(np.array(line.split(), dtype=float).reshape(7))
            except ValueError:
                raise inversion.InputError(f"{path}, line {number}: expected seven numbers.") from None
    if not rows:
        raise inversion.InputError(f"{path} has no lines of source, receiver, frequency and four parts of fields.")
    source, receiver, frequency, *parts = np.transpose(rows)
    frequencies, which = np.unique(frequency, return_inverse=True)
    fields = np.full((2, len(frequencies), int(source.max()), 360), np.nan, dtype=complex)
    measured = np.array(parts[::2]) - 1j * np.array(parts[1::2])  # conjugated: their time factor is exp(+i omega t)
    fields[:, which, source.astype(int) - 1, receiver.astype(int) - 1] = measured
    return frequencies, *fields


def scattered(frequencies, total, incident):
    """Return the scattered field of line sources of unit strength, calibrated at the opposite receiver."""
    sources = np.arange(total.shape[1])
    opposite = incident[:, sources, (360 * sources // len(sources) + 180) % 360]
    line_source = 0.25j * scipy.special.hankel1(0, 2 * np.pi * frequencies / LIGHT * 2 * RING)
    return (total - incident) * (line_source[:, None] / opposite)[..., None]


def on_ring(turns):
    return RING * np.c_[np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)]


def square(half, cells):
    return inversion.generate_mesh([cells] * 2, lower=[-half] * 2, upper=[half] * 2, cell_type="quadrilateral")


def survey(frequencies, values, highest):
    """Return the model and the data up to a frequency, on a mesh that suits it."""
    kept = frequencies <= max(highest, frequencies[0])
    measured = np.flatnonzero(np.isfinite(values[kept]).any(axis=(0, 1)))
    receivers = measured[:: max(1, len(measured) // RECEIVERS)]
    frequencies, values = frequencies[kept], values[kept][..., receivers]
    tenth = int(np.ceil(CELLS * max(highest, frequencies[-1]) * REACH / 4 / LIGHT))  # the layer takes the outer ones
    model = inversion.Helmholtz(
        square(1.25 * REACH, 10 * tenth),
        parameter=dolfinx.fem.functionspace(square(REACH, 8 * tenth).mesh, ("Lagrange", 1)),
        unknown="permittivity",
        speed=LIGHT,
        frequencies=frequencies,
        sources=on_ring(np.arange(values.shape[1]) / values.shape[1]),
        receivers=on_ring(receivers / 360),
        field="scattered",
    )
    typical = np.sqrt(np.nanmean(np.abs(values) ** 2, axis=(1, 2), keepdims=True))
    return model, inversion.Measurements(values, np.hypot(FLOOR * typical, RELATIVE * np.abs(values)))


def problem(model, data, prior, **options):
    """The weight is the number of real data, since most of their error is systematic and does not average out."""
    weight = 2.0 * np.isfinite(data.values).sum()
    return inversion.Problem(model, data, PRIORS[prior](weight=weight, mean=1.0), lower=1.0, **options)


def reconstruct(frequencies, values, prior="tv"):
    """Find the outline from long waves on a coarse mesh. Then add the others, and correct their calibration."""
    start = problem(*survey(frequencies, values, LOW), prior, frequency_continuation=True)
    model, data = survey(frequencies, values, HIGH)
    model = inversion.FittedAmplitudes(model, data, labels=np.indices(model.shape)[0])  # one for each frequency
    return inversion.solve(problem(model, data, prior, coarse=start), tolerance=1e-3, progress=True)


def pixels(folder):
    """Sample the saved permittivity at the centres of the pixels."""
    centres = (np.arange(200) - 99.5) * 1e-3
    with np.load(folder / "parameter.npz") as saved:
        points, values = saved["points"][:, :2], saved["values"].ravel()
    grid = values[np.lexsort(points.round(9).T)].reshape(2 * [math.isqrt(len(values))])
    axis = np.linspace(-REACH, REACH, len(grid))
    return scipy.interpolate.RectBivariateSpline(axis, axis, grid, kx=1, ky=1)(centres, centres)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--prior", choices=PRIORS, default="tv")
    arguments = parser.parse_args()
    if arguments.out.suffix != ".npy":
        parser.error("the name of the output must end in .npy")
    try:
        frequencies, total, incident = read(arguments.data)
    except (OSError, inversion.InputError) as error:
        parser.error(str(error))
    result = reconstruct(frequencies, scattered(frequencies, total, incident), arguments.prior)
    folder = arguments.out.with_suffix("")
    result.save(folder)
    if MPI.COMM_WORLD.rank == 0:
        np.save(arguments.out, pixels(folder))
        print(f"{result}\nWrote {arguments.out}, and the result to {folder}.")
