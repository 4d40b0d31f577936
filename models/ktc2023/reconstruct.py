"""Find plastic and metal objects in a water tank, from the data of the Kuopio Tomography Challenge 2023.

    python models/ktc2023/reconstruct.py REF.mat DATA.mat OUT.npy

REF.mat is the empty tank. OUT.npy gets a 256 x 256 image: 0 is water, 1 resistive and 2 conductive.
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.io
import scipy.ndimage
import tank
import ufl
from instrument import CHANNELS, CURRENT, Instrument
from marquardt import Marquardt

import inversion

PRIOR = inversion.TotalVariation(weight=6, smoothing=0.01) + inversion.Gaussian(l2=30, h1=0.8)
STAGES = [  # the noise in volts, and the solver
    (2e-2, Marquardt(max_iterations=5, damping=15)),
    (4e-3, Marquardt(max_iterations=7, damping=5)),
    (1e-3, Marquardt(max_iterations=7, damping=2)),
    (3e-4, Marquardt(max_iterations=8, damping=2)),
]
THRESHOLD = 0.43
SMALLEST = 150  # pixels in an object


def filling(m, radius, tanh=ufl.tanh):
    """Return the share of metal, or minus that of plastic: flat at -1, 0 and 1, and damped at the wall."""
    m = m / (1 + (radius / 0.92) ** 24)
    return tanh(0.15 * m + m**3)


def conductivity(m):
    """Return that of water with insulating or conducting grains, by Maxwell's formula."""
    x = ufl.SpatialCoordinate(m.function_space.mesh)
    share = 0.995 * filling(m, ufl.sqrt(ufl.dot(x, x)))
    return tank.WATER * (1 + share) / (1 - share)


def reconstruct(currents, reference, voltages, prior=PRIOR):
    """Return the class image, from voltages with one row for each pattern and NaN where they are missing."""
    present = np.isfinite(voltages - reference)
    channels = present.any(axis=0)
    patterns = present[:, channels].all(axis=1)
    if not (patterns.any() and channels.any()):
        raise inversion.InputError("No pattern has a value in every channel that is in use. Check the NaNs.")
    kept = np.ix_(patterns, channels)

    space = dolfinx.fem.functionspace(tank.make_mesh(128, 0.055), ("Lagrange", 1))
    resistance = tank.resistance_model(space, conductivity=conductivity)
    instrument = Instrument(currents[patterns], channels, reference[kept], resistance(0.0))
    ideal = tank.electrode_model(space, instrument.patterns, measurements=CHANNELS[channels], conductivity=conductivity)
    model = inversion.Difference(inversion.Gain(ideal), background=0.0)
    priors = {"parameter": prior, "gain": inversion.Gaussian(mean=1.0, l2=0.05**-2)}

    found = {"parameter": 0.0, "gain": 1.0}
    for noise, solver in STAGES:
        data = instrument.difference(voltages[kept], found["gain"] * resistance(found["parameter"]), noise)
        problem = inversion.Problem(model, data, priors, initial=found)
        with warnings.catch_warnings(action="ignore", category=inversion.NotConvergedWarning):
            result = inversion.solve(problem, solver)
        if noise <= 1e-3 and result.misfit > data.values.size:
            break  # the model is not this accurate here, as with an object at the wall: keep the last stage's image
        found = result.parameter

    share = filling(tank.image(found["parameter"]), np.abs(tank.PIXELS), np.tanh)
    return (objects(share < -THRESHOLD) + 2 * objects(share > THRESHOLD)).astype(np.uint8)


def objects(mask):
    """Return the mask without specks."""
    labels, _ = scipy.ndimage.label(mask)
    return mask & (np.bincount(labels.ravel())[labels] >= SMALLEST)


def read(reference_file, data_file):
    """Return the currents, and the voltages of the empty tank and of the target, each with one row for a pattern."""
    stated, channels, reference = _variables(reference_file, "Injref", "Mpat", "Uelref")
    (voltages,) = _variables(data_file, "Uel")
    if not (np.array_equal(channels, CHANNELS.T) and reference.size == voltages.size == 31 * stated.shape[1]):
        raise inversion.InputError(f"{reference_file} and {data_file} must hold 31 adjacent voltages for each pattern.")
    return CURRENT * np.sign(stated.T), reference.reshape(-1, 31), voltages.reshape(-1, 31)


def _variables(file, *names):
    try:
        contents = scipy.io.loadmat(file)
    except (OSError, ValueError, IndexError, scipy.io.matlab.MatReadError) as error:
        raise inversion.InputError(f"Cannot read {file} as a MATLAB file: {error}") from None
    for name in set(names) - contents.keys():
        raise inversion.InputError(f"{file} has no variable {name}. Name the empty tank first, and then the target.")
    return [contents[name] for name in names]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("REF.mat", "DATA.mat", "OUT.npy"):
        parser.add_argument(name[:-4].lower(), metavar=name, type=Path)
    files = parser.parse_args()
    try:
        classes = reconstruct(*read(files.ref, files.data))
    except inversion.InputError as error:
        parser.error(str(error))
    files.out.parent.mkdir(parents=True, exist_ok=True)
    np.save(files.out, classes)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Wrote {files.out}: {np.sum(classes == 1):,} resistive and {np.sum(classes == 2):,} conductive pixels.")
